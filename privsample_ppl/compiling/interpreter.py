"""Running a traced function in NumPy, for small checks that are made once.

XLA takes tens of milliseconds to compile each operation at each new shape, and NumPy microseconds
to run it. Operations that are not listed here are left to JAX. No release is computed this way,
but for the indices of fixed masks.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from numpy.typing import NDArray
from scipy import special

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs},
    **{"max": np.maximum, "min": np.minimum, "sign": np.sign, "rem": np.fmod, "pow": np.power},
    **{"floor": np.floor, "ceil": np.ceil, "square": np.square, "sqrt": np.sqrt},
    **{"exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p},
    **{"sin": np.sin, "cos": np.cos, "tanh": np.tanh, "logistic": special.expit},
    **{"lgamma": special.gammaln, "erf": special.erf, "erfc": special.erfc},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    # Every result is cast to its type afterwards.
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
    "div": lambda x, y: np.trunc(x / y) if x.dtype.kind in "iu" else x / y,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    **{"reduce_sum": np.sum, "reduce_prod": np.prod, "reduce_max": np.max, "reduce_min": np.min},
    **{"reduce_and": np.all, "reduce_or": np.any},
}
_CHOICES = {"select_n", "max", "min", "clamp", "cond", "eq", "ne", "lt", "le", "gt", "ge"}
# Operations that only call a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Interpreted:
    """`function`, traced once for arguments like `examples`. Calls compute floats in float64.

    A result that depends on a tracer has no value, and comes as a `jax.ShapeDtypeStruct`.

    Attributes:
        shapes: The shapes of its results.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self._jaxpr, self.shapes = jax.make_jaxpr(function, return_shape=True)(*examples)

    def __call__(self, *args: Any) -> Any:
        return self.with_choices(*args)[0]

    def with_choices(self, *args: Any) -> tuple[Any, list[NDArray]]:
        """The results, and all the floats that were compared or chosen among on the way.

        Those show a branch that was not taken, unless it lies in an operation left to JAX.
        """
        choices: list[NDArray] = []
        with np.errstate(all="ignore"), jax.core.eval_context():
            results = _run(self._jaxpr, jax.tree.leaves(args), choices)
        shapes, structure = jax.tree.flatten(self.shapes)
        pairs = zip(results, shapes, strict=True)
        filled = [shape if each is None else each for each, shape in pairs]
        return jax.tree.unflatten(structure, filled), choices


def is_nonzero(equation: Any) -> bool:
    """Whether an equation is `jnp.nonzero`, which newer versions of JAX keep as one operation."""
    return type(equation.params.get("_prim")).__name__ == "Nonzero"


def constant_results(equation: Any, equations: Sequence[Any], depth: int = 3) -> list[Any]:
    """The results of one of `equations`, if a few steps make them from literals. Else Nones."""

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return _cast(variable.val, variable)
        maker = next((each for each in equations if variable in each.outvars), None)
        if maker is None or depth == 0:
            return None
        return constant_results(maker, equations, depth - 1)[maker.outvars.index(variable)]

    with np.errstate(all="ignore"), jax.core.eval_context():
        results = _apply(equation, list(map(read, equation.invars)), [])
    return list(map(_cast, results, equation.outvars))


def _run(closed: Any, inputs: Sequence[Any], choices: list[NDArray]) -> list[Any]:
    """The results of a jaxpr, with None for any value that is not known."""
    jaxpr, values = closed.jaxpr, dict[Any, Any]()

    def read(variable: Any) -> Any:
        return _cast(variable.val, variable) if isinstance(variable, Literal) else values[variable]

    def write(variables: Sequence[Any], results: Sequence[Any]) -> None:
        for variable, result in zip(variables, results, strict=True):
            values[variable] = _cast(result, variable)

    write([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs])
    for equation in jaxpr.eqns:
        write(equation.outvars, _apply(equation, [read(each) for each in equation.invars], choices))
    return [read(variable) for variable in jaxpr.outvars]


def _cast(value: Any, variable: Any) -> Any:
    if value is None or isinstance(value, jax.core.Tracer):
        return None
    dtype = variable.aval.dtype
    if not isinstance(dtype, np.dtype):  # a random key
        return value
    return np.asarray(value, float if dtype.kind == "f" else dtype)


