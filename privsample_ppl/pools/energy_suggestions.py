"""The suggestions of the energy mechanism: the law on the pool that is closest to a client."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.law import Law, has_a_number
from privsample_ppl.clients.reference import Reference
from privsample_ppl.errors import warn_of_client
from privsample_ppl.pools.candidates import SharedCandidates
from privsample_ppl.pools.distances import MAX_TABLE
from privsample_ppl.pools.energy import EnergySolver, usable, wanted_pool_size
from privsample_ppl.pools.suggestions import Suggestions
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness


class EnergySolvers:
    """Makes the solver for a pool, and keeps that of the last fixed one. No client enters it.

    Attributes:
        band: The bounds on each weight.
        embed: Gives the embeddings of points in the metric.
    """

    def __init__(self, band: Band, embed: Callable[[NDArray], NDArray]) -> None:
        self.band, self.embed = band, embed
        self._kept: tuple[SharedCandidates, EnergySolver] | None = None

    def solver(self, candidates: SharedCandidates, num_clients: int) -> EnergySolver:
        """The solver for these candidates, of which this many clients are about to ask."""
        kept = self._kept
        if kept is not None and kept[0] is candidates:
            return kept[1]
        expected = MAX_TABLE if candidates.is_reused else num_clients
        solver = EnergySolver(self.band, self.embed(candidates.values), candidates.shares, expected)
        if candidates.is_reused:
            self._kept = candidates, solver
        return solver


class EnergySuggestions(Suggestions):
    """Embeds each client's points by themselves, and solves for its closest law."""

    def __init__(
        self, client: Law, reference: Reference, solvers: EnergySolvers, randomness: Randomness
    ) -> None:
        self._client, self._points_of = client, client.point_sets(reference)
        self._solvers, self._generators = solvers, randomness.generators()
        self.wanted_size = wanted_pool_size(solvers.band)
        self._saw_empty = False

    def uses_whole_list(self, length: int, asked_size: int | None) -> bool:
        return length <= (asked_size or max(2 * self.wanted_size, MAX_TABLE))

    def positions(self, clients: NDArray, candidates: SharedCandidates) -> NDArray:
        solver = self._solvers.solver(candidates, len(clients))
        return np.array([solver.positions(*self._embedded(index)) for index in clients.tolist()])

    def warn_owner(self) -> None:
        if self._saw_empty and not self._client.is_checked:
            warn_of_client(
                "A client has no points, or only NaN, so its release follows the reference."
            )

    def _embedded(self, index: int) -> tuple[NDArray, NDArray | None]:
        """The embeddings of this client's points, and their weights."""
        points, weights = self._points_of(index, self._generators)
        points, weights = usable(points, weights, has_a_number(points))
        if not len(points):
            self._saw_empty = True
            return np.empty((0, 0)), None
        return self._solvers.embed(points), weights
