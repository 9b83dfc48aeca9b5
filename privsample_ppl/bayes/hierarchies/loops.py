"""A limit on the turns of every `while` loop in a model.

Rejection samplers never end for some parameters, such as a hurdle's rate of 0. An analyst could
choose a centre that gives those to some clients only, and learn their data from who stays silent.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from privsample_ppl.compiling.tracing import nested

MAX_TURNS = 10_000


def with_bounded_loops(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose loops stop where they are after `MAX_TURNS` turns."""

    def bounded(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = jaxpr_as_fun(_rewritten(closed))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return bounded


def _rewritten(item: Any) -> Any:
    """A program, or a parameter of an operation, with all the loops inside it bounded."""
    if type(item) is tuple:
        return tuple(map(_rewritten, item))
    if not hasattr(item, "eqns") or not any(
        equation.primitive.name == "while" for jaxpr in nested(item) for equation in jaxpr.eqns
    ):
        return item
    jaxpr = getattr(item, "jaxpr", item)
    equations = []
    for equation in jaxpr.eqns:
        parameters = {name: _rewritten(value) for name, value in equation.params.items()}
        equation = equation.replace(params=parameters)
        equations.append(_counted(equation) if equation.primitive.name == "while" else equation)
    jaxpr = jaxpr.replace(eqns=equations)
    return ClosedJaxpr(jaxpr, item.consts) if isinstance(item, ClosedJaxpr) else jaxpr


def _counted(loop: Any) -> Any:
    """An operation with the inputs and outputs of this loop, which also counts its turns."""
    goes_on, body = (jaxpr_as_fun(loop.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first = loop.params["cond_nconsts"]
    second = first + loop.params["body_nconsts"]

    def run(*inputs: Any) -> list[Any]:
        # A loop under `vmap` has a condition for each lane, and a lane that is done stands still.
        def is_active(state: list[Any]) -> Any:
            return goes_on(*inputs[:first], *state)[0]

        def advance(carry: Any) -> Any:
            turns, state = carry
            active = is_active(state)
            moved = body(*inputs[first:second], *state)
            if active.ndim:
                moved = [_where(active, new, old) for new, old in zip(moved, state, strict=True)]
            return turns + 1, moved

        def is_unfinished(carry: Any) -> Any:
            return (carry[0] < MAX_TURNS) & jnp.any(is_active(carry[1]))

        return lax.while_loop(is_unfinished, advance, (0, list(inputs[second:])))[1]

    examples = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in loop.invars]
    (call,) = jax.make_jaxpr(lambda *inputs: jax.jit(run)(*inputs))(*examples).eqns
    return call.replace(invars=loop.invars, outvars=loop.outvars)


def _where(active: Any, new: Any, old: Any) -> Any:
    return lax.select(lax.broadcast_in_dim(active, new.shape, tuple(range(active.ndim))), new, old)
