"""A smooth tail for a number, where answers are too noisy to show the real one.

It has the generalised Pareto law, to which the tails of nearly all laws tend (Pickands, 1975). The
share (1 + bend·distance/scale)^(−1/bend) of it lies beyond a distance. A bend of −1 makes it
uniform, one near 0 exponential, and a larger one a power law.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

_BENDS = np.linspace(-0.99, 0.49, 38)[:, None, None]  # From a half on, the variance is infinite.
_USUAL_BEND, _BEND_SPREAD = 0.15, 0.35
_SCALES = np.geomspace(1 / 4, 4, 41)[:, None]  # times the distance with a sixth of the mass beyond
_BODY = 0.35  # Bins with more than this mass beyond them are not part of the fit.
_NOISE_FLOOR = 0.03  # An empty bin is as uncertain as one of this mass would be without noise.
# Answers cannot show that a law ends abruptly, so its tail has at least this bend, and at least
# this length for each unit of its distance from the median.
_LEAST_BEND, _LEAST_LENGTH = -0.15, 0.05
_LEVELS = np.geomspace(1, 3e-3, 25)  # the share of a tail beyond each of its knots


class ParetoTail(NamedTuple):
    """The law of the distance from the median, on one side of it."""

    scale: float
    bend: float

    @classmethod
    def fitted(cls, distances: NDArray, beyond: NDArray, error: float) -> Self:
        """The tail nearest to the masses of some bins. Noise in far bins hardly moves it.

        Args:
            distances: The bins' edges, ascending from 0.
            beyond: The mass beyond each edge, from a half down to 0.
            error: The standard error of a mass of about a tenth.
        """
        scales = _SCALES * np.interp(-1 / 6, -beyond, distances)
        expected = -np.diff((1 + _BENDS * distances / scales).clip(min=0) ** (-1 / _BENDS)) / 2
        variances = error**2 * (expected + _NOISE_FLOOR) / (0.1 + _NOISE_FLOOR)
        misfits = (expected + np.diff(beyond)) ** 2 / variances
        # The last bin is the rest of the range. A cluster in it must not pull on the tail.
        is_fitted = (beyond[1:] < _BODY) & (distances[1:] < distances[-1])
        losses = misfits[..., is_fitted if is_fitted.any() else slice(None)].sum(axis=-1)
        losses += ((_BENDS[..., 0] - _USUAL_BEND) / _BEND_SPREAD) ** 2
        bend, scale = np.unravel_index(losses.argmin(), losses.shape)
        return cls(scales[scale].item(), _BENDS[bend].item())

    def reach(self, share: float) -> float:
        """The distance beyond which this share of the whole law lies."""
        return self.scale * ((2 * share) ** -self.bend - 1) / self.bend

    def knots(self, start: float, end: float) -> tuple[NDArray, NDArray]:
        """Distances from `start` up to `end`, and the mass beyond each, up to a factor."""
        mean_excess = (self.scale + self.bend * start) / (1 - self.bend)
        bend = max(self.bend, _LEAST_BEND)
        scale = max(mean_excess, _LEAST_LENGTH * start) * (1 - bend)
        distances = start + scale * (_LEVELS**-bend - 1) / bend
        kept: NDArray = np.r_[start, distances[1:][distances[1:] < end], end]
        return kept, np.interp(kept, distances, _LEVELS)
