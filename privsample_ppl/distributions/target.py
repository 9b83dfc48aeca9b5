"""One client's private density φ(w/s)·h, as the samplers see it."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.ratios import log_ratio
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.distributions.phi import Phi, Scale

Problem = tuple[Packed, Packed, Phi]  # a batch of clients, the reference and φ


@dataclass(frozen=True)
class Target:
    """The density φ(w/s)·h at a given scale, which need not be the exact one."""

    client: Distribution
    reference: Distribution
    phi: Phi
    scale: Scale

    def log_phi(self, value: Array) -> Array:
        """log(q/h), which lies in the band."""
        return self.phi.log_value(log_ratio(self.client, self.reference, value), self.scale)

    def log_density(self, value: Array) -> Array:
        """log q, which is −inf off the reference's support."""
        log_reference = log_density(self.reference, value)
        finite = jnp.where(jnp.isfinite(log_reference), log_reference, 0.0)
        log_w = log_ratio(self.client, self.reference, value, finite)
        return self.phi.log_value(log_w, self.scale) + log_reference
