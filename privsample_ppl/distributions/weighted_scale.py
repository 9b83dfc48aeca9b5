"""φ's scale on points whose weights span hundreds of nats, solved in logs and in NumPy."""

import math

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.distributions.phi import HUGE, Phi, Scale

_BISECTIONS = 64


def solve(
    phi: Phi, log_ratios: NDArray, log_weights: NDArray, log_cap: float
) -> tuple[Scale, NDArray]:
    """The scale at which the points hold the mass 1 − lower, and log(φ − lower) at each.

    φ − lower is capped at exp(`log_cap`). If even that falls short, every point is at the cap, and
    the scale spreads the rest over where w is 0.
    """
    log_mass = math.log(max(-math.expm1(phi.log_lower), 1e-300))
    order = np.argsort(-log_ratios)
    reached = np.logaddexp.accumulate(log_weights[order]) + log_cap >= log_mass
    if not reached.any():
        rest = math.exp(log_mass) - np.exp(log_weights + log_cap).sum()
        log_level = np.logaddexp(phi.log_gap, math.log(max(rest, 1e-300)))
        return Scale(np.float64(-HUGE), log_level), np.full(len(order), log_cap)
    # As in `Phi.solve`, the pivot is a point that the solution does not clip from above.
    pivot = log_ratios[order[np.argmax(reached)]]

    def log_excess(log_level: float) -> NDArray:
        terms = (log_ratios - pivot) + log_level
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            excess = terms + np.log(-np.expm1(np.minimum(phi.log_gap - terms, 0.0)))
        return np.minimum(np.fmax(excess, -np.inf), log_cap)

    low, high = max(phi.log_gap, -1e7), float(np.logaddexp(phi.log_gap, log_cap))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_short = np.logaddexp.reduce(log_weights + log_excess(middle)) < log_mass
        low, high = (middle, high) if is_short else (low, middle)
    return Scale(pivot, np.float64(high)), log_excess(high)
