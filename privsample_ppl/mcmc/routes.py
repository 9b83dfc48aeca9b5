"""How an MCMC release is made. The choice follows from public numbers alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.supports import free_dimension
from privsample_ppl.compiling.chunks import dimension
from privsample_ppl.compiling.packing import Packed, widened
from privsample_ppl.compiling.tracing import at_once
from privsample_ppl.distributions.target import Problem
from privsample_ppl.mcmc.certificate import Certificate, certify
from privsample_ppl.mcmc.certified_chain import run_chains
from privsample_ppl.mcmc.client_check import check_repeatable
from privsample_ppl.mcmc.reference_check import check_movable, obstacle
from privsample_ppl.mcmc.rounding import rounded
from privsample_ppl.mcmc.tempering.release import run_pools
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness

# The chain's work grows as e^ε, and the tempered pool gives up 1 of `upper`. Past both of these
# the pool is the better. It also serves wherever the chain would pass a limit on its work.
_CHAIN_EPSILON, _CHAIN_UPPER = 8.0, 40.0


@dataclass(frozen=True)
class Route:
    """A method, the band whose law its values follow, and the certificate if a chain makes them."""

    method: str
    band: Band
    certificate: Certificate | None

    @property
    def name(self) -> str:
        """What a `Release` calls this route."""
        return "chain" if self.certificate else "tempered"

    def release(
        self,
        problem: Problem,
        num_clients: int,
        num_samples: int,
        randomness: Randomness,
        report: Callable[[float], object],
    ) -> tuple[NDArray, NDArray]:
        """Values of shape (client, sample, *event), and any client's `oddities`."""
        dtype = jax.dtypes.canonicalize_dtype(float)
        with jax.enable_x64(True):
            problem = widened(problem[0]), widened(problem[1]), problem[2]
            check_repeatable(problem[0], problem[1], num_clients)
            rest = self.method, num_samples, randomness, report
            if self.certificate:
                values, found = run_chains(problem, num_clients, self.certificate, *rest)
            else:
                values, found = run_pools(problem, num_clients, self.band, *rest)
            values = rounded(problem[1], values, randomness)
        return values.astype(dtype).reshape(num_clients, num_samples, *values.shape[1:]), found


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
        if self._obstacle:
            raise ValueError(
                f"The guarantee of method {method!r} needs exact independent draws that follow the "
                f"reference's density. Got a {self._name}, and {self._obstacle}. "
                'Use method="pool", whose guarantee holds for any candidates.'
            )
        if band.epsilon == 0:
            return None
        certificate = None if prefers_tempering(band) else certify(band, dimension(reference))
        return Route(method, certificate.band if certificate else band, certificate)

    @property
    def serves(self) -> bool:
        """Whether MCMC can serve this reference."""
        return free_dimension(self._reference.unpack()) is not None and not self._obstacle

    @cached_property
    def _obstacle(self) -> str | None:
        with at_once(self._reference):
            return obstacle(self._reference)
