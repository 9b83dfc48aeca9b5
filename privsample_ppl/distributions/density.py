"""Log-densities that can be trusted anywhere: −inf off the support, with no NaN gradient there.

NumPyro's own `log_prob` is finite off the support when validation is off, and a `MixtureGeneral`
claims the support of its first component.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints


def log_density(distribution: Distribution, value: Array) -> Array:
    """`distribution.log_prob(value)`, masked by the support of each of its parts."""
    kind = type(distribution)
    if kind is dist.Independent:
        axes = tuple(range(-distribution.reinterpreted_batch_ndims, 0))
        return jnp.sum(log_density(distribution.base_dist, value), axes)
    if kind is dist.ExpandedDistribution:
        result = log_density(distribution.base_dist, value)
        shape = jnp.broadcast_shapes(result.shape, distribution.batch_shape)
        return jnp.broadcast_to(result, shape)
    if kind is dist.MixtureSameFamily:
        value = jnp.expand_dims(value, distribution.mixture_dim)
        return _mix(distribution, log_density(distribution.component_distribution, value))
    if kind is dist.MixtureGeneral:
        parts = [log_density(part, value) for part in distribution.component_distributions]
        return _mix(distribution, jnp.stack(jnp.broadcast_arrays(*parts), -1))
    if kind is dist.CategoricalProbs:
        distribution = dist.CategoricalLogits(_log_weights(distribution), validate_args=False)

    # Without this, a `MultivariateNormal` fails where only its covariance is batched.
    value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), distribution.shape()))
    support = distribution.support
    if support is None or constraints.is_dependent(support) or _is_real(support):
        return distribution.log_prob(value)
    inside = support(value)
    mask = jnp.reshape(inside, inside.shape + (1,) * (value.ndim - inside.ndim))
    feasible = jnp.asarray(support.feasible_like(value)).astype(value.dtype)
    result = distribution.log_prob(jnp.where(mask, value, feasible))
    return jnp.where(jnp.all(inside, tuple(range(result.ndim, inside.ndim))), result, -jnp.inf)


def support_of(distribution: Distribution) -> constraints.Constraint:
    """A constraint that holds wherever `distribution` has mass."""
    kind = type(distribution)
    if kind is dist.Independent:
        base = support_of(distribution.base_dist)
        return constraints.independent(base, distribution.reinterpreted_batch_ndims)
    if kind is dist.ExpandedDistribution:
        return support_of(distribution.base_dist)
    if kind is dist.MixtureGeneral:
        supports = [support_of(part) for part in distribution.component_distributions]
        if jax.tree.leaves(supports) or any(other != supports[0] for other in supports):
            if distribution.is_discrete:
                widest = constraints.integer_greater_than(-(2**31) + 1)
            else:
                widest = constraints.real
            rank = distribution.event_dim
            return constraints.independent(widest, rank) if rank else widest
        return supports[0]
    return distribution.support


def _is_real(support: constraints.Constraint) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support is constraints.real


def _log_weights(categorical: Distribution) -> Array:
    if isinstance(categorical, dist.CategoricalLogits):
        return jax.nn.log_softmax(categorical.logits)
    zero = categorical.probs == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, categorical.probs)))


def _mix(mixture: Distribution, parts: Array) -> Array:
    terms = parts + _log_weights(mixture.mixing_distribution)
    empty = jnp.all(jnp.isneginf(terms), -1)
    return jnp.where(empty, -jnp.inf, jax.nn.logsumexp(jnp.where(empty[..., None], 0.0, terms), -1))
