"""Pools in NumPy: fresh draws from a reference, or one public list. No client enters this file."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.point_sets import aligned
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.sources import ListedSource, Source, check_public, shares_of
from privsample_ppl.errors import whole_number
from privsample_ppl.pools.sizes import MAX_POOL_SIZE
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.choice import choose
from privsample_ppl.privacy.lottery import Lottery
from privsample_ppl.privacy.randomness import Randomness

MIN_POOLS = 256  # for a batch that may share them

_MAX_SHARED = 2**22  # positions of the clients that share a fresh pool


@dataclass(frozen=True, eq=False)
class Candidates:
    """One pool, which owes nothing to any client.

    Attributes:
        values: One candidate along the first axis.
        shares: Their positive public shares, or None for equal ones.
        index: Their places in a public list, if they come from one.
        positions_at_once: Of all clients in one turn of the lottery.
    """

    values: NDArray
    shares: NDArray | None = None
    index: NDArray | None = None
    positions_at_once: int = 2**15

    @property
    def size(self) -> int:
        """The number of candidates."""
        return len(self.values)

    def draw(self, num_clients: int, randomness: Randomness) -> "Candidates":
        """The pool of any clients."""
        return self

    def clients_at_once(self, num_clients: int) -> int:
        """How many clients of a batch take one turn."""
        return max(1, self.positions_at_once // self.size)


@dataclass(frozen=True)
class FreshDraws:
    """A new pool of this size from the reference, for each client or small group of them."""

    source: Source
    size: int
    shares: None = None

    def draw(self, num_clients: int, randomness: Randomness) -> Candidates:
        """One pool for these clients, from a generator that nothing else uses."""
        random = np.random.default_rng(randomness.key_data())
        if isinstance(self.source, ListedSource):
            index = self.source.draw_places(random, self.size)
            return Candidates(self.source.listed().points.take(index, axis=0), None, index)
        return Candidates(self.source.draw(random, self.size))

    def clients_at_once(self, num_clients: int) -> int:
        """How many clients share a pool. That follows from public numbers alone."""
        needed = math.ceil(num_clients / MIN_POOLS)
        return max(1, min(self.source.clients_per_pool, needed, _MAX_SHARED // self.size))


def listed_candidates(samples: Samples) -> Candidates:
    """The points of a public list that have any weight."""
    shares, index = shares_of(samples), np.arange(len(samples.points))
    if shares is None:
        return Candidates(samples.points, None, index)
    return Candidates(samples.points[shares > 0], shares[shares > 0], index[shares > 0])


def given_candidates(pool: Any, source: Source) -> Candidates:
    """The caller's own candidates, if they are points of the reference's space."""
    samples = pool if isinstance(pool, Samples) else Samples(pool)
    whole_number("the number of candidates", len(samples.points), 1, MAX_POOL_SIZE)
    points = aligned(samples.points, samples.variables, source)
    return listed_candidates(check_public(Samples(points, samples.weights), "pool"))


def release_from(
    pool: Candidates | FreshDraws,
    suggest: Callable[[NDArray, Candidates], NDArray],
    batch_shape: tuple[int, ...],
    band: Band,
    num_samples: int,
    randomness: Randomness,
    report: Callable[[float], object],
) -> tuple[NDArray, NDArray | None]:
    """Values of shape (client, sample, *event), and their places in the public list, if any."""
    num_clients = math.prod(batch_shape)
    lottery = Lottery(band, pool.size if pool.shares is None else pool.shares)
    chunks = _chunks(num_clients, pool.clients_at_once(num_clients))
    draw: Callable[[int, Randomness], Candidates] = pool.draw
    values, index = [], []
    for own, winners in choose(lottery, chunks, draw, suggest, num_samples, randomness):
        values.append(own.values[winners])
        if own.index is not None:
            index.append(own.index[winners])
        report(len(winners))
    return np.concatenate(values), np.concatenate(index) if index else None


def _chunks(count: int, size: int) -> Iterator[NDArray]:
    return (np.arange(start, min(count, start + size)) for start in range(0, count, size))
