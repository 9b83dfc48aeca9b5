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

# A release is typical if its likelihood is above that of this share of the posterior.
_ATYPICAL_MASS = 0.01
_FEW_TYPICAL = 0.05  # A posterior is out of reach if a smaller share of its releases is typical.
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
    share = gammainc(shape, beta * gammaincinv(shape, 1 - _ATYPICAL_MASS))
    return float(share) if shape > _ATYPICAL_MASS else 1.0


def typical_share_of_top(log_ratios: NDArray, alpha: float) -> float:
    """The share of the top of the band that is typical, from log w at draws of the reference.

    The top holds the share `alpha` of the draws. Weighted by w, they stand for the posterior.
    """
    falling = -np.sort(-log_ratios[np.isfinite(log_ratios)])
    if not len(falling):
        return 1.0  # That is an oddity, and has a warning of its own.
    masses = np.exp(falling - falling[0]).cumsum()
    num_typical = 1 + masses.searchsorted((1 - _ATYPICAL_MASS) * masses[-1])
    return min(1.0, float(num_typical / (alpha * len(log_ratios))))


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
    if count := sum(share < _FEW_TYPICAL for share in shares):
        which = "This posterior lies"
        if len(shortfalls) > 1:
            which = f"Of these {len(shortfalls):,} posteriors, {count:,} lie{'s' * (count == 1)}"
        warn_of_client(
            f"{which} far beyond the budget. Privacy holds, but a release stops part of the way "
            "from the reference, and will hardly ever pass for a draw of the posterior. Use a "
            "nearer reference, such as Model.public_posterior; release only the sites that matter, "
            "as Samples with EnergyMechanism; or learn what many clients share with ps.Study. "
            "ps.diagnostics.forecast of a public stand-in shows what a larger ε would buy."
        )
