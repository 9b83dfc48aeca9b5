"""Where a distribution really lives.

NumPyro takes the support of a transformed distribution from its last transform alone, and that of
a mixture from its first component. Here it is worked out from all of the parts.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from privsample_ppl.compiling.packing import is_stock, parts


def support_of(distribution: Distribution) -> Constraint:
    """The tightest constraint that we know to hold wherever `distribution` has mass."""
    kind, rank = type(distribution), distribution.event_dim
    if kind is dist.Independent:
        base = support_of(distribution.base_dist)
        return constraints.independent(base, distribution.reinterpreted_batch_ndims)
    if kind is dist.ExpandedDistribution:
        return support_of(distribution.base_dist)
    if kind is dist.GaussianCopula:
        return constraints.independent(support_of(distribution.marginal_dist), 1)
    if kind is dist.MixtureSameFamily:
        support = support_of(distribution.component_distribution)
        is_shared = all(jnp.ndim(bound) <= rank for bound in _leaves(support))
        return support if is_shared else _widest(distribution)
    if kind is dist.MixtureGeneral:
        first, *others = map(support_of, distribution.component_distributions)
        is_shared = not _leaves([first, *others]) and all(other == first for other in others)
        return first if is_shared else _widest(distribution)
    if not is_chain(distribution) or declared_support(distribution) is not None:
        return distribution.support
    support = support_of(distribution.base_dist)
    for step in steps_of(distribution):
        if is_real(support) or type(step) is transforms.AbsTransform:
            extra = max(0, support.event_dim - step.domain.event_dim)
            support = _of_rank(step.codomain, step.codomain.event_dim + extra)
        else:
            support = Image(support, step)
    return support


def singular_part(distribution: Distribution) -> str | None:
    """The name of a part that is a point mass, or fills fewer dimensions than its mixture."""
    for part in parts(distribution):
        if isinstance(part, dist.Delta):
            return "Delta"
        if isinstance(part, dist.MixtureSameFamily | dist.MixtureGeneral):
            is_general = isinstance(part, dist.MixtureGeneral)
            for each in (
                part.component_distributions if is_general else [part.component_distribution]
            ):
                if free_dimension(each) != free_dimension(part):
                    return f"component {type(each).__name__}"
        if found := getattr(part, "singular_part", None):
            return found
    return None


def free_dimension(distribution: Distribution) -> int | None:
    """The number of unconstrained coordinates of one draw, if the support has any."""
    try:
        transform = biject_to(support_of(distribution))
    except NotImplementedError:
        return None
    shape = transform.inverse_shape(distribution.shape())
    return math.prod(shape) // max(1, math.prod(distribution.batch_shape))


def declared_support(distribution: Distribution) -> Constraint | None:
    """The support that the class itself states, or None if it leaves that to its transforms."""
    inherits = type(distribution).support is dist.TransformedDistribution.support
    return None if inherits and is_chain(distribution) else distribution.support


def is_chain(distribution: Distribution) -> bool:
    """Whether the density is that of any base distribution, carried through transforms."""
    kind = type(distribution)
    if kind in (dist.TransformedDistribution, dist.FoldedDistribution):
        return True
    return kind.log_prob is dist.TransformedDistribution.log_prob and not is_stock(distribution)


def steps_of(distribution: Distribution) -> list[Transform]:
    """The transforms of a distribution that `is_chain`, with compositions and wrappers undone."""

    def steps(transform: Transform) -> list[Transform]:
        if type(transform) is transforms.ComposeTransform:
            return [step for part in transform.parts for step in steps(part)]
        if type(transform) is transforms.IndependentTransform:
            return steps(transform.base_transform)
        if is_inverse(transform):
            return [step.inv for step in reversed(steps(transform.inv))]
        # What these two declare follows from their `domain`, which may be wrong, and from the
        # sign of a scale, which NumPyro takes to be positive under `jit`.
        if type(transform) is transforms.AffineTransform:
            return [transforms.AffineTransform(transform.loc, transform.scale)]
        return [
            transforms.ExpTransform() if type(transform) is transforms.ExpTransform else transform
        ]

    return steps(transforms.ComposeTransform(distribution.transforms))


def restricted(support: Constraint | None, value: Array, rank: int) -> tuple[Any, Array]:
    """Whether each event of `rank` axes is in `support`, and `value` with the others replaced.

    The replacement keeps NaN out of gradients. The answer is `True` where nothing can be outside.
    """
    if support is None or constraints.is_dependent(support) or is_real(support):
        return True, value
    inside = jnp.asarray(support(value))
    mask = jnp.reshape(inside, inside.shape + (1,) * (value.ndim - inside.ndim))
    try:
        value = jnp.where(
            mask, value, jnp.asarray(support.feasible_like(value)).astype(value.dtype)
        )
    except NotImplementedError:
        value = jnp.where(mask, value, jax.lax.stop_gradient(value))
    return jnp.all(inside, tuple(range(value.ndim - rank, inside.ndim))), value


def is_real(support: Constraint) -> bool:
    """Whether `support` is the whole space."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support is constraints.real


class Image(Constraint):
    """The values that a one-to-one `transform` gives to the points of `source`."""

    def __init__(self, source: Constraint, transform: Transform) -> None:
        self.source, self.transform = _of_rank(source, transform.domain.event_dim), transform

    @property
    def event_dim(self) -> int:
        extra = self.source.event_dim - self.transform.domain.event_dim
        return self.transform.codomain.event_dim + extra

    def __call__(self, value: Array) -> Array:
        inside, value = restricted(self.transform.codomain, jnp.asarray(value), self.event_dim)
        return inside & self.source(self.transform.inv(value))

    def feasible_like(self, prototype: Array) -> Array:
        before = jnp.zeros(self.transform.inverse_shape(jnp.shape(prototype)))
        return self.transform(self.source.feasible_like(before))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.source, self.transform), (("source", "transform"), {})

    def __repr__(self) -> str:
        return f"Image({self.source}, {type(self.transform).__name__})"


@biject_to.register(Image)
def _onto_image(image: Image) -> Transform:
    return transforms.ComposeTransform([biject_to(image.source), image.transform])


def is_inverse(transform: Transform) -> bool:
    """Whether `transform` is the `inv` of another."""
    return type(transform) is type(transforms.ExpTransform().inv)


def _leaves(support: Any) -> list[Any]:
    try:
        return jax.tree.leaves(support)
    except NotImplementedError:  # a user's constraint, which cannot depend on the component
        return []


def _of_rank(support: Constraint, rank: int) -> Constraint:
    extra = rank - support.event_dim
    return constraints.independent(support, extra) if extra > 0 else support


def _widest(mixture: Distribution) -> Constraint:
    whole = constraints.integer_greater_than(-(2**31) + 1)
    return _of_rank(whole if mixture.is_discrete else constraints.real, mixture.event_dim)
