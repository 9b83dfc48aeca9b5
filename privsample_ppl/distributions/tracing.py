"""What a function's trace tells us: how much memory it needs, and what it has baked in."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


def footprint(jitted: Any, *args: Any) -> int:
    """The number of elements in the largest array that a jitted function computes."""
    return max(
        (
            getattr(variable.aval, "size", 1)
            for jaxpr in _nested(jitted.trace(*args).jaxpr)
            for equation in jaxpr.eqns
            for variable in equation.outvars
        ),
        default=1,
    )


def primitives(function: Callable[..., Any], *args: Any) -> set[str]:
    """The names of the operations that `function` is made of."""
    nested = _nested(jax.make_jaxpr(function)(*args))
    return {equation.primitive.name for jaxpr in nested for equation in jaxpr.eqns}


def fingerprint(function: Callable[..., Any], *args: Any) -> Hashable:
    """A value that changes when `function` would compute something else from such arguments.

    JAX caches by a function's identity, so it misses a change in the data that the function reads
    from outside. One client's data would then shape the next client's release.
    """
    closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(*args)
    digest = hashlib.sha256(str(closed).encode())
    for jaxpr in _nested(closed):
        variables = [*(v for equation in jaxpr.eqns for v in equation.invars)]
        variables += getattr(jaxpr, "jaxpr", jaxpr).outvars
        literals = [variable.val for variable in variables if isinstance(variable, Literal)]
        for constant in [*getattr(jaxpr, "consts", ()), *literals]:
            try:
                digest.update(np.asarray(constant).tobytes())
            except TypeError:  # A tracer or a random key, which equals nothing seen before.
                return object()
    return digest.digest()


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value now, outside `jit`, `vmap` and `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _nested(jaxpr: Any) -> Iterator[Any]:
    yield jaxpr
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for item in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(item, "eqns"):
                    yield from _nested(item)
