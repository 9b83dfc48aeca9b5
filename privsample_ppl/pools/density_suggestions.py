"""The weights that a client's density suggests for a pool. No guarantee rests on them."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.ratios import log_ratio, oddities
from privsample_ppl.compiling.chunks import chunked_map
from privsample_ppl.compiling.devices import for_each_client
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.distributions.phi import Phi
from privsample_ppl.pools.candidates import FreshCandidates, Pool, SharedPool


class DensitySuggestions:
    """For some clients of a batch, the position that φ gives each of their candidates."""

    def __init__(self, clients: Packed, reference: Packed, phi: Phi, pool: Pool) -> None:
        self._laws, self._phi, self._pool = (clients, reference), phi, pool
        self._found, self._latest = np.zeros(2, bool), np.zeros((1, 2), bool)

    def __call__(self, clients: NDArray, candidates: FreshCandidates | SharedPool) -> Array:
        positions, latest = _place((self._phi, self._pool.shares), self._score(clients, candidates))
        # The earlier chunk's turn has come, while this one may still be under way.
        self._found, self._latest = self.oddities, latest
        return positions

    @property
    def oddities(self) -> NDArray:
        """Those of any client so far."""
        return self._found | np.asarray(self._latest).any(0)

    def _score(self, clients: NDArray, candidates: FreshCandidates | SharedPool) -> Array | NDArray:
        if isinstance(candidates, SharedPool):
            return _score_shared((*self._laws, candidates.on_device), clients)
        scores: list[Array] = []
        for block in candidates.blocks():
            if scores:  # JAX runs ahead, and would hold every block at once.
                scores[-1].block_until_ready()
            scores.append(_score_own(self._laws, (clients, block)))
        return scores[0] if len(scores) == 1 else np.concatenate(scores, 1)[:, : self._pool.size]


def _score(client: Packed, reference: Packed, position: Array, candidates: Array) -> Array:
    one = element(client.unpack(), position)
    return chunked_map(partial(log_ratio, one, reference.unpack()), candidates)


@for_each_client
def _score_own(shared: tuple[Packed, Packed], own: tuple[Array, Array]) -> Array:
    return _score(*shared, *own)


@for_each_client
def _score_shared(shared: tuple[Packed, Packed, Array], position: Array) -> Array:
    client, reference, candidates = shared
    return _score(client, reference, position, candidates)


@for_each_client
def _place(shared: tuple[Phi, Array | None], log_ratios: Array) -> tuple[Array, Array]:
    phi, shares = shared
    return phi.solve(jnp.asarray(log_ratios), shares)[1], oddities(log_ratios)
