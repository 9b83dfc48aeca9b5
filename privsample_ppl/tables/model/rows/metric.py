"""The public distance between rows: numbers are whitened together, and categories are one-hot.

A missing cell is filled for this purpose alone, from the rest of its row and of its client's rows.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.coordinates import fences
from privsample_ppl.tables.model.columns.features import MAX_MAGNITUDE, Feature

BLANK = 2 * MAX_MAGNITUDE  # the code of a missing cell, where a release can have one
MIN_SCALE = 1e-6  # of a column's range
_ROUNDING = 1e-4  # A direction with less variance than this is taken for rounding noise.
_RIDGE = 1e-6
_EM_STEPS = 8


@dataclass(frozen=True, eq=False)
class Metric:
    """Maps rows of cells to embeddings, whose Euclidean distance is that of the rows.

    Attributes:
        numbers: The columns that are whitened.
        bounds: The range that each of those is clipped to.
        centres: Their public means.
        scales: Their public standard deviations.
        correlation: Their public correlations.
        columns: The column of each one-hot coordinate.
        codes: The cell that makes it 1, or `BLANK`.
        shares: Its public mean.
    """

    features: tuple[Feature, ...]
    numbers: NDArray
    bounds: NDArray
    centres: NDArray
    scales: NDArray
    correlation: NDArray
    columns: NDArray
    codes: NDArray
    shares: NDArray

    @cached_property
    def _whitening(self) -> NDArray:
        variances, directions = np.linalg.eigh(self.correlation)
        variances = np.maximum(variances, 0)
        return directions * np.sqrt(variances) / (variances + _ROUNDING)

    @cached_property
    def _precision(self) -> NDArray:
        return _precision(self.correlation)

    @cached_property
    def _blank(self) -> NDArray:
        return np.array([feature.blank for feature in self.features])

    @property
    def dim(self) -> int:
        """The number of an embedding's coordinates."""
        return len(self.numbers) + len(self.columns)

    def __call__(self, rows: NDArray) -> NDArray:
        """Each row's embedding. The rows fill each other's gaps, so they must be one client's."""
        cells, is_whole = rows[:, self.numbers], np.isfinite(rows).all()
        numbers = (
            np.minimum(np.maximum(cells, self.bounds[:, 0]), self.bounds[:, 1]) - self.centres
        ) / self.scales
        if is_whole:
            ones = rows[:, self.columns] == self.codes
        else:
            numbers[~np.isfinite(cells)] = np.nan
            centre = fill_gaps(_mean(numbers, np.nan)[None], self._precision)
            numbers = centre + fill_gaps(numbers - centre, self._precision)
            ones = _one_hot(rows, self._blank, self.columns, self.codes)
            ones = np.where(np.isnan(ones), _mean(ones, self.shares), ones)
        return np.concatenate([numbers @ self._whitening, ones], axis=1)


def fit_metric(
    features: Sequence[Feature], rows: NDArray, repeats: Collection[int], grouped: Collection[int]
) -> Metric:
    """The metric of the public rows.

    Args:
        repeats: Columns to leave out, since they only repeat another.
        grouped: Columns of one-hot groups, each of which is one coordinate as it stands.
    """
    numbers, pairs, bounds = [], [], []
    for column, (feature, cells) in enumerate(zip(features, rows.T, strict=True)):
        if column in repeats:
            continue
        codes = feature.codes if feature.is_nominal else []
        codes = codes[1:] if column in grouped else codes
        pairs += [(column, code) for code in codes]
        if feature.blank:
            pairs.append((column, BLANK))
        if not feature.is_nominal and feature.high - feature.low > 1 / MAX_MAGNITUDE:
            numbers.append(column)
            bounds.append(fences(cells[np.isfinite(cells)], feature.low, feature.high))
    limits = np.reshape(bounds, (-1, 2))
    cells = np.where(np.isfinite(rows[:, numbers]), np.clip(rows[:, numbers], *limits.T), np.nan)
    centres = _mean(cells, 0.0)
    scales = np.sqrt(_mean((cells - centres) ** 2, 0.0))
    scales = np.where(scales > MIN_SCALE * np.ptp(limits, axis=1), scales, np.ptp(limits, axis=1))
    columns, one_hot_codes = np.reshape(pairs, (-1, 2)).T
    columns = columns.astype(np.intp)
    return Metric(
        tuple(features),
        np.array(numbers, np.intp),
        limits,
        centres,
        scales,
        correlation((cells - centres) / scales),
        columns,
        one_hot_codes,
        _mean(
            _one_hot(rows, np.array([each.blank for each in features]), columns, one_hot_codes), 0.0
        ),
    )


def correlation(standard: NDArray) -> NDArray:
    """The correlations of standardised columns with gaps, by a few steps of EM."""
    count, dim = standard.shape
    matrix = np.eye(dim)
    for _ in range(_EM_STEPS if np.isnan(standard).any() else 1):
        precision = _precision(matrix)
        filled = fill_gaps(standard, precision)
        matrix = filled.T @ filled / count
        for _, columns in _gaps(standard):  # A gap varies about the value that fills it.
            block = columns[:, :, None], columns[:, None, :]
            np.add.at(matrix, block, np.linalg.inv(precision[block]) / count)
    # Few rows span few directions, and say little about the others.
    matrix += np.eye(dim) * (1e-12 if count >= 2 * dim + 10 else dim / count)
    scales = np.sqrt(np.diag(matrix))
    matrix = np.clip(matrix / np.outer(scales, scales), -1, 1)
    return (matrix + matrix.T) / 2


def completed(standard: NDArray) -> NDArray:
    """Standardised columns, with each gap at its expected value given the rest of its row."""
    return fill_gaps(standard, _precision(correlation(standard)))


def fill_gaps(rows: NDArray, precision: NDArray) -> NDArray:
    """Each NaN becomes its mean given the row's other cells, in a centred Gaussian law."""
    filled = np.where(np.isnan(rows), 0.0, rows)
    for own, columns in _gaps(rows):
        pull = np.take_along_axis(filled[own] @ precision, columns, axis=1)
        blocks = precision[columns[:, :, None], columns[:, None, :]]
        filled[own[:, None], columns] = -np.linalg.solve(blocks, pull[..., None])[..., 0]
    return filled


def _gaps(rows: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Batches of rows with the same number of gaps, and the columns of each one's gaps."""
    gaps = np.isnan(rows)
    counts = gaps.sum(axis=1)
    for count in set(counts.tolist()) - {0}:
        alike, size = np.flatnonzero(counts == count), 2**22 // count**2
        for start in range(0, len(alike), size):
            own = alike[start : start + size]
            yield own, np.nonzero(gaps[own])[1].reshape(len(own), count)


def _precision(matrix: NDArray) -> NDArray:
    return np.linalg.inv(matrix + _RIDGE * np.eye(len(matrix)))


def _one_hot(rows: NDArray, blank: NDArray, columns: NDArray, codes: NDArray) -> NDArray:
    cells = np.where(np.isnan(rows) & blank, BLANK, rows)[:, columns]
    return np.where(np.isfinite(cells), cells == codes, np.nan)


def _mean(cells: NDArray, default: NDArray | float) -> NDArray:
    """The mean of each column without its gaps, or `default` where there is nothing else."""
    counts = (~np.isnan(cells)).sum(axis=0)
    return np.where(counts > 0, np.nansum(cells, axis=0) / np.maximum(counts, 1), default)
