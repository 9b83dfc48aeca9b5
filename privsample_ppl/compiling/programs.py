"""`jax.jit` with a bounded cache, so that memory does not grow with the number of clients.

A program can also be compiled ahead of its first call. Inside `cache.public()` every one is, since
that is the way through the cache on disk.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax

from privsample_ppl.compiling import cache
from privsample_ppl.compiling.descriptions import default_device, entry_for
from privsample_ppl.compiling.executables import Executable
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

    def __init__(
        self, function: Callable[..., Any], static: tuple[int, ...], runs_seldom: bool
    ) -> None:
        self._function, self._static = function, static
        self._runs_seldom = runs_seldom
        self._programs = functools.lru_cache(MAX_PROGRAMS)(lambda _: _Program(function, static))
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any) -> Any:
        program, leaves = self._find(args)
        if (cache.open_folder() or program.executables) and is_concrete(leaves):
            entry = self._entry(args, leaves)
            if entry or _types_and_devices(leaves) in program.executables:
                return self._executable(args, entry).wait()(*leaves)
        return program.call_jitted(*args)

    def bind(self, *args: Any) -> "BoundProgram":
        """Begin to compile it, with all arguments fixed but the last, which is an example."""
        leaves = self._find(args)[1]
        executable = self._executable(args, self._entry(args, leaves))
        return BoundProgram(executable, leaves[:-1])

    def _entry(self, args: Sequence[Any], leaves: Sequence[Any]) -> Path | None:
        """Where the cache keeps the program for these arguments, if it may."""
        if cache.open_folder() is None:
            return None
        function, structure = self._function, jax.tree.structure(self._without_constants(args))
        types = [repr(each) for each in _types_and_devices(leaves)]
        identity = function.__module__, function.__qualname__
        constants = [args[index] for index in self._static]
        return entry_for(function.__name__, identity, structure, types, constants)

    def _find(self, args: Sequence[Any]) -> tuple[_Program, list[Any]]:
        leaves, structure = jax.tree.flatten(self._without_constants(args))
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return self._programs((structure, shapes, *(args[index] for index in self._static))), leaves

    def _without_constants(self, args: Sequence[Any]) -> list[Any]:
        return [None if index in self._static else each for index, each in enumerate(args)]

    def _executable(self, args: Sequence[Any], entry: Path | None) -> Executable:
        """The program for these arguments. Public work never uses one that other work made."""
        program, leaves = self._find(args)
        key = _types_and_devices(leaves)
        found = program.executables.get(key)
        if found is None or (entry is not None and not found.belongs_to(entry)):
            found = Executable(self._of_leaves(args), leaves, entry, self._runs_seldom)
            program.executables[key] = found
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
        return functools.partial(self._executable.wait(), *jax.device_put(self._fixed))

    def __call__(self, array: Any) -> Any:
        return self._compiled(array)


def compiled(
    *static: int, runs_seldom: bool = False
) -> Callable[[Callable[..., Any]], CompiledFunction]:
    """Compile a function of positional arguments, of which those at `static` are constants.

    One that `runs_seldom` is optimised less, where it is compiled ahead. In public work, the
    function must close over nothing, since the cache knows it by its name.
    """
    return lambda function: CompiledFunction(function, static, runs_seldom)


def _types_and_devices(leaves: Sequence[Any]) -> tuple[Hashable, ...]:
    """What else, beside structure and shapes, an executable is made for."""
    placed = (leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves)
    return in_x64(), default_device(), *map(jax.typeof, leaves), *placed
