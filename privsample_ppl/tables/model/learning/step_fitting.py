"""Fitting the steps that draw a level or a number, and calibrating them to the public shares."""

from dataclasses import replace

import numpy as np
from msgspec import structs
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from privsample_ppl.tables.model.learning import room
from privsample_ppl.tables.model.learning.trees import Grower
from privsample_ppl.tables.model.learning.working_columns import WorkingColumns
from privsample_ppl.tables.model.rows.metric import completed
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.model.rows.steps import Choice, Number

_KNOT_SHARES = ndtr(np.linspace(-3, 3, 49))
_EMPTY_GAPS = 8  # So many of the widest gaps between a number's public values stay empty.
_UNSEEN = 0.01  # the share of levels, or of a range, that the caller gave and no public row has
_TRIAL_ROWS = 20_000  # drawn in one round of calibration


class StepFitter:
    """Fits the step of each drawn column, given the columns that are filled before it.

    Args:
        numbers: The columns that are drawn as numbers, in order.
        gates: For some of those, the hidden column that says whether the number is nonzero.
    """

    def __init__(
        self, working: WorkingColumns, numbers: list[int], gates: dict[int, int], random: Generator
    ) -> None:
        self._working, self._numbers, self._gates, self._random = working, numbers, gates, random
        self._scores = self._normal_scores()
        nominal = [column for column, each in enumerate(working.features) if each.is_nominal]
        self._grower = Grower(working.cells, nominal, working.owners, random)
        # By a step's first column: the public share of each state, or below each knot.
        self._shares: dict[int, NDArray] = {}

    def choice(self, group: list[int], filled: list[int]) -> Choice:
        """The step that draws these columns' joint state. Until calibrated, it holds counts."""
        states, rows, codes = self._working.states(group)
        tree = self._grower.classes(codes, rows, filled)
        leaves = self._grower.leaves(tree, rows)
        weights = np.zeros((tree.num_leaves, len(states)))
        np.add.at(weights, (leaves[leaves >= 0], codes[leaves >= 0]), 1)
        shares = np.bincount(codes, minlength=len(states)) / len(codes)
        num_unseen, is_survey = max(1, (shares == 0).sum()), self._working.is_survey
        unseen = room.unseen_share(len(states), num_unseen) if is_survey else _UNSEEN / num_unseen
        shares[shares == 0] = unseen
        expected = np.outer(weights.sum(axis=1), shares)
        weights += expected * (weights.sum(axis=0) == 0)
        if is_survey:
            weights += room.leaf_counts(expected, self._working.owners) * (weights == 0)
        self._shares[group[0]] = shares / shares.sum()
        return Choice(np.array(group), states, tree, weights)

    def number(self, column: int, filled: list[int]) -> Number:
        """The step that draws a number: a regression on earlier scores, and a tree for the rest."""
        rows, earlier = self._drawn_rows(column), self._numbers[: self._numbers.index(column)]
        slopes, residuals = _ridge(self._scores[earlier][:, rows].T, self._scores[column, rows])
        tree = self._grower.means(residuals, rows, filled)
        shifts, spreads = _leaf_moments(residuals, self._grower.leaves(tree, rows), len(earlier))
        values, self._shares[column], unit = self._knots(column, rows)
        return Number(
            targets=np.array([column]),
            gate=np.array([self._gates[column]] if column in self._gates else [], np.intp),
            predictors=np.array(earlier, np.intp),
            slopes=_five_digits(slopes),
            tree=tree,
            shifts=_five_digits(shifts),
            spreads=_five_digits(spreads),
            scores=ndtri(np.clip(self._shares[column], 1e-6, 1 - 1e-6)),
            values=values,
            unit=unit,
        )

    def calibrated(self, sampler: RowSampler) -> tuple[RowSampler, float]:
        """The sampler with each column moved toward its public shares, and its share of successes.

        A success is a row that breaks no rule. Only those rows count toward a column's shares.
        """
        draft, possible = sampler.draft(_TRIAL_ROWS, self._random)
        cells, scores, steps = draft.cells[:, possible], draft.scores[:, possible], []
        asked = sampler.codebook.asked(cells[: len(sampler.features)].T).T
        for step in sampler.steps:
            column = step.targets[0]
            own = asked[self._working.feature_of[column]]
            counted = slice(None) if own.all() else own
            if isinstance(step, Number):
                step = _calibrated_number(
                    step, self._shares[column], cells[:, counted], scores[:, counted]
                )
            elif isinstance(step, Choice):
                step = _calibrated_choice(step, self._shares[column], cells[:, counted])
            steps.append(step)
        return replace(sampler, steps=tuple(steps)), float(possible.mean())

    def _drawn_rows(self, column: int) -> NDArray:
        """The rows in which the number is known, and not zero by its gate."""
        if column in self._gates:
            return np.flatnonzero(self._working.cells[self._gates[column]] == 1)
        return np.flatnonzero(~np.isnan(self._working.cells[column]))

    def _normal_scores(self) -> NDArray:
        """The normal score of each cell's rank, with ties broken at random and gaps filled."""
        cells = self._working.cells
        scores = np.full(cells.shape, np.nan)
        for column in self._numbers:
            rows = self._random.permutation(self._drawn_rows(column))
            rows = rows[np.argsort(cells[column, rows], kind="stable")]
            scores[column, rows] = ndtri((np.arange(len(rows)) + 0.5) / len(rows))
            if column in self._gates:
                scores[column, cells[column] == 0] = 0
        scores[self._numbers] = completed(scores[self._numbers].T).T
        return scores

    def _knots(self, column: int, rows: NDArray) -> tuple[NDArray, NDArray, float]:
        """Some values, the share of cells below each, and the unit of the cells between them."""
        feature, cells = self._working.features[column], np.sort(self._working.cells[column, rows])
        is_survey = self._working.is_survey
        if is_survey and room.is_short(feature, cells):
            return *room.whole_number_knots(feature, cells, column not in self._gates), 0.0
        if column in self._working.closed:
            values, firsts = np.unique(cells, return_index=True)
            return values, firsts / len(cells), 0.0
        values, shares = _quantile_knots(cells)
        unit = 10.0**-feature.decimals
        if column in self._working.extended and is_survey:
            return *room.with_tails(feature, values, shares), unit
        if column in self._working.extended:
            values = np.r_[feature.low, values, feature.high]
            below, above = _UNSEEN * (np.diff(values)[[0, -1]] > 0)
            return values, np.r_[0, below + shares * (1 - below - above), 1], unit
        if len(cells) >= 30 and np.abs(cells).max() < 2**53 * unit:
            unit *= max(1, int(np.gcd.reduce(np.round(cells / unit).astype(np.int64))))
        return values, shares, unit


