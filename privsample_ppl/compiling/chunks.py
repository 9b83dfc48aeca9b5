"""Mapping and drawing in chunks, so that memory stays bounded in any dimension."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from privsample_ppl.compiling.tracing import footprint

MAX_ELEMENTS = 2**23  # in any one intermediate array
BLOCK_ELEMENTS = 2**20  # in one block of draws


def chunked_map(function: Callable[[Any], Any], rows: Any) -> Any:
    """`jax.vmap(function)(rows)`, in as many equal chunks as its largest array calls for."""
    count = len(jax.tree.leaves(rows)[0])
    if count == 1:  # Loops and branches compile and run faster without `vmap`.
        result = function(jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
    mapped = jax.jit(jax.vmap(function))
    chunks = min(count, math.ceil(footprint(mapped, rows) / MAX_ELEMENTS))
    if chunks <= 1:
        return mapped(rows)
    size = math.ceil(count / chunks)

    def run(start: Array) -> Any:
        index = jnp.minimum(start + jnp.arange(size), count - 1)
        return mapped(jax.tree.map(lambda leaf: leaf[index], rows))

    return _joined(lax.map(jax.checkpoint(run), jnp.arange(0, count, size)), count)


def draw(reference: Distribution, key: Array, count: int) -> Array:
    """`count` independent draws from `reference`."""
    whole = jax.jit(lambda key: reference.sample(key, (count,)))
    chunks = min(count, math.ceil(footprint(whole, key) / MAX_ELEMENTS))
    if chunks <= 1:
        return whole(key)
    shape = (math.ceil(count / chunks),)
    keys = jax.random.split(key, chunks)
    return _joined(lax.map(lambda key: reference.sample(key, shape), keys), count)


def map_over_draws(
    function: Callable[[Array], Any], reference: Distribution, key: Array, count: int
) -> Any:
    """`function` at each of `count` independent draws, of which one block exists at a time."""
    size = block_size(reference, count)

    def run(key: Array) -> Any:
        return chunked_map(function, draw(reference, key, size))

    if size == count:
        return run(key)
    return _joined(lax.map(jax.checkpoint(run), block_keys(key, count, size)), count)


def block_keys(key: Array, count: int, size: int) -> Array:
    """One key for each block of `size` draws, as `map_over_draws` uses them."""
    return key[None] if size == count else jax.random.split(key, math.ceil(count / size))


def block_size(reference: Distribution, count: int) -> int:
    """How many of `count` draws to make at once: all of them, or a power of two."""
    fit = max(1, BLOCK_ELEMENTS // dimension(reference))
    return count if count <= fit else 1 << (fit.bit_length() - 1)


def dimension(distribution: Distribution) -> int:
    """The number of coordinates of one draw."""
    return math.prod(distribution.event_shape)


def _joined(chunks: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunks)
