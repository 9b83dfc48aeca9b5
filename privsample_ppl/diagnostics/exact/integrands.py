"""f-divergences as functions of log p and log q, so that no ratio overflows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.diagnostics.exact.numpy_densities import NOT_FOR_RELEASE
from privsample_ppl.errors import real_number
from privsample_ppl.mechanisms.risk import GENERATORS, Generator, generator

NAMES = (*GENERATORS, "hockey_stick")
NO_MASS = (
    "Expected a client whose density has a finite, positive integral; got one that is 0 wherever "
    "it was tried, or does not fall off. Multiply a likelihood by its prior."
)
_REACH = 300.0  # A user's f is called on ratios from e^-300 to e^300.


@dataclass(frozen=True, eq=False, repr=False)
class Divergence:
    """D_f(P ‖ Q), which depends on the client and is not for release.

    Attributes:
        value: A number, or an array with the batch shape of the clients. `float(result)` gives
            the number too.
        error: One standard error for Monte Carlo; for a grid, the change from coarser grids.
        method: "grid" or "monte_carlo".
        heavy_tails: True where `error` cannot be trusted, and the truth may be far larger.
    """

    value: float | NDArray
    error: float | NDArray
    method: str
    heavy_tails: bool | NDArray

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if np.ndim(self.value):
            figure = f"shape {np.shape(self.value)}, largest {np.max(self.value):.6g}"
        else:
            figure = f"{self.value:.6g} ± {self.error:.1e}"
        flag = ", HEAVY TAILS: the error is unreliable" if np.any(self.heavy_tails) else ""
        return f"Divergence({figure}, by {self.method}{flag}; {NOT_FOR_RELEASE})"


Integrand = Callable[[NDArray, NDArray], NDArray]


def integrand(f: str | Generator, epsilon: float | None = None) -> Integrand:
    """The map from (log p, log q) to q·f(p/q), with its limits where p or q is 0.

    KL has f(t) = t·log t − t + 1, which has the same integral as t·log t and is never negative.
    """
    if isinstance(f, str) and f not in NAMES:
        raise ValueError(f"Expected f to be one of {list(NAMES)} or a convex function; got {f!r}.")
    if (f == "hockey_stick") != (epsilon is not None):
        raise ValueError(
            f'Expected epsilon with f="hockey_stick" and with no other f; got f={f!r} and '
            f"epsilon={epsilon!r}. That divergence is the integral of max(0, p − e^ε·q)."
        )
    terms: Integrand
    if epsilon is not None:
        terms = partial(_hockey_stick, real_number("epsilon", epsilon, 0))
    else:
        terms = _NAMED[f] if isinstance(f, str) else partial(_custom, generator(f))

    def safe(log_p: NDArray, log_q: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            # Where q is 0 by underflow alone, p is 0 as a float too.
            return np.where((np.exp(log_p) == 0) & (log_q == -np.inf), 0.0, terms(log_p, log_q))

    return safe


def _kl(log_p: NDArray, log_q: NDArray) -> NDArray:
    p = np.exp(log_p)
    return np.where(p > 0, p * (log_p - log_q - 1), 0.0) + np.exp(log_q)


def _chi2(log_p: NDArray, log_q: NDArray) -> NDArray:
    return np.exp(2 * np.maximum(log_p, log_q) - log_q) * np.expm1(-np.abs(log_p - log_q)) ** 2


def _hockey_stick(epsilon: float, log_p: NDArray, log_q: NDArray) -> NDArray:
    return np.maximum(np.exp(log_p) - np.exp(log_q + epsilon), 0.0)


_NAMED: dict[str, Integrand] = {
    "kl": _kl,
    "tv": lambda log_p, log_q: np.abs(np.exp(log_p) - np.exp(log_q)) / 2,
    "hellinger": lambda log_p, log_q: (np.exp(log_p / 2) - np.exp(log_q / 2)) ** 2,
    "chi2": _chi2,
}


def _custom(f: Generator, log_p: NDArray, log_q: NDArray) -> NDArray:
    """Past the reach, f(t) below and f(t)/t above go on as straight lines in log t."""

    def scaled(log_ratio: NDArray) -> NDArray:
        return _call(f, np.exp(log_ratio)) * np.exp(-np.maximum(log_ratio, 0.0))

    log_ratio = np.nan_to_num(log_p - log_q, posinf=np.inf, neginf=-np.inf)
    values = scaled(np.clip(log_ratio, -_REACH, _REACH))
    for side in (-1, 1):
        near, far = scaled(side * np.array([_REACH / 2, _REACH]))
        if not math.isclose(near, far, abs_tol=1e-12):
            beyond = side * log_ratio - _REACH
            values = values + np.where(beyond > 0, beyond * (far - near) / (_REACH / 2), 0.0)
    larger = np.exp(np.maximum(log_p, log_q))
    return np.where(larger > 0, larger * values, 0.0)


def _call(f: Generator, ratios: NDArray) -> NDArray:
    with jax.enable_x64(True):
        try:
            return np.asarray(f(ratios), float).reshape(ratios.shape)
        except (TypeError, ValueError):  # It takes one number at a time.
            return np.array([f(ratio) for ratio in ratios.flat], float).reshape(ratios.shape)
