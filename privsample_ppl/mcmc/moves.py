"""BlackJAX's NUTS and slice moves, and the refresh moves that a chain makes between them.

Every move leaves the target exactly invariant, for any client and any tuning.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc import slice as slice_sampling
from jax import Array, lax
from numpyro.distributions import Distribution

from privsample_ppl.compiling.chunks import chunked_map, draw
from privsample_ppl.distributions.target import Target
from privsample_ppl.mcmc.move_facts import REPORTED_DIVERGENCE, TUNING_GOALS, Move, first_step
from privsample_ppl.mcmc.unconstrained import Unconstrained, spread_of

MAX_DOUBLINGS = 8
_MAX_EXPANSIONS, _MAX_SHRINKS = 10, 100  # The proof needs caps, and any will do.
_LOG_STEP_RANGE = (-12.0, 6.0)
_ELLIPSE_SHARE = 0.75  # of the moves of `curve_slice`


class ChainTuning(NamedTuple):
    """The spread of each unconstrained coordinate, and the search for a step size in its units."""

    spread: Array
    search: Any


class Outcome(NamedTuple):
    """What a kernel returns.

    Attributes:
        log_start: The log-density at the point where the move began.
        point: Where it ended.
        gradient: The gradient there, or zeros if the kernel uses none.
        move: Statistics of the move.
    """

    log_start: Array
    point: Array
    gradient: Array
    move: Move


Kernel = Callable[[Callable[[Array], Array], Array, Array, Array], Outcome]


def first_tuning(reference: Distribution, draws: Array, method: str) -> ChainTuning:
    """A tuning from an even number of draws from the reference.

    The target lies within the band around the reference, so the reference's spread serves as its
    mass matrix.
    """
    spread = spread_of(jax.vmap(Unconstrained(reference).point)(draws))
    step = first_step(method, len(spread))
    search = dual_averaging_adaptation(TUNING_GOALS[method])[0](step)
    search = search._replace(log_step_size_avg=math.log(step))
    return ChainTuning(spread, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), search))


def cycle(
    target: Target,
    method: str,
    key: Array,
    value: Array,
    tuning: ChainTuning,
    adapt: Array,
    refreshes: tuple[int, Any],
) -> tuple[Array, ChainTuning, Array, Move]:
    """Make `refreshes` = (block size, blocks) refresh moves and one local move.

    The third result is the share of refresh moves that were accepted. Unless `adapt` is true, the
    tuning is returned as it came.
    """
    refresh_key, move_key = jax.random.split(key)
    value, acceptance = refresh(target, refresh_key, value, *refreshes)
    search = tuning.search
    log_step = jnp.where(adapt, search.log_step_size, search.log_step_size_avg)
    step = jnp.exp(jnp.clip(log_step, *_LOG_STEP_RANGE))
    value, move = local_move(target, method, move_key, value, tuning.spread, step)

    tuned = dual_averaging_adaptation(TUNING_GOALS[method])[1](search, move.signal)
    search = jax.tree.map(lambda new, old: jnp.where(adapt, new, old), tuned, search)
    return value, ChainTuning(tuning.spread, search), acceptance, move


def refresh(
    target: Target, key: Array, value: Array, size: int, blocks: Any
) -> tuple[Array, Array]:
    """`size`·`blocks` independence Metropolis moves with proposals from h, and their acceptance."""

    def move(state: tuple[Array, Array], proposal: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        (held, log_held), (index, log_phi, log_uniform) = state, proposal
        accept = log_uniform < log_phi - log_held
        return (jnp.where(accept, index, held), jnp.where(accept, log_phi, log_held)), accept

    def block(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        draw_key, coin_key = jax.random.split(jax.random.fold_in(key, index))
        points = jnp.concatenate([state[0][None], draw(target.reference, draw_key, size)])
        log_phis = chunked_map(target.log_phi, points)
        indices = jnp.arange(size + 1)
        proposals = indices[1:], log_phis[1:], jnp.log(jax.random.uniform(coin_key, (size,)))
        (held, _), accepted = lax.scan(move, (indices[0], log_phis[0]), proposals)
        return points[held], state[1] + accepted.mean(dtype=float)

    value, accepted = lax.fori_loop(0, blocks, block, (value, jnp.zeros(())))
    return value, accepted / blocks


def local_move(
    target: Target, method: str, key: Array, value: Array, spread: Array, step: Array
) -> tuple[Array, Move]:
    """One NUTS or slice move from `value`, a value of the reference."""
    space = Unconstrained(target.reference)
    point = space.point(value)
    kernel: Kernel = nuts if method == "nuts" else line_slice
    moved, has_moved, _, move = guarded(space, kernel, target.log_density, key, point, spread, step)
    return jnp.where(has_moved, space.value(moved).astype(value.dtype), value), move


def guarded(
    space: Unconstrained,
    kernel: Kernel,
    of_value: Callable[[Array], Array],
    key: Array,
    point: Array,
    spread: Array,
    step: Array,
) -> tuple[Array, Array, Array, Move]:
    """Move a free point, in units of `spread`, unless either end is unusable.

    Returns the point, whether it moved, the gradient at the kernel's end, and facts about the move.
    The kernels are reversible, so refusing a move and its reverse alike keeps them invariant.
    """
    scaled = point / spread
    log_start, moved, gradient, move = kernel(
        lambda at: space.log_densities(of_value, at * spread)[0], key, scaled, step
    )
    ends = jnp.stack([point, moved * spread])
    resolves = jax.vmap(space.value_and_resolves)(ends)[1].all()
    leaves = jnp.isfinite(log_start) & resolves & (moved != scaled).any()
    return jnp.where(leaves, ends[1], point), leaves, gradient / spread, move


def nuts(log_density: Callable[[Array], Array], key: Array, point: Array, step: Array) -> Outcome:
    """One NUTS move."""
    # The usual stop at a large energy error depends on where the trajectory began, which breaks
    # invariance. At the largest float only an infinite energy stops it, wherever it began.
    kernel = blackjax.nuts.build_kernel(divergence_threshold=float(jnp.finfo(point.dtype).max))
    state = blackjax.nuts.init(point, log_density)
    moved, info = kernel(key, state, log_density, step, jnp.ones_like(point), MAX_DOUBLINGS)

    ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    energies = jnp.stack([jnp.sum(end.momentum**2) / 2 - end.logdensity for end in ends])
    diverging = ~(energies.max() - info.energy < REPORTED_DIVERGENCE)
    rate = jnp.nan_to_num(info.acceptance_rate)
    steps, depth = (
        info.num_integration_steps.astype(int),
        info.num_trajectory_expansions.astype(int),
    )
    move = Move(rate, rate, diverging, steps, depth, info.energy, step)
    return Outcome(state.logdensity, moved.position, moved.logdensity_grad, move)


def line_slice(
    log_density: Callable[[Array], Array], key: Array, point: Array, width: Array
) -> Outcome:
    """One slice move along a random direction."""
    return _slice(log_density, slice_sampling.direction_proposal(), key, point, width)


def curve_slice(
    centre: Array, log_density: Callable[[Array], Array], key: Array, point: Array, width: Array
) -> Outcome:
    """One slice move along a random line or, three times in four, a random ellipse around `centre`.

    The ellipse is that of Murray, Adams and MacKay (2010), in many dimensions far the better where
    the law is near a standard normal one. Lines suit any law.
    """
    choice_key, key = jax.random.split(key)
    on_ellipse = jax.random.bernoulli(choice_key, _ELLIPSE_SHARE)

    def path(key: Array, start: Array, _: Any) -> Callable[[Array], tuple[Any, bool]]:
        noise = jax.random.normal(key, start.shape)

        def at(time: Array) -> tuple[Any, bool]:
            turned = (start - centre) * jnp.cos(time) + noise * jnp.sin(time)
            moved = jnp.where(
                on_ellipse, centre + turned, start + time * noise / jnp.linalg.norm(noise)
            )
            # The ellipse turns the pair (point, noise), so the noise's density changes as well.
            change = jnp.sum(turned**2 - (start - centre) ** 2) / 2
            height = log_density(moved) + jnp.where(on_ellipse, change, 0.0)
            return slice_sampling.SliceState(moved, height), True

        return at

    width = jnp.where(on_ellipse, 2 * jnp.pi, 4 * width)
    return _slice(log_density, path, key, point, width, max_expansions=1)


def _slice(
    log_density: Callable[[Array], Array],
    path: Callable[..., Any],
    key: Array,
    point: Array,
    width: Array,
    max_expansions: int = _MAX_EXPANSIONS,
) -> Outcome:
    kernel = slice_sampling.build_kernel(slice_sampling.stepping_out, max_expansions, _MAX_SHRINKS)
    state = slice_sampling.init(point, log_density)
    moved, info = kernel(key, state, log_density, path, width)
    steps, found = info.num_expansions + info.num_shrink, info.is_accepted
    counts = steps, jnp.zeros_like(steps)
    move = Move(
        info.num_expansions / steps, found.astype(float), ~found, *counts, -moved.logdensity, width
    )
    return Outcome(state.logdensity, moved.position, jnp.zeros_like(point), move)
