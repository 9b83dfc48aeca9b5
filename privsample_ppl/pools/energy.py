"""The law in the band, on a pool, that is closest to a client's points in energy distance.

Write the law as lower·b + (1 − lower)·v, where b holds the pool's shares and v is any law with
v ≤ b/α. The distance 2·E|Y − X| − E|Y − Y′| is convex in v. What comes out here is only a
suggestion to the lottery, so no error in it can touch the guarantee.
"""

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.pools.distances import MAX_SUMMED, Distances, thinned
from privsample_ppl.privacy.band import Band

MAX_POINTS = 4096  # of one client; more are thinned
MAX_EXACT = 256  # candidates in a pool whose optimum is found to many digits

_TOLERANCE = 0.01  # of the gain so far
_EXCHANGES = 50  # for each candidate


def wanted_pool_size(band: Band) -> float:
    """Enough candidates that about 32 can sit at the top of the band, and at least 512."""
    return max(512, 32 / band.alpha) if band.epsilon > 0 else 512


class EnergySolver:
    """Suggests weights on one pool, for one client at a time.

    It keeps nothing of a client, so each suggestion depends on that client's points alone.

    Args:
        band: The bounds on each weight.
        candidates: Their embeddings in the public metric, one a row.
        shares: Their positive public shares, or None for equal ones.
        num_clients: How many clients the pool will serve. Many repay a table of its distances.
    """

    def __init__(
        self, band: Band, candidates: NDArray, shares: NDArray | None = None, num_clients: int = 1
    ) -> None:
        size = len(candidates)
        self._alpha, self._free = band.alpha, 1 - band.lower
        self._shares = np.full(size, 1 / size) if shares is None else shares / shares.sum()
        self._caps = self._shares / band.alpha
        # In few dimensions a law can match the client closely, and more steps go on gaining.
        self._steps = min(32, max(8, 64 // candidates.shape[1]))
        self._exact = size <= MAX_EXACT
        self._distances = Distances(candidates, self._exact, num_clients > 4 * size / 1024)
        # In the end this term counts only `lower` times, so a wide band needs fewer of its digits.
        summed = max(MAX_SUMMED // 4, int(MAX_SUMMED * band.lower))
        self._to_reference = self._distances.to_pool(self._shares, summed)
        # No corner of the feasible set holds more candidates than this.
        self._reach = min(size, int(np.cumsum(np.sort(self._caps)).searchsorted(1.0)) + 1)
        self._equal = None if shares is not None else _filled(self._caps[: self._reach])

    def positions(self, points: NDArray, weights: NDArray | None = None) -> NDArray:
        """Each candidate's position in the band, from 0 at `lower` to 1 at `upper`.

        Args:
            points: One client's embeddings. Rows that are not finite are left out, and a client
                without any gets the reference.
            weights: One for each row, or None for equal ones.
        """
        points, weights = usable(points, weights, np.isfinite(points).all(axis=1))
        if not len(points) or self._free <= 0:
            return np.full(len(self._caps), self._alpha)
        gradient = self._distances.to_points(points, weights) - self._to_reference
        law, gradient = self._frank_wolfe(gradient)
        if self._exact:
            law = self._exchange(law, gradient)
        return law / self._caps

    def _frank_wolfe(self, gradient: NDArray) -> tuple[NDArray, NDArray]:
        """From v = b, step toward the best corner, as far as an exact line search says."""
        law, gain = self._shares.copy(), 0.0
        fixed = gradient + self._free * self._to_reference  # the part that v does not move
        for _ in range(self._steps):
            indices, masses = self._corner(gradient)
            gap = float(law.dot(gradient) - masses.dot(gradient[indices]))
            if not gap > _TOLERANCE * gain:  # The gap bounds all that is left to gain.
                break
            change = fixed - self._free * self._distances.to_candidates(indices, masses) - gradient
            curvature = float(masses.dot(change[indices]) - law.dot(change))
            step = gap / max(curvature, gap)
            gain += step * (gap - step * curvature / 2)
            law *= 1 - step
            law[indices] += step * masses
            gradient = gradient + step * change
        return law, gradient

    def _corner(self, gradient: NDArray) -> tuple[NDArray, NDArray]:
        """The law that puts `upper` on the share α of candidates with the least gradient."""
        indices = gradient.argpartition(self._reach - 1)[: self._reach]
        if self._equal is not None:  # Only the last may be short, and it has the largest gradient.
            return indices, self._equal
        indices = indices[gradient[indices].argsort()]
        masses = _filled(self._caps[indices])
        return indices[masses > 0], masses[masses > 0]

    def _exchange(self, law: NDArray, gradient: NDArray) -> NDArray:
        """Move mass between the two candidates that most want it, until none does.

        Frank–Wolfe slows down near the optimum and this does not (Platt's SMO, 1998).
        """
        table, enough = self._distances.table, 1e-5 * np.ptp(self._to_reference) + 1e-9
        for _ in range(_EXCHANGES * len(law)):
            taker = np.where(law < self._caps, gradient, np.inf).argmin()
            wishes = np.where(law > 0, gradient - gradient[taker], 0.0)
            if not wishes.max() > enough:
                break
            curvatures = 2 * self._free * table[taker] + 1e-12
            giver = (wishes * np.abs(wishes) / curvatures).argmax()
            room = self._caps[taker] - law[taker]
            mass = min(wishes[giver] / curvatures[giver], law[giver], room)
            law[taker] = self._caps[taker] if mass == room else law[taker] + mass
            law[giver] -= mass
            gradient = gradient - mass * self._free * (table[taker] - table[giver])
        return law


def _filled(caps: NDArray) -> NDArray:
    """A total of 1, poured into these caps in turn."""
    return np.diff(np.minimum(np.cumsum(caps), 1.0), prepend=0.0)


def usable(points: NDArray, weights: NDArray | None, kept: NDArray) -> tuple[NDArray, NDArray]:
    """At most `MAX_POINTS` of the rows that are `kept`, with positive weights that add up to 1."""
    weights = kept.astype(float) if weights is None else np.where(kept, weights, 0.0)
    if not weights.all():
        points, weights = points[weights > 0], weights[weights > 0]
    if len(points) < 2:
        return points, np.ones(len(points))
    weights = weights / weights.max()
    indices, weights = thinned(weights / weights.sum(), MAX_POINTS)
    return points[indices], weights
