"""What decides a compiled program, in words that are the same in every process.

Equal structures compute the same function of their arrays (docs/proofs.md, "One client at a time").
So a program can be looked up without tracing it, which would take most of a later process's time.
"""

import functools
import hashlib
import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

import privsample_ppl
from privsample_ppl.compiling import cache
from privsample_ppl.compiling.freezing import TracedFunction
from privsample_ppl.compiling.packing import Packed

_LIBRARIES = ("blackjax", "jax", "jaxlib", "numpy", "numpyro", "scipy")
_SIMPLE = (type(None), type(NotImplemented), int, float, str, bytes, np.generic, jax.Device)


class _UndescribableError(Exception):
    """A value is known only by its identity, which another process does not share."""


def entry_for(name: str, *facts: Any) -> Path | None:
    """The cache's entry for what follows from `facts`, on this machine and with this code.

    There is none outside public work, nor for facts that hold a callback or a user's object.
    """
    folder = cache.open_folder()
    if folder is None or not is_cache_on() or _code() is None:
        return None
    try:
        text = _describe(facts, is_packed=False)
    except _UndescribableError:
        return None
    settings = [each for each in sorted(jax.config.values.items()) if isinstance(each[1], _SIMPLE)]
    device = default_device()
    machine = device.client.platform_version, device.device_kind, os.environ.get("XLA_FLAGS")
    return cache.entry_path(folder, name, f"{_code()}{machine}{device}{settings}{text}".encode())


def is_cache_on() -> bool:
    """Whether public work is cached.

    Where a user has turned on JAX's own cache, that serves instead: a program that it loaded would
    be stored without its machine code.
    """
    uses_jaxs = jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache
    return not (uses_jaxs or cache.is_turned_off())


def default_device() -> Any:
    """The device on which JAX runs a program whose arguments lie on none."""
    device = jax.config.jax_default_device
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


@functools.cache
def _code() -> str | None:
    """This library's source, the versions of the others, and the processor's instructions.

    It is None if there is no source, or if an upgrade has changed that since it was imported.
    """
    paths, source = sorted(Path(__file__).parents[1].rglob("*.py")), hashlib.sha256()
    for path in paths:
        source.update(path.read_bytes())
    if not paths or max(path.stat().st_ctime for path in paths) > privsample_ppl.__imported_at__:
        return None
    # What is on the disk matters only for a library that is still to be imported.
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or version(name) for name in _LIBRARIES
    ]
    instructions = np.show_config("dicts").get("SIMD Extensions")
    return f"{source.hexdigest()}{versions}{instructions}"


def _describe(value: Any, is_packed: bool) -> str:
    if isinstance(value, _SIMPLE):
        return repr(value)
    if isinstance(value, PyTreeDef):
        return _describe_structure(value, is_packed)
    if isinstance(value, TracedFunction):
        return f"record{_describe(value.content, is_packed)}"
    if isinstance(value, dict):
        return f"dict{_describe(sorted(value.items()), is_packed)}"
    if isinstance(value, tuple | list):
        return f"({','.join(_describe(each, is_packed) for each in value)})"
    raise _UndescribableError


def _describe_structure(structure: Any, is_packed: bool) -> str:
    """Fields go by name, as in packing, since NumPyro orders them anew in each process."""
    if structure.node_data() is None:
        return "*"
    (kind, fixed), children = structure.node_data(), structure.children()
    if kind is Packed:
        return f"packed {_describe(fixed[0], is_packed=True)}"
    if issubclass(kind, Distribution):
        if not is_packed or kind.tree_flatten is not Distribution.tree_flatten:
            raise _UndescribableError
        children = dict(zip(kind.gather_pytree_data_fields(), children, strict=True))
        fixed = dict(zip(kind.gather_pytree_aux_fields(), fixed, strict=True))
    elif issubclass(kind, tuple):  # A named tuple gives its class as `fixed`, or as `kind`.
        fixed = getattr(fixed, "__qualname__", None)
    return f"{kind.__module__}.{kind.__qualname__}{_describe((fixed, children), is_packed)}"
