"""MCMC needs a client's density to be a function of the point (docs/proofs.md, "The reference").

Recorded operations always are one. Only a callback into Python can answer differently each time.
"""

import numpy as np

from privsample_ppl.clients.in_jax.snapshots import LogDensity
from privsample_ppl.compiling.packing import Packed, parts
from privsample_ppl.mcmc.tempering.swarm import Swarm
from privsample_ppl.privacy.randomness import Randomness


def check_repeatable(clients: Packed, reference: Packed, num_clients: int) -> None:
    """Refuse a client that calls back into Python, and gives two densities at the same points."""
    frozen = (part for part in parts(clients.unpack()) if isinstance(part, LogDensity))
    if not any(part.calls_python for part in frozen):
        return
    for index in range(num_clients):
        swarm = Swarm(clients, reference, index, "slice")
        first, second = (swarm.fresh(Randomness(0)).log_ratios for _ in range(2))
        if not np.array_equal(first, second):
            raise ValueError(
                "Expected a client with one log-density at each point; got one whose callback "
                "gave two. Noise would void the guarantee of an MCMC release. Fix its seed, or use "
                'method="pool", whose guarantee holds for any client.'
            )
