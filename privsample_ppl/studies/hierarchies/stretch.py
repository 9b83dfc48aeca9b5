"""How the clients' scores differ from the stand-ins'.

The clients' whitened scores are taken to be exp(L) times the stand-ins', for a symmetric matrix L,
the *stretch*. It is fitted to the answers to the slope question. The answers to the score question
show at no cost whether their directions are spread as expected, and so whether L needs fitting.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.studies.budgets import moments_of
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.hierarchies.matrices import (
    log_distortion,
    of_eigenvalues,
    traceless,
    unflattened,
)
from privsample_ppl.studies.hierarchies.rehearsal import usual_slope
from privsample_ppl.studies.hierarchies.signals import score_signal

_NOTABLE = 0.16  # an eigenvalue of L. The information then differs by a factor of about 1.4.
_ALIKE, _UNALIKE = 0.15, 0.7  # the size that L is thought to have, without and with signs of it
_MAX_STRETCH = 4.0
_FITTING_STEPS = 12


class Stretch(NamedTuple):
    """What is known of L.

    Attributes:
        value: Its estimate, shrunk toward 0 as far as the answers allow.
        slope_variance: The relative variance that its error leaves in the slope, along a direction.
        resolution: The smallest eigenvalue, apart from their mean, that the answers could show.
        directions_differ: Whether the scores' directions are not spread as the stand-ins' are.
    """

    value: NDArray
    slope_variance: float
    resolution: float
    directions_differ: bool

    @property
    def is_notable(self) -> bool:
        """Whether it is large enough to matter, beyond its own error."""
        return bool(np.linalg.norm(self.value, 2) > _NOTABLE + math.sqrt(self.slope_variance))


def slope_factor(stretch: NDArray, assumed: NDArray) -> NDArray:
    """The clients' slope over the stand-ins', in a round that assumed another stretch.

    The formula is exact in one dimension, and to first order for scores that favour no direction.
    """
    change = of_eigenvalues(np.exp, -assumed) @ of_eigenvalues(np.exp, stretch)

    def factors(variances: NDArray) -> NDArray:
        return variances * np.sqrt((len(variances) + 2) / (variances.sum() + 2 * variances))

    return of_eigenvalues(factors, change @ change.T)


def shape_gain(dimension: int) -> float:
    """The change of the slope factor with L, apart from their mean eigenvalues, where it is 1."""
    return 2 * (dimension + 1) / (dimension + 2)


def direction_variance(dimension: int, second_moment: float) -> float:
    """The variance with which one answer to the score question shows an entry of L."""
    return (dimension + 2) / (2 * dimension * max(second_moment, 1e-9) ** 2)


def fit_stretch(rounds: Sequence[RoundState]) -> Stretch:
    """The stretch at the latest centre."""
    size = len(rounds[-1].notes.stretch)
    directions_differ, direction_noise = _check_directions(rounds)
    prior_size = _UNALIKE if directions_differ else _ALIKE
    # The noise of a symmetric matrix has eigenvalues up to √(2·size) times that of an entry.
    priors = np.array([prior_size**2, prior_size**2 / (2 * size)])
    value, variances, noise = np.zeros((size, size)), priors, math.inf
    readings = [_reading(state, rounds[-1]) for state in rounds if _has_slopes(state)]
    for _ in range(_FITTING_STEPS if readings else 0):
        residual, noise = _pooled_residual(readings, value)
        target, variances = _shrunk(value + _as_stretch(residual), noise, priors)
        value = of_eigenvalues(
            lambda each: each.clip(-_MAX_STRETCH, _MAX_STRETCH), (value + target) / 2
        )
    shape_noise = 1 / (shape_gain(size) ** 2 / noise + 1 / direction_noise)
    if not directions_differ:
        variances[1] = min(variances[1], direction_noise)
    return Stretch(
        value=value,
        slope_variance=variances[0] + shape_gain(size) ** 2 * variances[1] * (size - 1) / 2,
        resolution=math.sqrt(2 * size * shape_noise) if size > 1 else 0.0,
        directions_differ=directions_differ,
    )


class _Reading(NamedTuple):
    """The slope factor that one round measured, the variance of an entry, and the L it assumed."""

    factor: NDArray
    variance: float
    assumed: NDArray


def _has_slopes(state: RoundState) -> bool:
    return len(state.tallies) > 1 and state.tallies[1].count > 0


def _reading(state: RoundState, latest: RoundState) -> _Reading:
    tally, notes, settings = state.tallies[1], state.notes, state.round.settings
    size, entries = len(settings.centre), len(tally.total)
    signal = moments_of(state.round.questions[1], entries).first
    if not signal:
        return _Reading(np.eye(size), 1e30, notes.stretch)
    unit = settings.slope_radius / (usual_slope(size) * notes.slope_gain)
    excess = unit * (tally.total / (tally.count * signal) - notes.slope_answer)
    variance = unit**2 / (entries * signal**2 * tally.count)
    # At another centre the stand-ins may differ from the clients in another way.
    variance += (0.1 * log_distortion(notes.whitening, latest.notes.whitening)) ** 2
    return _Reading(np.eye(size) + unflattened(excess), variance, notes.stretch)


def _pooled_residual(readings: Sequence[_Reading], stretch: NDArray) -> tuple[NDArray, float]:
    """What this stretch leaves unexplained of the slope factors, and the variance of an entry."""
    entries = len(stretch) * (len(stretch) + 1) / 2
    total, precision = np.zeros_like(stretch), 0.0
    for reading in readings:
        factor = slope_factor(stretch, reading.assumed)
        # Clipping hides part of a large difference, so a round that met one counts for less.
        weight = 1 / (
            reading.variance + 0.3**2 * np.sum(of_eigenvalues(np.log, factor) ** 2) / entries
        )
        damping = of_eigenvalues(lambda each: np.maximum(each, 1.0) ** -0.5, factor)
        total += weight * damping @ (reading.factor - factor) @ damping
        precision += weight
    return total / precision, 1 / precision


def _as_stretch(excess: NDArray) -> NDArray:
    shape = traceless(excess)
    return excess - shape + shape / shape_gain(len(excess))


def _shrunk(stretch: NDArray, noise: float, priors: NDArray) -> tuple[NDArray, NDArray]:
    """Empirical Bayes, for the mean eigenvalue and for the rest. Also their posterior variances."""
    size = len(stretch)
    shape = traceless(stretch)
    squares = np.array([(np.trace(stretch) / size) ** 2, np.sum(shape**2)])
    counts = np.array([1, max(1, size * (size + 1) // 2 - 1)])
    noises = np.array([noise / size, noise / shape_gain(size) ** 2])
    # Only what clearly exceeds the noise widens the prior.
    spreads = np.clip(squares / counts - noises * (1 + 2 * np.sqrt(2 / counts)), priors, 1.0)
    kept = spreads / (spreads + noises)
    return kept[0] * (stretch - shape) + kept[1] * shape, kept * noises


def _check_directions(rounds: Sequence[RoundState]) -> tuple[bool, float]:
    """Whether the scores' directions show a stretch, and their variance for an entry of it."""
    latest = rounds[-1].round.settings
    size = len(latest.centre)
    entries = size * (size + 1) // 2 - 1
    total, precision = np.zeros((size, size)), 1e-30
    for state in rounds:
        settings, tally = state.round.settings, state.tallies[0]
        second = moments_of(state.round.questions[0], size).second
        if not tally.count or second < 1e-6 or score_signal(state).is_search:
            continue
        excess = traceless((tally.products / tally.count) / second - state.notes.directions)
        # Scores also lean one way where the centre is off, which is no sign of a stretch.
        moved = np.linalg.norm(
            np.linalg.solve(settings.whitening.T, latest.centre - settings.centre)
        )
        offset = max(moved, score_signal(state).offset)
        weight = 1 / (direction_variance(size, second) / tally.count + offset**4 / entries)
        total += weight * (traceless(state.notes.stretch) + excess * (size + 2) / 2)
        precision += weight
    noise = 1 / precision
    clear = np.sum((total / precision) ** 2) - noise * (entries + 4 * math.sqrt(2 * entries))
    # A few hundred stand-ins differ by about half of this from the population that they come from.
    return bool(clear > 0.1**2 * size), noise
