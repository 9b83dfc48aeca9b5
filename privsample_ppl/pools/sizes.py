"""How many candidates a pool has. It affects utility alone."""

import math

from privsample_ppl.errors import UtilityWarning, warn, whole_number
from privsample_ppl.privacy.band import Band

MAX_POOL_NUMBERS = 2**25  # candidates × coordinates, in a fresh pool that is held whole
MAX_POOL_SIZE = 2**20
# No candidate's weight can rise further, and positions in a wider band would underflow float32.
MAX_POOL_UPPER = 2.0**60


def wanted_for_densities(band: Band) -> int:
    """Enough candidates that about 64 can sit at the top of the band, and at least 1,024."""
    return max(1024, math.ceil(64 / band.alpha - 1e-6)) if band.epsilon > 0 else 1024


def most_held(event_shape: tuple[int, ...]) -> int:
    """The most candidates of this shape that a pool may hold in memory at once."""
    return max(1, min(MAX_POOL_SIZE, MAX_POOL_NUMBERS // math.prod(event_shape)))


def pool_size(asked: int | None, wanted: float, most: int) -> int:
    """The size that the caller `asked` for, or else the `wanted` one as far as `most` allows."""
    if asked is not None:
        return whole_number("pool_size", asked, 1, most)
    if wanted > most:
        warn(
            f"This universe calls for a pool of {wanted:.3g} candidates, and the limit here is "
            f"{most:,}. Privacy holds, but utility suffers: releases stay closer to the reference "
            "than the budget allows. With a continuous density in JAX, ClipMechanism's "
            'method="nuts" uses it all.',
            UtilityWarning,
        )
    return math.ceil(min(wanted, most))
