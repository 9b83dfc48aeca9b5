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
from privsample_ppl.mcmc.move_facts import STEP_POWERS, Move
from privsample_ppl.mcmc.tempering.hmc import Locations, trajectories
from privsample_ppl.mcmc.tempering.run import Particles, Stage
from privsample_ppl.mcmc.unconstrained import Unconstrained
from privsample_ppl.privacy.randomness import Randomness

NUM_PARTICLES = BLOCK
_SLICE_WIDTH = 2.0  # in spreads. A slice move shrinks its own interval, so this needs no tuning.

Laws = tuple[Packed, Packed, Any]  # a batch of clients, the reference, and an index in the batch


class SliceTuning(NamedTuple):
    """The centre and spread of each free coordinate."""

    centre: NDArray
    spread: NDArray


class Feedback(NamedTuple):
    """What one move of all particles did: their free points after it, and a `Move` each.

    Attributes:
        have_turned: After a Hamiltonian move, whether each trajectory was on its way back.
    """

    points: Any
    moves: Move
    have_turned: Any = None


class Swarm:
    """The particles of the client at one index of a batch. Use it in float64.

    Without a `method`, it is "nuts" if the client has a gradient. That makes Hamiltonian moves.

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
        if self.method == "slice":
            log_ratios = self.scores(values)
            self.saw_nan |= bool(np.isnan(log_ratios).any())
            return Particles(values, _usable(log_ratios)), points
        found = self._locate_raw(points)
        # A draw on the very edge of the support has no free point, and so no score.
        log_ratios = np.where(np.isfinite(points).all(1), found.log_ratios, -np.inf)
        self.saw_nan |= bool(np.isnan(log_ratios).any())
        # No move leaves a place that floats do not resolve, just as none enters one.
        heights = np.where(self._space.values(points)[1], found.heights, -np.inf)
        locations = found._replace(heights=heights, log_ratios=_usable(log_ratios))
        return Particles(values, locations.log_ratios, locations), points

    def scores(self, values: NDArray) -> NDArray:
        """log w at each of `size` values, as the client gives it: perhaps NaN or +inf."""
        return np.asarray(_score(self._laws, values))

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
        """One Hamiltonian or slice move of each particle."""
        if self.method == "nuts":
            return self._move_by_hmc(particles, stage, randomness)
        law = Stage(np.float64(stage.beta), np.float64(stage.offset), stage.tuning)
        keys = randomness.key_data(self.size)
        values, feedback = _move_by_slice(self._laws, law, particles.values, keys)
        moved = Particles(np.asarray(values), _usable(self.scores(values)))
        return moved, jax.tree.map(np.asarray, feedback)

    def _move_by_hmc(
        self, particles: Particles, stage: Stage, randomness: Randomness
    ) -> tuple[Particles, Feedback]:
        random = randomness.generators()()
        ends, accepts, have_turned, facts = trajectories(
            self._locate, particles.locations, stage, random
        )
        # The move is reversible, so refusing a move and its reverse alike keeps it invariant.
        values, resolves = self._space.values(ends.points)
        proposed = Particles(values, ends.log_ratios, ends)
        moved = jax.tree.map(partial(_rows_where, accepts & resolves), proposed, particles)
        return moved, Feedback(moved.locations.points, facts, have_turned)

    def _locate(self, points: NDArray) -> Locations:
        found = self._locate_raw(points)
        return found._replace(log_ratios=_usable(found.log_ratios))

    def _locate_raw(self, points: NDArray) -> Locations:
        """What is known at these points, with log w as the client gives it: perhaps NaN or +inf."""
        heights, scores = self._space.heights_of_block(points), self._ratios_and_slopes(points)
        return Locations(points, *map(np.asarray, (heights.of_points, heights.gradients, *scores)))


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
    space, (centre, spread) = Unconstrained(reference), stage.tuning
    kernel = partial(moves.curve_slice, centre / spread)

    def tempered(value: Array) -> Array:
        log_reference = log_density(reference, value)
        finite = jnp.where(jnp.isfinite(log_reference), log_reference, 0.0)
        return log_reference + stage.potential(_usable(log_ratio(client, reference, value, finite)))

    def one(row: tuple[Array, Array]) -> tuple[Array, Feedback]:
        value, (size_key, key) = row[0], jax.random.split(as_key(row[1]))
        own = _SLICE_WIDTH * 2 ** jax.random.uniform(size_key, (), float, *STEP_POWERS)
        point, has_moved, _, move = moves.guarded(
            space, kernel, tempered, key, space.point(value), spread, own
        )
        return jnp.where(has_moved, space.value(point), value), Feedback(point, move)

    return chunked_map(one, (values, keys))
