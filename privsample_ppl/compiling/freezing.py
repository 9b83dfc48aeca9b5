"""Users' code as a record of its operations (docs/proofs.md, "One client at a time").

JAX knows a compiled program by the identity of the Python objects in it, and so misses a change
in what they hold. One client's data would then shape the next client's release. So users' code
runs once, here. Compiled programs replay the record, and know it by its content.
"""

import functools
import gc
import hashlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal
from jax.tree_util import Partial

from privsample_ppl.compiling.self_check import POINT, tells_functions_apart
from privsample_ppl.compiling.tracing import has_callback, nested
from privsample_ppl.errors import warn

# NumPyro keeps one stack of handlers for all threads, so only one may run a model at a time.
USERS_CODE = threading.RLock()

# The derivative rules in these files are those of special functions, and hold no data.
_JAX, _NUMPYRO = (Path(module.__file__ or "").parent for module in (jax, numpyro))
_PLAIN_RULES = (
    *(_JAX / "_src" / name for name in ("lax/other.py", "nn", "numpy", "scipy")),
    _NUMPYRO / "distributions",
)


class TracedFunction:
    """A record of the operations of a function that returns arrays. Records compare by content.

    Attributes:
        content: A digest of its operations, or an object that equals no other.
        calls_python: Whether a result comes from a callback.
    """

    def __init__(self, jaxpr: Any, content: Hashable, has_own_rule: bool = False) -> None:
        self._jaxpr, self.content, self._has_own_rule = jaxpr, content, has_own_rule
        names = {equation.primitive.name for each in nested(jaxpr) for equation in each.eqns}
        self.calls_python = bool(names & {"pure_callback", "io_callback", "buffer_callback"})

    def __call__(self, *inputs: Any) -> Any:
        pairs = zip(inputs, self._jaxpr.invars, strict=True)
        typed = [_as_type(value, variable.aval.dtype) for value, variable in pairs]
        results = jax.core.eval_jaxpr(self._jaxpr, (), *typed)
        if self._has_own_rule:
            # Under `grad` a rule gives the value too. It may steer NUTS, but not change its target.
            values = jax.core.eval_jaxpr(self._jaxpr, (), *lax.stop_gradient(typed))
            results = list(map(_with_slope_of, values, results))
        return results[0] if len(results) == 1 else tuple(results)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and self.content == other.content

    def __hash__(self) -> int:
        return hash(self.content)


def freeze(function: Partial, *examples: jax.ShapeDtypeStruct) -> Partial:
    """`function` as it is now, for arguments like `examples`. Nothing can change the result.

    The numbers that it binds, and the arrays that it closes over, become copies that are passed
    as arguments. So new data of the same shape compile nothing.
    """
    with USERS_CODE:
        if can_reuse_programs():
            return _freeze(function, *examples)
        jax.clear_caches()  # They may hold a copy of an array that has been refilled since.
        gc.collect()
        jaxpr, bound = _trace_with_numbers(function, examples)
    record = TracedFunction(jaxpr, object(), has_own_rule=True)  # It equals no other.
    record.calls_python = True  # It may, so MCMC will test that it is repeatable.
    return Partial(record, *bound)


@functools.cache
def can_reuse_programs() -> bool:
    """Whether this JAX behaves as records assume. It is checked once in each process."""
    try:
        with jax.core.eval_context():
            passes = tells_functions_apart(_freeze) and _notices_a_refilled_array()
    except Exception:  # Whatever a new JAX raises here, the answer is the same.
        passes = False
    if not passes:
        warn(
            f"With JAX {jax.__version__}, this library cannot tell when two clients may share a "
            "compiled program. So each function, model or class of your own is compiled anew, "
            "which is safe but slow. Upgrade privsample_ppl, or install an earlier JAX.",
            UserWarning,
        )
    return passes


def _freeze(function: Partial, *examples: jax.ShapeDtypeStruct) -> Partial:
    jaxpr, bound = _trace_with_numbers(function, examples)
    content: Hashable = _content(jaxpr)
    if has_own_rule := _has_own_derivative(jaxpr):
        content = content, _derivative_content(TracedFunction(jaxpr, content), [*bound, *examples])
    return Partial(TracedFunction(jaxpr, content, has_own_rule), *bound)


def _trace_with_numbers(function: Partial, examples: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The operations of `function`, and copies of all the arrays that it closes over or binds."""
    leaves, structure = jax.tree.flatten(function)
    numbers = {index: own_copy(leaf) for index, leaf in enumerate(leaves) if is_numeric(leaf)}

    def call(numbers: dict[int, Array], *inputs: Array) -> Array:
        filled = [numbers.get(index, leaf) for index, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, filled)(*inputs)

    jaxpr, constants = _trace(call, numbers, *examples)
    return jaxpr, [*constants, *numbers.values()]


def is_numeric(leaf: Any) -> bool:
    """Whether `leaf` can be an argument of a compiled program."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float | jax.Array)


def own_copy(leaf: Any) -> Any:
    """`leaf` as an array that nobody else can change, with the type that an array would have."""
    if isinstance(leaf, jax.Array) and not _may_share_memory(leaf):
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
    return np.array(leaf)


def _may_share_memory(array: Array) -> bool:
    """On a CPU, `jax.device_put` can leave an array in the memory of a NumPy one."""
    if isinstance(array, jax.core.Tracer) or jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return False
    return all(device.platform == "cpu" for device in array.devices())


def _with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return value + jnp.where(jnp.isfinite(other), other - lax.stop_gradient(other), 0.0)


def _as_type(value: Any, dtype: Any) -> Any:
    is_key = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    return value if is_key else jnp.asarray(value).astype(dtype)


def _trace(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any]]:
    """The operations of `function`, and the arrays that it closes over, which come first.

    JAX converts a NumPy array once, and reuses the copy for as long as any program holds it, even
    if the array is refilled. So we hold no such copy, and check those that other programs hold.
    """
    for is_retry in (False, True):
        closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(*args)
        copies = [weakref.ref(copy) for copy in _converted_copies(closed)]
        constants = [own_copy(constant) for constant in closed.consts]
        jaxpr = _detached(closed.jaxpr)
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        del closed
        held = [copy() for copy in copies if copy() is not None]
        if not held or not _any_outdated(held):
            return jaxpr, constants
        if not is_retry:
            del held, jaxpr
            jax.clear_caches()
            gc.collect()
    raise ValueError(
        "A NumPy array that this function closes over was refilled, or is used in two precisions, "
        "and JAX still holds its first copy. Make a new array, or pass it as an argument."
    )


