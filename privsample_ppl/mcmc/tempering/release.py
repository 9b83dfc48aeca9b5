"""A release from a tempered pool: a pilot for each client, and a run for each of its samples."""

import math
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.distributions import weighted_scale
from privsample_ppl.distributions.phi import Phi
from privsample_ppl.distributions.target import Problem
from privsample_ppl.errors import warn_of_client
from privsample_ppl.mcmc.fresh_draws import fresh_draws
from privsample_ppl.mcmc.tempering.choice import winner
from privsample_ppl.mcmc.tempering.pilot import pilot, rank_correlation
from privsample_ppl.mcmc.tempering.run import Step, run
from privsample_ppl.mcmc.tempering.swarm import Swarm
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness

# A stage is stuck if log w keeps this rank correlation over all of its moves; the plan aims at 0.5
# or less. Each stuck stage loses part of a nat, so this many of them lose several.
_STUCK_CORRELATION = 0.75
_STUCK_STAGES_TO_WARN = 10


def run_pools(
    problem: Problem,
    num_clients: int,
    band: Band,
    method: str,
    num_samples: int,
    randomness: Randomness,
    report: Callable[[float], object],
) -> tuple[NDArray, NDArray]:
    """Values before rounding, one for each sample of each client in turn, and any `oddities`."""
    clients, reference = jax.device_put(problem[:2])
    values, found, caps, fell_short = [], np.zeros(2, bool), set[str](), False
    part = 1 / (num_samples + 1)  # of a client's work, in its pilot or in one run
    for index in range(num_clients):
        own, swarm = randomness.apart(), Swarm(clients, reference, index, method)
        piloted = pilot(swarm, band.log_upper, own, lambda gone: report(gone * part))
        stuck_stages = 0
        for _ in range(num_samples):
            last = None
            for last in run(piloted.plan, swarm, own):
                stuck_stages += method == "slice" and _is_stuck(last)
                report(part / len(piloted.plan.stages))
            fresh = fresh_draws(reference, 1, own)[0]
            values.append(np.array(_chosen(last, fresh, band, problem[2], own)))
        found |= swarm.saw_nan, not piloted.plan.stages
        caps |= piloted.caps
        fell_short |= stuck_stages >= _STUCK_STAGES_TO_WARN * num_samples
    _warn_of_lost_utility(caps, fell_short, method)
    return np.stack(values), found


def _is_stuck(step: Step) -> bool:
    """Whether the moves of a stage left the particles in much the same order of log w.

    The pilot cannot tell: its ellipses are fitted to its own particles, and so flatter them.
    """
    correlation = rank_correlation(step.log_ratios_before_moves, step.particles.log_ratios)
    return correlation > _STUCK_CORRELATION


def _warn_of_lost_utility(caps: set[str], fell_short: bool, method: str) -> None:
    remedy = 'Try method="nuts"' if method == "slice" else "Try a reparameterised model"
    if caps:
        warn_of_client(
            f"Tempering reached its cap on {' and on '.join(sorted(caps))}. Privacy holds, but a "
            f"release may stay closer to the reference than the budget allows. {remedy}, or a "
            "reference nearer the client."
        )
    elif fell_short:
        warn_of_client(
            "Slice moves mixed too slowly for this client, as they do in many dimensions. Privacy "
            "holds, but a release probably falls several nats or more short of what the budget "
            f"allows. {remedy}, or release fewer coordinates."
        )


def _chosen(
    last: Step | None, fresh: NDArray, band: Band, phi: Phi, randomness: Randomness
) -> NDArray:
    if last is None:
        return fresh
    index = winner(band, last.log_shares, positions(last, band, phi), randomness)
    return fresh if index is None else last.particles.values[index]


def positions(last: Step, band: Band, phi: Phi) -> NDArray:
    """Where φ puts each last particle in the band: 0 is no chance, and 1 its greatest chance."""
    log_cap = math.log(max(band.upper - 1, 1e-300))
    _, log_excess = weighted_scale.solve(phi, last.particles.log_ratios, last.log_shares, log_cap)
    return np.exp(log_excess - log_cap)
