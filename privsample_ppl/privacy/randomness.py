"""The randomness of one release."""

import math
import random
import secrets
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.errors import whole_number

KEY_WORDS = 4  # of 32 bits each


class Randomness:
    """Bytes from the operating system, or from a seed where the caller has given up privacy.

    Nothing secret is kept, so processes forked from one parent cannot repeat each other.
    """

    def __init__(
        self, insecure_seed: int | None = None, before_drawing: Callable[[], None] = lambda: None
    ) -> None:
        """`before_drawing` is called before each use. If it raises, nothing is drawn."""
        self._bytes, self._below = secrets.token_bytes, secrets.randbelow
        self._before_drawing = before_drawing
        self._is_seeded = insecure_seed is not None
        if insecure_seed is not None:
            seeded = random.Random(whole_number("insecure_seed", insecure_seed, 0))
            self._bytes, self._below = seeded.randbytes, seeded.randrange  # type: ignore[assignment]

    def apart(self) -> "Randomness":
        """Randomness for one client, whose use leaves the others' unchanged even if seeded."""
        self._before_drawing()
        return Randomness(self._below(2**128) if self._is_seeded else None)

    def key_data(self, *shape: int) -> NDArray[np.uint32]:
        """Raw words for an array of keys of this shape, every one from fresh bytes."""
        self._before_drawing()
        raw = self._bytes(4 * KEY_WORDS * math.prod(shape))
        return np.frombuffer(raw, dtype="<u4").reshape(*shape, KEY_WORDS)

    def generators(self) -> Callable[..., np.random.Generator]:
        """From a client's index to a generator of its own, so that none can move another's.

        Without an index, the function gives one more, for the batch as a whole.
        """
        seed = self.key_data().tolist()
        return lambda *index: np.random.default_rng([*seed, *index])

    def order(self, count: int) -> NDArray[np.int64]:
        """An exactly uniform permutation, by Fisher and Yates."""
        self._before_drawing()
        indices = list(range(count))
        for last in range(count - 1, 0, -1):
            other = self._below(last + 1)
            indices[last], indices[other] = indices[other], indices[last]
        return np.array(indices, dtype=np.int64)

    def below(self, total: int, *shape: int) -> NDArray[np.int64]:
        """Exactly uniform whole numbers from 0 to `total` − 1."""
        self._before_drawing()
        draws = [self._below(total) for _ in range(math.prod(shape))]
        return np.array(draws, dtype=np.int64).reshape(shape)
