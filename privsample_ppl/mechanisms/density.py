"""The clip and the mixture: the mechanisms that place a client's density inside the band."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import jax
import numpy as np
from numpyro.distributions import Distribution

from privsample_ppl.clients.adapters.jax_law import JaxLaw
from privsample_ppl.clients.adapters.lists import ClientList
from privsample_ppl.clients.in_jax.intake import Client
from privsample_ppl.clients.in_jax.ratios import warn_of
from privsample_ppl.clients.in_jax.references import warn_of_impossible_draws
from privsample_ppl.clients.in_jax.snapshots import has_exact_sampler
from privsample_ppl.clients.kinds import as_law
from privsample_ppl.clients.law import Law
from privsample_ppl.compiling import cache
from privsample_ppl.compiling.descriptions import is_cache_on
from privsample_ppl.compiling.packing import PublicClient, is_plain, pack
from privsample_ppl.compiling.tracing import at_once, is_concrete
from privsample_ppl.distributions.fixed_points import (
    MAX_POINTS,
    Points,
    default_count,
    fixed_points,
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
from privsample_ppl.mcmc.routes import ClientBatch, Route, Router
from privsample_ppl.mechanisms import risk
from privsample_ppl.mechanisms.base import Drawn, Mechanism, Request, check_method
from privsample_ppl.pools.density_suggestions import density_suggestions
from privsample_ppl.pools.sizes import wanted_for_densities
from privsample_ppl.pools.suggestions import Suggestions
from privsample_ppl.privacy import calibration
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.notions import Notion
from privsample_ppl.progress import status
from privsample_ppl.universes import Universe


class DensityMechanism(Mechanism):
    """What the clip and the mixture share: all but φ."""

    _distribution: ClassVar[type[PrivateDistribution]]

    def __init__(
        self, privacy: Notion, universe: Universe, *, num_samples: int | None = None
    ) -> None:
        super().__init__(privacy, universe, num_samples=num_samples)
        if not self._reference.has_density:
            raise TypeError(
                "The clip and the mixture need the reference's density, and a "
                f"{type(universe.reference).__name__} has none. Use EnergyMechanism, which takes "
                "the same budget and universe."
            )
        self._points: dict[tuple[int, object], Points] = {}
        self._cached: set[tuple[str, PublicClient | None]] = set()
        # A recorded sampler can take seconds to compile, and MCMC has no use for it in this
        # precision. So it is tried when a pool first needs it.
        self._has_untried_sampler = self._reference.is_in_jax
        if self._reference.is_in_jax and is_plain(universe.reference):
            self._try_sampler()

    @property
    def mixing_weight(self) -> float:
        """λ: the band runs from 1 − λ(1 − c1) to 1 + λ(c2 − 1)."""
        return calibration.mixing_weight(self.band, self.universe.c1)

    def worst_case_risk(self, f: str | risk.Generator) -> float:
        """The largest D_f(P ‖ Q(P)) in the universe.

        Args:
            f: "kl", "tv", "hellinger", "chi2", or a convex function with f(1) = 0. "hellinger" is
                f(t) = (√t − 1)².
        """
        return risk.worst_case_risk(self.band, self.universe.c1, self.universe.c2, f)

    @status("Solving for the private density")
    def distribution(
        self, client: Client, *, method: str = "pool", num_points: int | None = None
    ) -> PrivateDistribution:
        """The law of a release, as a NumPyro distribution. It reveals the client.

        Args:
            client: A NumPyro distribution, batched or not, or an unnormalised log-density.
            method: "nuts" and "slice" give the law on the inner band of an MCMC release.
            num_points: How many public points to solve the scale on. More buy accuracy.
        """
        reference, given = self._reference.packed.unpack(), self.universe.reference
        route = self._route(method)
        if not has_exact_sampler(reference):
            raise ValueError(
                f"A private density needs the reference's own, and {type(given).__name__} is "
                "known only through MCMC. Fit a distribution to its draws and use that."
            )
        if num_points is not None:
            num_points = whole_number("num_points", num_points, 64, MAX_POINTS)
        phi = self.phi(route.band if route else self.band)
        clients = pack(as_law(client).in_jax(self._reference, with_sampler=True))
        solution = self._solution((clients, self._reference.packed, phi), num_points)
        own = client if isinstance(client, Distribution) else None
        return self._distribution(clients, self._reference.packed, phi, solution, (own, given))

    @abstractmethod
    def phi(self, band: Band) -> Phi:
        """φ, clipped to `band`."""

    def _suggestions(self, client: Law, request: Request) -> Suggestions:
        self._try_sampler()
        band = self._pool_band
        size = wanted_for_densities(self.band)
        return density_suggestions(client, self._reference, self.phi(band), size)

    def _try_sampler(self) -> None:
        if self._has_untried_sampler:
            self._has_untried_sampler = False
            with status("Checking the reference"), cache.public():
                warn_of_impossible_draws(self._reference.packed)

    def _draw_by_mcmc(self, client: Law, request: Request) -> Drawn:
        route = self._route(request.method)
        members = client.members if isinstance(client, ClientList) else [client]
        if route is not None and is_cache_on():
            self._fill_cache(route, members)
        batches = [
            ClientBatch(pack(member.in_jax(self._reference)), member.count, member.is_posterior(0))
            for member in members
        ]
        if route is None:
            return self._draw_from_pool(client, request)
        values = route.release(
            batches, self.phi(route.band), request.num_samples, request.randomness, request.report
        )
        return Drawn(values, route.band, route.name)

    def _fill_cache(self, route: Route, members: list[Law]) -> None:
        """Take the public programs through the cache, once for each method and model."""
        stand_ins = (member.stand_in if isinstance(member, JaxLaw) else None for member in members)
        for stand_in in dict.fromkeys(stand_ins):
            if (route.method, stand_in) not in self._cached:
                client = None if stand_in is None else stand_in.client
                public = None if client is None else pack(JaxLaw(client).in_jax(self._reference))
                route.fill_cache(self.phi(route.band), public, self.guarantee.num_samples)
                self._cached.add((route.method, stand_in))

    def _route(self, method: str) -> Route | None:
        """The way to an MCMC release, or None where the pool serves."""
        check_method(method)
        return None if method == "pool" else self._router.route(method, self.band)

    @cached_property
    def _router(self) -> Router:
        return Router(self._reference.packed, type(self.universe.reference).__name__)

    def _solution(self, problem: Problem, num_points: int | None) -> Solution:
        """The scale on fixed points or, where a client lies beyond those, by tempering."""
        can_temper = self.band.upper > FAR_UPPER and is_concrete(problem) and self._router.serves
        count = num_points or default_count(
            self._reference.packed.unpack(), self.band.alpha, can_temper
        )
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
            with at_once(self._reference.packed):
                self._points[key] = fixed_points(self._reference.packed, count)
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
