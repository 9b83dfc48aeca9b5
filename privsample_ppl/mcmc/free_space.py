"""The reference in its unconstrained space, for NumPy: three programs that no client enters.

Compiling takes most of a first release. So the trial, the tempered pool and the rounding all call
these programs, and do the rest of their work in NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.compiling.chunks import chunked_map
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.mcmc.fresh_draws import BLOCK, start_sampler
from privsample_ppl.mcmc.unconstrained import Unconstrained


class Heights(NamedTuple):
    """The reference's density at some free points.

    Attributes:
        of_points: The log-density, with the Jacobian. It is finite or −inf.
        of_values: The log-density of their values, without it.
        gradients: Those of `of_points`, or zeros if the reference has none.
    """

    of_points: Any
    of_values: Any
    gradients: Any


class FreeSpace:
    """Maps between a reference's values and free points, one a row. Use it in float64.

    Making one begins to compile its programs and the reference's sampler, side by side.

    Attributes:
        example: A block of free points, as the programs take them.
    """

    def __init__(self, reference: Packed) -> None:
        self.reference, unpacked = reference, reference.unpack()
        self.example = np.zeros((BLOCK, Unconstrained(unpacked).size))
        start_sampler(reference)
        self.heights_of_block = _heights.bind(reference, self.example)
        self._values = _values.bind(reference, self.example)
        self._points = _points.bind(reference, np.zeros((BLOCK, *unpacked.event_shape)))

    def points(self, values: NDArray) -> NDArray:
        """The free point of each value."""
        return _by_blocks(self._points, np.asarray(values, float))

    def values(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The value at each point, and whether floats can tell values apart around it."""
        return _by_blocks(self._values, points)

    def heights(self, points: NDArray) -> Heights:
        """The reference's density at each point."""
        return _by_blocks(self.heights_of_block, points)


def _by_blocks(program: Callable[[NDArray], Any], rows: NDArray) -> Any:
    """The results of a program that takes `BLOCK` rows, for any number of them."""
    count = len(rows)
    if count == BLOCK:
        return jax.tree.map(np.asarray, program(rows))
    filled = rows.take(np.arange(count + -count % BLOCK), axis=0, mode="clip")
    results = [program(filled[start : start + BLOCK]) for start in range(0, count, BLOCK)]
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:count], *results)


@compiled(runs_seldom=True)
def _points(reference: Packed, values: Array) -> Array:
    return jax.vmap(Unconstrained(reference.unpack()).point)(values)


@compiled()
def _values(reference: Packed, points: Array) -> tuple[Array, Array]:
    return chunked_map(Unconstrained(reference.unpack()).value_and_resolves, points)


@compiled()
def _heights(packed: Packed, points: Array) -> Heights:
    reference = packed.unpack()
    densities = partial(Unconstrained(reference).log_densities, partial(log_density, reference))

    def with_gradient(point: Array) -> Heights:
        (of_point, of_value), gradient = jax.value_and_grad(densities, has_aux=True)(point)
        return Heights(of_point, of_value, gradient)

    try:
        return chunked_map(with_gradient, points)
    except (NotImplementedError, TypeError, ValueError):  # Moves are invariant with any force.
        of_points, of_values = chunked_map(densities, points)
        return Heights(of_points, of_values, jnp.zeros_like(points))
