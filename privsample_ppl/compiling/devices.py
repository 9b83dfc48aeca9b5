"""Running one function for many clients: in chunks, and sharded over this process's devices."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from numpy.typing import NDArray

from privsample_ppl.compiling.chunks import chunked_map
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.compiling.tracing import in_x64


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


def map_over_devices(function: Callable[[Any], Any], clients: Sequence[Any]) -> list[Any]:
    """`function` of each client, for work that Python steers. Each device has a thread."""
    devices, is_x64 = _devices(len(clients)), in_x64()
    if len(devices) == 1:
        return [function(client) for client in clients]

    def run(device: Any, client: Any) -> Any:
        with jax.default_device(device), jax.enable_x64(is_x64):
            return function(client)

    workers = {device: ThreadPoolExecutor(1) for device in devices}
    try:
        turns = zip(itertools.cycle(devices), clients)
        jobs = [workers[device].submit(run, device, client) for device, client in turns]
        return [job.result() for job in jobs]
    finally:
        for worker in workers.values():
            worker.shutdown(wait=False, cancel_futures=True)


def client_chunks(count: int, per_device: int) -> Iterator[NDArray[np.int32]]:
    """The indices 0 … count − 1 in chunks of one size. The last chunk repeats the last index."""
    devices = len(_devices(count))
    chunks = math.ceil(count / (devices * max(1, per_device)))
    size = devices * math.ceil(count / (devices * chunks))
    for start in range(0, count, size):
        yield np.minimum(np.arange(start, start + size, dtype=np.int32), count - 1)


def _devices(clients: int) -> tuple[Any, ...]:
    return tuple(jax.local_devices()[:clients])
