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
        is_near: Whether that offset is well below 1, beyond doubt.
        is_far: Whether that offset is above 1, beyond doubt.
        is_search: Whether the round had a wide radius, to cross a long way.
    """

    mean: NDArray
    covariance: NDArray
    length: float
    offset: float
    is_near: bool
    is_far: bool
    is_search: bool


def score_signal(state: RoundState) -> ScoreSignal:
    """The signal of a round that has an answer to its score question."""
    tally, size = state.tallies[0], len(state.round.settings.centre)
    first = max(moments_of(state.round.questions[0], size).first, 1e-9)
    mean = tally.total / (tally.count * first)
    # Few answers give a poor covariance, so it is shrunk toward that of the uniform reference.
    made_up = 20 * size
    products = (tally.products + made_up * np.eye(size) / size) / (tally.count + made_up)
    covariance = products / (tally.count * first**2)
    noise, radius = np.trace(covariance), state.round.settings.radius
    is_search = radius > usual_radius(size)
    slope = min(usual_slope(size), 1 / radius) if is_search else usual_slope(size)
    length = math.sqrt(max(0.0, mean @ mean - noise))
    seen, margin = math.sqrt(mean @ mean), math.sqrt(noise) * (1 + 2 / math.sqrt(size))
    is_near = not is_search and seen + margin < 0.8 * slope
    is_far = seen - margin > slope
    # A mean of clipped scores flattens out as its length nears 1.
    offset = length / slope / math.sqrt(max(0.1, 1 - length**2))
    return ScoreSignal(mean, covariance, length, offset, is_near, is_far, is_search)
