"""Compiling one program ahead of its first call: in a thread, and through the cache on disk."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load

from privsample_ppl.compiling import cache
from privsample_ppl.compiling.freezing import constants_in
from privsample_ppl.compiling.serialising import as_bytes, hides_numbers, without_locations
from privsample_ppl.compiling.tracing import has_callback, in_x64
from privsample_ppl.progress import compiling


class Executable:
    """A function of arrays like `examples`. It is traced at once, and compiled in a thread.

    XLA compiles without Python's lock, so several executables get ready side by side.

    Args:
        function: Takes arrays by position.
        examples: Arguments with the shapes and types of all later ones.
        folder: The cache to load it from or to store it in, if any.
    """

    def __init__(
        self, function: Callable[..., Any], examples: Sequence[Any], folder: Path | None
    ) -> None:
        self._folder, self._path = folder, None
        with compiling():
            # With every argument kept, the program's text says which one goes where.
            traced = jax.jit(function, keep_unused=True).trace(*examples)
            lowered = traced.lower()
            if folder and (description := _description(traced.jaxpr, lowered)):
                self._path = cache.entry_path(folder, function.__name__, description)
        worker = ThreadPoolExecutor(1)
        self._compiled = worker.submit(self._load_or_compile, lowered, default_device(), in_x64())
        worker.shutdown(wait=False)

    def wait(self) -> Callable[..., Any]:
        """The compiled function, once it is ready."""
        if self._compiled.done():
            return self._compiled.result()
        with compiling():
            return self._compiled.result()

    def has_been_through(self, folder: Path) -> bool:
        """Whether it was made for this cache, and any entry that it left is still there."""
        is_lost = self._compiled.done() and self._path is not None and not self._path.exists()
        return folder == self._folder and not is_lost

    def _load_or_compile(self, lowered: Any, device: Any, is_x64: bool) -> Callable[..., Any]:
        with jax.enable_x64(is_x64), jax.default_device(device):
            if self._path is None:
                return lowered.compile()
            if stored := cache.read(self._path):
                # Whatever is wrong with an entry, the answer is to compile.
                with contextlib.suppress(Exception):
                    trees = lowered.in_tree, lowered.out_tree
                    return deserialize_and_load(stored, *trees, device.client, [device])
            compiled = lowered.compile()
            with contextlib.suppress(Exception):  # Not every backend can serialise its programs.
                if hides_numbers():
                    cache.write(self._path, as_bytes(lowered, compiled))
            if not self._path.exists():
                self._path = None
            return compiled


def default_device() -> Any:
    """The device on which JAX runs a program whose arguments lie on none."""
    device = jax.config.jax_default_device
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def open_cache() -> Path | None:
    """The cache's folder, if the work in hand is public and JAX's own cache is off.

    Where a user has turned that on, it serves instead. A program that it loaded would be stored
    without its machine code.
    """
    uses_jaxs = jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache
    return None if uses_jaxs else cache.open_folder()


def _description(jaxpr: Any, lowered: Any) -> bytes | None:
    """A digest of all that decides the compiled program, or None if it cannot be stored."""
    module = lowered.compiler_ir()
    if has_callback(jaxpr) or int(module.operation.attributes["mhlo.num_partitions"]) > 1:
        return None
    without_locations(lowered)
    device = default_device()
    machine = (
        *(jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")),
        *(device.client.platform_version, device.device_kind, device.id),
        np.show_config("dicts").get("SIMD Extensions"),  # the processor's instructions
    )
    digest = hashlib.sha256(f"{machine}{lowered.as_text()}".encode())
    try:
        for constant in constants_in(jaxpr):  # JAX keeps the larger ones out of the text.
            digest.update(np.asarray(constant).tobytes())
    except TypeError:  # a random key
        return None
    return digest.digest()
