"""Mean Euclidean distances from each candidate of a pool to a weighted set of points."""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

MAX_TABLE = 2048  # candidates whose distances to each other may be kept
MAX_SUMMED = 256  # candidates that stand for a law on the pool, where there is no table

_BLOCK = 80_000  # distances at a time, so that they stay in the processor's cache
_FAR = 1e3  # in a metric that gives the reference a spread near 1


class Distances:
    """The distances of one pool.

    Args:
        candidates: One a row. A coordinate that is not finite counts as 0.
        exact: Keep a table in double precision. For small pools.
        tabulate: Keep a table in working precision, if the pool is small enough.
    """

    def __init__(self, candidates: NDArray, exact: bool, tabulate: bool) -> None:
        if not np.isfinite(candidates).all():
            candidates = np.where(np.isfinite(candidates), candidates, 0.0)
        size, dim = candidates.shape
        self._far = _FAR * np.sqrt(dim)
        self._candidates = self._near(candidates)
        # Neighbours in few dimensions lie too close together for single precision.
        self._dtype = np.float64 if exact or dim < 4 else np.float32
        # |x − y|² is the product of (x, |x|², 1) and (−2y, 1, |y|²), which BLAS makes fast.
        self._left = self._extended(self._candidates)
        self._right = np.empty((dim + 2, size), self._dtype)
        np.multiply(self._left[:, :dim].T, -2, out=self._right[:dim])
        self._right[dim], self._right[dim + 1] = 1, self._left[:, dim]
        self._rows = max(8, _BLOCK // size)
        self._tabulated = exact or (tabulate and size <= MAX_TABLE)
        self._exact = exact

    @functools.cached_property
    def table(self) -> NDArray:
        """The distance between every two candidates."""
        if self._exact:
            return cdist(self._candidates, self._candidates)
        return self._block(self._left)

    def to_points(self, points: NDArray, weights: NDArray) -> NDArray:
        """Each candidate's mean distance to these finite points."""
        return self._mean(self._extended(self._near(points)), weights)

    def to_candidates(self, indices: NDArray, weights: NDArray) -> NDArray:
        """Each candidate's mean distance to the candidates at these indices."""
        if self._tabulated:
            return weights.astype(self._dtype).dot(self.table.take(indices, axis=0))
        kept, weights = thinned(weights, MAX_SUMMED)
        return self._mean(self._left.take(indices[kept], axis=0), weights)

    def to_pool(self, shares: NDArray, most: int) -> NDArray:
        """Each candidate's mean distance to all of them, or to `most` that stand for all."""
        if self._tabulated:
            return (shares.astype(self._dtype) @ self.table).astype(float)
        kept, weights = thinned(shares, most)
        return self._mean(self._left[kept], weights)

    def _mean(self, left: NDArray, weights: NDArray) -> NDArray:
        weights = weights.astype(self._dtype)
        total = (weights[: self._rows] @ self._block(left[: self._rows])).astype(float)
        for start in range(self._rows, len(left), self._rows):
            rows = slice(start, start + self._rows)
            total += weights[rows] @ self._block(left[rows])
        return total

    def _block(self, left: NDArray) -> NDArray:
        squares = left @ self._right
        return np.sqrt(np.abs(squares, out=squares), out=squares)

    def _extended(self, points: NDArray) -> NDArray:
        left = np.ones((len(points), points.shape[1] + 2), self._dtype)
        left[:, :-2], left[:, -2] = points, np.einsum("ij,ij->i", points, points)
        return left

    def _near(self, points: NDArray) -> NDArray:
        """Far points, pulled in along their rays. They attract as before, and nothing overflows."""
        if np.abs(points).max() <= self._far:
            return points
        largest = np.abs(points).max(axis=1, keepdims=True)
        return points * (self._far / np.maximum(largest, self._far))


def thinned(weights: NDArray, most: int) -> tuple[NDArray | slice, NDArray]:
    """The indices and weights of at most `most` rows that stand for all. Weights add up to 1."""
    if len(weights) <= most:
        return slice(None), weights
    ends = np.cumsum(weights)
    return ends.searchsorted(_strata(most) * ends[-1]), np.full(most, 1 / most)


@functools.cache
def _strata(count: int) -> NDArray:
    """One fixed number in each of `count` equal parts of (0, 1).

    They are uneven, so that they cannot fall in step with rows that repeat a pattern.
    """
    return (np.arange(count) + np.random.default_rng(0).random(count)) / count
