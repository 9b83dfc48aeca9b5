"""The compiled part of a tempered pool: fresh particles, and moves under one stage's law.

The programs have shapes that owe nothing to the plan, and every release runs them. So a cache of
compiled programs cannot tell one plan from another.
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
from privsample_ppl.compiling.chunks import chunked_map, dimension, draw
from privsample_ppl.compiling.keys import as_key, as_narrow_key
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.distributions.phi import HUGE
from privsample_ppl.mcmc import moves
from privsample_ppl.mcmc.fresh_draws import fresh_draws
from privsample_ppl.mcmc.tempering.run import Particles, Stage
from privsample_ppl.mcmc.unconstrained import Unconstrained
from privsample_ppl.privacy.randomness import Randomness

NUM_PARTICLES = 128
# Particles move together and wait for the longest trajectory, so several short ones do better.
DOUBLINGS = 4


class SwarmTuning(NamedTuple):
    """The centre and spread of each free coordinate, and a step size in units of that spread."""

    centre: NDArray
    spread: NDArray
    step: float


class Feedback(NamedTuple):
    """What one move of all particles did: where they are, their gradients, and a `Move` each."""

    points: Any
    gradients: Any
    moves: moves.Move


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

    def fresh(self, randomness: Randomness) -> Particles:
        """Independent draws from the reference."""
        return self.fresh_with_points(randomness)[0]

    def fresh_with_points(self, randomness: Randomness) -> tuple[Particles, NDArray]:
        """Independent draws from the reference, and their unconstrained points."""
        values = fresh_draws(self._laws[1], self.size, randomness)
        log_ratios, points = map(np.asarray, _score(self._laws, values))
        self.saw_nan |= bool(np.isnan(log_ratios).any())
        return Particles(values, np.asarray(_usable(log_ratios))), points

    @cached_property
    def has_sampler(self) -> bool:
        """Whether the client is normalised and can be sampled."""
        return is_normalised(self._laws[0].unpack()) and self._works(_own)

    def own(self, randomness: Randomness) -> Particles:
        """Independent draws from the client itself, if it `has_sampler`."""
        values, log_ratios = map(np.asarray, _own(self._laws, randomness.key_data()))
        return Particles(values, np.asarray(_usable(log_ratios)))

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
        law = Stage(np.float64(stage.beta), np.float64(stage.offset), stage.tuning)
        keys = randomness.key_data(self.size)
        values, feedback = _move(self._laws, law, particles.values, keys, self.method)
        log_ratios = np.asarray(_score(self._laws, values)[0])
        moved = Particles(np.asarray(values), _usable(log_ratios))
        return moved, jax.tree.map(np.asarray, feedback)


def _usable(log_ratio: Array | NDArray) -> Array:
    """log w, with NaN read as log 0, and +inf too.

    A density in float32 can be infinite on an edge that a float64 particle only comes near.
    """
    library = log_ratio.__array_namespace__()
    return library.where(
        library.isfinite(log_ratio), library.clip(log_ratio, -HUGE, HUGE), -math.inf
    )


def _unpacked(laws: tuple[Packed, Packed, Array]) -> tuple[Distribution, Distribution]:
    return element(laws[0].unpack(), laws[2]), laws[1].unpack()


@compiled()
def _score(laws: tuple[Packed, Packed, Array], values: Array) -> tuple[Array, Array]:
    client, reference = _unpacked(laws)
    points = jax.vmap(Unconstrained(reference).point)(values)
    return chunked_map(partial(log_ratio, client, reference), values), points


@compiled()
def _own(laws: tuple[Packed, Packed, Array], key_data: Array) -> tuple[Array, Array]:
    client, reference = _unpacked(laws)
    values = draw(client, as_narrow_key(key_data), NUM_PARTICLES).astype(float)
    return values, chunked_map(partial(log_ratio, client, reference), values)


@compiled()
def _slope(laws: tuple[Packed, Packed, Array], _: Array) -> Array:
    client, reference = _unpacked(laws)
    return jax.grad(partial(log_ratio, client, reference))(jnp.zeros(reference.event_shape))


@compiled(4)
def _move(
    laws: tuple[Packed, Packed, Array], stage: Stage, values: Array, keys: Array, method: str
) -> tuple[Array, Feedback]:
    client, reference = _unpacked(laws)
    space, (centre, spread, step) = Unconstrained(reference), stage.tuning

    def tempered(value: Array) -> Array:
        log_reference = log_density(reference, value)
        finite = jnp.where(jnp.isfinite(log_reference), log_reference, 0.0)
        return log_reference + stage.potential(_usable(log_ratio(client, reference, value, finite)))

    kernel: moves.Kernel = partial(moves.nuts, doublings=DOUBLINGS)
    if method == "slice":
        kernel = partial(moves.curve_slice, centre / spread)

    def one(row: tuple[Array, Array]) -> tuple[Array, Feedback]:
        value, (size_key, key) = row[0], jax.random.split(as_key(row[1]))
        # A step of its own for each move, so that some suit the narrow parts of a funnel.
        own = step * 2 ** jax.random.uniform(size_key, minval=-1.0, maxval=0.5)
        point, has_moved, gradient, move = moves.guarded(
            space, kernel, tempered, key, space.point(value), spread, own
        )
        return jnp.where(has_moved, space.value(point), value), Feedback(point, gradient, move)

    return chunked_map(one, (values, keys))
