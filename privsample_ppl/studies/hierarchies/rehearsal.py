"""A round tried on the stand-ins: its whitening, and the answers to expect. It is all public."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.bayes import Hierarchy
from privsample_ppl.bayes.hierarchies.batches import Scores
from privsample_ppl.studies.hierarchies import vectors
from privsample_ppl.studies.hierarchies.matrices import inverse_root, of_eigenvalues
from privsample_ppl.studies.hierarchies.records import ScoreSettings, StandInNotes

# A whitened score's mean length, over the root of its dimension. For a normal score with the
# identity as its covariance, that is from 0.8 to 1.
_MEAN_LENGTH = 0.85
# A release has length 1 whatever goes in, so a short vector only loses signal. Most are clipped.
_RADIUS = 0.25  # in the same unit
_WHITENING_STEPS = 6
_UNCLIPPED_SLOPES = 0.85  # the share of the stand-ins
_SIGNIFICANT = 4.0  # standard errors


def usual_radius(dimension: int) -> float:
    """The radius of a round whose centre is near the truth."""
    return _RADIUS * math.sqrt(dimension)


def usual_slope(dimension: int) -> float:
    """The stand-ins' slope at that radius, along any direction that they have information on."""
    return _MEAN_LENGTH / math.sqrt(dimension)


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """The stand-ins' simulated scores at a centre, and the whitening that suits them."""

    centre: NDArray
    scores: Scores
    whitening: NDArray

    @classmethod
    def at(cls, hierarchy: Hierarchy, centre: NDArray, num_clients: int) -> Self:
        """Simulate enough stand-ins to know the slope to within a few percent."""
        scores = hierarchy.stand_in_scores(centre, max(256, 32 * len(centre)))
        # Where all clients together know less than the prior, whitening would magnify noise.
        floor = 1 / (num_clients * hierarchy.prior.scale**2)
        return cls(centre, scores, _whitening(scores.integrated, floor))

    @property
    def failed_share(self) -> float:
        """The share of simulations whose score is not finite."""
        return float(np.mean(~np.isfinite(self.scores.integrated).all(-1)))

    def biased_numbers(self) -> NDArray:
        """Where the mean score is clearly not 0, which it is in any regular model."""
        means = np.nan_to_num(self.scores.complete, posinf=0.0, neginf=0.0).mean(1)
        error = means.std(0) / math.sqrt(len(means))
        return np.abs(means.mean(0)) > 2 * _SIGNIFICANT * error + 1e-4 / np.linalg.norm(
            self.whitening, axis=0
        )

    def weak_directions(self) -> NDArray:
        """The changes of the shared sites, one a column, on which the scores say almost nothing."""
        values, is_usable = vectors.whitened(self.scores.integrated, self.whitening)
        size = len(self.centre)
        slope = vectors.slopes(vectors.bounded(values, is_usable, usual_radius(size)), values).mean(
            0
        )
        strengths, directions = np.linalg.eigh(slope + slope.T)
        return self.whitening.T @ directions[:, strengths < usual_slope(size)]

    def round(self, radius: float, stretch: NDArray) -> tuple[ScoreSettings, StandInNotes]:
        """A round for clients whose whitened scores are exp(stretch) times the stand-ins'."""
        size = len(self.centre)
        values, is_usable = vectors.whitened(self.scores.integrated, self.whitening)
        clipped = vectors.bounded(values, is_usable, radius)
        own = vectors.slopes(clipped, values)
        expected = (own.mean(0) + own.mean(0).T) / 2
        correction, noise = self._correction(clipped, own)

        excess = vectors.slope_excess(own, expected)
        lengths = np.linalg.norm(excess, axis=1)
        # However alike the stand-ins are, leave room for clients whose slope is twice theirs.
        slope_radius = max(
            np.quantile(lengths, _UNCLIPPED_SLOPES), usual_slope(size) * math.sqrt(size)
        )
        answer = vectors.clip(excess, slope_radius).mean(0)
        raised = vectors.clip(vectors.slope_excess(1.1 * own, expected), slope_radius).mean(0)
        unclipped = 0.1 * np.linalg.norm(expected) / slope_radius
        gain = np.linalg.norm(raised - answer) / unclipped if unclipped > 1e-9 else 1.0

        whitening = of_eigenvalues(np.exp, -stretch) @ self.whitening
        settings = ScoreSettings(self.centre, whitening, radius, expected, float(slope_radius))
        notes = StandInNotes(
            whitening=self.whitening,
            stretch=stretch,
            slope=own.mean(0) + correction,
            slope_noise=noise / usual_slope(size),
            directions=_directions(clipped),
            slope_answer=answer,
            slope_gain=max(0.3, float(gain)),
        )
        return settings, notes

    def _correction(self, clipped: NDArray, own: NDArray) -> tuple[NDArray, float]:
        """What the slope lacks because own sites are integrated crudely, and the error of that.

        The complete scores give the slope without bias, but with more noise. So only differences
        that stand clear of that noise are taken from them.
        """
        complete, is_usable = vectors.whitened(self.scores.complete, self.whitening)
        integrated, _ = vectors.whitened(self.scores.integrated, self.whitening)
        gaps = vectors.slopes(clipped, np.where(is_usable[..., None], complete, integrated)) - own
        gap, error = gaps.mean(0), gaps.std(0) / math.sqrt(len(gaps))
        is_clear = np.abs(gap) > _SIGNIFICANT * error
        return gap * is_clear, float((error * is_clear).max())


def _whitening(scores: NDArray, floor: NDArray) -> NDArray:
    """The whitening under which the slope is the same in all directions.

    It weighs a score by the inverse of its length, so rare large ones do not rule it, as they
    would a covariance.
    """
    size = scores.shape[-1]
    rows = vectors.whitened(scores, np.eye(size))[0].reshape(-1, size)
    whitening = np.diag((np.abs(rows).mean(0) ** 2 + floor) ** -0.5)
    for _ in range(_WHITENING_STEPS):
        lengths = np.linalg.norm(rows @ whitening.T, axis=1)
        if not lengths.any():
            break
        weighted = rows / np.maximum(lengths, 1e-3 * lengths.mean())[:, None]
        information = weighted.T @ rows / len(rows) * lengths.mean() / _MEAN_LENGTH**2
        # Float32 leaves noise in a direction without information. That must not be magnified.
        whitening = inverse_root(information + np.diag(floor + 1e-8 * np.diagonal(information)))
    return whitening


def _directions(clipped: NDArray) -> NDArray:
    """The mean outer product of unit vectors along these. A vector of 0 points anywhere."""
    rows = clipped.reshape(-1, clipped.shape[-1])
    lengths = np.linalg.norm(rows, axis=1)
    units = rows[lengths > 0] / lengths[lengths > 0, None]
    return (units.T @ units + np.sum(lengths == 0) * np.eye(rows.shape[1]) / rows.shape[1]) / len(
        rows
    )
