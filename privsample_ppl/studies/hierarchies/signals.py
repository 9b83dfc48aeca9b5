"""What the answers to one round's score question say, taken by themselves."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.studies.budgets import moments_of
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.hierarchies.rehearsal import usual_radius, usual_slope


class ScoreSignal(NamedTuple):
    """The clients' mean bounded score.

    Attributes:
        mean: Its estimate, without bias.
        covariance: That of the estimate, from the releases themselves.
        length: The length of the mean, less what the noise adds to it.
        offset: How far that puts the truth from the centre, in one client's standard errors.
    """

    mean: NDArray
    covariance: NDArray
    length: float
    offset: float


def score_signal(state: RoundState) -> ScoreSignal:
    """The signal of a round that has an answer to its score question."""
    tally, size = state.tallies[0], len(state.round.settings.centre)
    first = max(moments_of(state.round.questions[0], size).first, 1e-9)
    mean = tally.total / (tally.count * first)
    # Few answers give a poor covariance, so it is shrunk toward that of the uniform reference.
    made_up = 20 * size
    products = (tally.products + made_up * np.eye(size) / size) / (tally.count + made_up)
    covariance = products / (tally.count * first**2)
    length = math.sqrt(max(0.0, mean @ mean - np.trace(covariance)))
    radius = state.round.settings.radius
    slope = (
        usual_slope(size) if radius <= usual_radius(size) else min(usual_slope(size), 1 / radius)
    )
    return ScoreSignal(mean, covariance, length, length / slope)
