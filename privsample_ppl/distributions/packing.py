"""Distributions as arguments of compiled functions, so that no client is baked into code."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.util import lazy_property


@jax.tree_util.register_pytree_node_class
class Packed:
    """A flattened distribution, cheap to pass to a jitted function many times.

    NumPyro orders a distribution's arrays by a hash that differs between processes, which defeats
    JAX's persistent cache; here they are ordered by name. A subclass whose attributes would
    vanish under `jit` is kept whole instead, at the price of a compilation for each instance.
    """

    def __init__(self, layout: Any, leaves: tuple[Any, ...]) -> None:
        self.layout, self.leaves = layout, leaves

    def unpack(self) -> Distribution:
        """The distribution again."""
        if isinstance(self.layout, _Whole):
            return self.layout.distribution
        structure, order = self.layout
        leaves = [leaf for _, leaf in sorted(zip(order, self.leaves, strict=True))]
        return jax.tree.unflatten(structure, leaves)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return self.leaves, self.layout

    @classmethod
    def tree_unflatten(cls, layout: Any, leaves: tuple[Any, ...]) -> "Packed":
        return cls(layout, tuple(leaves))


class _Whole:
    """Compared by identity, so that it is never mistaken for an earlier instance."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution


def pack(distribution: Distribution) -> Packed:
    """Flatten `distribution`. Python numbers and arrays of one shape compile alike."""
    leaves, structure = jax.tree.flatten(distribution)
    order = _order(structure)
    if not _is_stock(structure) and not all(map(_declares_all, parts(distribution))):
        return Packed(_Whole(distribution), ())
    return Packed((structure, order), tuple(_strong(leaves[index]) for index in order))


def parts(tree: Any) -> Iterator[Distribution]:
    """Every distribution in `tree`, however deeply it is nested."""
    for node in _outermost(tree):
        if isinstance(node, Distribution):
            yield node
            yield from parts(node.tree_flatten()[0])


def named_leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves in JAX's order, each with a name that is the same in every process."""
    for place, node in enumerate(_outermost(tree)):
        if isinstance(node, Distribution):
            fields = node.gather_pytree_data_fields()
            children = node.tree_flatten()[0]
            if len(fields) != len(children):  # The class flattens itself in its own way.
                fields = ("",) * len(children)
            for field, child in zip(fields, children, strict=True):
                yield from named_leaves(child, f"{path}/{place}.{field}")
        else:
            yield f"{path}/{place}", node


def _outermost(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Distribution))


def _skeleton(structure: Any) -> Distribution:
    return jax.tree.unflatten(structure, range(structure.num_leaves))


@functools.lru_cache(maxsize=256)
def _order(structure: Any) -> tuple[int, ...]:
    return tuple(index for _, index in sorted(named_leaves(_skeleton(structure))))


@functools.lru_cache(maxsize=256)
def _is_stock(structure: Any) -> bool:
    return all(is_stock(part) for part in parts(_skeleton(structure)))


def is_stock(part: Any) -> bool:
    """Whether NumPyro itself defines the class of `part`."""
    return type(part).__module__.startswith("numpyro.")


def _declares_all(part: Distribution) -> bool:
    declared = {*part.gather_pytree_data_fields(), *part.gather_pytree_aux_fields()}
    return is_stock(part) or all(
        name in declared or isinstance(getattr(type(part), name, None), lazy_property)
        for name in vars(part)
    )


def _strong(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf.astype(leaf.dtype) if leaf.weak_type else leaf
    return np.asarray(leaf)
