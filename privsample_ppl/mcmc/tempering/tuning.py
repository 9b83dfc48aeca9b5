"""The tuning of a swarm's moves, fitted to the pilot's particles. No guarantee rests on it."""

import math

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.mcmc.move_facts import first_step
from privsample_ppl.mcmc.tempering.hmc import HamiltonianTuning
from privsample_ppl.mcmc.tempering.swarm import Feedback, SliceTuning

MAX_STEPS = 16  # in one trajectory

# The goal for the acceptance rate. It is above the usual, since the particles that a long step
# leaves behind are those in narrow places, which later stages tend to favour.
_ACCEPTANCE = 0.87
_STEP_GAIN = 2.5  # the change in log step for each unit that acceptance misses its goal by
_QUARTER_ORBIT = math.pi / 2  # the time in which a standard normal particle forgets its start
_WIDE = 0.9  # Trajectories are long enough for this quantile of the coordinates' widths.
# After a quarter orbit, at most a quarter of normal particles head back. If more than this share
# do, they are not crossing the width of their law, as when it has several modes.
_MAX_TURNED = 0.35
_PARTICLES_PER_COORDINATE = 4  # With fewer, correlations between coordinates are not fitted.
_RIDGE = 1e-4  # keeps a covariance invertible
_LARGEST = 1e50  # of the numbers that are fitted, so that products of four stay finite

Tuning = HamiltonianTuning | SliceTuning


def first_tuning(method: str, points: NDArray) -> Tuning:
    """A tuning for draws of the reference, which have these free points."""
    points = _without_outliers(points)
    spread = _spread(points, 1.0)
    if method == "slice":
        return SliceTuning(points.mean(0), spread)
    return HamiltonianTuning(spread, None, 3 * first_step(method, len(spread)), 1)


def slice_tuning(last: SliceTuning, points: NDArray) -> SliceTuning:
    """The ellipses for the next move, from the points where the last one left the particles."""
    points = _without_outliers(points)
    changes = np.log(_spread(points, last.spread / 4) / last.spread)
    # In many dimensions, noise in these would shorten every move. So each coordinate keeps only as
    # much of its own change as stands out from that noise (James and Stein, 1961).
    noise = 1.5 / len(points)
    kept = max(0.1, 1 - noise / max(changes.var(), 1e-12))
    shrunk = changes.mean() + kept * (changes - changes.mean())
    return SliceTuning(points.mean(0), last.spread * np.exp(shrunk))


def after_move(last: HamiltonianTuning, feedback: Feedback) -> HamiltonianTuning:
    """The step and the limit on duration, corrected by how a move with them went."""
    change = _STEP_GAIN * (feedback.moves.accept_prob.mean() - _ACCEPTANCE)
    step = min(max(last.step * math.exp(change), 1e-6), 10.0)
    longest = 1.3 * last.longest
    if feedback.have_turned.mean() > _MAX_TURNED:
        longest = max(_QUARTER_ORBIT, 0.6 * last.step * last.num_steps)
    return last._replace(step=step, longest=longest)


@np.errstate(all="ignore")
def hamiltonian_tuning(
    last: HamiltonianTuning, points: NDArray, gradients: NDArray
) -> HamiltonianTuning:
    """A mass matrix and a trajectory's length for particles with these points and gradients.

    The map makes points and gradients vary alike. For a normal law that whitens it exactly, and
    between far modes it finds nearly the width of one.
    """
    points, gradients = _without_outliers(points), _without_outliers(gradients)
    deviations = _spread(points, last.spread / 4)
    balanced = np.sqrt(deviations / _spread(gradients, 0.0))
    spread = np.where(np.isfinite(balanced), np.minimum(balanced, 2 * deviations), deviations)
    points, shape = points / spread, None
    if 1 < len(spread) <= len(points) / _PARTICLES_PER_COORDINATE:
        shape = _balancing_matrix(points, gradients * spread)
        points = points @ np.linalg.inv(shape)
    width = np.sort(_spread(points, 1.0))[int(_WIDE * len(spread))]
    duration = min(last.longest, _QUARTER_ORBIT * width)
    # A step's random factor is below 1 on average, so the count is rounded up more often than down.
    num_steps = max(1, int(min(duration / last.step + 0.8, MAX_STEPS)))
    return last._replace(spread=spread, shape=shape, num_steps=num_steps)


def _balancing_matrix(points: NDArray, gradients: NDArray) -> NDArray:
    """The root of the matrix M for which M·Cov(gradients)·M = Cov(points)."""
    root = _power(_covariance(points), 0.5)
    return _power(root @ _power(root @ _covariance(gradients) @ root, -0.5) @ root, 0.5)


def _covariance(rows: NDArray) -> NDArray:
    centred = np.nan_to_num(rows - rows.mean(0)).clip(-_LARGEST, _LARGEST)
    return centred.T @ centred / len(rows) + _RIDGE * np.eye(rows.shape[1])


def _power(matrix: NDArray, exponent: float) -> NDArray:
    """A power of a symmetric matrix, whose eigenvalues rounding may have taken to 0 or below."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


def _without_outliers(rows: NDArray) -> NDArray:
    """`rows`, with the outermost twentieth of each column pulled in, and 0 for NaN."""
    rows = np.where(np.isnan(rows), 0.0, rows).clip(-_LARGEST, _LARGEST)
    ordered, cut = np.sort(rows, axis=0), len(rows) // 40
    return rows.clip(ordered[cut], ordered[-1 - cut])


def _spread(rows: NDArray, fallback: NDArray | float) -> NDArray:
    """The deviation of each column of rows without outliers, or `fallback` where that is 0."""
    deviations = (rows - rows[0]).std(0) / 0.95  # Equal rows give exactly 0.
    return np.where(deviations > 0, deviations, fallback)
