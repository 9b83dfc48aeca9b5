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
from privsample_ppl.mcmc.far_tails import warn_of_far_tails
from privsample_ppl.mcmc.reference_check import check_movable, for_mcmc
from privsample_ppl.mcmc.rounding import rounded
from privsample_ppl.mcmc.tempering.release import run_pools
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness

# The chain's work grows as e^ε, and the tempered pool gives up 1 of `upper`. Past both of these
# the pool is the better. It also serves wherever the chain would pass a limit on its work.
_CHAIN_EPSILON, _CHAIN_UPPER = 8.0, 40.0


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
        clients, _, phi = problem
        warn_of_far_tails(self.band, self.reference.unpack())
        with jax.enable_x64(True):
            clients = widened(clients)
            problem = clients, self.reference, phi
            check_repeatable(clients, self.reference, num_clients)
            rest = self.method, num_samples, randomness, report
            if self.certificate:
                values, found = run_chains(problem, num_clients, self.certificate, *rest)
            else:
                values, found = run_pools(problem, num_clients, self.band, *rest)
            values = rounded(self.reference, values, randomness)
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
        with at_once(self._reference):
            return for_mcmc(self._reference)
