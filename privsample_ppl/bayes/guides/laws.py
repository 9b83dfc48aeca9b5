"""The distributions that a fitted guide becomes. They hold its numbers, and never the guide."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from privsample_ppl.bayes.space import SiteSpace, join, size, split
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.supports import restricted
from privsample_ppl.clients.points.samples import Samples

NUM_DRAWS = 4096  # that stand for a guide without a density


class Constrained(Distribution):
    """A distribution of unconstrained vectors, carried to some sites by `biject_to`.

    Args:
        free: Its events are the sites' unconstrained coordinates, in the order of `space`.
        space: The sites.
    """

    pytree_data_fields = ("free", "_support")

    def __init__(self, free: Distribution, space: SiteSpace) -> None:
        self.free, self._support = free, space
        super().__init__(event_shape=(size(space.shapes),), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return biject_to(self.support)(self.free.sample(key, sample_shape))

    def log_prob(self, value: Array) -> Array:
        transform = biject_to(self.support)
        inside, value = restricted(self.support, jnp.asarray(value), 1)
        free = transform.inv(value)
        result = log_density(self.free, free) - transform.log_abs_det_jacobian(free, value)
        return jnp.where(inside, result, -jnp.inf)


class LinearImage(Distribution):
    """The distribution of `offset + matrix @ z`, where z is a draw of `source`, unconstrained.

    The density solves with the very matrix that the sampler multiplies by.
    """

    support = constraints.real_vector
    pytree_data_fields = ("source", "matrix", "offset")

    def __init__(self, source: Distribution, matrix: np.ndarray, offset: np.ndarray) -> None:
        self.source, self.matrix, self.offset = source, matrix, offset
        super().__init__(event_shape=offset.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        free = biject_to(self.source.support).inv(self.source.sample(key, sample_shape))
        return self.offset + free @ self.matrix.T

    def log_prob(self, value: Array) -> Array:
        transform, matrix = biject_to(self.source.support), jnp.asarray(self.matrix, float)
        rows = jnp.reshape(value - self.offset, (-1, len(matrix)))
        free = jnp.linalg.solve(matrix, rows.T).T.reshape(jnp.shape(value))
        drawn = transform(free)
        log_jacobian = transform.log_abs_det_jacobian(free, drawn) - jnp.linalg.slogdet(matrix)[1]
        return log_density(self.source, drawn) + log_jacobian


class FittedGuide(Distribution):
    """A guide over all of a model's sites, as the product of independent blocks of them.

    Args:
        blocks: Distributions whose supports are `SiteSpace`s. Each site is in one of them.
        space: The model's sites.
        unfit_as_reference: Why it may serve only as a client, or None.
    """

    pytree_data_fields = ("blocks", "_support")
    pytree_aux_fields = ("unfit_as_reference",)

    def __init__(
        self, blocks: list[Distribution], space: SiteSpace, unfit_as_reference: str | None
    ) -> None:
        self.blocks, self._support, self.unfit_as_reference = blocks, space, unfit_as_reference
        super().__init__(event_shape=(size(space.shapes),), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        sites = {}
        for block, own in zip(self.blocks, jax.random.split(key, len(self.blocks)), strict=True):
            sites.update(split(block.support.shapes, block.sample(own, sample_shape)))
        return join(self.support.shapes, sites)

    def log_prob(self, value: Array) -> Array:
        sites = split(self.support.shapes, jnp.asarray(value))
        terms = [log_density(block, join(block.support.shapes, sites)) for block in self.blocks]
        return sum(terms[1:], terms[0])


class GuideDraws(Samples):
    """Draws of a guide that has no density, by site. They serve `EnergyMechanism`.

    Attributes:
        unfit_as_reference: Why they may serve only as a client, or None.
        is_device_specific: Another device would round them differently.
    """

    is_device_specific = True

    def __init__(self, sites: dict[str, Any], unfit_as_reference: str | None) -> None:
        super().__init__(sites)
        self.unfit_as_reference = unfit_as_reference


def draws_of(draw: Callable[[Array], dict[str, Array]], seed: int) -> dict[str, np.ndarray]:
    """`NUM_DRAWS` draws of some sites, given a function from a key to one draw of each."""
    keys = jax.random.split(jax.random.key(seed), NUM_DRAWS)
    sites = jax.jit(lambda keys: jax.lax.map(draw, keys, batch_size=64))(keys)
    return {name: np.asarray(values) for name, values in sites.items()}
