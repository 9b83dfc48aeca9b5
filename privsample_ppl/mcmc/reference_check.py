"""Whether MCMC can serve a reference (docs/proofs.md, "The reference"). No client enters this.

Fresh draws follow the reference's `sample`, and local moves its `log_prob`. Where the two differ,
a client can choose between them, and so leave the band.
"""

from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray
from numpyro.distributions import Distribution
from scipy.special import bdtr

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.references import is_familiar
from privsample_ppl.clients.in_jax.snapshots import has_exact_sampler
from privsample_ppl.clients.in_jax.supports import singular_part, support_of
from privsample_ppl.compiling.chunks import chunked_map, dimension
from privsample_ppl.compiling.packing import Packed, widened
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.mcmc.fresh_draws import BLOCK, fresh_draws
from privsample_ppl.mcmc.unconstrained import Unconstrained, spread_of
from privsample_ppl.privacy.randomness import Randomness

_MOVES = 48
_MAX_DRAWS, _MIN_DRAWS, _COORDINATES = 4096, 256, 2**19
_LEVELS = (0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.997)
_FALSE_ALARM = 1e-6


def check_movable(reference: Distribution, method: str) -> None:
    """Refuse a reference that has no unconstrained space to move in."""
    try:
        Unconstrained(reference)
    except NotImplementedError:
        raise ValueError(
            f"Method {method!r} needs a continuous reference whose support NumPyro can "
            f'unconstrain; got {support_of(reference)}. Use method="pool" for a release, '
            "and `sample` for independent draws."
        ) from None


def obstacle(packed: Packed) -> str | None:
    """Why the guarantee of an MCMC release might fail with this movable reference, or None."""
    reference = packed.unpack()
    if is_familiar(reference):
        return None
    if not has_exact_sampler(reference):
        return "it is known only through MCMC, so its draws are not exact and independent"
    if part := singular_part(reference):
        return f"its {part} has no density on the space that the rest of it fills"
    if error := getattr(reference, "lacks_float64", None):
        return f"it fails in float64 ({error})"
    count = max(_MIN_DRAWS, min(_MAX_DRAWS, _COORDINATES // dimension(reference) // 2 * 2))
    with jax.enable_x64(True):
        packed = widened(packed)
        draws = fresh_draws(packed, BLOCK + count, Randomness(0))
        pilot, values = draws[:BLOCK], draws[BLOCK:]
        usable, before, after = map(np.asarray, _trial(packed, pilot, values))
    values = values.reshape(count, -1)[usable]
    if 2 * len(values) < count and np.isneginf(before[:, -1]).any():
        return "most of its own draws have no density"
    if any(len(np.unique(column)) < len(column) for column in before[usable, :-1].T):
        return "its draws repeat in float64, so it has point masses or is too coarse"
    if len(values) and np.array_equal(values, values.astype(np.float32)):
        return "its sampler keeps to float32, whose low bits would show"
    if _drifts(before, after):
        return "its `sample` does not follow its `log_prob`; look for a support that is too wide"
    return None


@compiled()
def _trial(packed: Packed, pilot: Array, values: Array) -> tuple[Array, Array, Array]:
    """Whether each value can move, and its coordinates and log-density before and after."""
    reference = packed.unpack()
    space = Unconstrained(reference)
    spread = spread_of(jax.vmap(space.point)(pilot))

    def density(scaled: Array) -> Array:
        return space.log_density(partial(log_density, reference), scaled * spread)

    try:
        jax.eval_shape(jax.grad(density), spread)
        target = density
    except (NotImplementedError, TypeError, ValueError):  # Without a gradient it is a random walk.
        target = lambda scaled: density(lax.stop_gradient(scaled))  # noqa: E731

    def move(state: blackjax.mcmc.mala.MALAState, key: Array) -> tuple[object, None]:
        size_key, key = jax.random.split(key)
        step = 4 * (256 * space.size ** (1 / 3)) ** -jax.random.uniform(size_key)
        return blackjax.mala.build_kernel()(key, state, target, step)[0], None

    def walk(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        value, key = row
        first = blackjax.mala.init(space.point(value) / spread, target)
        last, _ = lax.scan(move, first, jax.random.split(key, _MOVES))
        before, after = (jnp.append(end.position, end.logdensity) for end in (first, last))
        usable = jnp.isfinite(before).all() & space.resolves(first.position * spread)
        arrives = usable & space.resolves(last.position * spread)
        return usable, before, jnp.where(arrives, after, before)

    return chunked_map(walk, (values, jax.random.split(jax.random.key(0), len(values))))


def _drifts(before: NDArray, after: NDArray) -> bool:
    """Whether moves cross some level more often one way than the other.

    If the draws follow the density, a reversible move is as likely as its reverse. So the number
    of upward crossings is exactly binomial.
    """
    before, after = np.nan_to_num(before), np.nan_to_num(after)
    cuts = np.quantile(np.r_[before, after], _LEVELS, axis=0, method="inverted_cdf")[:, None]
    up, down = (
        ((before <= cuts) & (after > cuts)).sum(1),
        ((before > cuts) & (after <= cuts)).sum(1),
    )
    chances = 2 * bdtr(np.minimum(up, down), up + down, 0.5)
    return bool(chances.min() < _FALSE_ALARM / chances.size)
