"""The release of a vector in the unit ball, as a point on the sphere (docs/proofs.md, "Studies").

Candidates are uniform on the sphere, in opposite pairs. With chance (1 + length)/2 those furthest
along the vector sit at the top of the band, and otherwise those furthest against it. A release's
mean is then a known multiple of the vector. This is PrivUnit (Bhowmick et al., arXiv 1812.00984),
drawn through the lottery.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, bdtrc, betainc

from privsample_ppl.pools.candidates import CHUNK_POSITIONS, Pool
from privsample_ppl.pools.releasing import release_from
from privsample_ppl.pools.suggestions import Suggestions
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.studies.hierarchies.records import MAX_POOL_NUMBERS
from privsample_ppl.studies.questions import Question, band_of

ANSWER_DECIMALS = 6


def release_vectors(vectors: NDArray, question: Question, randomness: Randomness) -> NDArray:
    """One release for each row. Whatever a row holds, its release stays in the question's band."""
    pool = _SpherePools(question.pool_size, vectors.shape[1])
    suggestions = _AlongVectors(vectors, question.top)
    shape = (len(vectors), 1)
    values, _ = release_from(
        pool, suggestions, band_of(question), shape, randomness, lambda _: None
    )
    return values[:, 0]


@dataclass(frozen=True)
class _Pairs:
    """Candidates: these points, of shape (client, pair, coordinate), and then their opposites."""

    points: NDArray

    def take(self, winners: NDArray) -> tuple[NDArray, None]:
        is_opposite, pairs = np.divmod(winners, self.points.shape[1])
        chosen = np.take_along_axis(self.points, pairs[..., None], axis=1)
        # Rounding hides the last bits, in which machines differ. Adding 0 turns −0.0 into 0.0.
        return np.round(chosen * (1 - 2 * is_opposite[..., None]), ANSWER_DECIMALS) + 0.0, None


class _SpherePools(Pool):
    """A new pool for each client. One that clients shared would bias the mean of their releases."""

    def __init__(self, size: int, dimension: int) -> None:
        self.size, self._dimension = size, dimension

    def draw(self, num_clients: int, randomness: Randomness) -> _Pairs:
        points = np.empty((num_clients, self.size // 2, self._dimension))
        for own, words in zip(points, randomness.key_data(num_clients), strict=True):
            np.random.default_rng(words).standard_normal(out=own)
        points /= np.sqrt(np.einsum("cpx,cpx->cp", points, points))[..., None]
        return _Pairs(points)

    def clients_at_once(self, num_clients: int) -> int:
        most = min(CHUNK_POSITIONS, MAX_POOL_NUMBERS // self._dimension)
        return max(1, most // self.size)


class _AlongVectors(Suggestions):
    def __init__(self, vectors: NDArray, top: int) -> None:
        self._vectors, self._top = vectors, top

    def positions(self, clients: NDArray, candidates: _Pairs) -> NDArray:
        vectors = self._vectors[clients]
        along = np.einsum("cpx,cx->cp", candidates.points, vectors)
        is_top = np.zeros(along.shape, bool)
        furthest = np.argpartition(-np.abs(along), self._top - 1, axis=1)[:, : self._top]
        np.put_along_axis(is_top, furthest, True, axis=1)
        # Averaging the two choices of a side gives the same law as tossing a coin for one.
        lean = np.sign(along) * np.linalg.norm(vectors, axis=1, keepdims=True)
        return np.concatenate([is_top * (1 + lean), is_top * (1 - lean)], axis=1) / 2


class Moments(NamedTuple):
    """How a release V follows a vector v, in the direction u, for the pool's real size.

    Attributes:
        first: E[V] = first·v.
        second: E[V·Vᵀ] = I/d + second·(u·uᵀ − I/d).
    """

    first: float
    second: float


def moments(band: Band, pool_size: int, dimension: int) -> Moments:
    """The moments of a release from this band."""
    top = round(band.alpha * pool_size)
    weight = (band.upper - band.lower) / pool_size  # what a top candidate has more than the rest
    if dimension == 1:
        return Moments(weight * top, 0.0)
    sizes, squares = _sums_over_top(pool_size // 2, top, dimension)
    mean_square = band.lower / dimension + weight * squares
    return Moments(weight * sizes, (dimension * mean_square - 1) / (dimension - 1))


@functools.lru_cache(maxsize=1024)
def _sums_over_top(num_pairs: int, top: int, dimension: int) -> tuple[float, float]:
    """The expected sums of |t| and t² over the pairs with the largest |t|, a first coordinate."""
    angles = np.linspace(0.0, np.pi / 2, 2001)
    # The chance that one pair lies within each angle of the axis, and how many of the top then do.
    within = betainc((dimension - 1) / 2, 0.5, np.sin(angles) ** 2)
    counts = num_pairs * within * bdtr(top - 1, num_pairs - 1, within)
    counts += top * bdtrc(top, num_pairs, within)
    sizes = np.cos((angles[1:] + angles[:-1]) / 2)
    return float(np.diff(counts) @ sizes), float(np.diff(counts) @ sizes**2)
