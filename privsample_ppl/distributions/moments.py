"""Moments, quantiles and draws of one private law, from points with masses."""

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from privsample_ppl.distributions.fixed_points import Points
from privsample_ppl.distributions.target import Target


def masses(target: Target, points: Points) -> Array:
    """The probability that each of the reference's fixed points stands for."""
    log_phi = target.phi.log_value(points.log_ratios(target.client, target.reference), target.scale)
    return jax.nn.softmax(log_phi if points.weights is None else log_phi + jnp.log(points.weights))


def mean(reference: Distribution, points: Points, masses: Array) -> Array:
    """The mean of each coordinate."""
    return points.total(lambda value: value, masses, reference)


def variance(reference: Distribution, points: Points, masses: Array) -> Array:
    """The variance of each coordinate."""
    centre = mean(reference, points, masses)
    return points.total(lambda value: (value - centre) ** 2, masses, reference)


def pick(reference: Distribution, points: Points, masses: Array, levels: Array) -> Array:
    """Draws among the points, by inverting their cumulative mass at uniform `levels`."""
    ends = jnp.cumsum(masses)
    return points.take(jnp.searchsorted(ends, (1 - levels) * ends[-1]), reference)


def cdf(reference: Distribution, points: Points, masses: Array, value: Array) -> Array:
    """P(x ≤ value), for a scalar law."""
    knots, levels = _steps(reference, points, masses)
    if not reference.is_discrete:
        return jnp.interp(value, knots, levels, left=0.0, right=1.0)
    return jnp.concatenate([jnp.zeros(1), levels])[jnp.searchsorted(knots, value, side="right")]


def icdf(reference: Distribution, points: Points, masses: Array, level: Array) -> Array:
    """The least value at which `cdf` reaches `level`."""
    knots, levels = _steps(reference, points, masses)
    if not reference.is_discrete:
        return jnp.where((level >= 0) & (level <= 1), jnp.interp(level, levels, knots), jnp.nan)
    # The margin undoes the rounding of the sums, so that icdf(cdf(x)) is x.
    reached = jnp.searchsorted(levels, level * (1 - 4 * jnp.finfo(levels.dtype).eps))
    return knots[jnp.minimum(reached, len(knots) - 1)]


def _steps(reference: Distribution, points: Points, masses: Array) -> tuple[Array, Array]:
    """The points in order, and the mass up to each. A continuous law has half of a point's own."""
    values = points.take(jnp.arange(points.count), reference)
    order = jnp.argsort(values)
    own = 0.0 if reference.is_discrete else masses[order] / 2
    return values[order], jnp.clip(jnp.cumsum(masses[order]) - own, 0.0, 1.0)
