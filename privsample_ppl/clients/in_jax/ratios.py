"""The ratio w = p/h of a client to the reference, and what can be odd about it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.compiling.tracing import is_concrete
from privsample_ppl.errors import warn_of_client

_ODDITIES = (
    "The client's log-density is NaN at some points, which count as density 0.",
    "The client has no density at any point that was tried, so it is ignored and the reference "
    "takes its place. Point masses such as Delta have none. Give the client some width, and check "
    "that it lies where the reference does.",
)


def log_ratio(
    client: Distribution, reference: Distribution, value: Array, log_reference: Array | None = None
) -> Array:
    """log w at `value`. It is NaN where the client's density is; φ reads that as log 0."""
    log_client = log_density(client, value).astype(float)
    if is_relative(client):
        return log_client
    if log_reference is None:
        log_reference = log_density(reference, value)
    return jnp.where(jnp.isneginf(log_client), -jnp.inf, log_client - log_reference)


def is_relative(client: Distribution) -> bool:
    """Whether the client's density is already a ratio to the reference's."""
    return getattr(_unexpanded(client), "relative", False)


def is_normalised(client: Distribution) -> bool:
    """Whether the client's density is known to integrate to 1."""
    return getattr(_unexpanded(client), "normalised", True)


def oddities(log_ratios: Any) -> Any:
    """Along a new last axis: whether any log-ratio is NaN, and whether none is above −inf."""
    library = np if isinstance(log_ratios, np.ndarray) else jnp
    return library.stack([library.isnan(log_ratios).any(-1), ~(log_ratios > -np.inf).any(-1)], -1)


def warn_of(found: Any) -> None:
    """Tell the data's owner of the `oddities` of any client."""
    if is_concrete(found):
        for flags, note in zip(np.reshape(found, (-1, 2)).T, _ODDITIES, strict=True):
            if flags.any():
                warn_of_client(note)


def _unexpanded(client: Distribution) -> Distribution:
    return client.base_dist if type(client) is dist.ExpandedDistribution else client
