"""Release the last state of a certified chain (docs/proofs.md, "Release by MCMC")."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.ratios import log_ratio, oddities
from privsample_ppl.compiling.chunks import BLOCK_ELEMENTS, dimension, map_over_draws
from privsample_ppl.compiling.devices import client_chunks, for_each_client
from privsample_ppl.compiling.keys import as_key
from privsample_ppl.compiling.rows import Rows
from privsample_ppl.distributions.phi import Scale
from privsample_ppl.distributions.target import Problem, Target
from privsample_ppl.mcmc.certificate import Certificate
from privsample_ppl.mcmc.fresh_draws import BLOCK, fresh_draws
from privsample_ppl.mcmc.moves import ChainTuning, cycle, first_tuning
from privsample_ppl.mcmc.shortfalls import Shortfall
from privsample_ppl.pools.reach import typical_share_of_top
from privsample_ppl.privacy.randomness import Randomness

# A cycle is some blocks of refresh moves, and then one NUTS or slice move.
_WARMUP_CYCLES = 20
_RELEASE_CYCLES = 8
_REFRESH_BLOCK = 32  # refresh moves whose proposals are drawn and scored together
_MAX_CHAINS = 64  # Vectorised chains wait for the slowest one, so more would not be faster.


class _Cycles(NamedTuple):
    """How many cycles to run, their blocks of refresh moves, and whether to tune the step."""

    number: Any
    blocks: Any
    adapt: Any


def run_chains(
    problem: Problem,
    num_clients: int,
    is_posterior: bool,
    certificate: Certificate,
    method: str,
    num_samples: int,
    randomness: Randomness,
    report: Callable[[float], object],
) -> tuple[NDArray, list[Shortfall]]:
    """Values before rounding, one for each sample of each client in turn, and what fell short.

    Every sample has a chain, a scale and keys of its own.
    """
    blocks = math.ceil(certificate.num_refreshes / (_RELEASE_CYCLES * _REFRESH_BLOCK))
    coordinates = certificate.num_points * dimension(problem[1].unpack())
    at_once = min(_MAX_CHAINS, 4 * BLOCK_ELEMENTS // coordinates)
    values, found = Rows(num_clients * num_samples), dict[int, Shortfall]()
    public = fresh_draws(problem[1], BLOCK, Randomness(0))
    for chains in client_chunks(num_clients * num_samples, at_once):
        clients = chains // num_samples
        fresh_keys = partial(randomness.key_data, len(chains))
        warmup, state = np.split(fresh_draws(problem[1], 2 * len(chains), randomness), 2)
        scale, tuning, log_ratios = _prepare(
            (problem, public), (clients, fresh_keys()), method, certificate.num_points
        )
        plan = problem, _Cycles(_WARMUP_CYCLES, blocks=1, adapt=True)
        _, tuning = _advance(plan, (clients, fresh_keys(), scale, warmup, tuning), method)

        # The tuning is frozen from here on, and the warm-up chain's state is dropped.
        plan = problem, _Cycles(1, blocks, adapt=False)
        for _ in range(_RELEASE_CYCLES):
            state, _ = _advance(plan, (clients, fresh_keys(), scale, state, tuning), method)
            state.block_until_ready()
            report(len(chains) / (num_samples * _RELEASE_CYCLES))
        values.add(np.asarray(state))
        for client, own in zip(clients.tolist(), np.asarray(log_ratios), strict=True):
            if client not in found:
                typical = typical_share_of_top(own, certificate.band.alpha) if is_posterior else 1.0
                found[client] = Shortfall(oddities(own), typical)
    return values.array, list(found.values())


@for_each_client
def _prepare(
    shared: tuple[Problem, Array], own: tuple[Array, Array], method: str, num_points: int
) -> tuple[Scale, ChainTuning, Array]:
    """The scale on fresh points, a first tuning from some public draws, and log w at the points."""
    (clients, packed, phi), public = shared
    reference, (index, key_data) = packed.unpack(), own
    ratio = partial(log_ratio, element(clients.unpack(), index), reference)
    log_ratios = map_over_draws(ratio, reference, as_key(key_data), num_points)
    return phi.solve(log_ratios)[0], first_tuning(reference, public, method), log_ratios


@for_each_client
def _advance(
    plan: tuple[Problem, _Cycles],
    own: tuple[Array, Array, Scale, Array, ChainTuning],
    method: str,
) -> tuple[Array, ChainTuning]:
    """Run some cycles. The warm-up chain and the release's share this compiled program."""
    (clients, reference, phi), (cycles, blocks, adapt) = plan
    index, key_data, scale, state, tuning = own
    target = Target(element(clients.unpack(), index), reference.unpack(), phi, scale)

    def step(count: Array, carried: tuple[Array, ChainTuning]) -> tuple[Array, ChainTuning]:
        key = jax.random.fold_in(as_key(key_data), count)
        return cycle(target, method, key, *carried, adapt, (_REFRESH_BLOCK, blocks))[:2]

    return lax.fori_loop(0, cycles, step, (state, tuning))
