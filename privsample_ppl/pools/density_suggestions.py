"""The suggestions of the clip and the mixture: φ of the ratio of a client's density to h.

Where the clients and the reference are all in JAX, whole chunks are scored on their devices.
Otherwise each client is scored by itself, in NumPy.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.clients.adapters.jax_law import JaxReference
from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.ratios import log_ratio, oddities, warn_of
from privsample_ppl.clients.law import Law
from privsample_ppl.clients.reference import Reference
from privsample_ppl.compiling.chunks import chunked_map
from privsample_ppl.compiling.devices import client_chunks, for_each_client
from privsample_ppl.compiling.packing import Packed, pack
from privsample_ppl.distributions.phi import HUGE, Phi
from privsample_ppl.errors import warn_of_client
from privsample_ppl.pools import sizes
from privsample_ppl.pools.candidates import Pool, SharedCandidates
from privsample_ppl.pools.device_candidates import DeviceCandidates, DevicePools
from privsample_ppl.pools.reach import typical_share_of_top, warn_if_out_of_reach
from privsample_ppl.pools.suggestions import Suggestions


def density_suggestions(client: Law, reference: Reference, phi: Phi, size: int) -> Suggestions:
    """The quickest suggestions that these laws allow, for a pool of about this size."""
    if client.is_in_jax and isinstance(reference, JaxReference):
        return _CompiledSuggestions(client, reference, phi, size)
    return _NumPySuggestions(client, reference, phi, size)


class _Reach:
    """How well the pools of one call serve those of its clients that are posteriors."""

    def __init__(self, client: Law, phi: Phi) -> None:
        self._client, self._alpha = client, float(phi.alpha)
        self._has_budget = bool(phi.log_upper > phi.log_lower)  # At ε = 0 nobody expects any reach.
        self._typical_shares: dict[int, float] = {}
        self._small_pool: int | None = None

    def add(self, clients: NDArray, log_ratios: Array | NDArray, shares: NDArray | None) -> None:
        """Note a row of log w for each client. Candidates with shares are no plain draws."""
        if not (self._has_budget and shares is None and self._client.is_posterior(int(clients[0]))):
            return
        for index, row in zip(clients.tolist(), np.asarray(log_ratios), strict=True):
            self._typical_shares[index] = typical_share_of_top(row, self._alpha)
            if self._alpha * len(row) < 1:
                self._small_pool = len(row)

    def warn_owner(self) -> None:
        shares = list(self._typical_shares.values())
        warn_if_out_of_reach(shares, self._client.count, self._small_pool)


class _NumPySuggestions(Suggestions):
    def __init__(self, client: Law, reference: Reference, phi: Phi, size: int) -> None:
        self._density_of, self._reference = client.densities(reference), reference
        self._phi, self.wanted_size = phi, size
        self._oddities = np.zeros(2, bool)
        self._failure: str | None = None
        self._reach = _Reach(client, phi)

    def positions(self, clients: NDArray, candidates: SharedCandidates) -> NDArray:
        log_reference = self._reference.log_density(candidates.values)
        rows = []
        for index in clients.tolist():
            log_ratios = self._log_ratios(index, candidates.values, log_reference)
            self._reach.add(np.array([index]), log_ratios[None], candidates.shares)
            # One client at a time, so that batches of all sizes share one compiled program.
            rows.append(_solve((self._phi, candidates.shares), log_ratios[None])[0])
        return np.concatenate(rows)

    def warn_owner(self) -> None:
        if self._failure:
            warn_of_client(
                f"The client's density failed at some points, which count as density 0 "
                f"({self._failure:.300})."
            )
        has_nan, has_no_density = self._oddities
        warn_of(np.array([has_nan and not self._failure, has_no_density]))
        self._reach.warn_owner()

    def _log_ratios(self, index: int, values: NDArray, log_reference: NDArray) -> NDArray:
        density = self._density_of(index)
        log_ratios = density.at(values)
        self._failure = self._failure or density.failure
        with np.errstate(all="ignore"):
            if not density.is_relative:
                log_ratios = np.where(log_ratios == -np.inf, -np.inf, log_ratios - log_reference)
            self._oddities |= oddities(log_ratios)
            # JAX may compute in float32, where a large constant would swallow the differences.
            finite = log_ratios[np.isfinite(log_ratios)]
            centre = np.quantile(finite, 1 - self._phi.alpha) if finite.size else 0
            return np.clip(log_ratios - centre, -HUGE, HUGE)


class _CompiledSuggestions(Suggestions):
    def __init__(self, client: Law, reference: JaxReference, phi: Phi, size: int) -> None:
        self._laws = pack(client.in_jax(reference)), reference.packed
        self._reference, self._phi, self.wanted_size = reference, phi, size
        self._on_device: Array | None = None  # the values of a fixed pool
        # Asking for the latest chunk's oddities would wait for it, so they are read a turn late.
        self._oddities, self._latest_oddities = np.zeros(2, bool), np.zeros((1, 2), bool)
        self._reach = _Reach(client, phi)

    def fresh_pools(self, reference: Reference, asked_size: int | None, is_shuffled: bool) -> Pool:
        # Shuffled releases need one size, in whatever library a client is written.
        most = sizes.most_held(reference.event_shape) if is_shuffled else sizes.MAX_POOL_SIZE
        size = asked_size or sizes.pool_size(None, self.wanted_size, most)
        return DevicePools(self._reference, size)

    def chunks(self, count: int, most: int) -> Iterator[NDArray]:
        return client_chunks(count, most)

    def positions(self, clients: NDArray, candidates: SharedCandidates | DeviceCandidates) -> Array:
        log_ratios: Array | NDArray
        if isinstance(candidates, SharedCandidates):
            shares, log_ratios = candidates.shares, self._score_shared(clients, candidates)
        else:
            shares, log_ratios = None, self._score_own(clients, candidates)
        positions, latest = _solve((self._phi, shares), log_ratios)
        self._oddities, self._latest_oddities = self._all_oddities(), latest
        self._reach.add(clients, log_ratios, shares)
        return positions

    def warn_owner(self) -> None:
        warn_of(self._all_oddities())
        self._reach.warn_owner()

    def _all_oddities(self) -> NDArray:
        return self._oddities | np.asarray(self._latest_oddities).any(0)

    def _score_shared(self, clients: NDArray, candidates: SharedCandidates) -> Array:
        if self._on_device is None:
            self._on_device = jax.device_put(_as_points(candidates.values, self._reference))
        return _score_shared((*self._laws, self._on_device), clients)

    def _score_own(self, clients: NDArray, candidates: DeviceCandidates) -> Array | NDArray:
        scores: list[Array] = []
        for block in candidates.blocks():
            if scores:  # JAX runs ahead, and would hold every block at once.
                scores[-1].block_until_ready()
            scores.append(_score_own(self._laws, (clients, block)))
        return scores[0] if len(scores) == 1 else np.concatenate(scores, 1)[:, : candidates.size]


def _as_points(values: NDArray, reference: Reference) -> NDArray:
    """Candidates in a type that the densities take. Whole numbers may come as floats."""
    if not reference.is_discrete:
        return values if values.dtype.kind == "f" else values.astype(float)
    if (values % 1).any():
        raise TypeError(f"Expected a pool of whole numbers; got {values[values % 1 != 0][0]}.")
    return values


def _score(client: Packed, reference: Packed, index: Array, candidates: Array) -> Array:
    one = element(client.unpack(), index)
    return chunked_map(partial(log_ratio, one, reference.unpack()), candidates)


@for_each_client
def _score_own(shared: tuple[Packed, Packed], own: tuple[Array, Array]) -> Array:
    return _score(*shared, *own)


@for_each_client
def _score_shared(shared: tuple[Packed, Packed, Array], index: Array) -> Array:
    client, reference, candidates = shared
    return _score(client, reference, index, candidates)


@for_each_client
def _solve(shared: tuple[Phi, Array | None], log_ratios: Array) -> tuple[Array, Array]:
    """The position of each candidate, and the client's oddities."""
    phi, shares = shared
    return phi.solve(jnp.asarray(log_ratios), shares)[1], oddities(log_ratios)
