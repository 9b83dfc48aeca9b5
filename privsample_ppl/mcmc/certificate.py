"""How much work makes an MCMC release provably private (docs/proofs.md, "Release by MCMC").

Everything here follows from public numbers.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from privsample_ppl.privacy.band import Band

MAX_POINTS = 2**22
MAX_REFRESHES = 2**22
MAX_COORDINATES = 2**33  # (points + refreshes)·dimension, for one release
MIN_EPSILON = 1e-3  # Narrower bands would drown in float32's rounding.

_MIN_POINTS = 1024
_MAX_COST = 0.025  # the share of ε that the certificate may take
_MIXING_COST = 5e-4  # the share of ε given, at each end, to the chain's distance from its target
_MIN_TOP_POINTS = 128  # points at the top of the band; fewer would distort α
_SLACK = 1e-9  # relative, and far above the rounding error of the sums here


@dataclass(frozen=True)
class Certificate:
    """The public plan of an MCMC release.

    Attributes:
        band: The inner band [l, u] that the chain's target is clipped to.
        num_points: N, the fresh draws from the reference on which the scale is solved.
        num_refreshes: T, the least number of refresh moves that the release chain makes.
    """

    band: Band
    num_points: int
    num_refreshes: int

    def widened(self) -> tuple[float, float]:
        """Bounds on (density of the release)/h that hold for every client."""
        low, high = inverse_mass_bounds(self.band, self.num_points)
        error = mixing_error(self.band, self.num_refreshes)
        return (
            math.exp(self.band.log_lower) * low * (1 - error) * (1 - _SLACK),
            math.exp(self.band.log_upper) * high * (1 + error) * (1 + _SLACK),
        )


def mixing_error(band: Band, num_refreshes: int) -> float:
    """(1 − l/u)^T·(u/l − 1): how far (law of the chain)/(its target) can be from 1."""
    log_stay = math.log1p(-math.exp(-band.epsilon))
    return math.exp(num_refreshes * log_stay) * math.expm1(band.epsilon)


def inverse_mass_bounds(band: Band, num_points: int) -> tuple[float, float]:
    """Bounds on E(1/Z), where Z is the true mass at the scale solved on `num_points` draws."""
    lower, upper = math.exp(band.log_lower), math.exp(band.log_upper)

    def deviation(end: float) -> float:
        # ∫ P(Z beyond z)/z² dz from 1 to `end`. The tail shrinks away from 1, so its value at
        # each cell's inner edge bounds the integral from above.
        edges = 1 + (end - 1) * np.r_[0.0, np.geomspace(1e-8, 1, 2048)]
        edges[-1] = end
        shares = np.clip((edges[:-1] - lower) / (upper - lower), 0, 1)
        divergence = rel_entr(band.alpha, shares) + rel_entr(1 - band.alpha, 1 - shares)
        tails = np.exp(-num_points * np.maximum(divergence - 1e-15, 0))
        return float(tails @ np.abs(np.diff(1 / edges)))

    return 1 - deviation(upper), 1 + deviation(lower)


def certify(promised: Band, dimension: int) -> Certificate | None:
    """The cheapest plan whose release lies in `promised`, or None if it is too much work."""
    found = _cheapest(promised)
    if found and (found.num_points + found.num_refreshes) * dimension <= MAX_COORDINATES:
        return found
    return None


@functools.lru_cache(maxsize=64)
def _cheapest(promised: Band) -> Certificate | None:
    epsilon = promised.epsilon
    if epsilon < MIN_EPSILON:
        raise ValueError(
            f"An MCMC release needs ε of at least {MIN_EPSILON:g} a sample; got {epsilon:.3g}. "
            'Use method="pool", whose guarantee is exact at any ε.'
        )
    error = _MIXING_COST * min(epsilon, 4.0)
    refreshes = math.inf
    if epsilon < 100:
        refreshes = math.log(error / math.expm1(epsilon)) / math.log1p(-math.exp(-epsilon))
    if refreshes > MAX_REFRESHES:
        return None

    num_points = _MIN_POINTS
    while num_points <= MAX_POINTS:
        if num_points * min(promised.alpha, 1 - promised.alpha) >= _MIN_TOP_POINTS:
            found = _shrink(promised, num_points, math.ceil(refreshes), error)
            if found and found.band.epsilon >= (1 - _MAX_COST) * epsilon:
                return found
        num_points *= 2
    return None


def _shrink(promised: Band, num_points: int, refreshes: int, error: float) -> Certificate | None:
    """Pull in each end by what the certificate adds to it, until the result checks out."""
    inner = promised
    for _ in range(8):
        low, high = inverse_mass_bounds(inner, num_points)
        # The extra hundredth lets the iteration end on the safe side of its fixed point.
        lower = promised.lower / (low * (1 - error)) ** 1.01
        upper = promised.upper / (high * (1 + error)) ** 1.01
        if not 0 < lower < 1 < upper:
            return None
        inner = Band.between(lower, upper)
        certificate = Certificate(inner, num_points, refreshes)
        least, most = certificate.widened()
        if promised.lower <= least and most <= promised.upper:
            return certificate
    return None
