"""Exact gamma draws, in a form that XLA compiles and runs quickly.

Beta, Dirichlet, Student-t and LKJ draws are all made of them. JAX's sampler nests three loops, and
derives several keys for each draw. This is the same rejection sampler, of Marsaglia and Tsang
(2000), with one loop for a whole array.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from privsample_ppl.compiling.rewriting import rewritten

_FIRST_INDEX = np.uint32(0x9E3779B9)  # far from those that a caller may fold into the same key
_SQUEEZE = 0.0331  # Marsaglia and Tsang's bound, below which a proposal needs no logarithm


def with_quick_gammas(sampler: Callable[[Array], Array], key: Array) -> Array:
    """A draw with the law of `sampler(key)`, in which `gammas` stands in for JAX's sampler."""

    def replacer(equation: Any, _: Any) -> Callable[..., Array]:
        return partial(gammas, log_space=equation.params["log_space"])

    return rewritten(sampler, lambda each: each.primitive.name == "random_gamma", replacer)(key)


def gammas(keys: Array, concentrations: Array, *, log_space: bool) -> Array:
    """A gamma draw, or its logarithm, for each concentration. Keys go with the leading axes."""
    dtype = concentrations.dtype
    alpha = concentrations.reshape(keys.size, math.prod(concentrations.shape[keys.ndim :]))
    # Below 1, a Gamma(α) draw is a Gamma(α + 1) draw times U^(1/α).
    is_small = alpha < 1
    centre = jnp.where(is_small, alpha + 1, alpha) - 1 / 3

    def uniforms(key: Array, attempt: Array) -> Array:
        own = jax.random.fold_in(key, _FIRST_INDEX + attempt)
        return jax.random.uniform(own, (3, alpha.shape[1]), dtype)

    def try_again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, kept = state
        for_normal, for_test, for_boost = jax.vmap(uniforms, (0, None), 1)(keys.ravel(), attempt)
        # The uniform numbers are multiples of eps, so these lie evenly inside (−1, 1).
        normal = math.sqrt(2) * lax.erf_inv(2 * for_normal - (1 - jnp.finfo(dtype).eps))
        cube = (1 + normal / jnp.sqrt(9 * centre)) ** 3
        # NaN is not rejected, so the loop ends for any concentration.
        is_rejected = (cube <= 0) | (
            (for_test >= 1 - _SQUEEZE * normal**4)
            & (jnp.log(for_test) >= normal**2 / 2 + centre * (1 - cube + jnp.log(cube)))
        )
        drawn = jnp.stack([jnp.where(is_rejected, 0.0, cube), for_boost])
        return attempt + 1, jnp.where(kept[0] == 0, drawn, kept)

    # A cube of 0 marks a draw that is still to be made.
    start = jnp.uint32(0), jnp.zeros((2, *alpha.shape), dtype)
    _, (cube, for_boost) = lax.while_loop(lambda state: (state[1][0] == 0).any(), try_again, start)
    log_boost = jnp.where(is_small & (for_boost > 0), jnp.log1p(-for_boost) / alpha, 0.0)
    draws = jnp.log(centre * cube) + log_boost if log_space else centre * cube * jnp.exp(log_boost)
    return draws.reshape(concentrations.shape)
