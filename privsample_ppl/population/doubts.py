"""When an estimate cannot be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.fitting import Fit
from privsample_ppl.population.space import ReportedColumn, Space
from privsample_ppl.population.uncertainty import Errors

_FEW_CLIENTS = 100
_UNRESOLVED = 0.25  # the most of the prior's variance that the releases may leave
_MISFIT = 5.0  # standard deviations
_TAIL, _CROWDED = 0.005, 0.15  # of the reference at one end of a range, and of the population there
_DRIFT = 5.0  # standard deviations; among a thousand tests, chance gives that once in 2,000 studies
_FAR = 2.5  # nats from the reference, at which about one of its rows in twelve is of use
_CLOSE = (
    0.85  # Beyond this correlation, two numbers differ by little more than a question tells apart.
)
_MAX_NAMED = 20
_FEW_ROWS = 200  # the least effective sample size of the weights


def doubts_of_fit(
    space: Space, fit: Fit, errors: Errors, public: NDArray | None, num_clients: int
) -> Iterator[str]:
    """Warnings about a fit. `public` holds draws from the reference, if there is one."""
    if num_clients < _FEW_CLIENTS or errors.unresolved > _UNRESOLVED:
        guess = (
            "a guess of what populations are like"
            if public is None
            else "the public rows and on a guess of how far the population lies from them"
        )
        yield (
            f"There are too few releases for this budget: {num_clients:,} clients' worth. The "
            f"estimate rests on {guess}. Collect more, or start again with fewer columns or a "
            "larger ε."
        )
    if drifting := np.flatnonzero(errors.drifts > _DRIFT).tolist():
        yield (
            f"Early and late clients differ in {_named(space, drifting)}, by up to "
            f"{errors.drifts.max():.0f} standard deviations. The estimate mixes them, and leans "
            "toward the rounds that say most. Invite clients in random order."
        )
    if space.unseen_pairs:
        pairs = [f"({_named(space, pair)})" for pair in sorted(space.unseen_pairs)[:_MAX_NAMED]]
        yield (
            f"Hardly any row holds both columns of {', '.join(pairs)}. How they go together is not "
            "estimated: they have no correlation, and synthetic rows join them by a guess. Ask "
            "some people both questions."
        )
    if space.margins is None and public is not None:
        yield from _doubts_of_reference(space, fit, errors, public)
    else:
        yield from _doubts_of_flat_base(space, fit, errors)


def _doubts_of_flat_base(space: Space, fit: Fit, errors: Errors) -> Iterator[str]:
    if close := _close_numbers(space, fit):
        yield (
            f"Some of {_named(space, close)} go together more closely than the answers can "
            "resolve. Their correlations may be stronger than the intervals say. Ask for fewer of "
            "these columns, or use a larger ε."
        )
    if errors.misfit > _MISFIT and errors.drifts.max() <= _DRIFT:
        yield (
            f"The answers do not fit the estimate, by {errors.misfit:.0f} standard deviations, and "
            "the intervals were widened for it. Check that no device sent many. Or else three or "
            "more columns go together in a way that their pairs do not show. Or many clients "
            "leave a required field blank: then drop its `required`."
        )


def _doubts_of_reference(space: Space, fit: Fit, errors: Errors, public: NDArray) -> Iterator[str]:
    if errors.misfit > _MISFIT:
        yield (
            f"The releases do not fit this mechanism, by {errors.misfit:.0f} standard deviations. "
            "Check that it made them, and that no device sent many. Or else the population is of "
            "a kind that the public rows do not show."
        )
    outside = [
        index
        for index, column in enumerate(space.columns)
        if _is_crowded(column, public[:, index], fit.rows[:, index], fit.weights)
        or _is_crowded(column, -public[:, index], -fit.rows[:, index], fit.weights)
    ]
    if outside:
        yield (
            f"The population seems to lie outside the public range in {_named(space, outside)}. "
            "Estimates cannot leave that range, so they fall short. Fit again on wider public "
            "rows, or with a wider range."
        )
    elif fit.distance > _FAR or _FEW_ROWS * (fit.weights @ fit.weights) > 1:
        yield (
            "The population lies far from the public rows: few of them resemble it. The estimate "
            "falls short of it, by more than the intervals may show. Fit again on public rows that "
            "are more like it, such as this estimate's synthetic ones, or run a study in rounds."
        )


def _close_numbers(space: Space, fit: Fit) -> list[int]:
    """The numbers whose normal scores all but follow those of another."""
    margins = space.margins or ()
    numbers = [index for index, column in enumerate(space.columns) if not column.levels]
    if len(numbers) < 2:
        return []
    scores = [margins[index].scores()[fit.states[:, index]] for index in numbers]
    covariances = np.cov(scores, aweights=fit.weights)
    variances = np.diag(covariances)
    is_close = covariances**2 > _CLOSE**2 * np.outer(variances, variances)
    return [index for index, own in zip(numbers, is_close, strict=True) if own.sum() > 1]


def _named(space: Space, indices: Sequence[int]) -> str:
    return ", ".join(repr(space.columns[index].name) for index in indices[:_MAX_NAMED])


def _is_crowded(column: ReportedColumn, public: NDArray, cells: NDArray, weights: NDArray) -> bool:
    """Whether far more of the population than of the public rows is at the top of the range.

    A device puts a cell from beyond the range at its end, so that is all that the analyst can see.
    """
    known = public[~np.isnan(public)]
    if not len(known) or (column.levels and not column.is_open_ended):
        return False
    edge = np.quantile(known, 1 - _TAIL, method="higher")
    share = weights @ (cells >= edge) / max(weights @ ~np.isnan(cells), 1e-300)
    return bool(share > np.mean(known >= edge) + _CROWDED)
