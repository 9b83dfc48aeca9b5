"""Adaptive tempering from the reference toward the client, of which only the plan is kept.

No guarantee rests on anything here. A poor plan makes a release less useful, and no less private.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from privsample_ppl.mcmc.tempering.run import Particles, Plan, Stage, resample, shares, with_density
from privsample_ppl.mcmc.tempering.swarm import Swarm
from privsample_ppl.mcmc.tempering.tuning import (
    MAX_STEPS,
    Tuning,
    after_move,
    first_tuning,
    hamiltonian_tuning,
    slice_tuning,
)
from privsample_ppl.privacy.randomness import Randomness

MAX_STAGES = 500
MAX_MOVES = {"nuts": 16, "slice": 100}  # at one stage
MAX_BLOCKS = 1024  # of fresh draws to start from
MAX_START_COORDINATES = 2**27  # in all of those blocks

_ESS = 0.5  # the share of the particles that a step in temperature leaves effective
_LAST_ESS = 0.4  # the same for a step that arrives, and so saves a stage
_PILOT_MEMORY = 0.6  # how far log w may stay correlated over the pilot's moves at one stage
_LOG_Z_VARIANCE = 0.15  # the variance of log Z, over runs, that a plan aims at


class PilotResult(NamedTuple):
    """A plan, and the names of the caps on work that it reached."""

    plan: Plan
    caps: frozenset[str]


def pilot(
    swarm: Swarm, max_nats: float, randomness: Randomness, report: Callable[[float], object]
) -> PilotResult:
    """Temper until the client is reached, or the law is `max_nats` from the reference.

    `report` is told, at each stage, about what further part of the way has been gone.
    """
    particles, tuning, num_blocks = _start(swarm, randomness)
    if not len(particles.values):  # The same programs must run as for any other client.
        swarm.move(swarm.fresh(randomness), Stage(1.0, 0.0, tuning), randomness)
        return PilotResult(Plan(1, ()), frozenset())

    log_shares = np.full(len(particles.values), -math.log(num_blocks * swarm.size))
    stages, memories, is_last, gone = list[Stage](), [], False, 0.0
    while not is_last and len(stages) < MAX_STAGES:
        beta = stages[-1].beta if stages else 0.0
        stage, is_last = _next_stage(particles.log_ratios, log_shares, beta, max_nats)
        log_weights = log_shares + stage.potential(particles.log_ratios)
        log_z, nats = _log_sum(log_weights), _nats(log_weights, log_shares)
        particles = particles.take(resample(log_weights, swarm.size, randomness))
        particles, tuning, memory = _mix(
            swarm, particles, stage._replace(tuning=tuning), randomness
        )
        stages.append(stage._replace(tuning=tuning))
        memories.append(memory)
        log_shares = shares(log_z, stage, particles)
        before, gone = gone, max(gone, min(1.0, nats / max(max_nats, 1e-9)), float(is_last))
        report(gone - before)
    return _with_moves(Plan(num_blocks, tuple(stages)), np.array(memories), swarm, is_last)


def _with_moves(plan: Plan, memories: NDArray, swarm: Swarm, is_complete: bool) -> PilotResult:
    """The plan with a number of moves at each stage, from the correlation that one move left."""
    stages = plan.stages
    counts, most = _moves_needed(memories, swarm.size), MAX_MOVES[swarm.method]
    if swarm.method == "nuts":
        # Trajectories that are cut off short leave slow directions unmixed, which log w need not
        # show.
        is_short = np.array([stage.tuning.num_steps == MAX_STEPS for stage in stages])
        counts = np.maximum(counts, is_short * (most // 4))
    else:  # A slice move is cheap, and the pilot's own particles flatter its ellipses.
        counts *= 2
    counts[0] = min(counts[0], most // 4)  # Its particles are still nearly independent draws.
    caps = set()
    if not is_complete:
        caps.add("temperatures")
    if np.median(counts) > 2 * most:
        caps.add("moves")
    pairs = zip(stages, counts, strict=True)
    planned = tuple(stage._replace(num_moves=int(min(count, most))) for stage, count in pairs)
    return PilotResult(plan._replace(stages=planned), frozenset(caps))


def _start(swarm: Swarm, randomness: Randomness) -> tuple[Particles, Tuning, int]:
    """Draw blocks until enough particles have a density. Return those, a tuning, and the count."""
    first, points = swarm.fresh_with_points(randomness)
    blocks = [with_density([first])]
    most = max(1, min(MAX_BLOCKS, MAX_START_COORDINATES // (swarm.size * swarm.dimension)))
    found = len(blocks[0].values)
    while found < swarm.size // 2 and len(blocks) < most:
        blocks.append(with_density([swarm.fresh(randomness)]))
        found += len(blocks[-1].values)
    return with_density(blocks), first_tuning(swarm.method, points), len(blocks)


def _next_stage(
    log_ratios: NDArray, log_shares: NDArray, beta: float, max_nats: float
) -> tuple[Stage, bool]:
    """The furthest stage that keeps enough particles effective, and whether it is the last."""
    offset = float(np.sort(log_ratios)[math.ceil(0.9 * (len(log_ratios) - 1))])

    def is_within(log_step: float, least_ess: float) -> bool:
        """Whether the step keeps that share effective, and goes no further than `max_nats`."""
        log_weights = log_shares + Stage(beta + math.exp(log_step), offset).potential(log_ratios)
        is_smooth = effective_share(log_weights) >= least_ess
        return is_smooth and _nats(log_weights, log_shares) <= max_nats

    low, high = math.log(max(1e-35, beta * 1e-6)), math.log(1 - beta)
    if is_within(high, _LAST_ESS):
        return Stage(1.0, offset), True
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if is_within(middle, _ESS) else (low, middle)
    next_beta = min(1.0, beta + math.exp(low))
    return Stage(next_beta, offset), next_beta == 1 or not is_within(high, 0)


def _mix(
    swarm: Swarm, particles: Particles, stage: Stage, randomness: Randomness
) -> tuple[Particles, Tuning, float]:
    """Move and tune until log w has decorrelated. Also return its correlation over one move."""
    before, most = particles, MAX_MOVES[swarm.method] // 4
    for count in range(1, most + 1):  # noqa: B007
        if swarm.method == "nuts":
            stage = _fitted_to(particles, stage)
        particles, feedback = swarm.move(particles, stage, randomness)
        memory = rank_correlation(before.log_ratios, particles.log_ratios)
        if swarm.method == "nuts":
            stage = stage._replace(tuning=after_move(stage.tuning, feedback))
        else:  # Its ellipses need the centre and spread of every coordinate.
            stage = stage._replace(tuning=slice_tuning(stage.tuning, feedback.points))
            memory = max(memory, _mean_correlation(before.values, particles.values) ** 0.5)
        if memory < _PILOT_MEMORY:
            break
    return particles, stage.tuning, max(memory, 0.01) ** (1 / count)


def _fitted_to(particles: Particles, stage: Stage) -> Stage:
    """The stage, with its Hamiltonian moves fitted to these particles."""
    points, gradients = particles.locations.points, particles.locations.gradients(stage)
    return stage._replace(tuning=hamiltonian_tuning(stage.tuning, points, gradients))


def _moves_needed(memories: NDArray, size: int) -> NDArray:
    """For each stage, the moves that should hold the variance of log Z near its goal.

    A stage adds (1/ESS − 1)/N to it, times (1 + r)/(1 − r) if its moves leave a correlation r.
    """
    room = _LOG_Z_VARIANCE * size / (len(memories) * (1 / _ESS - 1))
    allowed = np.clip((room - 1) / (room + 1), 0.25, 0.5)
    return np.ceil(math.log(allowed) / np.log(np.minimum(memories, 0.9999)))


def effective_share(log_weights: NDArray) -> float:
    """The effective sample size of these weights, as a share of their number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def _nats(log_weights: NDArray, log_shares: NDArray) -> float:
    """The KL divergence from the reference of the law that these weights give."""
    log_masses = log_weights - _log_sum(log_weights)
    used = log_masses > -700
    return float(np.exp(log_masses[used]) @ (log_masses[used] - log_shares[used]))


def _log_sum(logs: NDArray) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


def rank_correlation(first: NDArray, second: NDArray) -> float:
    """The correlation of normal scores. It is 0 if either side is constant."""
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0
    first, second = (
        ndtri((np.sort(each).searchsorted(each) + 0.5) / len(each)) for each in (first, second)
    )
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / math.sqrt((first @ first) * (second @ second)))


def _mean_correlation(first: NDArray, second: NDArray) -> float:
    """The correlation of the coordinates, from how often they keep their side of the median."""
    sides = [np.sign(each - np.median(each, axis=0)) for each in (first, second)]
    return max(
        0.0, math.sin(math.pi / 2 * np.sum(sides[0] * sides[1]) / max(1, np.abs(sides[0]).sum()))
    )
