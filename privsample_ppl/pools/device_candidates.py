"""Fresh pools from a NumPyro reference, which stay on their device. No client enters this file."""

import math
from collections.abc import Iterator

import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.clients.adapters.jax_law import JaxReference
from privsample_ppl.compiling.chunks import BLOCK_ELEMENTS, block_size
from privsample_ppl.pools.candidates import CHUNK_POSITIONS, Pool
from privsample_ppl.privacy.randomness import Randomness


class DevicePools(Pool):
    """A new pool for each client."""

    def __init__(self, reference: JaxReference, size: int) -> None:
        self._reference, self.size = reference, size
        self._block_size = block_size(reference.packed.unpack(), size)

    def draw(self, num_clients: int, randomness: Randomness) -> "DeviceCandidates":
        keys = randomness.key_data(math.ceil(self.size / self._block_size), num_clients)
        return DeviceCandidates(self._reference, keys, self._block_size, self.size)

    def clients_at_once(self, num_clients: int) -> int:
        numbers = self.size * math.prod(self._reference.event_shape)
        return max(1, min(CHUNK_POSITIONS // self.size, 2 * BLOCK_ELEMENTS // numbers))


class DeviceCandidates:
    """A pool for each client of a chunk. A large pool exists a block at a time, made from its key.

    Attributes:
        size: The number of each client's candidates. The last block may hold more.
    """

    def __init__(self, reference: JaxReference, keys: NDArray, block_size: int, size: int) -> None:
        self._reference, self._keys, self._block_size = reference, keys, block_size
        self._first_block, self.size = reference.draw_for_each(keys[0], block_size), size

    def blocks(self) -> Iterator[Array]:
        """Arrays of shape (client, candidate, *event)."""
        return map(self._block, range(len(self._keys)))

    def take(self, winners: NDArray) -> tuple[NDArray, None]:
        blocks, within = np.divmod(winners, self._block_size)
        values = np.empty(winners.shape + self._first_block.shape[2:], self._first_block.dtype)
        for block in np.unique(blocks):
            here = blocks == block
            values[here] = np.asarray(self._block(block))[np.nonzero(here)[0], within[here]]
        return values, None

    def _block(self, number: int) -> Array:
        if number == 0:
            return self._first_block
        return self._reference.draw_for_each(self._keys[number], self._block_size)
