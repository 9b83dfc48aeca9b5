"""A model's latent sites as one flat vector, which is what a mechanism releases."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # each site's name and shape, in order


def size(shapes: Shapes) -> int:
    """The length of the flat vector."""
    return sum(math.prod(shape) for _, shape in shapes)


def split(shapes: Shapes, point: Any) -> dict[str, Any]:
    """Cut the last axis of `point` into sites. No value changes."""
    sites, start = {}, 0
    for name, shape in shapes:
        end = start + math.prod(shape)
        sites[name] = point[..., start:end].reshape(point.shape[:-1] + shape)
        start = end
    return sites


def join(shapes: Shapes, sites: Mapping[str, Any]) -> Array:
    """The inverse of `split`."""
    pieces = []
    for name, shape in shapes:
        value = jnp.asarray(sites[name], float)
        pieces.append(value.reshape(*value.shape[: value.ndim - len(shape)], math.prod(shape)))
    return jnp.concatenate(pieces, -1)


class SiteSpace(constraints.Constraint):
    """The flat vectors in which each site meets its own constraint."""

    event_dim = 1

    def __init__(self, shapes: Shapes, supports: dict[str, constraints.Constraint]) -> None:
        self.shapes, self.supports = shapes, supports

    def __call__(self, point: Array) -> Array:
        inside = [
            jnp.reshape(self.supports[name](value), (*point.shape[:-1], -1))
            for name, value in split(self.shapes, point).items()
        ]
        return jnp.concatenate(inside, -1).all(-1)

    def feasible_like(self, prototype: Array) -> Array:
        sites = split(self.shapes, prototype)
        feasible = {name: self.supports[name].feasible_like(sites[name]) for name in sites}
        return join(self.shapes, feasible)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.supports,), self.shapes

    @classmethod
    def tree_unflatten(cls, shapes: Shapes, children: Any) -> "SiteSpace":
        return cls(shapes, *children)

    def __repr__(self) -> str:
        return f"SiteSpace({', '.join(name for name, _ in self.shapes)})"


class _SiteTransform(Transform):
    """`biject_to` for each site. The chains of an MCMC release move in its domain."""

    domain = constraints.real_vector

    def __init__(self, space: SiteSpace) -> None:
        self.space = space

    @property
    def codomain(self) -> SiteSpace:
        return self.space

    def __call__(self, free: Array) -> Array:
        sites = split(self._free_shapes, free)
        return join(self.space.shapes, {name: self._of(name)(sites[name]) for name in sites})

    def _inverse(self, point: Array) -> Array:
        sites = split(self.space.shapes, point)
        return join(self._free_shapes, {name: self._of(name).inv(sites[name]) for name in sites})

    def log_abs_det_jacobian(self, free: Array, point: Array, intermediates: Any = None) -> Array:
        before, after = split(self._free_shapes, free), split(self.space.shapes, point)
        terms = [self._of(name).log_abs_det_jacobian(before[name], after[name]) for name in after]
        rows = [jnp.reshape(term, (*free.shape[:-1], -1)) for term in terms]
        return jnp.concatenate(rows, -1).sum(-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], size(self.space.shapes))

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], size(self._free_shapes))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.space,), (("space",), {})

    @property
    def _free_shapes(self) -> Shapes:
        return tuple(
            (name, tuple(self._of(name).inverse_shape(shape))) for name, shape in self.space.shapes
        )

    def _of(self, name: str) -> Transform:
        return biject_to(self.space.supports[name])


biject_to.register(SiteSpace, _SiteTransform)
