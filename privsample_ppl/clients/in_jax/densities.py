"""Log-densities that can be trusted anywhere: −inf off the support, with no NaN gradient there.

NumPyro's own `log_prob` is finite off the support when validation is off, and the support that a
mixture or a transformed distribution declares need not be its true one.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import AbsTransform, Transform

from privsample_ppl.clients.in_jax.supports import (
    declared_support,
    is_chain,
    restricted,
    steps_of,
)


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
    inside, value = restricted(declared_support(distribution), value, distribution.event_dim)
    if is_chain(distribution):
        steps = steps_of(distribution)
        result = _transformed(distribution.base_dist, steps, value, distribution.event_dim)
    elif kind is dist.Beta:
        result = _beta(distribution.concentration1, distribution.concentration0, value)
    else:
        result = distribution.log_prob(value)
    return result if inside is True else jnp.where(inside, result, -jnp.inf)


def log_product(terms: Sequence[Array]) -> Array:
    """The sum of log-densities. Past one that is −inf, the others may be meaningless."""
    stacked = jnp.stack([jnp.zeros(()), *terms])
    return jnp.where(jnp.isneginf(stacked).any(), -jnp.inf, stacked.sum())


def _transformed(base: Distribution, steps: list[Transform], value: Array, rank: int) -> Array:
    """The density of `base` after these steps, at points whose last `rank` axes are one event."""
    if not steps:
        result = log_density(base, value)
        return jnp.sum(result, tuple(range(base.event_dim - rank, 0)))
    *earlier, last = steps
    inside, value = restricted(last.codomain, value, rank)
    if type(last) is AbsTransform:
        if rank:
            raise NotImplementedError("Only a scalar distribution can be folded.")
        both = [_transformed(base, earlier, sign * value, 0) for sign in (1, -1)]
        return jnp.where(inside, _log_sum(jnp.stack(both, -1)), -jnp.inf)
    before, extra = last.inv(value), rank - last.codomain.event_dim
    log_jacobian = jnp.sum(last.log_abs_det_jacobian(before, value), tuple(range(-extra, 0)))
    result = _transformed(base, earlier, before, last.domain.event_dim + extra)
    return jnp.where(inside & ~jnp.isneginf(result), result - log_jacobian, -jnp.inf)


def _beta(first: Array, second: Array, value: Array) -> Array:
    """The Beta log-density. NumPyro's computes its normaliser twice, and is slow to compile."""
    first, second, value = (jnp.asarray(each, float) for each in (first, second, value))
    log_normaliser = gammaln(first) + gammaln(second) - gammaln(first + second)
    is_edge = (value == 0) | (value == 1)  # There the gradient would be NaN.
    first, second, value = (
        jnp.where(is_edge, jax.lax.stop_gradient(each), each) for each in (first, second, value)
    )
    return xlogy(first - 1, value) + xlogy(second - 1, 1 - value) - log_normaliser


def _log_weights(categorical: Distribution) -> Array:
    if isinstance(categorical, dist.CategoricalLogits):
        return jax.nn.log_softmax(categorical.logits)
    zero = categorical.probs == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, categorical.probs)))


def _mix(mixture: Distribution, parts: Array) -> Array:
    return _log_sum(parts + _log_weights(mixture.mixing_distribution))


def _log_sum(terms: Array) -> Array:
    empty = jnp.all(jnp.isneginf(terms), -1)
    return jnp.where(empty, -jnp.inf, jax.nn.logsumexp(jnp.where(empty[..., None], 0.0, terms), -1))