def _ridge(design: NDArray, response: NDArray) -> tuple[NDArray, NDArray]:
    """The slopes and residuals of a ridge regression, whose penalty grows with its predictors."""
    num_rows, num_predictors = design.shape
    penalty = np.eye(num_predictors) * (0.01 + num_predictors**2 / num_rows)
    slopes = np.linalg.solve(design.T @ design + penalty, design.T @ response)
    return slopes, response - design @ slopes


def _leaf_moments(residuals: NDArray, leaves: NDArray, num_slopes: int) -> tuple[NDArray, NDArray]:
    """The mean and standard deviation of the residuals in each leaf. A leaf of −1 is unknown."""
    num_rows = len(residuals)
    residuals, leaves = residuals[leaves >= 0], leaves[leaves >= 0]
    counts = np.bincount(leaves)
    means = np.bincount(leaves, residuals) / counts
    squares = (residuals - means[leaves]) ** 2
    # A small leaf borrows its spread from all, and a fit on few rows looks closer than it is.
    variances = (np.bincount(leaves, squares) + 5 * squares.mean()) / (counts + 5)
    variances *= num_rows / max(num_rows - num_slopes - len(counts), num_rows / 10)
    return means, np.sqrt(variances) + 1e-3


def _quantile_knots(cells: NDArray) -> tuple[NDArray, NDArray]:
    """Of sorted cells: the extremes, some quantiles and the ends of wide gaps, with their ranks."""
    wide = np.argsort(np.diff(cells))[-_EMPTY_GAPS:]
    if len(cells) < 10 * _EMPTY_GAPS:
        wide = wide[:0]
    picked = cells[np.r_[0, -1, (_KNOT_SHARES * len(cells)).astype(int), wide, wide + 1]]
    ranks = np.union1d(cells.searchsorted(picked), cells.searchsorted(picked, "right") - 1)
    return cells[ranks], (ranks + 0.5) / len(cells)


def _calibrated_number(step: Number, shares: NDArray, cells: NDArray, scores: NDArray) -> Number:
    drawn = scores[step.targets[0]][(cells[step.gate] != 0).all(axis=0)]
    if len(drawn) < 100:
        return step
    return structs.replace(step, scores=np.maximum.accumulate(np.quantile(drawn, shares)).round(5))


def _calibrated_choice(step: Choice, shares: NDArray, cells: NDArray) -> Choice:
    drawn = cells[step.targets].T
    counts = np.array([(state == drawn).all(axis=1).sum() for state in step.states])
    weights = step.weights * (shares * len(drawn) + 10) / (counts + 10)
    return structs.replace(step, weights=_five_digits(weights / weights.sum(axis=1, keepdims=True)))


def _five_digits(array: NDArray) -> NDArray:
    """The numbers, rounded to keep the file small."""
    return np.reshape([float(f"{each:.5g}") for each in array.flat], array.shape)
