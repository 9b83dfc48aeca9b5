"""Expressions of a PyMC model as JAX functions of its sites and its data."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, ancestors, graph_replace
from pytensor.tensor import TensorType
from pytensor.tensor.random.type import RandomType

from privsample_ppl.compiling.tracing import in_x64


class Graph:
    """Expressions whose only free variables are named inputs.

    Args:
        outputs: The expressions. A shared variable that is left in them is fixed at its value now.
        inputs: The variables that they may depend on, by name.

    Attributes:
        inputs: Those that they do depend on.
    """

    def __init__(self, outputs: Sequence[Variable], inputs: Mapping[str, Any]) -> None:
        self.outputs = with_shared_values_fixed(outputs)
        used = set(ancestors(self.outputs))
        self.inputs = {name: variable for name, variable in inputs.items() if variable in used}
        self._functions: dict[bool, Callable[..., Any] | None] = {}  # by whether JAX has float64

    def __call__(self, values: Mapping[str, Any]) -> Sequence[Any]:
        """The expressions, in JAX, at the values of the inputs."""
        arguments = [_in_precision(values[name], each) for name, each in self.inputs.items()]
        with warnings.catch_warnings():
            # PyTensor asks for 64 bits, which JAX gives only in that mode.
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            if in_x64() not in self._functions:
                self._functions[in_x64()] = self._for_any_shapes()
            return (self._functions[in_x64()] or self._for_shapes_of(arguments))(*arguments)

    def _for_any_shapes(self) -> Callable[..., Any] | None:
        try:
            return _in_jax(list(self.inputs.values()), self.outputs)
        except NotImplementedError:  # Some operations, such as `arange`, need known lengths.
            return None

    def _for_shapes_of(self, arguments: Sequence[Any]) -> Callable[..., Any]:
        """It is made anew each time, since those shapes may be private."""
        shaped = {
            old: pt.tensor(dtype=old.dtype, shape=argument.shape)
            for old, argument in zip(self.inputs.values(), arguments, strict=True)
        }
        try:
            return _in_jax(list(shaped.values()), replaced(self.outputs, shaped))
        except NotImplementedError as error:
            raise ValueError(
                f"Expected a model that PyMC can compile for JAX; got: {error}. Fit it as usual, "
                "and release its draws with EnergyMechanism."
            ) from error


def replaced(outputs: Sequence[Variable], replacements: Mapping[Any, Any]) -> list[Any]:
    """Copies of the expressions, with some variables in them replaced. The model is untouched."""
    below = set(ancestors(outputs, blockers=replacements))
    pairs = {old: new for old, new in replacements.items() if old in below}
    inner = [each for each in outputs if each not in pairs]
    copies = iter(graph_replace(inner, pairs, strict=False) if inner and pairs else inner)
    return [pairs[each] if each in pairs else next(copies) for each in outputs]


def with_shared_values_fixed(outputs: Sequence[Variable]) -> list[Any]:
    """Copies of the expressions, in which `pm.set_data` can change nothing."""
    constants = {
        each: pt.constant(each.get_value(borrow=False), dtype=each.type.dtype)
        for each in ancestors(outputs)
        if isinstance(each, SharedVariable) and isinstance(each.type, TensorType)
    }
    return replaced(outputs, constants)


def generators_in(outputs: Sequence[Variable]) -> list[Any]:
    """The random generators that these expressions depend on."""
    return [each for each in ancestors(outputs) if isinstance(each.type, RandomType)]


def with_parents(variable: Variable, parents: Mapping[Any, Any]) -> Any:
    """A copy of a random variable, with the variables that it depends on replaced."""
    return replaced([variable], {old: new for old, new in parents.items() if old is not variable})[
        0
    ]


@functools.cache
def jax_interface() -> Any:
    """`pymc.sampling.jax`, whose import would otherwise split the processor into 100 devices."""
    jax.devices()  # JAX reads its flags here, for good.
    flags = os.environ.get("XLA_FLAGS")
    import pymc.sampling.jax

    if flags is None:
        os.environ.pop("XLA_FLAGS", None)
    else:
        os.environ["XLA_FLAGS"] = flags
    return pymc.sampling.jax


def _in_jax(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., Any]:
    convert = jax_interface().get_jaxified_graph
    with jax.ensure_compile_time_eval():
        return convert(inputs=list(inputs), outputs=list(outputs))


def _in_precision(value: Any, variable: Any) -> Any:
    """Floats take JAX's current precision, even where PyTensor's is lower."""
    is_float = variable.dtype.startswith("float")
    return jnp.asarray(value, float if is_float else jax.dtypes.canonicalize_dtype(variable.dtype))
