"""Running one function for many clients: in chunks, and sharded over this process's devices."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from numpy.typing import NDArray

from privsample_ppl.compiling.chunks import chunked_map
from privsample_ppl.compiling.programs import compiled


def for_each_client(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function(shared, own, *static)` to run on every row of `own`.

    Only local devices take part, so a client's data and keys never leave its process.
    """

    @compiled(2, 3)
    @functools.wraps(function)
    def run(shared: Any, own: Any, devices: tuple[Any, ...], static: tuple[Any, ...]) -> Any:
        def each(shared: Any, own: Any) -> Any:
            return chunked_map(lambda row: function(shared, row, *static), own)

        if len(devices) == 1:
            return each(shared, own)
        mesh, rows = Mesh(np.array(devices), ("clients",)), PartitionSpec("clients")
        specs = (PartitionSpec(), rows)
        sharded = jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
        return sharded(shared, own)

    @functools.wraps(function)
    def call(shared: Any, own: Any, *static: Any) -> Any:
        return run(shared, own, _devices(len(jax.tree.leaves(own)[0])), static)

    return call


def client_chunks(count: int, per_device: int) -> Iterator[NDArray[np.int32]]:
    """The indices 0 … count − 1 in chunks of one size. The last chunk repeats the last index."""
    devices = len(_devices(count))
    chunks = math.ceil(count / (devices * max(1, per_device)))
    size = devices * math.ceil(count / (devices * chunks))
    for start in range(0, count, size):
        yield np.minimum(np.arange(start, start + size, dtype=np.int32), count - 1)


def _devices(clients: int) -> tuple[Any, ...]:
    return tuple(jax.local_devices()[:clients])
