"""The choice between the particles of a run and a fresh draw from the reference.

A particle's chance is at most (upper − 1) times its share, and the chances add up to at most
1 − lower. The fresh draw takes the rest, so the law lies in the band.
"""

import math

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness

_TICKETS = 2**53


def winner(
    band: Band, log_shares: NDArray, positions: NDArray, randomness: Randomness
) -> int | None:
    """The chosen particle, or None for a fresh draw.

    Args:
        band: The promised band.
        log_shares: From one run, which serves no other sample.
        positions: Each particle's suggested chance, as a part of its most. It may be anything.
        randomness: The source of the ticket.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        # fmax turns NaN into its other argument.
        log_positions = np.log(np.fmin(np.fmax(positions, 0), 1))
        log_chances = np.fmax(log_shares + np.log(band.upper - 1) + log_positions, -np.inf)
    tickets = np.floor(np.exp(np.minimum(log_chances, 0)) * _TICKETS).astype(np.int64)
    ticket = int(randomness.below(_TICKETS))
    if ticket >= _TICKETS - max(1, math.ceil(band.lower * _TICKETS)):
        return None
    index = int(np.cumsum(tickets).searchsorted(ticket, side="right"))
    return index if index < len(tickets) else None
