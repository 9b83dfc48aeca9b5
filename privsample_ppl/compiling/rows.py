"""Gathering the results of many chunks of clients. It imports no JAX."""

import numpy as np
from numpy.typing import NDArray


class Rows:
    """The results of chunks of clients, gathered in one array as they come.

    A list of small arrays would pin the heap between each chunk's large ones, and so grow it.
    """

    def __init__(self, count: int) -> None:
        self._count, self._filled = count, 0

    def add(self, chunk: NDArray) -> None:
        """Append a chunk's rows, without any that only pad it."""
        if not self._filled:
            self.array = np.empty((self._count, *chunk.shape[1:]), chunk.dtype)
        free = self.array[self._filled : self._filled + len(chunk)]
        free[:] = chunk[: len(free)]
        self._filled += len(free)
