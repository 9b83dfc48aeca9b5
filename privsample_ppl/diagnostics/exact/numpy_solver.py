"""The masses of p, h and q on any weighted points, with a solver for the scale of their own.

It is NumPy and SciPy alone, and shares nothing with the samplers' solver but the numbers of φ.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import optimize


class Logs(NamedTuple):
    """At each point: log p, log h, and the log w that φ is applied to."""

    client: NDArray
    reference: NDArray
    ratio: NDArray


class Level(NamedTuple):
    """A solved scale. Where it is infinite, `log_rest` is log φ on the set where w is 0 or ∞."""

    log_scale: float
    log_rest: float = 0.0


class Masses(NamedTuple):
    """The logs of three sets of masses that each sum to 1, and of the totals found before that."""

    client: NDArray
    reference: NDArray
    private: NDArray
    client_total: float
    reference_total: float
    level: Level


@dataclass(frozen=True)
class Clip:
    """φ(t) = clip(offset + slope·t, lower, upper), as logarithms. The default is φ = 1."""

    log_lower: float = 0.0
    log_upper: float = 0.0
    log_offset: float = -math.inf
    log_slope: float = 0.0

    @classmethod
    def of(cls, phi: Any) -> Self:
        """The same φ as a mechanism's."""
        return cls(*map(float, (phi.log_lower, phi.log_upper, phi.log_offset, phi.log_slope)))

    def masses(self, logs: Logs, log_volume: NDArray) -> Masses:
        """The masses of p, h and q at points that each stand for a volume, in its shape."""
        client, client_total = _normalised(logs.client, log_volume)
        reference, reference_total = _normalised(logs.reference, log_volume)
        level = self._solve(logs.ratio, np.exp(reference).ravel())
        private = reference + self.log_phi(logs.ratio, level).reshape(log_volume.shape)
        return Masses(client, reference, private, client_total, reference_total, level)

    def log_phi(self, log_ratio: NDArray, level: Level) -> NDArray:
        """log(q/h) where log w is `log_ratio`."""
        with np.errstate(invalid="ignore"):
            values = log_ratio - level.log_scale + self.log_slope
            if self.log_offset > -math.inf:
                values = np.logaddexp(self.log_offset, values)
        if math.isinf(level.log_scale):
            values = np.where(log_ratio == level.log_scale, level.log_rest, values)
        return np.fmin(np.fmax(values, self.log_lower), self.log_upper)

    def _solve(self, log_ratio: NDArray, weights: NDArray) -> Level:
        """The level at which φ has mean 1 under these weights."""
        if self.log_lower >= self.log_upper:
            return Level(0.0)
        log_ratio, weights = log_ratio[weights > 0], weights[weights > 0]
        lower, upper = math.exp(self.log_lower), math.exp(self.log_upper)
        for end, others in ((-math.inf, upper), (math.inf, lower)):
            at_end = log_ratio == end
            if at_end.any():
                # With all other points pushed to one end of the band, these hold what is left.
                rest = (1 - others * weights[~at_end].sum()) / weights[at_end].sum()
                if (rest > lower) if end < 0 else (rest <= upper):
                    return Level(end, math.log(rest))

        def excess(log_scale: float) -> float:
            return float(np.sum(weights * np.expm1(self.log_phi(log_ratio, Level(log_scale)))))

        finite = np.isfinite(log_ratio)
        near = float(log_ratio[finite][np.argmax(weights[finite])]) if finite.any() else 0.0
        step = math.copysign(1.0, excess(near))
        while excess(near + step) * step > 0:
            near, step = near + step, step * 4
            if abs(step) > 1e40:  # The mean falls short of 1 by rounding alone.
                return Level(near)
        return Level(optimize.brentq(excess, near, near + step, xtol=1e-13, maxiter=500))


def _normalised(log_density: NDArray, log_volume: NDArray) -> tuple[NDArray, float]:
    with np.errstate(invalid="ignore"):
        log_mass = log_density.reshape(log_volume.shape) + log_volume
    log_mass = np.where(np.isfinite(log_mass), log_mass, -np.inf)
    top = float(log_mass.max())
    if top == -math.inf:
        return log_mass, top
    log_sum = math.log(np.exp(log_mass - top).sum())
    return log_mass - top - log_sum, top + log_sum
