"""The flat, unconstrained coordinates in which chains move and releases are rounded."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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

    def log_densities(
        self, of_value: Callable[[Array], Array], point: Array
    ) -> tuple[Array, Array]:
        """A log-density of values as one of free points, which is finite or −inf, and as it is."""
        free = point.reshape(self._shape)
        value = self._transform(free)
        plain = of_value(value)
        result = plain + self._transform.log_abs_det_jacobian(free, value).sum()
        return jnp.where(jnp.isfinite(result), result, -jnp.inf), plain

    def value_and_resolves(self, point: Array) -> tuple[Array, Array]:
        """The value at a free point, and whether floats can tell values apart around it.

        Near an edge, as at 1 − 1e-16, a sampler piles up on a few floats mass that its density
        spreads far wider. No move may enter or leave such a region.
        """
        nudge = jnp.finfo(point.dtype).eps ** (1 / 3) * (1 + jnp.abs(point))
        near = jnp.stack([point, point - nudge, point + nudge])
        values = jax.vmap(self.value)(near)
        back = jax.vmap(self.point)(values[1:])
        return values[0], (jnp.abs(back - near[1:]) < nudge / 32).all()


@np.errstate(all="ignore")
def spread_of(points: Any) -> Any:
    """The spread of each coordinate of an even number of independent points, whatever the tails.

    It is the geometric mean of differences, scaled to be a normal law's deviation. The points may
    be in NumPy or in JAX.
    """
    library = points.__array_namespace__()
    first, second = library.split(points, 2)
    log_gaps = library.log(library.abs(first - second))
    usable = library.isfinite(log_gaps)
    total = library.where(usable, log_gaps, 0.0).sum(0)
    return _DEVIATIONS_PER_GAP * library.exp(total / library.maximum(usable.sum(0), 1))
