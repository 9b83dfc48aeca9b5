"""Whether a posterior lies beyond a release's reach, and the warning for its owner.

No guarantee rests on anything here, and no release depends on it.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from privsample_ppl.errors import warn_of_client

# A release is typical if its likelihood is above that of this share of the posterior.
ATYPICAL_MASS = 0.01
_FEW_TYPICAL = 0.05  # A posterior is out of reach if a smaller share of its releases is typical.

# The fit looks at the draws of three ranks: this one, and two more at equal ratios.
_FIRST_RANK, _MIN_RATIO, _MAX_RATIO = 8, 4, 24
_MAX_SHAPE = 50.0  # of the fitted law. Three ranks cannot tell larger ones apart.


def typical_share_of_top(log_ratios: NDArray, alpha: float) -> float:
    """About what share of releases is typical, from log w at independent draws of the reference.

    Releases come from the best draws: the share `alpha` of them, or else the very best. Weighted by
    w, the draws stand for the posterior.
    """
    falling = -np.sort(-log_ratios[np.isfinite(log_ratios)].astype(float))
    if not len(falling):
        return 1.0  # That is an oddity, and has a warning of its own.
    masses = np.exp(falling - falling[0]).cumsum()
    num_typical = 1.0 + masses.searchsorted((1 - ATYPICAL_MASS) * masses[-1])
    if num_typical < _FIRST_RANK:  # A few draws take all the weight, even if none is typical.
        num_typical = min(num_typical, _expected_typical(falling))
    return min(1.0, float(num_typical / max(1.0, alpha * len(log_ratios))))


@np.errstate(all="ignore")
def _expected_typical(falling: NDArray) -> float:
    """How many of so many draws are typical on average, from their log w in falling order.

    Where the likelihood is normal in 2a directions, its fall from the peak follows a Gamma(a) law
    under the posterior, and is c·k^(1/a) at the draw of rank k. Three ranks give a and c.
    """
    ratio = min(_MAX_RATIO, math.isqrt(len(falling) // (2 * _FIRST_RANK)))
    if ratio < _MIN_RATIO:
        return math.inf
    near_gap, far_gap = -np.diff(falling[_FIRST_RANK * ratio ** np.arange(3) - 1])
    if not (near_gap > 0 and far_gap > 0):
        return math.inf
    power = np.clip(np.log(far_gap / near_gap) / math.log(ratio), 1 / _MAX_SHAPE, 2)  # It is 1/a.
    first_fall = near_gap / (ratio**power - 1)
    last_typical_fall = gammaincinv(1 / power, 1 - ATYPICAL_MASS)
    return float(_FIRST_RANK * (last_typical_fall / first_fall) ** (1 / power))


def warn_if_out_of_reach(
    typical_shares: Sequence[float], num_clients: int, small_pool: int | None = None
) -> None:
    """Warn once, if any of these posteriors has few typical releases.

    Args:
        typical_shares: One for each client that is a posterior.
        num_clients: In the whole call.
        small_pool: The size of the pool, if it was too small to use the whole budget.
    """
    count = sum(share < _FEW_TYPICAL for share in typical_shares)
    if not count:
        return
    which, limit, first = "This posterior lies", "the budget", "Use"
    if num_clients > 1:
        which = f"Of these {num_clients:,} posteriors, {count:,} lie{'s' * (count == 1)}"
    if small_pool is not None:
        limit = f"a pool of {small_pool:,} candidates, and perhaps beyond the budget"
        first = 'Try method="nuts", which uses the whole budget. If that falls short too, use'
    warn_of_client(
        f"{which} far beyond {limit}. Privacy holds, but a release stops part of the way from the "
        f"reference, and will hardly ever pass for a draw of the posterior. {first} a nearer "
        "reference, such as Model.public_posterior; release only the sites that matter, as Samples "
        "with EnergyMechanism; or learn what many clients share with ps.Study. "
        "ps.diagnostics.forecast of a public stand-in shows what a larger ε would buy."
    )
