"""How coarse a reference's sampler is (docs/limits.md, "Far tails").

A sampler has only so many values. Where they lie further apart than the cells to which a release
is rounded, local moves reach cells that no fresh draw can.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, biject_to, transforms

from privsample_ppl.clients.in_jax.rebuilding import rebuilt
from privsample_ppl.clients.in_jax.supports import steps_of, support_of
from privsample_ppl.compiling.packing import parts
from privsample_ppl.compiling.tracing import is_concrete

# The mass that one coordinate of a reference has in cells that its sampler never reaches.
UNREACHED_MASS = 1e-11  # for tails that fall exponentially, or faster, in unconstrained space
UNREACHED_CAUCHY_MASS = 2.5e-10

# In units of a chain's spread: a cell of the grid, how far to step, and the error allowed.
_CELL, _NUDGE, _MAX_ERROR = 1e-6, 1e-4, 1e-9
_NUM_DRAWS = 256
_MAX_SHARE_COARSE = 0.02  # of those draws, since a few may lie at an edge of the support
_LAST_BITS = 8 * np.finfo(float).eps


def unreached_mass(reference: Distribution) -> float:
    """The greatest mass, over its parts, that one coordinate has where no draw can lie."""
    masses = [UNREACHED_MASS]
    for part in parts(reference):
        is_cauchy = isinstance(getattr(part, "base_dist", part), dist.Cauchy)
        own = UNREACHED_CAUCHY_MASS if is_cauchy else UNREACHED_MASS
        masses.append(own / max(truncated_mass(part), own))
        masses.append(getattr(part, "unreached_mass", 0.0))  # from a record or a model
    return max(masses)


def truncated_mass(part: Distribution) -> float:
    """The share of its base that a truncation keeps, or 1 where that costs no accuracy.

    Its sampler inverts the base's distribution function, and has only that share of its values.
    """
    is_two_sided = isinstance(
        part, dist.TwoSidedTruncatedDistribution | dist.TwoSidedTruncatedGamma
    )
    is_one_sided = isinstance(
        part, dist.LeftTruncatedDistribution | dist.RightTruncatedDistribution
    )
    # The far tails of a normal law keep their relative accuracy, unless two are subtracted.
    is_coarse = is_two_sided or (is_one_sided and type(part.base_dist) is not dist.Normal)
    if not is_coarse or not is_concrete(part):
        return 1.0
    with jax.core.eval_context(), jax.enable_x64(True):
        below = part.base_dist.cdf(part.low) if hasattr(part, "low") else 0.0
        up_to = part.base_dist.cdf(part.high) if hasattr(part, "high") else 1.0
        return float(np.nan_to_num(np.min(np.asarray(up_to) - np.asarray(below))))


def loses_bits(chain: Distribution) -> bool:
    """Whether a transformed distribution has far fewer values than the floats around its draws.

    One step can round away low bits, as adding 10¹⁰ does, and a later one can magnify the gaps.
    A point beside a draw then comes back as another, when it is carried to the base and back.
    """
    with jax.core.eval_context(), jax.enable_x64(True):
        try:
            wide = rebuilt(chain)
            is_coarse = jax.jit(lambda key: _are_coarse(wide, key))(jax.random.key(0))
        except (ImportError, NotImplementedError, TypeError, ValueError):
            return False  # It cannot be sampled or unconstrained, and is refused for that.
        return bool(np.mean(np.asarray(is_coarse)) > _MAX_SHARE_COARSE)


def _are_coarse(chain: Distribution, key: Array) -> Array:
    """For each of some draws, whether a point beside it fails to survive that round trip."""
    draw_key, nudge_key = jax.random.split(key)
    onto, steps = biject_to(support_of(chain)), steps_of(chain)
    free = onto.inv(chain.sample(draw_key, (_NUM_DRAWS,)))
    first, second = jnp.split(free, 2)
    spread = jnp.nanmedian(jnp.abs(first - second), axis=0)
    nudged = free + _NUDGE * spread * jax.random.uniform(nudge_key, free.shape)
    start = jax.lax.optimization_barrier(onto(nudged))

    end = start
    for step in reversed(steps):
        end = end if type(step) is transforms.AbsTransform else step.inv(end)
    for step in steps:
        end = step(jax.lax.optimization_barrier(end))  # so that XLA cancels no pair of steps

    def in_any_coordinate(flags: Array) -> Array:
        return flags.reshape(_NUM_DRAWS, -1).any(1)

    has_changed = jnp.abs(end - start) > _LAST_BITS * jnp.abs(start)
    is_far = jnp.abs(onto.inv(end) - onto.inv(start)) > _MAX_ERROR * spread
    # The map onto the support may hold the coarse step itself. The median ignores the edges.
    misses = jnp.nanmedian(jnp.abs(onto.inv(start) - nudged), axis=0)
    is_map_coarse = (misses > _CELL * spread).any()
    return (in_any_coordinate(has_changed) & in_any_coordinate(is_far)) | is_map_coarse
