"""What a mechanism supplies to a pool release. No guarantee rests on any of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.reference import Reference
from privsample_ppl.pools.candidates import FreshPools, Pool
from privsample_ppl.pools.sizes import most_held, pool_size


class Suggestions(ABC):
    """For the clients of one call, the position in the band that each would give each candidate.

    A subclass defines `positions`. The rest says, from public facts alone, what pool suits it.

    Attributes:
        wanted_size: How many candidates a fresh pool should have.
        is_per_sample: Whether each sample of a client makes suggestions of its own. It then counts
            as a client: sample j of client i has the index i·num_samples + j.
    """

    wanted_size: float = 1024
    is_per_sample = False

    @abstractmethod
    def positions(self, clients: NDArray, candidates: Any) -> ArrayLike:
        """A row for each client at these indices, from 0 at the band's bottom to 1 at its top.

        A row should have the mean `band.alpha`, but the lottery keeps any numbers inside the band.
        Unless `fresh_pools` says otherwise, the candidates are `SharedCandidates`.
        """

    def warn_owner(self) -> None:  # noqa: B027
        """Tell the data's owner of anything odd that was met."""

    def uses_whole_list(self, length: int, asked_size: int | None) -> bool:
        """Whether a reference that lists this many values is its own pool."""
        return True

    def fresh_pools(self, reference: Reference, asked_size: int | None, is_shuffled: bool) -> Pool:
        """Pools of the size that the caller asked for, or else of the wanted one."""
        size = pool_size(asked_size, self.wanted_size, most_held(reference.event_shape))
        # Clients that shared a pool would be known to, and would hide only among each other.
        return FreshPools(reference, size, may_share=not is_shuffled)

    def chunks(self, count: int, most: int) -> Iterator[NDArray]:
        """The indices 0 … count − 1 in order, at most `most` at a time."""
        return (np.arange(start, min(count, start + most)) for start in range(0, count, most))
