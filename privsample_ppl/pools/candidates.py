"""Pools of candidates: one public list, or fresh draws. No client enters this file."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.reference import Reference, check_public, shares_of
from privsample_ppl.errors import whole_number
from privsample_ppl.pools.sizes import MAX_POOL_SIZE
from privsample_ppl.privacy.randomness import Randomness

MIN_POOLS = 256  # for a batch that may share them, so a smaller batch shares none
CHUNK_POSITIONS = 2**16  # clients × candidates in one turn of the lottery

_MAX_SHARED_POSITIONS = 2**22  # clients × candidates, for clients that share a fresh pool


class Candidates(Protocol):
    """The candidates of the clients of one chunk."""

    def take(self, winners: NDArray) -> tuple[NDArray, NDArray | None]:
        """The values at these indices, a row a client, and their indices in any public list."""


class Pool(ABC):
    """A way to get candidates that owe nothing to any client.

    Attributes:
        size: The number of candidates of each client.
        shares: Their positive public shares, or None for equal ones.
    """

    size: int
    shares: NDArray | None = None

    @abstractmethod
    def draw(self, num_clients: int, randomness: Randomness) -> Candidates:
        """The candidates of one chunk of clients."""

    @abstractmethod
    def clients_at_once(self, num_clients: int) -> int:
        """The most clients in one chunk of a batch. It follows from public numbers alone."""


@dataclass(frozen=True, eq=False)
class SharedCandidates:
    """One set of candidates, for all clients of a chunk.

    Attributes:
        values: One candidate along the first axis.
        shares: Their positive public shares, or None for equal ones.
        index: Their indices in a public list, if they come from one.
        is_reused: Whether later chunks get these very candidates too.
    """

    values: NDArray
    shares: NDArray | None = None
    index: NDArray | None = None
    is_reused: bool = False

    def take(self, winners: NDArray) -> tuple[NDArray, NDArray | None]:
        return self.values[winners], None if self.index is None else self.index[winners]


class FixedPool(Pool):
    """The same candidates for every client. The arguments are those of `SharedCandidates`."""

    def __init__(self, values: NDArray, shares: NDArray | None, index: NDArray | None) -> None:
        self.size, self.shares = len(values), shares
        self._candidates = SharedCandidates(values, shares, index, is_reused=True)

    @classmethod
    def of_list(cls, samples: Samples) -> "FixedPool":
        """The points of a public list that have any weight."""
        shares, index = shares_of(samples), np.arange(len(samples.points))
        if shares is None:
            return cls(samples.points, None, index)
        return cls(samples.points[shares > 0], shares[shares > 0], index[shares > 0])

    @classmethod
    def given(cls, pool: Any, reference: Reference) -> "FixedPool":
        """The caller's own candidates, if they are points of the reference's space."""
        samples = pool if isinstance(pool, Samples) else Samples(pool)
        whole_number("the number of candidates", len(samples.points), 1, MAX_POOL_SIZE)
        points = reference.aligned_samples(samples)
        return cls.of_list(check_public(Samples(points, samples.weights), "pool"))

    def draw(self, num_clients: int, randomness: Randomness) -> SharedCandidates:
        return self._candidates

    def clients_at_once(self, num_clients: int) -> int:
        return max(1, CHUNK_POSITIONS // self.size)


class FreshPools(Pool):
    """A new pool from the reference for each client, or each small group if they `may_share`."""

    def __init__(self, reference: Reference, size: int, may_share: bool) -> None:
        self._reference, self.size = reference, size
        self._clients_per_pool = reference.clients_per_pool if may_share else 1

    def draw(self, num_clients: int, randomness: Randomness) -> SharedCandidates:
        random = np.random.default_rng(randomness.key_data())  # Nothing else uses this generator.
        listed = self._reference.listed()
        if listed is None:
            return SharedCandidates(self._reference.draw(random, self.size))
        index = self._reference.draw_indices(random, self.size)
        return SharedCandidates(listed.points.take(index, axis=0), index=index)

    def clients_at_once(self, num_clients: int) -> int:
        needed = math.ceil(num_clients / MIN_POOLS)
        return max(1, min(self._clients_per_pool, needed, _MAX_SHARED_POSITIONS // self.size))