def _apply(equation: Any, operands: list[Any], choices: list[NDArray]) -> Sequence[Any]:
    name, parameters = equation.primitive.name, equation.params
    if any(operand is None for operand in operands):
        return [None] * len(equation.outvars)
    if name in _CHOICES:
        choices.extend(operand for operand in operands if operand.dtype == float)
    # If a new JAX gives an operation other parameters, JAX itself runs it.
    with contextlib.suppress(KeyError, TypeError, ValueError):
        if name in _CALLS:
            return _run(parameters[_CALLS[name]], operands, choices)
        result = (
            operands[0].nonzero() if is_nonzero(equation) else _in_numpy(name, operands, parameters)
        )
        results = result if equation.primitive.multiple_results else [result]
        if list(map(np.shape, results)) == [variable.aval.shape for variable in equation.outvars]:
            return results
    typed = [
        operand.astype(variable.aval.dtype) if isinstance(operand, np.ndarray) else operand
        for operand, variable in zip(operands, equation.invars, strict=True)
    ]
    results = equation.primitive.bind(*typed, **parameters)
    return results if equation.primitive.multiple_results else [results]


def _in_numpy(name: str, operands: list[NDArray], parameters: dict[str, Any]) -> Any:
    """The result of one operation. It raises KeyError for one that it does not know."""
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](*operands)
    if name in _REDUCTIONS:
        return _REDUCTIONS[name](operands[0], tuple(parameters["axes"]))
    match name, operands:
        case "integer_pow", [base]:
            return base ** parameters["y"]
        case "reshape", [array] if parameters.get("dimensions") is None:
            return array.reshape(parameters["new_sizes"])
        case "squeeze", [array]:
            return array.squeeze(tuple(parameters["dimensions"]))
        case "transpose", [array]:
            return array.transpose(parameters["permutation"])
        case "broadcast_in_dim", [array]:
            return _broadcast(array, parameters["shape"], parameters["broadcast_dimensions"])
        case "iota", []:
            shape, axis = parameters["shape"], parameters["dimension"]
            return _broadcast(np.arange(shape[axis]), shape, [axis])
        case "slice", [array]:
            strides = parameters["strides"] or [1] * array.ndim
            bounds = parameters["start_indices"], parameters["limit_indices"]
            return array[tuple(map(slice, *bounds, strides))]
        case "cumsum" | "cumprod", [array] if not parameters["reverse"]:
            return getattr(array, name)(parameters["axis"])
        case "concatenate", _:
            return np.concatenate(operands, parameters["dimension"])
        case "stack", _:
            return np.stack(operands, parameters["axis"])
        case "dot_general", [left, right]:
            return _dot(left, right, *parameters["dimension_numbers"])
        case "triangular_solve", [matrix, other] if not parameters["unit_diagonal"]:
            return _triangular_solve(matrix, other, parameters)
    raise KeyError(name)


def _triangular_solve(matrix: NDArray, other: NDArray, parameters: dict[str, Any]) -> NDArray:
    """`lax.linalg.triangular_solve`, for real numbers."""
    matrix = np.tril(matrix) if parameters["lower"] else np.triu(matrix)
    if parameters["transpose_a"]:
        matrix = matrix.mT
    if parameters["left_side"]:
        return np.linalg.solve(matrix, other)
    return np.linalg.solve(matrix.mT, other.mT).mT


def _broadcast(array: NDArray, shape: Sequence[int], axes: Sequence[int]) -> NDArray:
    """`array` in a larger shape, of which its own axes become `axes`."""
    lengths = dict(zip(axes, array.shape, strict=True))
    if list(axes) != sorted(axes):
        raise ValueError("The axes change their order.")
    return np.broadcast_to(array.reshape([lengths.get(at, 1) for at in range(len(shape))]), shape)


def _dot(left: NDArray, right: NDArray, summed: Any, batched: Any) -> NDArray:
    """`lax.dot_general`. Both of the last arguments pair axes of `left` with axes of `right`."""
    left_axes = list(range(left.ndim))
    right_axes = list(range(left.ndim, left.ndim + right.ndim))
    for own, other in (*zip(*summed, strict=True), *zip(*batched, strict=True)):
        right_axes[other] = own
    unpaired = [
        axis for axis in left_axes + right_axes if (axis in left_axes) != (axis in right_axes)
    ]
    return np.einsum(left, left_axes, right, right_axes, [*batched[0], *unpaired])
