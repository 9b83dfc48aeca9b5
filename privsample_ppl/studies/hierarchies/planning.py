"""The choice of each round: its centre, its radius, its size and its questions.

Rounds stay small while the centre is still moving, and grow once their answers can be pooled.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.bayes import Hierarchy
from privsample_ppl.studies.budgets import TOTAL_WEIGHT, StudyBudget
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.hierarchies.matrices import inverse_root, log_distortion
from privsample_ppl.studies.hierarchies.pooling import Pooled, pool_rounds
from privsample_ppl.studies.hierarchies.records import ScoreSettings, StandInNotes
from privsample_ppl.studies.hierarchies.rehearsal import Rehearsal, usual_radius, usual_slope
from privsample_ppl.studies.hierarchies.stretch import direction_variance, shape_gain
from privsample_ppl.studies.questions import Question
from privsample_ppl.studies.subjects import RoundPlan

GROWTH = 1.5  # A round has this many times the answers that could be pooled before it.

_FAR = 1.5  # an offset, in one client's standard errors
_MAX_LOG_STEP = 1.5  # of a number that is a logarithm or the like
_MAX_DISTORTION = math.log(6)  # of the whitening, in one step
_MAX_HALVINGS = 12
_MAX_FAILED = 0.2  # the share of simulations without a finite score, at a centre that can serve
_RADIUS_FACTOR = 3.0


def least_clients(dimension: int, signal: float) -> float:
    """So many answers put the centre about one client's standard error from the truth."""
    return max(5 * dimension, 20, max(12, dimension) / max(signal, 1e-9) ** 2)


def first_round(hierarchy: Hierarchy, budget: StudyBudget) -> RoundPlan:
    """The round at the start, once the model has been seen to work there."""
    size = hierarchy.dimension
    settings, notes = starting_rehearsal(hierarchy, budget).round(
        usual_radius(size), np.zeros((size, size))
    )
    count = round_size(budget, size, answered=0, pooled=0.0)
    share = slope_share(budget, settings, notes, answered=0, is_suspect=False)
    return RoundPlan(count, settings, questions(budget, settings, count, share), notes)


def next_round(
    hierarchy: Hierarchy, budget: StudyBudget, rounds: Sequence[RoundState]
) -> RoundPlan:
    """The round that follows these."""
    size, answered = hierarchy.dimension, sum(state.num_answers for state in rounds)
    pooled = pool_rounds(rounds, hierarchy.prior)
    rehearsal, is_whole_step = _step(hierarchy, budget, rounds[-1], _target(hierarchy, pooled))
    radius = _radius(rounds[-1].round.settings.radius, pooled, is_whole_step)
    settings, notes = rehearsal.round(radius, pooled.stretch.value)
    is_near = radius <= usual_radius(size)
    count = round_size(budget, size, answered, pooled.effective_count if is_near else 0.0)
    is_suspect = pooled.stretch.directions_differ or pooled.stretch.is_notable
    share = slope_share(budget, settings, notes, answered, is_suspect) if is_near else 0.0
    return RoundPlan(count, settings, questions(budget, settings, count, share), notes)


def starting_rehearsal(hierarchy: Hierarchy, budget: StudyBudget) -> Rehearsal:
    """The stand-ins at the first centre. It refuses a model whose scores cannot be used."""
    centre = hierarchy.starting_point()
    rehearsal = Rehearsal.at(hierarchy, centre, budget.num_clients)
    if rehearsal.failed_share > _MAX_FAILED:
        raise ValueError(
            f"Expected finite scores for outcomes that are simulated at the start; got none for "
            f"{rehearsal.failed_share:.0%} of them. Check the stand-ins for missing or huge "
            "values, or give Hierarchy a better `start`."
        )
    if (biased := rehearsal.biased_numbers()).any():
        raise ValueError(
            f"Expected a model whose simulated scores average 0; got another mean for "
            f"{hierarchy.names_of(biased)}. The support of an outcome must not depend on a shared "
            "or continuous own site, and each distribution must draw from its own density."
        )
    # Classes that start out equal would stay equal: at such a point no score can part them.
    weak = rehearsal.weak_directions()
    if weak.size:
        unit = np.minimum(hierarchy.prior.scale, 1.0)
        basis = np.linalg.qr(weak / unit[:, None])[0]
        nudge = unit * (basis @ basis.T @ np.random.default_rng(0).choice([-1.0, 1.0], len(unit)))
        nudge += unit * np.random.default_rng(1).uniform(-0.2, 0.2, len(unit))
        nudged = Rehearsal.at(hierarchy, centre + nudge, budget.num_clients)
        if nudged.failed_share <= _MAX_FAILED and nudged.weak_directions().size < weak.size:
            return nudged
    return rehearsal


