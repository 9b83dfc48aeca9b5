"""The weights that densities suggest for a pool in NumPy, where any of them is from outside JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.clients.foreign import ForeignDensity, has_foreign_density
from privsample_ppl.clients.in_jax.ratios import oddities, warn_of
from privsample_ppl.clients.kinds import is_foreign, is_numpyro
from privsample_ppl.clients.numpyro_source import client_density
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.taken_reference import TakenReference
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.distributions.phi import Phi
from privsample_ppl.errors import warn_of_client
from privsample_ppl.pools.numpy_pools import Candidates

# Whether a client's density is already a ratio to the reference's, and its logarithm.
_Density = tuple[bool, Callable[[int, NDArray], NDArray]]


class ForeignSuggestions:
    """For some clients of a batch, the position that φ gives each candidate.

    Attributes:
        batch_shape: () for one client.
    """

    def __init__(self, client: Any, reference: TakenReference, phi: Phi) -> None:
        self._reference, self._log_reference, self._phi = reference, reference.log_density(), phi
        self._foreign: list[ForeignDensity] = []
        self._found = np.zeros(2, bool)
        self._is_list = isinstance(client, list | tuple)
        shapes, self._members = [], []
        for member in client if self._is_list else [client]:
            shape, density = self._density(member)
            shapes.append(shape)
            self._members.append(density)
        if self._is_list and any(shapes):
            raise ValueError(
                f"Expected a list of single clients; got one with batch shape {max(shapes)}. "
                "Pass that batch by itself."
            )
        self.batch_shape = (len(shapes),) if self._is_list else shapes[0]

    def __call__(self, clients: NDArray, candidates: Candidates) -> NDArray:
        log_reference = self._log_reference(candidates.values)
        return np.array([self._positions(each, candidates, log_reference) for each in clients])

    def warn_owner(self) -> None:
        """Tell the data's owner of failures, and of clients without any density."""
        failures = [each.failure for each in self._foreign if each.failure]
        if failures:
            warn_of_client(
                f"The client's density failed at some points, which count as density 0 "
                f"({failures[0]:.300})."
            )
        warn_of(self._found & [not failures, True])

    def _positions(self, client: int, candidates: Candidates, log_reference: NDArray) -> Array:
        is_relative, log_density = self._members[client if self._is_list else 0]
        log_ratios = log_density(0 if self._is_list else client, candidates.values)
        with np.errstate(all="ignore"):
            if not is_relative:
                log_ratios = np.where(log_ratios == -np.inf, -np.inf, log_ratios - log_reference)
            self._found |= oddities(log_ratios)
            # JAX may compute in float32, where a large constant would swallow the differences.
            finite = log_ratios[np.isfinite(log_ratios)]
            centred = log_ratios - (np.quantile(finite, 1 - self._phi.alpha) if finite.size else 0)
        return _solve(self._phi, np.clip(centred, -1e30, 1e30), candidates.shares)

    def _density(self, client: Any) -> tuple[tuple[int, ...], _Density]:
        reference = self._reference
        if not is_numpyro(client) and has_foreign_density(client):
            density = ForeignDensity(client, reference.event_shape, reference.variables)
            self._foreign.append(density)
            return (), (False, lambda position, values: density(values))
        if isinstance(client, Samples) or is_foreign(client):
            raise TypeError(
                f"The clip and the mixture need a client's density, and a {type(client).__name__} "
                "has none. Use EnergyMechanism, which takes the same budget and universe."
            )
        shape, is_relative, log_density = client_density(client, reference.source)
        return shape, (is_relative, log_density)


@compiled()
def _solve(phi: Phi, log_ratios: Array, shares: Array | None) -> Array:
    return phi.solve(log_ratios, shares)[1]
