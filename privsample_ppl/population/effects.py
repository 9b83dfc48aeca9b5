"""The functions of single columns from which a population's log-density is built.

Each is a table with one number for each state of its column. A number enters through its normal
score, not its size. So a heavy tail follows the body of its column, and cannot take over the fit.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from privsample_ppl.population.margins import SPIKE, Margin

_MAX_STEPS = 14  # of one number's shape
_ALL_STEPS = 400  # of all numbers' shapes together
_MAX_SHAPED = 200  # With more numbers than this, each has a shift alone.
_NEWTON_STEPS = 4
_MAX_SPIKES = 12  # of one number
_LARGE_SPIKE = 0.15  # A spike with this share of the rows may go with other columns in its own way.


class _Effect(NamedTuple):
    kind: str
    table: NDArray
    pair_scale: float = 0.0


class Effects:
    """The effects of all columns, side by side.

    Attributes:
        margins: The states of each column.
        tables: For each column, its effects (across) in each of its states (down).
        owners, kinds: The column and the kind of each effect.
        factors: The indices of the effects whose products may tie two columns together.
        pair_scales: For each factor, what scales the prior deviation of its products' weights.
    """

    def __init__(self, margins: Sequence[Margin], nominal: NDArray) -> None:
        self.margins = margins
        is_ordered = ~nominal & [np.count_nonzero(~np.isnan(m.values)) > 2 for m in margins]
        count = max(1, int(is_ordered.sum()))
        steps = min(_MAX_STEPS, _ALL_STEPS // count) if count <= _MAX_SHAPED else 0
        found = [
            list(_of_number(margin, steps) if ordered else _of_category(margin))
            for margin, ordered in zip(margins, is_ordered, strict=True)
        ]
        self.tables = [
            np.array([each.table for each in own], np.float32).reshape(-1, len(margin.values)).T
            for margin, own in zip(margins, found, strict=True)
        ]
        self.owners = np.repeat(np.arange(len(found)), [len(own) for own in found])
        self.kinds = np.array([each.kind for own in found for each in own])
        scales = np.array([each.pair_scale for own in found for each in own])
        self.factors = np.flatnonzero(scales)
        self.pair_scales = scales[self.factors]
        self.factor_tables = [
            table[:, scales[self.owners == column] > 0] for column, table in enumerate(self.tables)
        ]

    def __call__(self, states: NDArray) -> NDArray:
        """The value of each effect (down) in each row (across)."""
        return _looked_up(self.tables, states)

    def factor_values(self, states: NDArray) -> NDArray:
        """The same for the factors alone."""
        return _looked_up(self.factor_tables, states)

    def weights_for(self, states: NDArray, guess: NDArray, variances: NDArray) -> NDArray:
        """The effects' weights that give independent columns the shares of these rows.

        Where the rows are too few to tell, a weight stays within its variance of the guess.
        """
        weights = guess.copy()
        for column, (margin, table) in enumerate(zip(self.margins, self.tables, strict=True)):
            own, counts = self.owners == column, np.bincount(states[:, column], None, len(table))
            for _ in range(_NEWTON_STEPS):
                shares = softmax(np.log(np.maximum(margin.masses, 1e-30)) + table @ weights[own])
                centred, expected = table - shares @ table, len(states) * shares
                slope = (counts - expected) @ centred - (weights - guess)[own] / variances[own]
                # The larger count keeps a step from overshooting.
                curvature = centred.T * np.maximum(counts, expected) @ centred
                weights[own] += np.linalg.solve(curvature + np.diag(1 / variances[own]), slope)
        return weights


def _looked_up(tables: Sequence[NDArray], states: NDArray) -> NDArray:
    return np.vstack([each.T.take(own, axis=1) for each, own in zip(tables, states.T, strict=True)])


def _of_category(margin: Margin) -> Iterator[_Effect]:
    indicators = np.eye(len(margin.values))
    if (
        len(indicators) == 2
    ):  # One term does the work of two, whose difference has twice the variance.
        yield _Effect("level", np.sqrt(2) * indicators[1], 1.0)
    elif len(indicators) > 2:
        yield from (_Effect("level", each, 1.0) for each in indicators)


def _of_number(margin: Margin, num_steps: int) -> Iterator[_Effect]:
    scores, is_known = margin.scores(), ~np.isnan(margin.values)
    shares = is_known * margin.masses / (is_known @ margin.masses)
    indicators = np.eye(len(scores))
    centred = is_known * (scores - shares @ scores)
    # Half of a standard score varies as much as the indicator of an even split.
    yield _Effect("shift", centred / max(0.5, np.sqrt(shares @ centred**2)), 0.5)
    if not is_known.all():
        yield _Effect("level", np.sqrt(2) * indicators[-1], 1.0)
    if not num_steps:
        return

    def among_known(table: NDArray) -> NDArray:
        return is_known * (table - shares @ table)

    if is_known.sum() <= _MAX_SPIKES and margin.is_atom[is_known].all():
        yield _Effect("spread", among_known(scores**2 / 2))
        yield from (_Effect("rung", each, 0.5) for each in indicators[is_known])
        return
    for side in (np.minimum(scores, 0), np.maximum(scores, 0)):
        if side.any():
            yield _Effect("spread", among_known(side**2 / 2))
    # Ramps with independent weights add up to a random walk along the score.
    knots = np.linspace(scores.min(), scores.max(), num_steps + 1)
    knots = np.unique(scores[is_known][np.abs(scores[is_known, None] - knots).argmin(axis=0)])
    for low, high in itertools.pairwise(knots):
        yield _Effect(
            "shape", among_known((np.clip(scores, low, high) - low) / np.sqrt(high - low))
        )
    is_spike = margin.is_atom & is_known
    if margin.is_atom[is_known].mean() > 0.5:  # Among whole numbers, only a common one is special.
        is_spike &= shares >= SPIKE
    for state in sorted(np.flatnonzero(is_spike), key=lambda at: -shares[at])[:_MAX_SPIKES]:
        yield _Effect("spike", indicators[state], float(shares[state] >= _LARGE_SPIKE))