def round_size(budget: StudyBudget, dimension: int, answered: int, pooled: float) -> int:
    """The number of clients in the next round. The last one takes all who are left."""
    least = max(24, budget.num_clients // 1000)
    most = budget.num_clients // 10
    while least < most and least * budget.moments(dimension, least).first ** 2 < max(
        24, 2.5 * dimension
    ):
        least = min(most, math.ceil(1.25 * least))
    # Rounds grow a little even in a long search, so that their number stays small.
    count = math.ceil(max(least, GROWTH * pooled, 0.06 * answered))
    left = budget.num_clients - answered
    return (
        count if left > 1.6 * count else max(left, least if answered >= budget.num_clients else 1)
    )


def slope_share(
    budget: StudyBudget,
    settings: ScoreSettings,
    notes: StandInNotes,
    answered: int,
    is_suspect: bool,
) -> float:
    """The share of a round's clients who release their slope in place of their score."""
    size, entries, total = len(settings.centre), settings.dimension("slope"), budget.num_clients
    signal = max(budget.moments(entries, max(1, total // 40)).first, 1e-9)
    variance = (
        settings.slope_radius / (usual_slope(size) * notes.slope_gain * signal)
    ) ** 2 / entries
    # The mean eigenvalue of the stretch is always measured. The rest is, if the directions of
    # the scores say that it matters, or if they cannot say.
    wanted = variance / size / (0.03 if is_suspect else 0.06) ** 2
    second = budget.moments(size, max(1, total // 4)).second
    is_unchecked = 2 * size * direction_variance(size, second) / total > 0.3**2
    if size > 1 and (is_suspect or is_unchecked):
        resolution = 0.1 if is_suspect else 0.3
        wanted = max(wanted, 2 * size * variance / (shape_gain(size) * resolution) ** 2)
    share = min(max(wanted / total, 0.005), 0.25 if is_suspect else 0.1)
    # Early answers improve the whitening of all later rounds, and their scores are worth less.
    return share * (1.8 if answered < total / 8 else 0.8)


def questions(
    budget: StudyBudget, settings: ScoreSettings, count: int, share: float
) -> tuple[Question, ...]:
    """The score question, and the slope question if it has a share."""
    weight = round(share * TOTAL_WEIGHT)
    score = budget.question("score", settings.dimension("score"), TOTAL_WEIGHT - weight, count)
    if not weight:
        return (score,)
    return score, budget.question("slope", settings.dimension("slope"), weight, count)


def _target(hierarchy: Hierarchy, pooled: Pooled) -> NDArray:
    """The posterior's mode. While the truth is far, a Newton step of the latest round alone.

    A far round says only that the truth is at least so far. Earlier rounds, or the prior's centre,
    would outweigh that and hold the search back. The prior's scale still damps the step.
    """
    if not pooled.evidence:
        return pooled.mode
    latest = pooled.evidence[-1]
    if not latest.signal.is_search and latest.signal.offset < _FAR:
        return pooled.mode
    slope = latest.slope @ latest.to_offset
    weighted = np.linalg.solve(latest.signal.covariance, slope).T
    root = inverse_root(weighted @ slope + np.diag(hierarchy.prior.scale**-2))
    return latest.centre + root.T @ root @ weighted @ latest.signal.mean


def _step(
    hierarchy: Hierarchy, budget: StudyBudget, last: RoundState, target: NDArray
) -> tuple[Rehearsal, bool]:
    """Move toward the target as far as the model stays alike. Also whether it was reached."""
    centre = last.round.settings.centre
    limit = np.where(hierarchy.prior.is_transformed, _MAX_LOG_STEP, 1e20)
    step = np.clip(target - centre, -limit, limit)
    is_whole = bool((np.abs(target - centre) <= limit).all())
    for halvings in range(_MAX_HALVINGS):
        rehearsal = Rehearsal.at(hierarchy, centre + step / 2**halvings, budget.num_clients)
        distortion = log_distortion(rehearsal.whitening, last.notes.whitening)
        if rehearsal.failed_share <= _MAX_FAILED and distortion <= _MAX_DISTORTION:
            return rehearsal, is_whole and not halvings
    return Rehearsal.at(hierarchy, centre, budget.num_clients), False


def _radius(last: float, pooled: Pooled, is_whole_step: bool) -> float:
    """Clipped scores show the way but not the distance. A larger radius allows longer steps."""
    size = len(pooled.mode)
    unclipped = 1 / usual_slope(size)  # about the length of a score at the right centre
    if len(pooled.evidence) > 1:
        before, now = (each.signal for each in pooled.evidence[-2:])
        way = before.mean / max(np.linalg.norm(before.mean), 1e-30)
        along = now.mean @ way
        is_clear = along > 3 * math.sqrt(way @ now.covariance @ way) and before.offset > 1
        # The last step did not bring the truth nearer, as far as clipped scores can tell.
        if is_clear and along > 0.6 * before.length:
            return min(1e20, max(last, unclipped) * _RADIUS_FACTOR) if is_whole_step else last
    smaller = last / _RADIUS_FACTOR
    return smaller if smaller > 1.01 * unclipped else usual_radius(size)