def _converted_copies(closed: ClosedJaxpr) -> list[Any]:
    """JAX's own copies of the NumPy arrays that a function closes over."""
    return [
        constant
        for jaxpr in nested(closed)
        for constant in getattr(jaxpr, "consts", ())
        if isinstance(constant, np.ndarray) and type(constant) is not np.ndarray
    ]


def _notices_a_refilled_array() -> bool:
    """Whether `_trace` would see it, if JAX kept an old copy of an array for another program."""
    array = np.zeros(13)  # Few other arrays have this shape, so the search for it is short.
    other_program = jax.make_jaxpr(lambda x: x * array)(POINT)
    array[:] = 1
    closed = jax.make_jaxpr(lambda x: x + array)(POINT)
    is_fresh = np.array_equal(closed.consts, [array])
    noticed = is_fresh or _any_outdated(_converted_copies(closed))
    del other_program
    return noticed


def _detached(jaxpr: Any) -> Any:
    """`jaxpr`, with our own copies of the arrays that its inner calls close over."""

    def inner(item: Any) -> Any:
        if not isinstance(item, ClosedJaxpr) or not any(
            getattr(each, "consts", ()) for each in nested(item)
        ):
            return item
        pairs: Any = zip(item.consts, item.jaxpr.constvars, strict=True)
        with jax.ensure_compile_time_eval():
            copies = [_as_type(own_copy(value), variable.aval.dtype) for value, variable in pairs]
        return ClosedJaxpr(_detached(item.jaxpr), copies)

    def parameter(value: Any) -> Any:
        return tuple(map(inner, value)) if type(value) is tuple else inner(value)

    equations = [
        equation.replace(params={name: parameter(each) for name, each in equation.params.items()})
        for equation in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=equations)


def _any_outdated(copies: Sequence[Any]) -> bool:
    """Whether any of JAX's copies differs from the NumPy array that it was made from.

    JAX keeps a weak reference to that array, so the garbage collector can find it.
    """
    shapes = {copy.shape for copy in copies}
    for array in (each() for each in gc.get_objects() if type(each) is weakref.ref):
        if type(array) is np.ndarray and array.shape in shapes and is_numeric(array):
            for copy in jax.make_jaxpr(lambda array=array: array)().consts:
                fresh = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
                if any(copy is each for each in copies) and copy.tobytes() != fresh.tobytes():
                    return True
    return False


def _content(outermost: Any, constants: Sequence[Any] = ()) -> Hashable:
    """A digest of a jaxpr's operations and constants. Failing that, an object equal to no other."""
    if has_callback(outermost):
        return object()
    digest = hashlib.sha256(str(outermost).encode())
    try:
        for value in (*constants, *_constants_in(outermost)):
            digest.update(np.asarray(value).tobytes())
    except TypeError:  # a tracer or a random key
        return object()
    return digest.digest()


def _constants_in(outermost: Any) -> Iterator[Any]:
    """All the numbers and arrays that are written into a jaxpr, at any depth."""
    for jaxpr in nested(outermost):
        variables = [variable for equation in jaxpr.eqns for variable in equation.invars]
        variables += getattr(jaxpr, "jaxpr", jaxpr).outvars
        yield from (variable.val for variable in variables if isinstance(variable, Literal))
        yield from getattr(jaxpr, "consts", ())


def _has_own_derivative(outermost: Any) -> bool:
    """Whether a user wrote a derivative rule. Such a rule may hold data that the value does not."""
    for jaxpr in nested(outermost):
        for equation in jaxpr.eqns:
            if equation.primitive.name.startswith("custom_"):
                rule = equation.params.get("jvp_jaxpr_fun") or equation.params.get("bwd")
                source = getattr(getattr(rule, "debug_info", None), "func_src_info", "")
                path = Path(source.partition(" at ")[2].rpartition(":")[0])
                if not any(map(path.is_relative_to, _PLAIN_RULES)):
                    return True
    return False


def _derivative_content(record: TracedFunction, inputs: Sequence[Any]) -> Hashable:
    """The content of the derivative in the last input, which is the point."""

    def total(*values: Array) -> Array:
        return sum(jax.tree.leaves(record(*values)), jnp.zeros(()))

    try:
        return _content(*_trace(jax.grad(total, len(inputs) - 1), *inputs))
    except (NotImplementedError, TypeError, ValueError):  # Then no program can hold it either.
        return None
