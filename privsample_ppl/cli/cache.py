"""The command's use of the cache of compiled programs (docs/performance.md, "The cache").

JAX's own cache would keep every program, with the shapes of its inputs and any data that a function
closed over. So it is off, whatever the user's settings say, wherever a client may be near.
"""

import contextlib
import os
import sys
from collections.abc import Iterator

from privsample_ppl.compiling import cache

_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"


@contextlib.contextmanager
def caching(is_public: bool) -> Iterator[None]:
    """Keep JAX's cache off. Ours takes what it would in Python, or all if the work `is_public`."""
    with _without_jaxs_cache(), cache.public() if is_public else contextlib.nullcontext():
        yield


def without_any_cache(is_asked: bool) -> contextlib.AbstractContextManager[None]:
    """Turn our cache off too, if `--no-cache` asks."""
    return _with_variable(cache.OFF_SWITCH, "1") if is_asked else contextlib.nullcontext()


@contextlib.contextmanager
def _without_jaxs_cache() -> Iterator[None]:
    """Work without JAX need not import it: it is enough to hide the folder that it would read."""
    folder = os.environ.get(_JAX_FOLDER)
    if "jax" in sys.modules:
        folder = sys.modules["jax"].config.jax_compilation_cache_dir
    try:
        _point_jax_at(None)
        with _with_variable(_JAX_FOLDER, None):
            yield
    finally:
        _point_jax_at(folder)


def _point_jax_at(folder: str | None) -> None:
    if "jax" in sys.modules:
        from jax.experimental.compilation_cache import compilation_cache

        sys.modules["jax"].config.update("jax_compilation_cache_dir", folder)
        compilation_cache.reset_cache()  # JAX would otherwise keep to the first folder that it saw.


@contextlib.contextmanager
def _with_variable(name: str, value: str | None) -> Iterator[None]:
    before = os.environ.pop(name, None)
    if value is not None:
        os.environ[name] = value
    try:
        yield
    finally:
        os.environ.pop(name, None)
        if before is not None:
            os.environ[name] = before
