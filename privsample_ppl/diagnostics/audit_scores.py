"""What tells two clients' releases apart, where there is no private density to compute."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from privsample_ppl.clients.kinds import as_law
from privsample_ppl.clients.law import has_a_number
from privsample_ppl.mechanisms import Mechanism
from privsample_ppl.mechanisms.density import DensityMechanism
from privsample_ppl.pools.candidates import MIN_POOLS
from privsample_ppl.pools.distances import MAX_SUMMED, thinned
from privsample_ppl.pools.energy import usable


def is_in_jax(mechanism: Mechanism, clients: tuple[Any, Any]) -> bool:
    """Whether the reference and both clients can enter compiled code."""
    return mechanism.universe.reference_copy.is_in_jax and all(
        as_law(each).is_in_jax for each in clients
    )


def scores_of(
    mechanism: Mechanism, clients: tuple[Any, Any], method: str, count: int, seed: int | None
) -> list[NDArray]:
    """For each client, a row for each of `count` independent releases, and a column a score."""
    random = np.random.default_rng(seed)

    def scores(client: Any) -> Iterator[NDArray]:
        # No two clients of a batch this small share a pool.
        for start in range(0, count, MIN_POOLS):
            size = min(MIN_POOLS, count - start)
            own_seed = None if seed is None else int(random.integers(2**63))
            value = mechanism.release([client] * size, method, insecure_seed=own_seed).value
            values = value.reshape(-1, *mechanism.universe.reference_copy.event_shape)
            with np.errstate(invalid="ignore"):
                first, second = (fit(values) for fit in fits)
                columns = np.stack([np.where(first == second, 0, first - second), first, second], 1)
                total = columns.reshape(-1, size, 3).sum(axis=0)
            yield total

    for client in clients:  # The mechanism's own errors say best what it cannot release.
        mechanism.release([client], method, insecure_seed=0)
    make = _log_density if isinstance(mechanism, DensityMechanism) else _nearness
    fits = [make(mechanism, client) for client in clients]
    return [np.concatenate(list(scores(client))) for client in clients]


def _nearness(mechanism: Mechanism, client: Any) -> Callable[[NDArray], NDArray]:
    """Minus the mean distance to the client's points."""
    reference = mechanism.universe.reference_copy
    points, weights = as_law(client).point_sets(reference)(0, np.random.default_rng)
    points, weights = usable(points, weights, has_a_number(points))
    kept, weights = thinned(weights, MAX_SUMMED)
    # Far points are brought near enough that distances to them keep their digits.
    embeddings = np.clip(reference.embed(points[kept]), -1e6, 1e6)
    return lambda values: -cdist(reference.embed(values), embeddings) @ weights


def _log_density(mechanism: Mechanism, client: Any) -> Callable[[NDArray], NDArray]:
    return as_law(client).densities(mechanism.universe.reference_copy)(0).at
