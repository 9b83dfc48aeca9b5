"""The scale of a private distribution, with its error and its gradient (docs/numerics.md)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.ratios import is_normalised, oddities
from privsample_ppl.compiling.chunks import chunked_map
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.distributions.fixed_points import Points
from privsample_ppl.distributions.phi import FAR_UPPER, HUGE, Phi, Scale, bounded

# The points resolve a client if none holds this much of q, and the error in log q is below this.
_MOST_ON_A_POINT = 0.1
_RESOLVED = 0.02


class Normalizer(NamedTuple):
    """For each client: the scale, the error that it leaves in `log_prob`, and its `oddities`.

    `is_resolved` is false where the points may have missed what matters of the client.
    """

    scale: Scale
    error: Array
    oddities: Array
    is_resolved: Array


@compiled(4)
def normalize(
    client: Packed, reference: Packed, phi: Phi, points: Points, is_mixture: bool
) -> Normalizer:
    """Solve for the scale of each client of a batch."""
    clients = client.unpack()

    def one(index: Array) -> Normalizer:
        return _normalize(element(clients, index), reference.unpack(), phi, points, is_mixture)

    if not clients.batch_shape:
        return one(jnp.array(0))
    results = chunked_map(one, jnp.arange(math.prod(clients.batch_shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(clients.batch_shape + leaf.shape[1:]), results)


def _normalize(
    client: Distribution, reference: Distribution, phi: Phi, points: Points, is_mixture: bool
) -> Normalizer:
    raw = points.log_ratios(client, reference)
    log_ratios = bounded(raw)
    fixed = lax.stop_gradient(log_ratios)
    whole, points = lax.stop_gradient((phi, points))
    phi = whole.solvable()
    scale, positions = phi.solve(fixed, points.weights)

    # Only the unclipped points respond to s, each in proportion to its term of φ.
    unclipped = ((positions > 0) & (positions < 1)) | (fixed == scale.pivot)
    weights = 1 / points.count if points.weights is None else points.weights
    response = jnp.where(unclipped, weights * (positions + phi.gap), 0.0)
    total = jnp.maximum(response.sum(), jnp.finfo(response.dtype).tiny)
    error = jnp.minimum(points.mean(positions)[1] / total, phi.log_upper - phi.log_lower)

    # The implicit function theorem. This is 0 in value, and has the derivatives of log s.
    change = jnp.log1p(jnp.sum(response / total * jnp.expm1(log_ratios - fixed)))
    scale = Scale(scale.pivot, scale.log_level - change)

    if is_mixture and is_normalised(client):
        is_one = _scale_is_one(fixed, phi, points)
        scale = Scale(
            jnp.where(is_one, 0.0, scale.pivot), jnp.where(is_one, phi.log_slope, scale.log_level)
        )
        error = jnp.where(is_one, 0.0, error)

    # A few points that hold all of the mass say nothing of what lies beyond them.
    masses = weights * positions / phi.alpha
    is_blind = (whole.log_upper > math.log(FAR_UPPER)) & ~(masses.max() < _MOST_ON_A_POINT)
    is_blind |= (phi.log_upper < whole.log_upper) & ((positions >= 1) & (weights > 0)).any()
    error = jnp.where(is_blind & (not points.exact), whole.log_upper - whole.log_lower, error)
    is_resolved = (
        (error < _RESOLVED) & (jnp.abs(masses.sum() - 1) < _RESOLVED) & (fixed > -HUGE).any()
    )
    if is_normalised(client):
        mass, mass_error = points.mean(jnp.exp(fixed))
        is_resolved &= jnp.abs(mass - 1) < _RESOLVED + 4 * mass_error
    return Normalizer(scale, error, oddities(raw), is_resolved)


def _scale_is_one(log_ratios: Array, phi: Phi, points: Points) -> Array:
    """Whether s = 1 clips no point, and the points find all of the client's mass."""
    rounding = max(1e-7, 100 * float(jnp.finfo(log_ratios.dtype).eps))
    log_values = jnp.logaddexp(phi.log_offset, phi.log_slope + log_ratios)
    inside = (log_values >= phi.log_lower - rounding) & (log_values <= phi.log_upper + rounding)
    if points.weights is not None:
        inside |= points.weights == 0
    mass, error = points.mean(jnp.exp(log_ratios))
    return inside.all() & (jnp.abs(mass - 1) <= 10 * error + rounding)
