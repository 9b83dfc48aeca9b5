"""One client out of a batch of them.

A release must depend on its own client alone, so only structures whose batch axes are known are
taken apart. Any other is evaluated whole and its element picked afterwards, which is always
right but takes time in proportion to the square of the batch's size.
"""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import AffineTransform, Transform

from privsample_ppl.distributions.density import log_density

Index = tuple[Array, ...]


def element(batch: Distribution, position: Array) -> Distribution:
    """The unbatched distribution at this position of the flattened batch."""
    if not batch.batch_shape:
        return batch
    index = jnp.unravel_index(position, batch.batch_shape)
    try:
        return _split(batch, index, 0)
    except (AttributeError, NotImplementedError):
        return _Picked(batch, position)


class _Picked(Distribution):
    support = constraints.dependent
    pytree_data_fields = ("batch", "position")

    def __init__(self, batch: Distribution, position: Array) -> None:
        self.batch, self.position = batch, position
        super().__init__(event_shape=batch.event_shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        shape = self.batch.batch_shape
        own = jnp.zeros(shape, bool).at[jnp.unravel_index(self.position, shape)].set(True)
        # The other clients stay out of the gradient too, even if theirs is NaN.
        values = jnp.where(
            own.reshape(shape + (1,) * self.event_dim), value, lax.stop_gradient(value)
        )
        return log_density(self.batch, values).ravel()[self.position]


def _split(batch: Distribution, index: Index, kept: int) -> Distribution:
    """Index all of the batch axes but the last `kept`."""
    if len(batch.batch_shape) <= kept:
        return batch
    shape = batch.batch_shape[len(batch.batch_shape) - kept :]
    one = _rebuild(batch, index, kept)
    if one.event_shape != batch.event_shape or len(one.batch_shape) > kept:
        raise NotImplementedError
    return one.expand(shape)


def _rebuild(batch: Distribution, index: Index, kept: int) -> Distribution:
    kind = type(batch)
    if kind is dist.ExpandedDistribution:
        return _split(batch.base_dist, index, kept)
    if kind is dist.Independent:
        rank = batch.reinterpreted_batch_ndims
        return _split(batch.base_dist, index, kept + rank).to_event(rank)
    if kind is dist.MixtureSameFamily:
        mixing = _split(batch.mixing_distribution, index, kept)
        return kind(mixing, _split(batch.component_distribution, index, kept + 1))
    if kind is dist.MixtureGeneral:
        components = [_split(part, index, kept) for part in batch.component_distributions]
        mixing = _split(batch.mixing_distribution, index, kept)
        return kind(mixing, components, support=constraints.dependent)
    if kind is dist.TransformedDistribution and batch.base_dist.event_shape == batch.event_shape:
        rank = kept + batch.event_dim
        transforms = [_split_transform(step, index, rank) for step in batch.transforms]
        return kind(_split(batch.base_dist, index, kept), transforms)

    names = set(inspect.signature(kind).parameters) - {"validate_args"}
    if kind is dist.MultivariateNormal:
        names = {"loc", "scale_tril"}
    arguments = {}
    for name in names:
        value = getattr(batch, name)
        if isinstance(value, Distribution) and value.event_shape == batch.event_shape:
            arguments[name] = _split(value, index, kept)
        elif name in batch.arg_constraints:
            arguments[name] = _take(value, index, kept + batch.arg_constraints[name].event_dim)
        else:
            raise NotImplementedError
    return kind(**arguments)


def _split_transform(transform: Transform, index: Index, rank: int) -> Transform:
    if not jax.tree.leaves(transform):
        return transform
    if type(transform) is not AffineTransform or jax.tree.leaves(transform.domain):
        raise NotImplementedError
    loc, scale = (_take(value, index, rank) for value in (transform.loc, transform.scale))
    return AffineTransform(loc, scale, transform.domain)


def _take(array: Any, index: Index, rank: int) -> Array:
    """Index the axes before the last `rank`, as broadcasting aligns them."""
    array = jnp.asarray(array)
    axes = max(0, array.ndim - rank)
    if axes > len(index):
        raise NotImplementedError
    pairs = zip(array.shape, index[len(index) - axes :], strict=False)
    return array[tuple(0 if size == 1 else at for size, at in pairs)]
