"""A release from a tempered pool: a pilot for each client, and a run for each of its samples."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.compiling.devices import map_over_devices
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.distributions import weighted_scale
from privsample_ppl.distributions.phi import Phi
from privsample_ppl.mcmc.fresh_draws import fresh_draws
from privsample_ppl.mcmc.shortfalls import Shortfall, typical_share_of_stage
from privsample_ppl.mcmc.tempering.choice import winner
from privsample_ppl.mcmc.tempering.pilot import pilot, rank_correlation
from privsample_ppl.mcmc.tempering.run import Stage, Step, run
from privsample_ppl.mcmc.tempering.swarm import Swarm
from privsample_ppl.mcmc.tempering.tuning import first_tuning
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness

# A stage is stuck if log w keeps this rank correlation over all of its moves; the plan aims at 0.5
# or less. Each stuck stage loses part of a nat, so this many of them lose several.
_STUCK_CORRELATION = 0.75
_STUCK_STAGES_TO_WARN = 10


def run_pools(
    clients: Sequence[tuple[Packed, int]],
    reference: Packed,
    phi: Phi,
    band: Band,
    method: str,
    num_samples: int,
    randomness: Randomness,
    report: Callable[[float], object],
) -> tuple[NDArray, list[Shortfall]]:
    """Values before rounding, one for each sample of each client in turn, and what fell short.

    A client is a batch and an index in it. The clients are shared out among the devices.
    """
    part = 1 / (num_samples + 1)  # of a client's work, in its pilot or in one run

    def serve(job: tuple[tuple[Packed, int], Randomness]) -> tuple[NDArray, Shortfall]:
        (batch, index), own = job
        swarm = Swarm(batch, reference, index, method)
        plan, caps = pilot(swarm, band.log_upper, own, lambda gone: report(gone * part))
        values, stuck_stages, typical = [], 0, []
        for _ in range(num_samples):
            last = None
            for last in run(plan, swarm, own):
                stuck_stages += method == "slice" and _is_stuck(last)
                report(part / len(plan.stages))
            values.append(np.array(_chosen(last, reference, band, phi, own)))
            if last and not caps:
                typical.append(
                    typical_share_of_stage(plan.stages[-1].beta, last.particles.log_ratios)
                )
        oddities = np.array([swarm.saw_nan, not plan.stages])
        is_stuck = stuck_stages >= _STUCK_STAGES_TO_WARN * num_samples
        return np.stack(values), Shortfall(oddities, max(typical, default=1.0), caps, is_stuck)

    results = map_over_devices(serve, [(client, randomness.apart()) for client in clients])
    return np.concatenate([values for values, _ in results]), [found for _, found in results]


def rehearse(client: Packed, reference: Packed, method: str) -> None:
    """Run each program of a release of this client once."""
    swarm, randomness = Swarm(client, reference, 0, method), Randomness(0)
    particles, points = swarm.fresh_with_points(randomness)
    swarm.move(particles, Stage(1.0, 0.0, first_tuning(method, points)), randomness)


def _is_stuck(step: Step) -> bool:
    """Whether the moves of a stage left the particles in much the same order of log w.

    The pilot cannot tell: its ellipses are fitted to its own particles, and so flatter them.
    """
    correlation = rank_correlation(step.log_ratios_before_moves, step.particles.log_ratios)
    return correlation > _STUCK_CORRELATION


def _chosen(
    last: Step | None, reference: Packed, band: Band, phi: Phi, randomness: Randomness
) -> NDArray:
    if last is not None:
        index = winner(band, last.log_shares, positions(last, band, phi), randomness)
        if index is not None:
            return last.particles.values[index]
    return fresh_draws(reference, 1, randomness)[0]


def positions(last: Step, band: Band, phi: Phi) -> NDArray:
    """Where φ puts each last particle in the band: 0 is no chance, and 1 its greatest chance."""
    log_cap = math.log(max(band.upper - 1, 1e-300))
    _, log_excess = weighted_scale.solve(phi, last.particles.log_ratios, last.log_shares, log_cap)
    return np.exp(log_excess - log_cap)
