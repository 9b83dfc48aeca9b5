"""Compiling one program ahead of its first call: in a thread, and through the cache on disk."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load

from privsample_ppl.compiling import cache
from privsample_ppl.compiling.descriptions import default_device
from privsample_ppl.compiling.rewriting import with_constant_indices
from privsample_ppl.compiling.serialising import as_bytes, hides_numbers, without_locations
from privsample_ppl.compiling.tracing import footprint, in_x64
from privsample_ppl.progress import compiling

# On small arrays, handing work between XLA's threads takes longer than the work itself.
_MAX_SMALL = 2**15  # elements in a program's largest array
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


class Executable:
    """A function of arrays like `examples`. It is loaded, or else traced and compiled in a thread.

    XLA compiles without Python's lock, so several executables get ready side by side.

    Args:
        function: Takes arrays by position.
        examples: Arguments with the shapes and types of all later ones.
        entry: Where in the cache to load it from or to store it, if anywhere.
        runs_seldom: Whether compiling it quickly matters more than running it quickly.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        examples: Sequence[Any],
        entry: Path | None,
        runs_seldom: bool,
    ) -> None:
        self._entry, self._compiled = entry, Future[Callable[..., Any]]()
        loaded = None if entry is None else _load(entry, examples)
        self._was_stored = loaded is not None
        if loaded is not None:
            self._compiled.set_result(loaded)
            return
        with compiling():
            jitted = jax.jit(with_constant_indices(function), keep_unused=True)
            lowered = jitted.lower(*examples)
        options = _options(footprint(jitted, *examples) <= _MAX_SMALL, runs_seldom)
        if entry is not None:
            without_locations(lowered)
        worker = ThreadPoolExecutor(1)
        self._compiled = worker.submit(self._compile, lowered, options, default_device(), in_x64())
        worker.shutdown(wait=False)

    def wait(self) -> Callable[..., Any]:
        """The compiled function, once it is ready."""
        if self._compiled.done():
            return self._compiled.result()
        with compiling():
            return self._compiled.result()

    def belongs_to(self, entry: Path) -> bool:
        """Whether it was made for this entry, and the entry has not been deleted since."""
        return entry == self._entry and (not self._was_stored or entry.exists())

    def _compile(
        self, lowered: Any, options: Mapping[str, Any], device: Any, is_x64: bool
    ) -> Callable[..., Any]:
        with jax.enable_x64(is_x64), jax.default_device(device):
            try:
                compiled = lowered.compile(dict(options) or None)
            except jax.errors.JaxRuntimeError:  # Another XLA may lack an option. None is needed.
                compiled = lowered.compile()
            if self._entry is not None and _has_one_device(lowered) and hides_numbers():
                with contextlib.suppress(Exception):  # Not every program can be serialised.
                    stored = as_bytes(lowered, compiled), lowered.out_tree
                    cache.write(self._entry, pickle.dumps(stored))
                    self._was_stored = self._entry.exists()
        return compiled


def _options(is_small: bool, runs_seldom: bool) -> dict[str, Any]:
    """Options for XLA. They change how long a program takes to compile and to run."""
    options: dict[str, Any] = dict(_ONE_THREAD) if is_small else {}
    if runs_seldom:
        options["xla_backend_optimization_level"] = 0 if is_small else 1
    return options


def _has_one_device(lowered: Any) -> bool:
    return int(lowered.compiler_ir().operation.attributes["mhlo.num_partitions"]) == 1


def _load(entry: Path, examples: Sequence[Any]) -> Callable[..., Any] | None:
    """The stored program, if it loads. Only its owner can have written to the cache's folder."""
    stored, device = cache.read(entry), default_device()
    if stored is None:
        return None
    if b"lapack" in stored:
        _load_lapack()
    try:
        program, out_tree = pickle.loads(stored)
        in_tree = jax.tree.structure((tuple(examples), {}))
        return deserialize_and_load(program, in_tree, out_tree, device.client, [device])
    except Exception:  # Whatever is wrong with an entry, the answer is to compile.
        return None


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one, which a load skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
