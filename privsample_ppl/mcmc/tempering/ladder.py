"""Importance sampling for clients far from the reference, from all stages of several runs.

This serves densities and diagnostics. It is seeded, reveals the client, and makes no release.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.rebuilding import in_float64
from privsample_ppl.compiling.packing import Packed, widened
from privsample_ppl.distributions import weighted_scale
from privsample_ppl.distributions.phi import HUGE, Phi, Scale
from privsample_ppl.distributions.private import Solution
from privsample_ppl.distributions.target import Problem
from privsample_ppl.mcmc.tempering.pilot import pilot
from privsample_ppl.mcmc.tempering.run import Particles, Plan, resample, run
from privsample_ppl.mcmc.tempering.swarm import Swarm
from privsample_ppl.privacy.randomness import Randomness

NUM_RUNS = 8
BEYOND = 3.0  # nats past the top of the band, so that particles lie on both sides of it
_OWN_BLOCKS = 8  # of the client's own draws in each run, where it has a sampler
_KEPT_DRAWS, _KEPT_COORDINATES = 4096, 2**22  # the most that a solution keeps for moments
_POINTS_PER_RUN = 2**13


class Rungs(NamedTuple):
    """The particles of every stage of one run.

    `log_cover` gives the log of their density over h at any log w, with each particle as mass 1.
    """

    particles: Particles
    log_cover: Callable[[NDArray], NDArray]

    @property
    def log_weights(self) -> NDArray:
        """The log of the reference's mass that each particle stands for."""
        return -self.log_cover(self.particles.log_ratios)


class Ladder:
    """One client of a batch, tempered until it is reached or `max_nats` from the reference.

    With `with_own`, each run adds the client's own draws, if it has a sampler.

    Attributes:
        oddities: Those of the client.
        reaches_client: Whether the particles cover the client's own mass.
    """

    def __init__(
        self,
        clients: Packed,
        reference: Packed,
        client_index: int,
        max_nats: float,
        seed: int,
        with_own: bool,
    ) -> None:
        self._randomness = Randomness(seed)
        with jax.enable_x64(True):
            self._swarm = Swarm(widened(clients), in_float64(reference), client_index, None)
            plan = pilot(self._swarm, max_nats, self._randomness, lambda part: None).plan
        stages = plan.stages
        if self._swarm.method == "nuts":
            # An estimate needs Z more exactly than a release does, and these moves are short.
            stages = tuple(stage._replace(num_moves=2 * stage.num_moves) for stage in stages)
        self._plan = plan._replace(stages=stages)
        self._own_blocks = _OWN_BLOCKS if with_own and self._swarm.has_sampler else 0
        self.reaches_client = bool(self._own_blocks) or bool(stages and stages[-1].beta == 1)
        self.oddities = np.array([self._swarm.saw_nan, not (stages or self.reaches_client)])

    def runs(self, count: int) -> Iterator[Rungs]:
        """Independent runs."""
        for _ in range(count):
            with jax.enable_x64(True):
                rungs = _rungs(self._plan, self._swarm, self._own_blocks, self._randomness)
            yield rungs


def _rungs(plan: Plan, swarm: Swarm, own_blocks: int, randomness: Randomness) -> Rungs:
    """Weigh all stages together, by the balance heuristic of Veach and Guibas (1995)."""
    steps = list(run(plan, swarm, randomness))
    own = [swarm.own(randomness) for _ in range(own_blocks)]
    blocks = [swarm.fresh(randomness), *(step.particles for step in steps), *own]
    levels = [(stage, step.log_z) for stage, step in zip(plan.stages, steps, strict=False)]

    def log_cover(log_ratios: NDArray) -> NDArray:
        total = np.zeros(np.shape(log_ratios))  # the block of fresh draws
        if own:
            total = np.logaddexp(total, log_ratios + math.log(len(own)))
        for stage, log_z in levels:
            total = np.logaddexp(total, stage.potential(log_ratios) - log_z)
        return total + math.log(swarm.size)

    values = np.concatenate([block.values for block in blocks])
    log_ratios = np.concatenate([block.log_ratios for block in blocks])
    return Rungs(Particles(values, log_ratios), log_cover)


def solve_each(problem: Problem, num_points: int | None) -> tuple[Solution, NDArray]:
    """The solution for each client of a batch, and their `oddities`.

    `num_points` buys one run for each 8,192.
    """
    clients, reference, phi = problem
    shape, num_runs = (
        clients.unpack().batch_shape,
        max(NUM_RUNS, (num_points or 0) // _POINTS_PER_RUN),
    )
    results = []
    for client_index in range(math.prod(shape)):
        ladder = Ladder(
            clients, reference, client_index, phi.log_upper + BEYOND, seed=0, with_own=True
        )
        results.append((*_solve(ladder, phi, num_runs), ladder.oddities))
    scale, error, draws, found = jax.tree.map(
        lambda *each: np.reshape(each, shape + np.shape(each[0])), *results
    )
    scale, error, draws = jax.tree.map(jnp.asarray, (scale, error, draws))
    return Solution(scale, error, draws, num_points=0), found


def _solve(ladder: Ladder, phi: Phi, num_runs: int) -> tuple[Scale, float, NDArray]:
    """The scale, the error that it leaves in log q, and some equally likely draws of q."""
    ratios, weights, draws, randomness = list[NDArray](), list[NDArray](), [], Randomness(0)

    def solved(chosen: Any) -> tuple[Scale, NDArray]:
        own = [np.concatenate([each[at] for at in chosen]) for each in (ratios, weights)]
        scale, log_excess = weighted_scale.solve(
            phi, np.maximum(own[0], -HUGE), own[1] - math.log(len(chosen)), phi.log_width
        )
        return scale, own[1] + np.logaddexp(log_excess, phi.log_lower)

    for run_index, rungs in enumerate(ladder.runs(num_runs)):
        values = rungs.particles.values
        ratios.append(rungs.particles.log_ratios)
        weights.append(rungs.log_weights)
        count = math.ceil(min(_KEPT_DRAWS, _KEPT_COORDINATES / values[0].size) / num_runs)
        draws.append(values[resample(solved([run_index])[1], count, randomness)])

    # The jackknife, on log q where the client has its mass: at the pivot, unclipped.
    scale, everything = solved(range(num_runs))[0], np.arange(num_runs)
    others = [solved(np.delete(everything, run_index))[0] for run_index in everything]
    changes = [(scale.pivot - other.pivot) + other.log_level - scale.log_level for other in others]
    error = float(np.std(np.clip(changes, -1e6, 1e6))) * math.sqrt(num_runs - 1)
    return scale, min(error, phi.log_upper - phi.log_lower), np.concatenate(draws)
