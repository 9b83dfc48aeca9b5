"""The population mechanism: releases whose likelihood the analyst knows exactly."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.point_sets import aligned
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import numbers
from privsample_ppl.clients.sources import flat
from privsample_ppl.mechanisms.base import Drawn, Mechanism, Request
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.pools.numpy_pools import Candidates, release_from
from privsample_ppl.population import tuning
from privsample_ppl.population.picks import picked_rows
from privsample_ppl.population.received import NOT_A_CANDIDATE, Received
from privsample_ppl.population.space import Space
from privsample_ppl.privacy.notions import Notion
from privsample_ppl.universes import Neighborhood, Universe

if TYPE_CHECKING:
    from privsample_ppl.population.estimate import Estimate
    from privsample_ppl.population.likelihood import Likelihood


class PopulationMechanism(Mechanism):
    """Picks one of a client's points in secret, and releases by a public law given that point.

    A release lies further from its client than the energy mechanism's. In return, `estimate`
    undoes the pull toward the reference. Clients and references are as for `EnergyMechanism`.
    The same arguments give the same mechanism, so devices and analyst can each make their own.
    """

    def _tuned(self, privacy: Notion, universe: Universe, num_samples: int) -> Universe:
        source = universe.taken.source
        self._space = source if isinstance(source, Space) else Space(source)
        if self._space.kernel is not None:
            self._kernel = self._space.kernel
        elif isinstance(universe, Neighborhood):
            gamma, self._kernel = tuning.tune(self._space, privacy, num_samples, universe.gamma)
            return universe.with_gamma(gamma)
        else:
            raise TypeError(
                f"Expected universe to be a Neighborhood; got {universe!r}. Use "
                "Neighborhood(reference), and this mechanism tunes its own gamma."
            )
        return universe

    def _draw(self, client: Any, request: Request) -> Drawn:
        if request.method != "pool" or request.pool is not None or request.pool_size is not None:
            raise ValueError(
                'PopulationMechanism releases by method="pool", from a list of its own, which the '
                "analyst must know. Leave out method, pool and pool_size."
            )
        kernel, band, samples = self._kernel, self._pool_band, request.num_samples
        batch_shape, rows, draws = picked_rows(client, self._space, samples, request.randomness)

        def suggest(own: NDArray, _: Candidates) -> NDArray:
            return kernel.positions(kernel.completed(rows[own], draws[own]), band)

        # Each sample has a row and a ticket of its own, so it goes through the lottery as a client.
        pool = Candidates(np.arange(len(kernel.candidates)), positions_at_once=2**16)
        report = request.serving(batch_shape)
        winners, _ = release_from(
            pool,
            suggest,
            (len(rows),),
            band,
            1,
            request.randomness,
            lambda n: report(n / samples),
        )
        winners = winners.reshape(math.prod(batch_shape), samples)
        values, index = self._space.values(kernel.candidates, winners)
        return Drawn(values, batch_shape, self.band, places=index)

    def estimate(self, releases: Any, *, progress: bool = False) -> "Estimate":
        """The population of the clients that made these releases, with intervals.

        Args:
            releases: A `Release`, an array of released values, or a list of those.
            progress: Say what is happening, on standard error, if it takes long.
        """
        from privsample_ppl.population.estimate import Estimate

        band, samples = self._pool_band, self.guarantee.num_samples
        return Estimate(
            self._space, self._kernel, band, samples, self._received(releases), progress
        )

    def likelihood(self, releases: Any, rows: Any = None) -> "Likelihood":
        """The exact likelihood of these releases, in JAX, for weights on `rows`.

        Args:
            releases: As for `estimate`.
            rows: Points that the population may hold, one along the first axis. By default, 2,048
                draws from the reference.
        """
        from privsample_ppl.population.likelihood import Likelihood

        if rows is not None:
            given = rows if isinstance(rows, Samples) else Samples(rows)
            rows = flat(aligned(given.points, given.variables, self._space)).astype(float)
        received = self._received(releases)
        return Likelihood(self._space, self._kernel, self._pool_band, received, rows)

    def _received(self, releases: Any) -> Received:
        if isinstance(releases, Received):
            return releases
        shape, blocks = self._space.event_shape, [np.empty((0, len(self._space.columns)))]
        left_out = Counter[str]()
        for each in releases if isinstance(releases, list | tuple) else [releases]:
            try:
                values = numbers("releases", [each.value if isinstance(each, Release) else each])
            except (TypeError, ValueError):
                values = np.empty(0)
            if values.size and values.shape[values.ndim - len(shape) :] == shape:
                blocks.append(values.reshape(-1, math.prod(shape)))
            else:
                left_out[f"are not numbers of shape {shape}"] += 1
        places = self._kernel.places(np.concatenate(blocks))
        left_out[NOT_A_CANDIDATE] = int((places < 0).sum())
        return Received(places[places >= 0], left_out)
