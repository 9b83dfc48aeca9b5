"""The energy mechanism: the law in the band that is closest to a client's points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.points.metric import GivenMetric
from privsample_ppl.mechanisms.base import Drawn, Mechanism, Request
from privsample_ppl.pools.distances import MAX_TABLE
from privsample_ppl.pools.energy import EnergySolver, wanted_pool_size
from privsample_ppl.pools.energy_suggestions import EnergySuggestions
from privsample_ppl.pools.numpy_pools import (
    Candidates,
    FreshDraws,
    given_candidates,
    listed_candidates,
    release_from,
)
from privsample_ppl.pools.sizes import numpy_pool_size
from privsample_ppl.privacy import calibration
from privsample_ppl.privacy.notions import Notion
from privsample_ppl.universes import Universe

_ROOMY_GAMMA = 4096  # past which a larger pool costs much and gains little


class EnergyMechanism(Mechanism):
    """Releases from the law in the band that is closest to the client in energy distance.

    Neither the client nor the reference needs a density. A client is `Samples`, a distribution
    that can be sampled, or a list of those.

    Args:
        privacy: The budget of one call of `release`, for each client.
        universe: Its reference is anything that can be sampled.
        num_samples: If given, a release holds this many samples of each client, on a new first
            axis. They share the budget.
        metric: Maps points, one along the first axis, to places whose Euclidean distances count.
            By default points are whitened by the reference.
    """

    def __init__(
        self,
        privacy: Notion,
        universe: Universe,
        *,
        num_samples: int | None = None,
        metric: Callable[[NDArray], ArrayLike] | None = None,
    ) -> None:
        super().__init__(privacy, universe, num_samples=num_samples)
        self._source = source = universe.taken.source
        self._embed = source.embed if metric is None else GivenMetric(metric, source.typical()[0])

    @staticmethod
    def default_gamma(privacy: Notion, num_samples: int) -> float:
        """The least γ that spends the budget, to the power 1.5: for one sample, e^(3ε/4).

        The reference's share of the releases costs only its square in energy distance. So this
        mechanism does best with more of that share than the clip, and a narrower top.
        """
        least = calibration.default_gamma(privacy, num_samples, calibration.MAX_GAMMA) / 2
        return float(f"{max(2, min(least**1.5, max(_ROOMY_GAMMA, 2 * least))):.3g}")

    @property
    def mixing_weight(self) -> NoReturn:
        """Refused: nothing is mixed."""
        raise AttributeError(
            "EnergyMechanism has no mixing_weight; ClipMechanism and MixtureMechanism have one. "
            "The share of releases that are plain draws from the reference is band.lower."
        )

    def distribution(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: a release of this mechanism has no density to compute."""
        raise TypeError(
            "EnergyMechanism has no private density. ClipMechanism and MixtureMechanism have one. "
            "To see this mechanism's law, release a list of copies of a made-up client."
        )

    def worst_case_risk(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: this mechanism bounds no f-divergence."""
        raise TypeError(
            "EnergyMechanism minimises a distance, and bounds no f-divergence. ClipMechanism and "
            "MixtureMechanism have a worst_case_risk."
        )

    def _draw(self, client: Any, request: Request) -> Drawn:
        if request.method != "pool":
            raise ValueError(
                f'EnergyMechanism releases by method="pool" alone; got {request.method!r}. NUTS '
                "and slice moves need a density in JAX, and ClipMechanism or MixtureMechanism."
            )
        pool, randomness = self._pool(request), request.randomness
        kept = None
        if pool is self._whole_list:
            kept = self._whole_solver
        elif isinstance(pool, Candidates):
            kept = self._solver(pool, MAX_TABLE)

        def solver(candidates: Candidates, num_clients: int) -> EnergySolver:
            return kept or self._solver(candidates, num_clients)

        suggest = EnergySuggestions(client, self._source, self._embed, solver, randomness)
        report = request.serving(suggest.batch_shape)
        values, index = release_from(
            pool,
            suggest,
            suggest.batch_shape,
            self._pool_band,
            request.num_samples,
            randomness,
            report,
        )
        suggest.warn_owner()
        return Drawn(values, suggest.batch_shape, self.band, places=index)

    def _pool(self, request: Request) -> Candidates | FreshDraws:
        if request.pool is not None:
            return given_candidates(request.pool, self._source)
        wanted, whole = wanted_pool_size(self.band), self._whole_list
        if whole is not None and whole.size <= (request.pool_size or max(2 * wanted, MAX_TABLE)):
            return whole
        size = numpy_pool_size(request.pool_size, wanted, self._source.event_shape)
        return FreshDraws(self._source, size)

    def _solver(self, pool: Candidates, num_clients: int) -> EnergySolver:
        return EnergySolver(self._pool_band, self._embed(pool.values), pool.shares, num_clients)

    @cached_property
    def _whole_list(self) -> Candidates | None:
        listed = self._source.listed()
        return None if listed is None else listed_candidates(listed)

    @cached_property
    def _whole_solver(self) -> EnergySolver:
        assert self._whole_list is not None
        return self._solver(self._whole_list, MAX_TABLE)
