"""MCMC needs a client's density to be a function of the point (docs/proofs.md, "The reference").

Recorded operations always are one. Only a callback into Python can answer differently each time.
"""

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.snapshots import LogDensity
from privsample_ppl.compiling.packing import Packed, parts
from privsample_ppl.mcmc.fresh_draws import fresh_draws
from privsample_ppl.mcmc.tempering.swarm import Swarm
from privsample_ppl.privacy.randomness import Randomness

# A point's place in a block may change the order of a sum, and so the last bits of a float32.
_TOLERANCE = 1e-5


def check_repeatable(clients: Packed, reference: Packed, num_clients: int) -> None:
    """Refuse a client that calls back into Python, and gives two densities at the same points."""
    frozen = (part for part in parts(clients.unpack()) if isinstance(part, LogDensity))
    if not any(part.calls_python for part in frozen):
        return
    values, others = np.split(fresh_draws(reference, 2 * Swarm.size, Randomness(0)), 2)
    for index in range(num_clients):
        if not _is_repeatable(Swarm(clients, reference, index, "slice"), values, others):
            raise ValueError(
                "Expected a client with one log-density at each point; got one whose callback "
                "gave two. That would void the guarantee of an MCMC release. Fix its seed and let "
                'no point\'s result depend on the other points, or use method="pool", whose '
                "guarantee holds for any client."
            )


def _is_repeatable(swarm: Swarm, values: NDArray, others: NDArray) -> bool:
    """Whether values keep their scores when they come again, among others, and alone."""
    scores, half = swarm.scores(values), len(values) // 2
    among_others = swarm.scores(np.concatenate([others[:half], values[:half]]))[half:]
    alone = [swarm.scores(values[np.full(len(values), at)])[0] for at in (0, 1)]
    if not np.array_equal(swarm.scores(values), scores, equal_nan=True):
        return False
    found, expected = [*among_others, *alone], [*scores[:half], *scores[:2]]
    return np.allclose(found, expected, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True)
