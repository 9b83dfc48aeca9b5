"""Putting equivalents, which are quicker to compile, in place of some operations of a function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from privsample_ppl.compiling.interpreter import constant_results, is_nonzero
from privsample_ppl.compiling.tracing import nested

# From an equation and all those of its jaxpr to a function of its inputs, or None to keep it.
Replacer = Callable[[Any, Sequence[Any]], Callable[..., Any] | None]


def rewritten(
    function: Callable[..., Any], is_wanted: Callable[[Any], bool], replacer: Replacer
) -> Callable[..., Any]:
    """`function` of arrays, with the wanted equations replaced at any depth."""

    def has_wanted(closed: Any) -> bool:
        return any(is_wanted(each) for jaxpr in nested(closed) for each in jaxpr.eqns)

    def rewrite(item: Any) -> Any:
        if type(item) is tuple:
            return tuple(map(rewrite, item))
        if not isinstance(item, ClosedJaxpr) or not has_wanted(item):
            return item
        equations = [replace(each, item.jaxpr.eqns) for each in item.jaxpr.eqns]
        return ClosedJaxpr(item.jaxpr.replace(eqns=equations), item.consts)

    def replace(equation: Any, equations: Sequence[Any]) -> Any:
        if is_wanted(equation) and (equivalent := replacer(equation, equations)):
            return _call_in_place_of(equation, equivalent)
        parameters = {name: rewrite(value) for name, value in equation.params.items()}
        return equation.replace(params=parameters)

    def run(*arrays: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        closed = rewrite(closed)
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    run.__name__ = getattr(function, "__name__", run.__name__)
    return run


def with_constant_indices(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the indices of each fixed mask worked out ahead.

    Every Cholesky factor is indexed by those of a triangle, for which XLA would compile nine
    kernels in each program.
    """

    def replacer(equation: Any, equations: Sequence[Any]) -> Callable[..., Any] | None:
        indices = constant_results(equation, equations)
        return None if any(each is None for each in indices) else lambda _: indices

    return rewritten(function, is_nonzero, replacer)


def _call_in_place_of(equation: Any, function: Callable[..., Any]) -> Any:
    types = (jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars)
    (call,) = jax.make_jaxpr(jax.jit(function))(*types).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
