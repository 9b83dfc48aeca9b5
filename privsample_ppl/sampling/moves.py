"""One cycle of the chain: refresh moves, then one move of BlackJAX's NUTS or slice sampler.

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
from numpyro.distributions import Distribution, biject_to

from privsample_ppl.distributions.chunks import chunked_map, draw
from privsample_ppl.distributions.density import support_of
from privsample_ppl.distributions.target import Target

_MAX_DOUBLINGS = 8
_PILOT_PAIRS = 128
_REPORTED_DIVERGENCE = 1000.0
# NUTS aims at this acceptance rate, and slice at as many expansions as contractions.
_TUNING_GOALS = {"nuts": 0.8, "slice": 0.5}


class Tuning(NamedTuple):
    """The spread of each unconstrained coordinate, and the search for a step size in its units."""

    spread: Array
    search: Any


class Report(NamedTuple):
    """What one cycle did. It depends on the client."""

    refresh_acceptance: Array
    accept_prob: Array
    diverging: Array
    num_steps: Array
    tree_depth: Array


def check_movable(reference: Distribution, method: str) -> None:
    """Refuse a reference that has no unconstrained space to move in."""
    try:
        biject_to(support_of(reference))
    except NotImplementedError:
        raise ValueError(
            f"Method {method!r} needs a continuous reference whose support NumPyro can "
            f'unconstrain; got {support_of(reference)}. Use method="pool" for a release, '
            "and `sample` for independent draws."
        ) from None


def start(reference: Distribution, key: Array, method: str) -> tuple[Array, Tuning]:
    """A draw from the reference, and a first tuning.

    The target lies within the band around the reference, so the reference's spread serves as its
    mass matrix. The geometric mean of differences measures that spread whatever the tails.
    """
    draws = draw(reference, key, 2 * _PILOT_PAIRS + 1)
    free = biject_to(support_of(reference)).inv(draws[1:]).reshape(2, _PILOT_PAIRS, -1)
    log_gaps = jnp.log(jnp.abs(free[0] - free[1]))
    log_gaps = jnp.where(jnp.isfinite(log_gaps), log_gaps, 0.0)
    spread = 1.334 * jnp.exp(log_gaps.mean(0))  # The factor makes it a normal's deviation.
    first_step = 0.5 * len(spread) ** -0.25 if method == "nuts" else 1.0
    search = dual_averaging_adaptation(_TUNING_GOALS[method])[0](first_step)
    search = search._replace(log_step_size_avg=math.log(first_step))
    return draws[0], Tuning(spread, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), search))


def cycle(
    target: Target,
    method: str,
    key: Array,
    position: Array,
    tuning: Tuning,
    adapt: Array,
    refreshes: tuple[int, Any],
) -> tuple[Array, Tuning, Report]:
    """Make `refreshes` = (block size, blocks) refresh moves and one local move.

    Unless `adapt` is true, the tuning is returned as it came.
    """
    refresh_key, move_key = jax.random.split(key)
    position, acceptance = refresh(target, refresh_key, position, *refreshes)
    search = tuning.search
    log_step = jnp.where(adapt, search.log_step_size, search.log_step_size_avg)
    step = jnp.exp(jnp.clip(log_step, -12.0, 6.0))
    position, facts = _local_move(target, method, move_key, position, tuning.spread, step)
    report = Report(acceptance, *facts)

    tuned = dual_averaging_adaptation(_TUNING_GOALS[method])[1](search, report.accept_prob)
    search = jax.tree.map(lambda new, old: jnp.where(adapt, new, old), tuned, search)
    return position, Tuning(tuning.spread, search), report


def refresh(
    target: Target, key: Array, position: Array, size: int, blocks: Any
) -> tuple[Array, Array]:
    """`size`·`blocks` independence Metropolis moves with proposals from h, and their acceptance."""

    def move(state: tuple[Array, Array], proposal: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        (held, log_held), (place, log_phi, log_uniform) = state, proposal
        accept = log_uniform < log_phi - log_held
        return (jnp.where(accept, place, held), jnp.where(accept, log_phi, log_held)), accept

    def block(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        draw_key, coin_key = jax.random.split(jax.random.fold_in(key, index))
        points = jnp.concatenate([state[0][None], draw(target.reference, draw_key, size)])
        log_phis = chunked_map(target.log_phi, points)
        places = jnp.arange(size + 1)
        proposals = places[1:], log_phis[1:], jnp.log(jax.random.uniform(coin_key, (size,)))
        (held, _), accepted = lax.scan(move, (places[0], log_phis[0]), proposals)
        return points[held], state[1] + accepted.mean(dtype=float)

    position, accepted = lax.fori_loop(0, blocks, block, (position, jnp.zeros(())))
    return position, accepted / blocks


def _local_move(
    target: Target, method: str, key: Array, position: Array, spread: Array, step: Array
) -> tuple[Array, tuple[Array, ...]]:
    transform = biject_to(support_of(target.reference))
    shape = transform.inverse_shape(position.shape)

    def log_density(point: Array) -> Array:
        free = (point * spread).reshape(shape)
        value = transform(free)
        result = target.log_density(value) + transform.log_abs_det_jacobian(free, value).sum()
        return jnp.where(jnp.isfinite(result), result, -jnp.inf)

    point = transform.inv(position).ravel() / spread
    kernel = _nuts if method == "nuts" else _slice
    log_start, moved, facts = kernel(log_density, key, point, step)
    # No move enters a point whose density is unusable, so none may leave one.
    leaves = jnp.isfinite(log_start) & jnp.isfinite(moved).all() & (moved != point).any()
    arrival = transform((moved * spread).reshape(shape)).astype(position.dtype)
    return jnp.where(leaves, arrival, position), facts


def _nuts(
    log_density: Callable[[Array], Array], key: Array, point: Array, step: Array
) -> tuple[Array, Array, tuple[Array, ...]]:
    # The usual stop at a large energy error depends on where the trajectory began, which breaks
    # invariance. At the largest float only an infinite energy stops it, wherever it began.
    kernel = blackjax.nuts.build_kernel(divergence_threshold=float(jnp.finfo(point.dtype).max))
    state = blackjax.nuts.init(point, log_density)
    moved, info = kernel(key, state, log_density, step, jnp.ones_like(point), _MAX_DOUBLINGS)

    ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    energies = jnp.stack([jnp.sum(end.momentum**2) / 2 - end.logdensity for end in ends])
    diverging = ~(energies.max() - info.energy < _REPORTED_DIVERGENCE)
    accept_prob = jnp.nan_to_num(info.acceptance_rate)
    counts = info.num_integration_steps, info.num_trajectory_expansions
    facts = accept_prob, diverging, *(count.astype(int) for count in counts)
    return state.logdensity, moved.position, facts


def _slice(
    log_density: Callable[[Array], Array], key: Array, point: Array, width: Array
) -> tuple[Array, Array, tuple[Array, ...]]:
    kernel = slice_sampling.build_kernel(interval=slice_sampling.stepping_out)
    state = slice_sampling.init(point, log_density)
    moved, info = kernel(key, state, log_density, slice_sampling.direction_proposal(), width)
    steps = info.num_expansions + info.num_shrink
    facts = info.num_expansions / steps, ~info.is_accepted, steps, jnp.zeros_like(steps)
    return state.logdensity, moved.position, facts
