"""When an estimate cannot be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.space import ReportedColumn
from privsample_ppl.population.tilt import Errors

_FEW_CLIENTS = 100
_UNRESOLVED = 0.25  # the most of the prior's variance that the releases may leave
_MISFIT = 5.0  # standard deviations
_TAIL, _CROWDED = 0.005, 0.15  # of the reference at one end of a range, and of the population there
_FEW_ROWS = 200  # the least effective sample size of the weights


def doubts_of_fit(
    columns: Sequence[ReportedColumn],
    public: NDArray,
    rows: NDArray,
    weights: NDArray,
    errors: Errors,
    num_clients: int,
) -> Iterator[str]:
    """Warnings about a fit, given as weighted `rows`. `public` holds draws from the reference."""
    if num_clients < _FEW_CLIENTS or errors.unresolved > _UNRESOLVED:
        yield (
            f"There are too few releases for this budget: {num_clients:,} clients' worth. The "
            "estimate rests on the public rows and on a guess of how far the population lies from "
            "them. Collect more, or fit again with fewer columns or a larger ε."
        )
    if errors.misfit > _MISFIT:
        yield (
            f"The releases do not fit this mechanism, by {errors.misfit:.0f} standard deviations. "
            "Check that it made them, and that no device sent many. Or else the population is of "
            "a kind that the public rows do not show."
        )
    outside = [
        repr(column.name)
        for column, known, cells in zip(columns, public.T, rows.T, strict=True)
        if not column.levels and any(_is_crowded(s * known, s * cells, weights) for s in (1, -1))
    ]
    if outside or _FEW_ROWS * (weights @ weights) > 1:
        where = f" in {', '.join(outside[:20])}" if outside else ""
        yield (
            f"The population seems to lie outside the public range{where}. Estimates cannot leave "
            "that range, so they fall short. Fit again on wider public rows, or with a wider range."
        )


def _is_crowded(public: NDArray, cells: NDArray, weights: NDArray) -> bool:
    """Whether much of the population is at the top of the range, where few public rows are."""
    known = public[~np.isnan(public)]
    if not len(known):
        return False
    edge = np.quantile(known, 1 - _TAIL, method="higher")
    return bool(weights @ (cells >= edge) > max(_CROWDED, 5 * np.mean(known >= edge)))
