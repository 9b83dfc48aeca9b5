"""What can make an MCMC release less useful, and the warnings for the client's owner.

No guarantee rests on anything here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc, gammaincinv

from privsample_ppl.clients.in_jax.ratios import warn_of
from privsample_ppl.errors import warn_of_client
from privsample_ppl.pools.reach import ATYPICAL_MASS, warn_if_out_of_reach

_QUARTILE_GAP = 1.349  # deviations of a normal law


class Shortfall(NamedTuple):
    """What fell short for one client. It reveals the client.

    Attributes:
        oddities: Those of its density.
        typical_share: About how many of its releases could pass for its own draws.
        caps: The caps on work that its tempering reached.
        is_stuck: Whether its slice moves mixed too slowly.
    """

    oddities: NDArray
    typical_share: float = 1.0
    caps: frozenset[str] = frozenset()
    is_stuck: bool = False


def typical_share_of_stage(beta: float, log_ratios: NDArray) -> float:
    """The share of particles at temperature `beta` that would be typical at 1.

    Where the likelihood is normal in 2a directions, β times its fall from the peak follows a
    Gamma(a) law, whose variance gives a. A prior that still pulls makes the true share smaller.
    """
    low, high = np.quantile(log_ratios, [0.25, 0.75], method="nearest")
    if beta == 1 or not -np.inf < low < high:
        return 1.0
    shape = (beta * (high - low) / _QUARTILE_GAP) ** 2
    share = gammainc(shape, beta * gammaincinv(shape, 1 - ATYPICAL_MASS))
    return float(share) if shape > ATYPICAL_MASS else 1.0


def warn_owner(
    shortfalls: Sequence[Shortfall], are_posteriors: Sequence[bool], method: str
) -> None:
    """Give each kind of warning once, however many clients call for it."""
    warn_of(np.array([each.oddities for each in shortfalls]))
    remedy = 'Try method="nuts"' if method == "slice" else "Try a reparameterised model"
    if caps := {cap for each in shortfalls for cap in each.caps}:
        warn_of_client(
            f"Tempering reached its cap on {' and on '.join(sorted(caps))}. Privacy holds, but a "
            f"release may stay closer to the reference than the budget allows. {remedy}, or a "
            "reference nearer the client."
        )
    elif any(each.is_stuck for each in shortfalls):
        warn_of_client(
            "Slice moves mixed too slowly for this client, as they do in many dimensions. Privacy "
            "holds, but a release probably falls several nats or more short of what the budget "
            f"allows. {remedy}, or release fewer coordinates."
        )
    pairs = zip(shortfalls, are_posteriors, strict=True)
    shares = [each.typical_share for each, is_posterior in pairs if is_posterior]
    warn_if_out_of_reach(shares, len(shortfalls))
