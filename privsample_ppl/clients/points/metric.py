"""Public metrics: Euclidean distance after whitening, after a given map, or between directions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_WHITENED = 1024  # coordinates; more are only standardised

_HUGE = 1e100


class Whitening:
    """Maps points to embeddings in which the reference has mean 0 and covariance near I.

    Args:
        rows: Finite draws from the reference, flat, one a row.
        shares: Their weights, which add up to 1, or None for equal ones.
    """

    def __init__(self, rows: NDArray, shares: NDArray | None = None) -> None:
        count, dim = rows.shape
        shares = np.full(count, 1 / count) if shares is None else shares
        rows = _without_wild_tails(np.clip(rows.astype(float), -_HUGE, _HUGE))
        self._centre = shares @ rows
        ranges = np.ptp(rows, axis=0)
        varies = ranges > 1 / _HUGE
        ranges = np.where(varies, ranges, 1.0)
        spreads = ranges * np.sqrt(shares @ ((rows - self._centre) / ranges) ** 2)
        self._factors = varies / np.maximum(spreads, 1e-12 * ranges)

        # Whitened in full, few points in many dimensions would all be equally far apart.
        shrinkage = max(1e-8, (dim * float(shares @ shares)) ** 2)
        self._matrix = self._precision = None
        if 1 < dim <= MAX_WHITENED and shrinkage < 1 and varies.any():
            scores = (rows - self._centre) * self._factors
            variances, directions = np.linalg.eigh((scores.T * shares) @ scores)
            shrunk = (1 - shrinkage) * np.maximum(variances, 0) + shrinkage
            # Where the candidates do not differ, a client's points cannot choose among them.
            kept = variances >= 1e-10 * variances[-1]
            self._matrix = directions[:, kept] / np.sqrt(shrunk[kept])
            self._precision = (directions / shrunk) @ directions.T

    def __call__(self, rows: NDArray) -> NDArray:
        """The embeddings of flat rows. A NaN is predicted from its row; a row of NaN stays one."""
        scores = np.clip(rows, -_HUGE, _HUGE, dtype=float)
        scores -= self._centre
        scores *= self._factors
        missing = np.isnan(scores)
        if missing.any():
            self._predict(scores, missing)
        return scores if self._matrix is None else scores @ self._matrix

    def _predict(self, scores: NDArray, missing: NDArray) -> None:
        """Fill each gap with its mean given the rest of the row, as if the law were Gaussian."""
        partial = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
        scores[partial] = np.where(missing[partial], 0.0, scores[partial])
        if self._precision is None:
            return
        for row in partial:
            gaps = self._precision[missing[row]]
            scores[row, missing[row]] = -np.linalg.solve(gaps[:, missing[row]], gaps @ scores[row])


class GivenMetric:
    """A caller's embedding, centred and scaled as a whole, which moves no optimum.

    Args:
        function: From points, one along the first axis, to a row of numbers for each. Or
            "cosine", which stands for `directions`.
        values: Finite draws from the reference.
    """

    def __init__(self, function: Callable[[NDArray], ArrayLike] | str, values: NDArray) -> None:
        if isinstance(function, str):
            function = _named(function, values)
        if not callable(function):
            raise TypeError(
                "Expected metric to be a function from points to their embeddings, such as "
                f"lambda points: points / scales; got {function!r:.80}."
            )
        self._function = function
        embeddings = self._embeddings(values)
        if not np.isfinite(embeddings).all():
            raise ValueError(
                "Expected the metric to be finite on the reference's draws; got NaN or inf. "
                "Check it on the whole of the reference's support."
            )
        embeddings = _without_wild_tails(np.clip(embeddings, -_HUGE, _HUGE))
        self._centre = embeddings.mean(axis=0)
        self._spread = max(float(np.sqrt(embeddings.var(axis=0).mean())), 1 / _HUGE)

    def __call__(self, values: NDArray) -> NDArray:
        """These points' embeddings. Where the map gives NaN, the reference's mean stands in."""
        embeddings = (
            np.clip(self._embeddings(values), -_HUGE, _HUGE) - self._centre
        ) / self._spread
        return np.where(np.isnan(embeddings), 0.0, embeddings)

    def _embeddings(self, values: NDArray) -> NDArray:
        with np.errstate(all="ignore"):  # It gets a copy, so that it cannot alter a candidate.
            embeddings = np.asarray(self._function(values.copy()), dtype=float)
        if embeddings.shape[:1] != values.shape[:1] or not embeddings.size:
            raise ValueError(
                f"Expected the metric to give a row for each of {len(values):,} points; "
                f"got shape {embeddings.shape}."
            )
        return embeddings.reshape(len(values), -1)


def directions(points: NDArray) -> NDArray:
    """Flat points scaled to length 1, so that a squared distance is 2 − 2·(cosine similarity).

    A NaN counts as 0. A zero vector stays at 0, which is equally far from every direction.
    """
    rows = np.nan_to_num(points.reshape(len(points), -1).astype(float))
    largest = np.abs(rows).max(axis=1, keepdims=True)
    rows /= np.where(largest > 0, largest, 1.0)  # Squares can then neither overflow nor vanish.
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1.0)


def _named(name: str, values: NDArray) -> Callable[[NDArray], NDArray]:
    if name != "cosine":
        raise ValueError(
            'Expected metric to be "cosine", or a function from points to their embeddings; '
            f"got {name!r}. For plain Euclidean distance, pass lambda points: points."
        )
    if values[0].size == 1:
        raise ValueError(
            'Expected points of two or more coordinates for metric="cosine"; got single numbers, '
            "of which it would see only the sign. Leave out metric."
        )
    return directions


def _without_wild_tails(rows: NDArray) -> NDArray:
    """Cells clipped far outside their bulk, so that one Cauchy draw does not set the scale."""
    low, high = np.quantile(rows, [0.01, 0.99], axis=0)
    margin = np.where(high > low, high - low, np.inf)
    return np.clip(rows, low - margin, high + margin)
