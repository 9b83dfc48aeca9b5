"""A check that this version of JAX lets records of different functions be told apart.

`freezing` reads the text of a jaxpr and the files in which derivative rules were written. JAX
promises neither. If it changed them, a compiled program could serve the previous client's data.
Each pair below differs in one of the ways that data can enter a function. Nothing is compiled.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

Function = Callable[[Array], Array]
POINT = jax.ShapeDtypeStruct((), np.float32)


def tells_functions_apart(freeze: Callable[[Partial, jax.ShapeDtypeStruct], Partial]) -> bool:
    """Whether each function and its variant get different records, or bind different arrays."""
    for make in _VARIANTS:
        first, second = (freeze(Partial(make(number)), POINT) for number in (2, 3))
        if first.func == second.func and all(map(np.array_equal, first.args, second.args)):
            return False
    return True


def _last_bit_of_a_constant(number: int) -> Function:
    constant = 1 + number * float(np.finfo(np.float32).eps)
    return lambda x: lax.mul(x, np.float32(constant))


def _operation(number: int) -> Function:
    return lambda x: lax.sin(x) if number == 2 else lax.cos(x)


def _setting_inside_a_loop(number: int) -> Function:
    return lambda x: lax.scan(lambda y, _: (lax.integer_pow(y, number), None), x, length=2)[0]


def _array_inside_a_call(number: int) -> Function:
    array = np.full(2, number, np.float32)
    return lambda x: jax.jit(lambda y: lax.mul(y, array))(x)[0]


def _forward_rule(number: int) -> Function:
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda tangent, *_: number * tangent)
    return lambda x: function(x)


def _backward_rule(number: int) -> Function:
    return jax.custom_gradient(lambda x: (x, lambda cotangent: number * cotangent))


class _Callback:
    """Prints alike whatever it holds, as a user's object may."""

    def __init__(self, number: int) -> None:
        self._number = number

    def __call__(self, _: Any) -> Any:
        return np.float32(self._number)

    def __repr__(self) -> str:
        return "callback"


def _callback(number: int) -> Function:
    return lambda x: jax.pure_callback(_Callback(number), POINT, x)


_VARIANTS = (
    _last_bit_of_a_constant,
    _operation,
    _setting_inside_a_loop,
    _array_inside_a_call,
    _forward_rule,
    _backward_rule,
    _callback,
)
