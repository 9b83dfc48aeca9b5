"""`jax.jit` with a bounded cache, so that memory does not grow with the number of clients."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from privsample_ppl.progress import compiling

MAX_PROGRAMS = 32  # for each function


class _FirstCallMarked:
    """A jitted function that tells any report of progress when it compiles."""

    def __init__(self, jitted: Callable[..., Any]) -> None:
        self._jitted, self._is_compiled = jitted, False

    def __call__(self, *args: Any) -> Any:
        if self._is_compiled:
            return self._jitted(*args)
        self._is_compiled = True
        with compiling():
            return self._jitted(*args)


def compiled(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function of positional arguments, of which those at `static` are constants."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.lru_cache(maxsize=MAX_PROGRAMS)
        def program(_: Hashable) -> Callable[..., Any]:
            # JAX drops what it has compiled for a function once that function is gone.
            def run(*args: Any) -> Any:
                return function(*args)

            run.__name__ = function.__name__
            return _FirstCallMarked(jax.jit(run, static_argnums=static))

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            arrays = [each for index, each in enumerate(args) if index not in static]
            leaves, structure = jax.tree.flatten(arrays)
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
            return program((structure, shapes, *(args[index] for index in static)))(*args)

        return call

    return decorate
