"""One client out of a batch of them.

A release must depend on its own client alone, so only structures whose batch axes are known are
taken apart. Any other is evaluated whole and its element picked afterwards, which is always
right but takes time in proportion to the square of the batch's size.
"""

import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.transforms import Transform

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.rebuilding import parameter_names
from privsample_ppl.clients.in_jax.snapshots import LogDensity
from privsample_ppl.clients.in_jax.supports import is_inverse, steps_of
from privsample_ppl.compiling.packing import is_stock

Index = tuple[Array, ...]

# The axes of one value, for parameters whose constraint does not tell.
_RANKS = {"concentration": 0, "low": 0, "high": 0, "adj_matrix": 2}
# For each transform with parameters: their names, each with the axes of one value.
_TRANSFORMS = {
    transforms.AffineTransform: {"loc": 0, "scale": 0},
    transforms.PowerTransform: {"exponent": 0},
    transforms.LowerCholeskyAffine: {"loc": 1, "scale_tril": 2},
    transforms.RecursiveLinearTransform: {"transition_matrix": 2, "initial_value": 1},
}


def element(batch: Distribution, flat_index: Array) -> Distribution:
    """The unbatched distribution at this index of the flattened batch."""
    if not batch.batch_shape:
        return batch
    if isinstance(batch, LogDensity):
        return batch.at(flat_index)
    index = jnp.unravel_index(flat_index, batch.batch_shape)
    try:
        return _split(batch, index, 0)
    except (AssertionError, AttributeError, NotImplementedError, TypeError, ValueError):
        return _Picked(batch, flat_index)


class _Picked(Distribution):
    """One element of a batch that cannot be taken apart, so that all of it is evaluated."""

    support = constraints.dependent
    pytree_data_fields = ("batch", "flat_index")

    def __init__(self, batch: Distribution, flat_index: Array) -> None:
        self.batch, self.flat_index = batch, flat_index
        super().__init__(event_shape=batch.event_shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        shape = self.batch.batch_shape
        own = jnp.zeros(shape, bool).at[jnp.unravel_index(self.flat_index, shape)].set(True)
        # The other clients stay out of the gradient too, even if theirs is NaN.
        values = jnp.where(
            own.reshape(shape + (1,) * self.event_dim), value, lax.stop_gradient(value)
        )
        return log_density(self.batch, values).ravel()[self.flat_index]


def _split(batch: Distribution, index: Index, kept: int) -> Distribution:
    """Index all of the batch axes but the last `kept`."""
    if len(batch.batch_shape) <= kept:
        return batch
    shape = batch.batch_shape[len(batch.batch_shape) - kept :]
    one = _indexed(batch, index, kept)
    if one.event_shape != batch.event_shape or len(one.batch_shape) > kept:
        raise NotImplementedError
    return one.expand(shape)


def _indexed(batch: Distribution, index: Index, kept: int) -> Distribution:
    kind = type(batch)
    if isinstance(batch, LogDensity) and not kept:
        shape = batch.batch_shape
        return batch.at(_take(jnp.arange(math.prod(shape)).reshape(shape), index, 0))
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
    if kind is dist.MaskedDistribution:
        (mask,) = (leaf for leaf in batch.tree_flatten()[0] if not isinstance(leaf, Distribution))
        base = _split(batch.base_dist, index, kept)
        return base.mask(False if mask is None else _take(mask, index, kept))
    if kind is dist.TransformedDistribution:
        return _split_chain(batch, index, kept)
    return kind(**_arguments(batch, index, kept))


def _arguments(batch: Distribution, index: Index, kept: int) -> dict[str, Any]:
    """The constructor's arguments for one element."""
    kind, arguments = type(batch), {}
    if is_stock(batch):
        names = parameter_names(kind)
    else:
        names = [name for name in inspect.signature(kind).parameters if name != "validate_args"]
    for name in names:
        value = getattr(batch, name)
        if isinstance(value, Distribution):
            rank = batch.event_dim - value.event_dim  # A copula's marginals are a batch of them.
            if rank and not is_stock(batch):
                raise NotImplementedError
            arguments[name] = _split(value, index, kept + rank * (name == "marginal_dist"))
        elif not is_stock(batch):
            if name not in batch.arg_constraints:
                raise NotImplementedError
            arguments[name] = _take(value, index, kept + batch.arg_constraints[name].event_dim)
        elif name == "batch_shape":
            arguments[name] = value[len(value) - kept :]
        elif name in batch.arg_constraints and hasattr(value, "__array__"):
            arguments[name] = _take(value, index, kept + _rank(batch, name))
        else:
            arguments[name] = value
    return arguments


def _rank(batch: Distribution, name: str) -> int:
    """The number of axes of this parameter that belong to one element."""
    if (type(batch), name) in ((dist.Delta, "v"), (dist.MatrixNormal, "loc")):
        return batch.event_dim
    if type(batch) is dist.GaussianCopulaBeta and name.startswith("concentration"):
        return 1
    constraint = batch.arg_constraints[name]
    return (
        _RANKS[name]
        if constraints.is_dependent(constraint) and name in _RANKS
        else constraint.event_dim
    )


def _split_chain(batch: Distribution, index: Index, kept: int) -> Distribution:
    steps: list[Transform] = []
    rank = kept + batch.event_dim
    for step in reversed(steps_of(batch)):
        steps.insert(0, _split_transform(step, index, rank - step.codomain.event_dim))
        rank += step.domain.event_dim - step.codomain.event_dim
    base = _split(batch.base_dist, index, rank - batch.base_dist.event_dim)
    return dist.TransformedDistribution(base, steps)


def _split_transform(transform: Transform, index: Index, kept: int) -> Transform:
    """Index all axes of the parameters but their own, and the `kept` before those."""
    kind = type(transform)
    if is_inverse(transform):
        return _split_transform(transform.inv, index, kept).inv
    if kind in _TRANSFORMS:
        ranks = _TRANSFORMS[kind].items()
        return kind(*(_take(getattr(transform, name), index, kept + rank) for name, rank in ranks))
    if any(map(jnp.ndim, jax.tree.leaves(transform))):
        raise NotImplementedError
    return transform


def _take(array: Any, index: Index, rank: int) -> Array:
    """Index the axes before the last `rank`, as broadcasting aligns them."""
    array = jnp.asarray(array)
    axes = max(0, array.ndim - rank)
    if axes > len(index):
        raise NotImplementedError
    pairs = zip(array.shape, index[len(index) - axes :], strict=False)
    return array[tuple(0 if size == 1 else at for size, at in pairs)]
