"""The clip and the mixture: the mechanisms that place a client's density inside the band."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro.distributions import Distribution

from privsample_ppl.clients.in_jax.intake import Client, against, as_client
from privsample_ppl.clients.in_jax.ratios import warn_of
from privsample_ppl.clients.in_jax.references import warn_of_impossible_draws
from privsample_ppl.clients.in_jax.snapshots import has_exact_sampler
from privsample_ppl.compiling.devices import Rows, client_chunks
from privsample_ppl.compiling.packing import Packed, pack
from privsample_ppl.compiling.tracing import at_once, is_concrete
from privsample_ppl.distributions.fixed_points import (
    MAX_POINTS,
    Points,
    default_count,
    fixed_points,
    is_finite,
)
from privsample_ppl.distributions.phi import FAR_UPPER, Phi
from privsample_ppl.distributions.private import (
    ClippedDistribution,
    MixtureDistribution,
    PrivateDistribution,
    Solution,
)
from privsample_ppl.distributions.scale import normalize
from privsample_ppl.distributions.target import Problem
from privsample_ppl.errors import whole_number
from privsample_ppl.mechanisms import foreign, risk
from privsample_ppl.mechanisms.base import Drawn, Mechanism, Request, check_method
from privsample_ppl.pools import candidates
from privsample_ppl.pools.density_suggestions import DensitySuggestions
from privsample_ppl.pools.sizes import default_pool_size
from privsample_ppl.privacy import calibration
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.choice import choose
from privsample_ppl.privacy.lottery import Lottery
from privsample_ppl.privacy.notions import Notion
from privsample_ppl.universes import Universe

if TYPE_CHECKING:
    from privsample_ppl.mcmc.routes import Route, Router


class DensityMechanism(Mechanism):
    """What the clip and the mixture share: all but φ."""

    _distribution: ClassVar[type[PrivateDistribution]]

    def __init__(
        self, privacy: Notion, universe: Universe, *, num_samples: int | None = None
    ) -> None:
        super().__init__(privacy, universe, num_samples=num_samples)
        foreign.check_has_density(universe)
        self._points: dict[tuple[int, object], Points] = {}
        if universe.taken.packed is not None:
            warn_of_impossible_draws(self._reference)

    @property
    def _reference(self) -> Packed:
        return self.universe.frozen

    @property
    def mixing_weight(self) -> float:
        """λ: the band runs from 1 − λ(1 − c1) to 1 + λ(c2 − 1)."""
        return calibration.mixing_weight(self.band, self.universe.c1)

    def worst_case_risk(self, f: str | risk.Generator) -> float:
        """The largest D_f(P ‖ Q(P)) in the universe: "kl", "tv", "hellinger", "chi2" or your f."""
        return risk.worst_case_risk(self.band, self.universe.c1, self.universe.c2, f)

    def distribution(
        self, client: Client, *, method: str = "pool", num_points: int | None = None
    ) -> PrivateDistribution:
        """The law of a release, as a NumPyro distribution. It reveals the client.

        Args:
            client: A NumPyro distribution, batched or not, or an unnormalised log-density.
            method: "nuts" and "slice" give the law on the inner band of an MCMC release.
            num_points: How many public points to solve the scale on. More buy accuracy.
        """
        reference, given = self._reference.unpack(), self.universe.reference
        route = self._route(method)
        if not has_exact_sampler(reference):
            raise ValueError(
                f"A private density needs the reference's own, and {type(given).__name__} is "
                "known only through MCMC. Fit a distribution to its draws and use that."
            )
        if num_points is not None:
            num_points = whole_number("num_points", num_points, 64, MAX_POINTS)
        phi = self.phi(route.band if route else self.band)
        clients = pack(as_client(against(client, given), reference, with_sampler=True))
        solution = self._solution((clients, self._reference, phi), num_points)
        own = client if isinstance(client, Distribution) else None
        return self._distribution(clients, self._reference, phi, solution, (own, given))

    @abstractmethod
    def phi(self, band: Band) -> Phi:
        """φ, clipped to `band`."""

    def _draw(self, client: Client, request: Request) -> Drawn:
        if foreign.needs_numpy(client, self.universe, request):
            band = self._pool_band
            drawn = foreign.draw_in_numpy(client, self.universe, band, self.phi(band), request)
            return drawn._replace(band=self.band)
        route, index = self._route(request.method), None
        clients = as_client(against(client, self.universe.reference), self._reference.unpack())
        shape, count = clients.batch_shape, math.prod(clients.batch_shape)
        band, samples = route.band if route else self.band, request.num_samples
        problem = pack(clients), self._reference, self.phi(band if route else self._pool_band)
        report = request.serving(shape)
        if route:
            values, found = route.release(problem, count, samples, request.randomness, report)
        else:
            values, index, found = self._from_pool(problem, count, request, report)
        warn_of(found)
        return Drawn(values, shape, band, route.name if route else "pool", index)

    def _from_pool(
        self, problem: Problem, count: int, request: Request, report: Callable[[float], object]
    ) -> tuple[NDArray, NDArray | None, NDArray]:
        pool = self._pool(request)
        lottery = Lottery(self._pool_band, pool.size if pool.shares is None else pool.shares)
        chunks, suggest = (
            client_chunks(count, pool.clients_at_once),
            DensitySuggestions(*problem, pool),
        )
        draw: Callable[..., candidates.FreshCandidates | candidates.SharedPool] = pool.draw
        values, places = Rows(count), Rows(count)
        for own, winners in choose(
            lottery, chunks, draw, suggest, request.num_samples, request.randomness
        ):
            values.add(own.take(winners))
            places.add(winners)
            report(len(winners))
        index = None if pool.index is None else pool.index[places.array]
        return values.array, index, suggest.oddities

    def _pool(self, request: Request) -> candidates.Pool:
        reference = self._reference.unpack()
        if request.pool is not None:
            return candidates.SharedPool(candidates.checked(request.pool, reference), None)
        if is_finite(reference):
            return candidates.whole_space(self._fixed_points(0))
        size = request.pool_size or default_pool_size(self.band)
        return candidates.FreshPools(self._reference, size)

    def _route(self, method: str) -> "Route | None":
        """The way to an MCMC release, or None where the pool serves."""
        check_method(method)
        return None if method == "pool" else self._router.route(method, self.band)

    @cached_property
    def _router(self) -> "Router":
        # BlackJAX takes a while to import, and the pool has no need of it.
        from privsample_ppl.mcmc.routes import Router

        return Router(self._reference, type(self.universe.reference).__name__)

    def _solution(self, problem: Problem, num_points: int | None) -> Solution:
        """The scale on fixed points or, where a client lies beyond those, by tempering."""
        can_temper = self.band.upper > FAR_UPPER and is_concrete(problem) and self._router.serves
        count = num_points or default_count(self._reference.unpack(), self.band.alpha, can_temper)
        points = self._fixed_points(count)
        found = normalize(*problem, points, self._distribution.is_mixture)
        if can_temper and is_concrete(found) and not np.all(found.is_resolved):
            from privsample_ppl.mcmc.tempering.ladder import solve_each

            solution, oddities = solve_each(problem, num_points)
            warn_of(oddities)
            return solution
        warn_of(found.oddities)
        return Solution(found.scale, found.error, None, points.count)

    def _fixed_points(self, count: int) -> Points:
        key = (count, jax.dtypes.canonicalize_dtype(float))
        if key not in self._points:
            # Made at once even under `jit`, so that what is kept here holds no tracer.
            with at_once(self._reference):
                self._points[key] = fixed_points(self._reference, count)
        return self._points[key]


class ClipMechanism(DensityMechanism):
    """Clips the client into the band: the closest density there, in every f-divergence."""

    _distribution = ClippedDistribution

    def phi(self, band: Band) -> Phi:
        return Phi.within(band)


class MixtureMechanism(DensityMechanism):
    """Projects the client into the universe, then mixes it with the reference: λp + (1 − λ)h."""

    _distribution = MixtureDistribution

    def phi(self, band: Band) -> Phi:
        weight = self.mixing_weight
        with np.errstate(divide="ignore"):
            log_offset, log_slope = float(np.log1p(-weight)), float(np.log(weight))
        if self.universe.c1 == 0:  # 1 − λ is `lower`, and would cancel to 0 at a large ε.
            log_offset = self.band.log_lower
        return Phi.within(band, log_offset, log_slope)
