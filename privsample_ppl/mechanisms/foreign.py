"""The clip's and the mixture's release where a client or the reference is from outside JAX."""

from typing import Any

import numpy as np

from privsample_ppl.clients.kinds import is_foreign
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.distributions.phi import Phi
from privsample_ppl.mechanisms.base import Drawn, Request
from privsample_ppl.pools.foreign_suggestions import ForeignSuggestions
from privsample_ppl.pools.numpy_pools import (
    Candidates,
    FreshDraws,
    given_candidates,
    listed_candidates,
    release_from,
)
from privsample_ppl.pools.sizes import numpy_pool_size
from privsample_ppl.privacy.band import Band
from privsample_ppl.universes import Universe


def check_has_density(universe: Universe) -> None:
    """Refuse a reference that can only be sampled."""
    if not universe.taken.has_density:
        raise TypeError(
            "The clip and the mixture need the reference's density, and a "
            f"{type(universe.reference).__name__} has none. Use EnergyMechanism, which takes the "
            "same budget and universe."
        )


def needs_numpy(client: Any, universe: Universe, request: Request) -> bool:
    """Whether this release cannot be made in compiled code alone."""
    is_list = isinstance(client, list | tuple) and not any(map(np.isscalar, client))
    return (
        universe.taken.packed is None
        or is_list
        or isinstance(client, Samples)
        or is_foreign(client)
        or isinstance(request.pool, Samples)
    )


def draw_in_numpy(client: Any, universe: Universe, band: Band, phi: Phi, request: Request) -> Drawn:
    """A pool release, one client at a time."""
    suggest = ForeignSuggestions(client, universe.taken, phi)
    if request.method != "pool":
        raise ValueError(
            f"Method {request.method!r} needs one client or batch in JAX, and a NumPyro reference; "
            f"got a {type(client).__name__} and a {type(universe.reference).__name__}. "
            'Use method="pool".'
        )
    source, shape = universe.taken.source, suggest.batch_shape
    pool: Candidates | FreshDraws
    if request.pool is not None:
        pool = given_candidates(request.pool, source)
    elif (listed := source.listed()) is not None:
        pool = listed_candidates(listed)
    else:
        wanted = max(1024, 64 / band.alpha)
        pool = FreshDraws(source, numpy_pool_size(request.pool_size, wanted, source.event_shape))
    report = request.serving(shape)
    values, index = release_from(
        pool, suggest, shape, band, request.num_samples, request.randomness, report
    )
    suggest.warn_owner()
    return Drawn(values, shape, band, places=index)
