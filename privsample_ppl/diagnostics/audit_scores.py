"""What tells two clients' releases apart, where there is no private density to compute."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from privsample_ppl.clients.foreign import ForeignDensity
from privsample_ppl.clients.kinds import is_foreign
from privsample_ppl.clients.numpyro_source import client_density
from privsample_ppl.clients.point_sets import point_sets
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.sources import flat
from privsample_ppl.mechanisms import Mechanism
from privsample_ppl.mechanisms.density import DensityMechanism
from privsample_ppl.pools.distances import MAX_SUMMED, thinned
from privsample_ppl.pools.energy import usable
from privsample_ppl.pools.numpy_pools import MIN_POOLS


def is_in_jax(mechanism: Mechanism, clients: tuple[Any, Any]) -> bool:
    """Whether the reference and both clients can enter compiled code."""
    outside = (isinstance(each, Samples) or is_foreign(each) for each in clients)
    return mechanism.universe.taken.packed is not None and not any(outside)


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
            values = value.reshape(-1, *mechanism.universe.taken.event_shape)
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
    source = mechanism.universe.taken.source
    points, weights = point_sets(client, source)[1](0, lambda: np.random.default_rng(0))
    points, weights = usable(points, weights, ~np.isnan(flat(points)).all(axis=1))
    kept, weights = thinned(weights, MAX_SUMMED)
    # Far points are brought near enough that distances to them keep their digits.
    places = np.clip(source.embed(points[kept]), -1e6, 1e6)
    return lambda values: -cdist(source.embed(values), places) @ weights


def _log_density(mechanism: Mechanism, client: Any) -> Callable[[NDArray], NDArray]:
    reference = mechanism.universe.taken
    if is_foreign(client):
        return ForeignDensity(client, reference.event_shape, reference.variables)
    log_density = client_density(client, reference.source)[2]
    return lambda values: log_density(0, values)
