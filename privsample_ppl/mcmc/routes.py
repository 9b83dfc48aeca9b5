"""How an MCMC release is made. The choice follows from public numbers alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.supports import free_dimension
from privsample_ppl.compiling import cache
from privsample_ppl.compiling.chunks import dimension
from privsample_ppl.compiling.packing import Packed, widened
from privsample_ppl.compiling.tracing import at_once
from privsample_ppl.distributions.phi import Phi
from privsample_ppl.mcmc.certificate import Certificate, certify
from privsample_ppl.mcmc.client_check import check_repeatable
from privsample_ppl.mcmc.far_tails import warn_of_far_tails
from privsample_ppl.mcmc.free_space import FreeSpace
from privsample_ppl.mcmc.fresh_draws import fresh_draws
from privsample_ppl.mcmc.reference_check import check_movable, for_mcmc
from privsample_ppl.mcmc.rounding import rounded
from privsample_ppl.mcmc.shortfalls import Shortfall, warn_owner
from privsample_ppl.mcmc.tempering.release import rehearse, run_pools
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness

# The chain's work grows as e^ε, and the tempered pool gives up 1 of `upper`. Past both of these
# the pool is the better. It also serves wherever the chain would pass a limit on its work.
_CHAIN_EPSILON, _CHAIN_UPPER = 8.0, 40.0


class ClientBatch(NamedTuple):
    """Clients that are packed together, their number, and whether they are a model's."""

    clients: Packed
    size: int
    is_posterior: bool


@dataclass(frozen=True)
class Route:
    """One way to make MCMC releases.

    Attributes:
        method: "nuts" or "slice".
        band: The band to which the target is clipped.
        certificate: The plan of a certified chain, or None for a tempered pool.
        reference: The float64 form of the reference that passed the checks.
    """

    method: str
    band: Band
    certificate: Certificate | None
    reference: Packed

    @property
    def name(self) -> str:
        """What a `Release` calls this route."""
        return "chain" if self.certificate else "tempered"

    def fill_cache(self, phi: Phi, stand_in: Packed | None, num_samples: int) -> None:
        """Run the programs of the reference and of any public client, through the cache.

        A real client's release never touches the cache. It finds in memory what it has in common
        with these, and compiles the rest.
        """
        with jax.enable_x64(True), cache.public():
            FreeSpace(self.reference)  # Its programs compile while the stand-in's are traced.
            if stand_in is not None and self.certificate:
                clients = [ClientBatch(widened(stand_in), 1, is_posterior=False)]
                brief = replace(self, certificate=replace(self.certificate, num_refreshes=1))
                brief._run_chains(clients, phi, num_samples, Randomness(0), lambda _: None)
            elif stand_in is not None:
                rehearse(widened(stand_in), self.reference, self.method)
            rounded(self.reference, fresh_draws(self.reference, 1, Randomness(0)), Randomness(0))

    def release(
        self,
        batches: Sequence[ClientBatch],
        phi: Phi,
        num_samples: int,
        randomness: Randomness,
        report: Callable[[float], object],
    ) -> NDArray:
        """Values of shape (client, sample, *event), for the clients of each batch in turn."""
        dtype = jax.dtypes.canonicalize_dtype(float)
        warn_of_far_tails(self.band, self.reference.unpack())
        with jax.enable_x64(True):
            batches = [batch._replace(clients=widened(batch.clients)) for batch in batches]
            for batch in batches:
                check_repeatable(batch.clients, self.reference, batch.size)
            run = self._run_chains if self.certificate else self._run_pools
            values, shortfalls = run(batches, phi, num_samples, randomness, report)
            values = rounded(self.reference, values, randomness)
        are_posteriors = [batch.is_posterior for batch in batches for _ in range(batch.size)]
        warn_owner(shortfalls, are_posteriors, self.method)
        with np.errstate(over="ignore"):  # A heavy tail can pass the range of float32.
            return values.astype(dtype).reshape(-1, num_samples, *values.shape[1:])

    def _run_pools(
        self,
        batches: Sequence[ClientBatch],
        phi: Phi,
        num_samples: int,
        randomness: Randomness,
        report: Callable[[float], object],
    ) -> tuple[NDArray, list[Shortfall]]:
        clients = [(batch.clients, index) for batch in batches for index in range(batch.size)]
        rest = self.method, num_samples, randomness, report
        return run_pools(clients, self.reference, phi, self.band, *rest)

    def _run_chains(
        self,
        batches: Sequence[ClientBatch],
        phi: Phi,
        num_samples: int,
        randomness: Randomness,
        report: Callable[[float], object],
    ) -> tuple[NDArray, list[Shortfall]]:
        # This brings in BlackJAX, which takes a while to import.
        from privsample_ppl.mcmc.certified_chain import run_chains

        assert self.certificate is not None
        values, shortfalls = [], []
        rest = self.certificate, self.method, num_samples, randomness, report
        for clients, size, is_posterior in batches:
            own, found = run_chains((clients, self.reference, phi), size, is_posterior, *rest)
            values.append(own)
            shortfalls.extend(found)
        return np.concatenate(values), shortfalls


def prefers_tempering(band: Band) -> bool:
    """Whether the tempered pool serves this band even where a chain could."""
    return band.epsilon > _CHAIN_EPSILON and band.upper > _CHAIN_UPPER


class Router:
    """Finds routes for one reference, whose class has this `name`."""

    def __init__(self, reference: Packed, name: str) -> None:
        self._reference, self._name = reference, name

    def route(self, method: str, band: Band) -> Route | None:
        """The route into `band`. At ε = 0 there is none, as the pool then draws exactly."""
        reference = self._reference.unpack()
        check_movable(reference, method)
        if isinstance(self._checked, str):
            raise ValueError(
                f"The guarantee of method {method!r} needs exact independent draws that follow the "
                f"reference's density. Got a {self._name}, and {self._checked}. "
                'Use method="pool", whose guarantee holds for any candidates.'
            )
        if band.epsilon == 0:
            return None
        certificate = None if prefers_tempering(band) else certify(band, dimension(reference))
        return Route(method, certificate.band if certificate else band, certificate, self._checked)

    @property
    def serves(self) -> bool:
        """Whether MCMC can serve this reference."""
        is_movable = free_dimension(self._reference.unpack()) is not None
        return is_movable and not isinstance(self._checked, str)

    @cached_property
    def _checked(self) -> Packed | str:
        """The reference in float64, or why MCMC refuses it."""
        with at_once(self._reference), cache.public():
            return for_mcmc(self._reference)
