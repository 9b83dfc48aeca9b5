"""The flat, unconstrained coordinates in which chains move and releases are rounded."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, biject_to

from privsample_ppl.clients.in_jax.supports import support_of

# A normal law's deviation, over the geometric mean of the gaps between its draws.
_DEVIATIONS_PER_GAP = 1.334


class Unconstrained:
    """The map between one value of the reference and one free point."""

    def __init__(self, reference: Distribution) -> None:
        self._transform = biject_to(support_of(reference))
        self._shape = tuple(self._transform.inverse_shape(reference.event_shape))
        self.size = math.prod(self._shape)

    def point(self, value: Array) -> Array:
        """The free point of a value."""
        return self._transform.inv(value).ravel()

    def value(self, point: Array) -> Array:
        """The value at a free point."""
        return self._transform(point.reshape(self._shape))

    def log_density(self, of_value: Callable[[Array], Array], point: Array) -> Array:
        """A log-density of values, as one of free points. It is finite or −inf."""
        free = point.reshape(self._shape)
        value = self._transform(free)
        result = of_value(value) + self._transform.log_abs_det_jacobian(free, value).sum()
        return jnp.where(jnp.isfinite(result), result, -jnp.inf)

    def resolves(self, point: Array) -> Array:
        """Whether floats can tell values apart around this point.

        Near an edge, as at 1 − 1e-16, a sampler piles up on a few floats mass that its density
        spreads far wider. No move may enter or leave such a region.
        """
        nudge = jnp.finfo(point.dtype).eps ** (1 / 3) * (1 + jnp.abs(point))
        near = jnp.stack([point - nudge, point + nudge])
        back = jax.vmap(lambda each: self.point(self.value(each)))(near)
        return (jnp.abs(back - near) < nudge / 32).all()


def spread_of(points: Array) -> Array:
    """The spread of each coordinate of an even number of independent points, whatever the tails.

    It is the geometric mean of differences, scaled to be a normal law's deviation.
    """
    first, second = jnp.split(points, 2)
    log_gaps = jnp.log(jnp.abs(first - second))
    usable = jnp.isfinite(log_gaps)
    mean_log_gap = jnp.where(usable, log_gaps, 0.0).sum(0) / jnp.maximum(usable.sum(0), 1)
    return _DEVIATIONS_PER_GAP * jnp.exp(mean_log_gap)
