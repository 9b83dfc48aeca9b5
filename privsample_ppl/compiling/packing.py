"""Distributions as arguments of compiled functions, so that no client is baked into code."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, Levy
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import lazy_property

from privsample_ppl.compiling.freezing import TracedFunction, is_numeric, own_copy

# `Levy` is the one exception among NumPyro's classes: flattening loses its support.
_KNOWN_MODULES = ("jax", "numpyro", "privsample_ppl")
# A class that `exec` makes claims their module too, so they are known by identity.
_CONTAINERS = (tuple, list, dict, type(None))


@jax.tree_util.register_pytree_node_class
class Packed:
    """A flattened distribution, cheap to pass to a jitted function many times.

    NumPyro orders a distribution's arrays by a hash that differs between processes, which defeats
    JAX's persistent cache; here they are ordered by name.
    """

    def __init__(self, layout: Any, leaves: tuple[Any, ...]) -> None:
        self.layout, self.leaves = layout, leaves

    def unpack(self) -> Distribution:
        """The distribution that was packed."""
        structure, order = self.layout
        leaves = [leaf for _, leaf in sorted(zip(order, self.leaves, strict=True))]
        return jax.tree.unflatten(structure, leaves)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return self.leaves, self.layout

    @classmethod
    def tree_unflatten(cls, layout: Any, leaves: tuple[Any, ...]) -> "Packed":
        return cls(layout, tuple(leaves))


@jax.tree_util.register_static
class Constant:
    """A private copy of a public object of a user's class, which JAX compares by identity."""

    def __init__(self, value: Any) -> None:
        self.value = copy.deepcopy(value)


class PublicClient:
    """A client that is made of public data alone, so that its compiled programs may be cached.

    Real clients that share its structure and shapes then need none of their own.
    """

    def __init__(self, make: Callable[[], Distribution | None]) -> None:
        self._make = make

    @functools.cached_property
    def client(self) -> Distribution | None:
        """The client, or None if the public data give none."""
        return self._make()


_PLAIN = (
    *(type(None), type(NotImplemented), int, float, str, np.generic),
    *(TracedFunction, Constant, PublicClient),
)


def pack(distribution: Distribution) -> Packed:
    """A copy of a plain `distribution`. Python numbers and arrays of one shape compile alike."""
    leaves, structure = jax.tree.flatten(distribution)
    if not _is_plain(structure):
        raise TypeError(f"Expected a snapshot of {type(distribution).__name__}; got the object.")
    order = _order(structure)
    return Packed((structure, order), tuple(own_copy(leaves[index]) for index in order))


def widened(packed: Packed) -> Packed:
    """A copy of clients whose floats are cast to float64. A reference needs `in_float64`."""
    return jax.tree.map(_widened, packed)


def _widened(leaf: Any) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return np.array(leaf, np.float64)
    return own_copy(leaf)


def is_plain(tree: Any) -> bool:
    """Whether `tree` is only arrays and immutable values, in NumPyro's classes or ours.

    Its arrays and structure then decide all that it computes. Anything else needs a snapshot.
    """
    try:
        leaves, structure = jax.tree.flatten(tree)
    except NotImplementedError:  # a user's transform or constraint that cannot be flattened
        return False
    return _is_plain(structure) and all(map(is_numeric, leaves))


def _is_plain(structure: Any) -> bool:
    node = structure.node_data()
    if node is None or node[0] is Packed:
        return True
    kind, fixed = node
    is_known = kind in _CONTAINERS or (
        kind.__module__.partition(".")[0] in _KNOWN_MODULES and kind is not Levy
    )
    return is_known and _is_immutable(fixed) and all(map(_is_plain, structure.children()))


def _is_immutable(value: Any) -> bool:
    if isinstance(value, dict):  # Flattening makes these containers anew.
        value = list(value.items())
    if isinstance(value, tuple | list):
        return all(map(_is_immutable, value))
    return isinstance(value, _PLAIN)


def survives_flattening(distribution: Distribution) -> bool:
    """Whether every part lists all of its attributes as pytree fields."""

    def survives(part: Distribution) -> bool:
        declared = {*part.gather_pytree_data_fields(), *part.gather_pytree_aux_fields()}
        return (is_stock(part) and type(part) is not Levy) or all(
            name in declared or isinstance(getattr(type(part), name, None), lazy_property)
            for name in vars(part)
        )

    try:
        jax.tree.flatten(distribution)
    except NotImplementedError:
        return False
    return all(map(survives, parts(distribution)))


def parts(tree: Any) -> Iterator[Distribution]:
    """Every distribution in `tree`, however deeply it is nested."""
    whole = Distribution | Transform | Constraint  # The last two hold no distribution.
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, whole)):
        if isinstance(node, Distribution):
            yield node
            yield from parts(node.tree_flatten()[0])


def named_leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves in JAX's order, each with a name that is the same in every process."""
    for index, node in enumerate(_outermost(tree)):
        if isinstance(node, Distribution):
            fields = node.gather_pytree_data_fields()
            children = node.tree_flatten()[0]
            if len(fields) != len(children):  # The class flattens itself in its own way.
                fields = ("",) * len(children)
            for field, child in zip(fields, children, strict=True):
                yield from named_leaves(child, f"{path}/{index}.{field}")
        else:
            yield f"{path}/{index}", node


def _outermost(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Distribution))


@functools.lru_cache(maxsize=256)
def _order(structure: Any) -> tuple[int, ...]:
    """The indices of the leaves, in the order of their names."""
    numbered = jax.tree.unflatten(structure, range(structure.num_leaves))
    return tuple(index for _, index in sorted(named_leaves(numbered)))


def is_stock(part: Any) -> bool:
    """Whether NumPyro itself defines the class of `part`."""
    return type(part).__module__.startswith("numpyro.")
