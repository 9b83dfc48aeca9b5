"""What a function's trace tells us: how much memory it needs, and what it is made of."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax


def footprint(jitted: Any, *args: Any) -> int:
    """The number of elements in the largest array that a jitted function computes."""
    return max(
        (
            getattr(variable.aval, "size", 1)
            for jaxpr in nested(jitted.trace(*args).jaxpr)
            for equation in jaxpr.eqns
            for variable in equation.outvars
        ),
        default=1,
    )


def primitives(function: Callable[..., Any], *args: Any) -> set[str]:
    """The names of the operations that `function` is made of."""
    jaxprs = nested(jax.make_jaxpr(function)(*args))
    return {equation.primitive.name for jaxpr in jaxprs for equation in jaxpr.eqns}


def has_callback(outermost: Any) -> bool:
    """Whether a jaxpr runs Python, of which it holds only a reference."""
    jaxprs = nested(outermost)
    return any("callback" in each.primitive.name for jaxpr in jaxprs for each in jaxpr.eqns)


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value now, outside `jit`, `vmap` and `grad`."""
    try:
        leaves = jax.tree.leaves(tree)
    except NotImplementedError:  # a user's transform or constraint, which may hide any value
        return False
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def in_x64() -> bool:
    """Whether JAX computes in float64 now."""
    return jax.dtypes.canonicalize_dtype(float) == "float64"


def at_once(tree: Any) -> AbstractContextManager[Any]:
    """A context in which work on a concrete `tree` gives values even under `jit`.

    `jax.ensure_compile_time_eval` would also run the inside of compiled functions step by step.
    """
    return jax.core.eval_context() if is_concrete(tree) else nullcontext()


def nested(jaxpr: Any) -> Iterator[Any]:
    """`jaxpr`, and the jaxprs of its loops, branches and calls, at any depth."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for item in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(item, "eqns"):
                    yield from nested(item)
