"""The particles of a tempered pool: fresh ones, and moves under one stage's law.

The programs have shapes that owe nothing to the plan, and every release compiles them. So a cache
of compiled programs cannot tell one plan from another.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from numpyro.distributions import Distribution

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.ratios import is_normalised, log_ratio
from privsample_ppl.clients.in_jax.snapshots import LogDensity
from privsample_ppl.compiling.chunks import chunked_map, dimension, draw
from privsample_ppl.compiling.keys import as_key, as_narrow_key
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.distributions.phi import HUGE
from privsample_ppl.mcmc.free_space import FreeSpace
from privsample_ppl.mcmc.fresh_draws import BLOCK, fresh_draws
from privsample_ppl.mcmc.move_facts import Move
from privsample_ppl.mcmc.tempering.nuts import nuts
from privsample_ppl.mcmc.tempering.run import Particles, Stage
from privsample_ppl.mcmc.unconstrained import Unconstrained
from privsample_ppl.privacy.randomness import Randomness

NUM_PARTICLES = BLOCK
# Particles move together and wait for the longest trajectory, so several short ones do better.
DOUBLINGS = 4
# With a step this long, most trajectories turn back a doubling sooner, and the rest are cut there.
_LONG_STEP = 0.4
# Each move has a step of its own, so that some suit the narrow parts of a funnel. It is the
# tuning's, times 2 to a power in this range.
_STEP_POWERS = (-1.0, 0.5)

Laws = tuple[Packed, Packed, Any]  # a batch of clients, the reference, and an index in the batch


class SwarmTuning(NamedTuple):
    """The centre and spread of each free coordinate, and a step size in units of that spread."""

    centre: NDArray
    spread: NDArray
    step: float


class Feedback(NamedTuple):
    """What one move of all particles did: where they are, their gradients, and a `Move` each."""

    points: Any
    gradients: Any
    moves: Move


class Swarm:
    """The particles of the client at one index of a batch. Use it in float64.

    Without a `method`, they move by NUTS if the client has a gradient.

    Attributes:
        saw_nan: Whether the client's density was NaN at any fresh draw.
    """

    size = NUM_PARTICLES

    def __init__(self, clients: Packed, reference: Packed, index: int, method: str | None) -> None:
        self._laws = clients, reference, np.int32(index)
        self.method = method or ("nuts" if self._works(_slope) else "slice")
        self.saw_nan = False
        self.dimension = dimension(reference.unpack())
        self._space = FreeSpace(reference)
        if self.method == "nuts":
            self._ratios_and_slopes = _score_with_gradient.bind(self._laws, self._space.example)

    def fresh(self, randomness: Randomness) -> Particles:
        """Independent draws from the reference."""
        return self.fresh_with_points(randomness)[0]

    def fresh_with_points(self, randomness: Randomness) -> tuple[Particles, NDArray]:
        """Independent draws from the reference, and their unconstrained points."""
        values = fresh_draws(self._laws[1], self.size, randomness)
        points = self._space.points(values)
        if self.method == "nuts":
            # A draw on the very edge of the support has no free point, and so no score.
            has_point = np.isfinite(points).all(1)
            log_ratios = np.where(has_point, self._ratios_and_slopes(points)[0], -np.inf)
        else:
            log_ratios = np.asarray(_score(self._laws, values))
        self.saw_nan |= bool(np.isnan(log_ratios).any())
        return Particles(values, _usable(log_ratios)), points

    @cached_property
    def has_sampler(self) -> bool:
        """Whether the client is normalised and can be sampled."""
        return is_normalised(self._laws[0].unpack()) and self._works(_own)

    def own(self, randomness: Randomness) -> Particles:
        """Independent draws from the client itself, if it `has_sampler`."""
        values, log_ratios = map(np.asarray, _own(self._laws, randomness.key_data()))
        return Particles(values, _usable(log_ratios))

    def _works(self, function: Callable[..., Any]) -> bool:
        """Whether JAX can trace `function` for this client."""
        try:
            jax.eval_shape(function, self._laws, Randomness(0).key_data())
        except (ImportError, NotImplementedError, TypeError, ValueError):
            return False
        return True

    def move(
        self, particles: Particles, stage: Stage, randomness: Randomness
    ) -> tuple[Particles, Feedback]:
        """One NUTS or slice move of each particle."""
        if self.method == "nuts":
            return self._move_by_nuts(particles, stage, randomness)
        law = Stage(np.float64(stage.beta), np.float64(stage.offset), stage.tuning)
        keys = randomness.key_data(self.size)
        values, feedback = _move_by_slice(self._laws, law, particles.values, keys)
        moved = Particles(np.asarray(values), _usable(np.asarray(_score(self._laws, values))))
        return moved, jax.tree.map(np.asarray, feedback)

    @np.errstate(all="ignore")
    def _move_by_nuts(
        self, particles: Particles, stage: Stage, randomness: Randomness
    ) -> tuple[Particles, Feedback]:
        space, (_, spread, step) = self._space, stage.tuning

        def evaluate(scaled: NDArray) -> tuple[NDArray, NDArray, NDArray]:
            points = scaled * spread
            heights, scores = space.heights_of_block(points), self._ratios_and_slopes(points)
            log_ratios, slopes = _usable(np.asarray(scores[0])), np.asarray(scores[1])
            log_densities = np.asarray(heights.of_points) + stage.potential(log_ratios)
            gradients = np.asarray(heights.gradients) + stage.beta * slopes
            return log_densities, gradients * spread, log_ratios

        random, starts = randomness.generators()(), space.points(particles.values)
        steps = step * 2 ** random.uniform(*_STEP_POWERS, self.size)
        scaled = starts / spread
        doublings = DOUBLINGS - 1 if step >= _LONG_STEP else DOUBLINGS
        held, facts = nuts(evaluate, scaled, steps, doublings, random)

        # NUTS is reversible, so refusing a move and its reverse alike keeps it invariant.
        ends = held.points * spread
        values, resolves = space.values(ends)
        leaves = (held.points != scaled).any(1) & resolves & space.values(starts)[1]
        moved = Particles(*map(partial(_rows_where, leaves), (values, held.kept), particles))
        return moved, Feedback(_rows_where(leaves, ends, starts), held.gradients / spread, facts)


def _rows_where(flags: NDArray, chosen: NDArray, others: NDArray) -> NDArray:
    return np.where(flags.reshape(-1, *(1,) * (chosen.ndim - 1)), chosen, others)


def _usable(log_ratio: Any) -> Any:
    """log w, with NaN read as log 0, and +inf too.

    A density in float32 can be infinite on an edge that a float64 particle only comes near.
    """
    library = log_ratio.__array_namespace__()
    return library.where(library.isfinite(log_ratio), log_ratio.clip(-HUGE, HUGE), -math.inf)


def _unpacked(laws: Laws) -> tuple[Distribution, Distribution]:
    return element(laws[0].unpack(), laws[2]), laws[1].unpack()


@compiled()
def _score(laws: Laws, values: Array) -> Array:
    return chunked_map(partial(log_ratio, *_unpacked(laws)), values)


@compiled()
def _score_with_gradient(laws: Laws, points: Array) -> tuple[Array, Array]:
    """log w at free points, and its gradient, which may be anything where log w is not finite."""
    client, reference = _unpacked(laws)
    space = Unconstrained(reference)
    if isinstance(client, LogDensity):
        client = client.unguarded()

    def at(point: Array) -> Array:
        return log_ratio(client, reference, space.value(point))

    return chunked_map(jax.value_and_grad(at), points)


@compiled()
def _own(laws: Laws, key_data: Array) -> tuple[Array, Array]:
    client, reference = _unpacked(laws)
    values = draw(client, as_narrow_key(key_data), NUM_PARTICLES).astype(float)
    return values, chunked_map(partial(log_ratio, client, reference), values)


@compiled()
def _slope(laws: Laws, _: Array) -> Array:
    client, reference = _unpacked(laws)
    return jax.grad(partial(log_ratio, client, reference))(jnp.zeros(reference.event_shape))


@compiled()
def _move_by_slice(laws: Laws, stage: Stage, values: Array, keys: Array) -> tuple[Array, Feedback]:
    from privsample_ppl.mcmc import moves  # BlackJAX takes a while to import.

    client, reference = _unpacked(laws)
    space, (centre, spread, step) = Unconstrained(reference), stage.tuning
    kernel = partial(moves.curve_slice, centre / spread)

    def tempered(value: Array) -> Array:
        log_reference = log_density(reference, value)
        finite = jnp.where(jnp.isfinite(log_reference), log_reference, 0.0)
        return log_reference + stage.potential(_usable(log_ratio(client, reference, value, finite)))

    def one(row: tuple[Array, Array]) -> tuple[Array, Feedback]:
        value, (size_key, key) = row[0], jax.random.split(as_key(row[1]))
        own = step * 2 ** jax.random.uniform(size_key, (), float, *_STEP_POWERS)
        point, has_moved, gradient, move = moves.guarded(
            space, kernel, tempered, key, space.point(value), spread, own
        )
        return jnp.where(has_moved, space.value(point), value), Feedback(point, gradient, move)

    return chunked_map(one, (values, keys))
