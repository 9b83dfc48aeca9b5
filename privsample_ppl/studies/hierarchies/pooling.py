"""The posterior of the shared sites, given all rounds.

Near its centre, a round's mean score is its slope times (truth − centre), plus normal noise. That
line fails further out, so a round counts for less the further its centre is from the estimate.
Distances are *offsets*: they are measured in the standard errors of one client's data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.bayes.hierarchies.prior import SharedPrior
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.hierarchies.matrices import inverse_root, log_distortion, of_eigenvalues
from privsample_ppl.studies.hierarchies.signals import ScoreSignal, score_signal
from privsample_ppl.studies.hierarchies.stretch import Stretch, fit_stretch, slope_factor

NUM_DRAWS = 4000

_FAR = 2.5  # An earlier round with a larger offset is left out.
_REWEIGHTINGS = 4
_MAX_NEWTON_STEPS = 30
_METROPOLIS_STEPS = 40


@dataclass(frozen=True, eq=False)
class RoundEvidence:
    """One round's mean score, and how it should move with the truth.

    Attributes:
        count: The number of answers.
        slope: The mean score's change for a unit offset.
        to_offset: The matrix that takes a change of the shared sites to an offset.
        distortion: The log of the factor by which the information differs at the latest centre.
    """

    count: int
    centre: NDArray
    signal: ScoreSignal
    slope: NDArray
    to_offset: NDArray
    distortion: float

    def offset(self, point: NDArray) -> float:
        """The distance of a point from the centre."""
        return float(np.linalg.norm(self.to_offset @ (point - self.centre)))

    def residual(self, point: NDArray) -> NDArray:
        """What the truth at this point would leave unexplained of the mean score."""
        return self.signal.mean - self.slope @ self.to_offset @ (point - self.centre)

    def line_error(self, offset: float) -> float:
        """How far off the line may be at this offset, in the same unit."""
        return offset * min(0.7, 0.05 + 0.25 * offset + 0.5 * self.distortion)

    def covariance(self, line_error: float) -> NDArray:
        """That of the mean score, with an error of this length in an unknown direction."""
        return (
            self.signal.covariance
            + 2 * line_error**2 / len(self.centre) * self.slope @ self.slope.T
        )


class NormalLikelihood(NamedTuple):
    """The log-likelihood gradient·x − x·precision·x/2, at x = shared sites − anchor."""

    anchor: NDArray
    gradient: NDArray
    precision: NDArray


class Pooled(NamedTuple):
    """All rounds together.

    Attributes:
        evidence: That of each round that has an answer to its score question.
        worth: For each, the share of its information that the error of its line leaves.
    """

    mode: NDArray
    likelihood: NormalLikelihood
    stretch: Stretch
    evidence: list[RoundEvidence]
    worth: NDArray

    @property
    def effective_count(self) -> float:
        """How many answers at the right centre would be worth as much."""
        return float(self.worth @ [each.count for each in self.evidence])


def pool_rounds(rounds: Sequence[RoundState], prior: SharedPrior) -> Pooled:
    """Fit the stretch, and then the shared sites."""
    stretch = fit_stretch(rounds)
    evidence = [_evidence(state, stretch, rounds[-1]) for state in rounds if state.tallies[0].count]
    anchor = point = rounds[-1].round.settings.centre
    for _ in range(_REWEIGHTINGS):
        gradient, precision = np.zeros(len(anchor)), np.zeros((len(anchor), len(anchor)))
        worth = np.zeros(len(evidence))
        for index, each in enumerate(evidence):
            offset = max(each.offset(point), each.signal.offset)
            if offset > _FAR and each is not evidence[-1]:
                continue
            covariance = each.covariance(each.line_error(offset))
            worth[index] = np.trace(each.signal.covariance) / np.trace(covariance)
            slope = each.slope @ each.to_offset
            weighted = np.linalg.solve(covariance * (1 + stretch.slope_variance), slope).T
            gradient += weighted @ each.residual(anchor)
            precision += weighted @ slope
        likelihood = NormalLikelihood(anchor, gradient, precision)
        point, _ = posterior_mode(likelihood, prior, point)
    return Pooled(point, likelihood, stretch, evidence, worth)


def posterior_mode(
    likelihood: NormalLikelihood, prior: SharedPrior, start: NDArray
) -> tuple[NDArray, NDArray]:
    """The mode, by Newton's method, and a whitening of the curvature there."""
    point, scales = start, np.outer(prior.scale, prior.scale)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient, hessian = prior.derivatives(point)
        gradient += likelihood.gradient - likelihood.precision @ (point - likelihood.anchor)
        # Where the prior is flat or convex, a little of its overall curvature stands in.
        curvature = of_eigenvalues(lambda each: np.maximum(each, 0.1), -hessian * scales) / scales
        root = inverse_root(likelihood.precision + curvature)
        step = root.T @ root @ gradient
        point = point + step / np.abs(step[prior.is_transformed]).max(initial=1.0)
        if np.linalg.norm(root @ gradient) < 0.01:
            break
    return point, root


def posterior_draws(likelihood: NormalLikelihood, prior: SharedPrior, start: NDArray) -> NDArray:
    """Draws under the model's own prior, each the end of a Metropolis chain of its own.

    The chains start from Laplace's approximation, and their proposals leave it invariant. So they
    only have to mend what is not normal in the prior. The likelihood is normal already.
    """
    mode, root = posterior_mode(likelihood, prior, start)
    random = np.random.default_rng(0)  # Only releases enter, so nothing here is secret.

    def log_excess(standard: NDArray) -> NDArray:
        points = mode + standard @ root
        moved = points - likelihood.anchor
        fit = moved @ likelihood.gradient - np.sum(moved @ likelihood.precision * moved, 1) / 2
        return fit + prior.log_density(points) + np.sum(standard**2, 1) / 2

    standard = random.normal(size=(NUM_DRAWS, len(mode)))
    excess = log_excess(standard)
    for step in range(_METROPOLIS_STEPS):
        angle = math.pi / 2 / 2 ** (step % 4)  # from an independent proposal to a short move
        proposed = math.cos(angle) * standard + math.sin(angle) * random.normal(size=standard.shape)
        proposed_excess = log_excess(proposed)
        is_accepted = proposed_excess > excess - random.exponential(size=NUM_DRAWS)
        standard[is_accepted], excess[is_accepted] = (
            proposed[is_accepted],
            proposed_excess[is_accepted],
        )
    return mode + standard @ root


def _evidence(state: RoundState, stretch: Stretch, latest: RoundState) -> RoundEvidence:
    settings, notes = state.round.settings, state.notes
    root = of_eigenvalues(np.sqrt, slope_factor(stretch.value, notes.stretch))
    # In the whitening that the round would have had, if this stretch had been known.
    whitening = of_eigenvalues(np.exp, -stretch.value) @ notes.whitening
    return RoundEvidence(
        count=state.tallies[0].count,
        centre=settings.centre,
        signal=score_signal(state),
        slope=root @ notes.slope @ root @ np.linalg.solve(settings.whitening.T, whitening.T),
        to_offset=np.linalg.inv(whitening.T),
        distortion=log_distortion(notes.whitening, latest.notes.whitening),
    )
