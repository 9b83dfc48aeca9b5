"""JAX's widest key, threefry4x32 with its 128 bits, in a form that XLA compiles well.

JAX unrolls this hash. On a CPU, XLA then fuses one key's derivation into the next and recomputes
shared terms, which makes NUTS tens of times slower and can stall it for good. Here keys are
derived in a loop, across which nothing is fused. Keys and draws equal JAX's own, bit for bit.
The constants are those of Salmon et al., "Parallel random numbers: as easy as 1, 2, 3" (2011).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl
from numpyro.distributions import Distribution

from privsample_ppl.compiling.tracing import primitives
from privsample_ppl.privacy.randomness import KEY_WORDS

_BUILT_IN = "threefry4x32"
_PARITY = np.uint32(0x1BD11BDA)
_LAST = np.array([0, 0, 0, 1], np.uint32)  # picks the last of the four words
_ROTATIONS = np.array(
    [[[10, 26], [11, 21], [13, 27], [23, 5]], [[6, 20], [17, 11], [25, 10], [18, 20]]], np.uint32
)


def as_key(words: Array) -> Array:
    """The key made of these raw words. `jax.random.key(seed)` would keep only 32 bits."""
    return jax.random.wrap_key_data(words, impl=_LOOPED)


def as_narrow_key(words: Array) -> Array:
    """JAX's default key, of 64 bits, made of the first two of these words."""
    return jax.random.wrap_key_data(words[:2], impl="threefry2x32")


def needs_narrow_key(distribution: Distribution) -> bool:
    """JAX's Poisson sampler takes only its default key, and its gamma sampler is slow without."""
    if distribution.is_discrete:
        return True
    words = jax.ShapeDtypeStruct((KEY_WORDS,), jnp.uint32)
    try:
        return "random_gamma" in primitives(lambda own: distribution.sample(as_key(own)), words)
    except NotImplementedError:
        return True


@jax.jit
def _derive(key: Array, index: Array) -> Array:
    """The 20 rounds of Threefry-4×32 on the counter (0, 0, 0, index)."""

    schedule = jnp.append(key, key[0] ^ key[1] ^ key[2] ^ key[3] ^ _PARITY)

    # The four words are one array, since XLA compiles a kernel for each array of a loop.
    def four_rounds(count: Array, words: Array) -> Array:
        even, odd = words[..., 0::2], words[..., 1::2]
        for bits in jnp.asarray(_ROTATIONS)[count % 2]:
            even = even + odd
            odd = (((odd << bits) | (odd >> (32 - bits))) ^ even)[..., ::-1]
        injected = schedule[(count + 1 + jnp.arange(4, dtype="uint32")) % 5] + (count + 1) * _LAST
        return jnp.stack([even, odd], -1).reshape(words.shape) + injected

    return lax.fori_loop(np.uint32(0), np.uint32(5), four_rounds, key + index[..., None] * _LAST)


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return _derive(key, jnp.arange(math.prod(shape), dtype="uint32").reshape(shape))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    return jax.random.bits(jax.random.wrap_key_data(key, impl=_BUILT_IN), shape, f"uint{width}")


_LOOPED = define_prng_impl(
    key_shape=(KEY_WORDS,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl=_BUILT_IN)),
    split=_split,
    random_bits=_bits,
    fold_in=lambda key, index: _derive(key, jnp.asarray(index, "uint32")),
    name="threefry4x32_looped",
    tag="fry4",
)
