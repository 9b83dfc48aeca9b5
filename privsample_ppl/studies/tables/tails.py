"""A smooth tail for a number, where answers are too noisy to show the real one.

It is log-normal: the point with the normal score z lies at median + scale·(exp(bend·z) − 1)/bend.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

_BENDS = np.linspace(0.1, 1.4, 27)[:, None, None]  # from nearly normal to heavier than incomes
_USUAL_BEND, _BEND_SPREAD = 0.6, 0.4
_SCALES = np.geomspace(1 / 4, 4, 41)[:, None]  # times the distance at the score 1
_BODY = 0.35  # Bins with more than this mass beyond them are not part of the fit.
_NOISE_FLOOR = 0.03  # An empty bin is as uncertain as one of this mass would be without noise.
_SCORES = np.linspace(0, 3.5, 29)  # of the knots, beyond the score at which the tail begins


class LogNormalTail(NamedTuple):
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
        scales = _SCALES * np.interp(-ndtr(-1), -beyond, distances)
        expected = -np.diff(ndtr(-np.log1p(_BENDS * distances / scales) / _BENDS))
        variances = error**2 * (expected + _NOISE_FLOOR) / (0.1 + _NOISE_FLOOR)
        misfits = (expected + np.diff(beyond)) ** 2 / variances
        losses = misfits[..., beyond[1:] < _BODY].sum(axis=-1)
        losses += ((_BENDS[..., 0] - _USUAL_BEND) / _BEND_SPREAD) ** 2
        bend, scale = np.unravel_index(losses.argmin(), losses.shape)
        return cls(scales[scale].item(), _BENDS[bend].item())

    def knots(self, start: float, end: float) -> tuple[NDArray, NDArray]:
        """Distances from `start` up to `end`, and the mass beyond each, up to a factor."""
        scores = np.log1p(self.bend * start / self.scale) / self.bend + _SCORES
        distances = self.scale * np.expm1(self.bend * scores) / self.bend
        kept = np.r_[start, distances[1:][distances[1:] < end], end]
        # A start far beyond this law is a cluster of its own, which needs a tail of some length.
        return kept, np.interp(kept, distances, ndtr(-min(scores[0], 3) - _SCORES))
