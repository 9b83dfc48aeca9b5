"""`jax.jit` with a bounded cache, so that memory does not grow with the number of clients.

A program can also be compiled ahead of its first call. Inside `cache.public()` every one is, since
that is the way through the cache on disk.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

from privsample_ppl.compiling.executables import Executable, default_device, open_cache
from privsample_ppl.compiling.tracing import in_x64, is_concrete
from privsample_ppl.progress import compiling

MAX_PROGRAMS = 32  # for each function


class _Program:
    """A function at one structure of its arguments, and one set of shapes."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...]) -> None:
        # JAX drops what it has compiled for a function once that function is gone.
        def run(*args: Any) -> Any:
            return function(*args)

        run.__name__ = function.__name__
        self._jitted, self._is_compiled = jax.jit(run, static_argnums=static), False
        self.executables: dict[Hashable, Executable] = {}  # by `_types_and_devices`

    def call_jitted(self, *args: Any) -> Any:
        if self._is_compiled:
            return self._jitted(*args)
        self._is_compiled = True
        with compiling():
            return self._jitted(*args)


class CompiledFunction:
    """A function of positional arguments, of which those at `static` are constants."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...]) -> None:
        self._function, self._static = function, static
        self._programs = functools.lru_cache(MAX_PROGRAMS)(lambda _: _Program(function, static))
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any) -> Any:
        program, leaves = self._find(args)
        is_public = open_cache() is not None
        may_be_ready = (is_public or program.executables) and is_concrete(leaves)
        if may_be_ready and (is_public or _types_and_devices(leaves) in program.executables):
            return self._executable(args).wait()(*leaves)
        return program.call_jitted(*args)

    def bind(self, *args: Any) -> "BoundProgram":
        """Begin to compile it, with all arguments fixed but the last, which is an example."""
        fixed = jax.device_put(self._find(args)[1][:-1])
        return BoundProgram(self._executable(args), fixed)

    def _find(self, args: Sequence[Any]) -> tuple[_Program, list[Any]]:
        leaves, structure = jax.tree.flatten(self._without_constants(args))
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return self._programs((structure, shapes, *(args[index] for index in self._static))), leaves

    def _without_constants(self, args: Sequence[Any]) -> list[Any]:
        return [None if index in self._static else each for index, each in enumerate(args)]

    def _executable(self, args: Sequence[Any]) -> Executable:
        """The program for these arguments. Public work never uses one that other work made."""
        program, leaves = self._find(args)
        key, folder = _types_and_devices(leaves), open_cache()
        found = program.executables.get(key)
        if found is None or (folder is not None and not found.has_been_through(folder)):
            found = program.executables[key] = Executable(self._of_leaves(args), leaves, folder)
        return found

    def _of_leaves(self, args: Sequence[Any]) -> Callable[..., Any]:
        """The function, for the flattened form of arguments like these."""
        structure = jax.tree.structure(self._without_constants(args))
        constants = {index: args[index] for index in self._static}

        def run(*leaves: Any) -> Any:
            arrays = enumerate(jax.tree.unflatten(structure, leaves))
            return self._function(*(constants.get(index, each) for index, each in arrays))

        run.__name__ = self._function.__name__
        return run


class BoundProgram:
    """A compiled function of one array, for loops in which each call must cost little."""

    def __init__(self, executable: Executable, fixed: list[Any]) -> None:
        self._executable, self._fixed = executable, fixed

    @functools.cached_property
    def _compiled(self) -> Callable[..., Any]:
        return self._executable.wait()

    def __call__(self, array: Any) -> Any:
        return self._compiled(*self._fixed, array)


def compiled(*static: int) -> Callable[[Callable[..., Any]], CompiledFunction]:
    """Compile a function of positional arguments, of which those at `static` are constants."""
    return lambda function: CompiledFunction(function, static)


def _types_and_devices(leaves: Sequence[Any]) -> Hashable:
    """What else, beside structure and shapes, an executable is made for."""
    placed = (leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves)
    return in_x64(), default_device(), *map(jax.typeof, leaves), *placed
