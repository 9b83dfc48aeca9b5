"""The privacy notions. Each says whether it allows a given trade-off curve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from privsample_ppl.errors import real_number
from privsample_ppl.privacy.bisection import largest_float
from privsample_ppl.privacy.curve import SLACK, Curve

_HINT = "Smaller values are more private."


class Notion(ABC):
    """A budget: a limit on how well any test can tell two clients apart."""

    @abstractmethod
    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        """The miss rate that every test with this false-alarm rate must reach."""

    @abstractmethod
    def _allows(self, curve: Curve) -> bool:
        """Whether `curve` is within the budget. Doubt from rounding counts as no."""


@dataclass(frozen=True)
class PureLDP(Notion):
    """ε-LDP: no output is more than e^ε times as likely under one client as under another."""

    epsilon: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", real_number("epsilon", self.epsilon, 0, hint=_HINT))

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        return ApproxLDP(self.epsilon, 0.0).tradeoff(false_alarm)

    def _allows(self, curve: Curve) -> bool:
        return curve.epsilon <= self.epsilon


@dataclass(frozen=True)
class ApproxLDP(Notion):
    """(ε, δ)-LDP: the bound of ε-LDP, with δ added to each probability."""

    epsilon: float
    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", real_number("epsilon", self.epsilon, 0, hint=_HINT))
        object.__setattr__(self, "delta", real_number("delta", self.delta, 0, 1, hint=_HINT))

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        rate = np.asarray(false_alarm, dtype=float)
        with np.errstate(divide="ignore", over="ignore"):
            steep = 1 - self.delta - np.exp(self.epsilon + np.log(rate))
        shallow = math.exp(-self.epsilon) * (1 - self.delta - rate)
        return np.maximum(0.0, np.maximum(steep, shallow))

    def _allows(self, curve: Curve) -> bool:
        return curve.delta(self.epsilon) <= self.delta


@dataclass(frozen=True)
class GaussianLDP(Notion):
    """ν-Gaussian LDP: two clients are as hard to tell apart as N(0, 1) and N(ν, 1)."""

    nu: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", real_number("nu", self.nu, 0, hint=_HINT))

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        return ndtr(-ndtri(np.asarray(false_alarm, dtype=float)) - self.nu)

    def _allows(self, curve: Curve) -> bool:
        return curve.nu <= self.nu


class FunctionalLDP(Notion):
    """g-LDP for a trade-off function g of your own.

    Args:
        tradeoff: Maps one false-alarm rate in [0, 1] to a miss rate. It must be convex,
            non-increasing and between 0 and 1 − x, which is checked on a grid. LDP binds both
            orders of a pair, so an asymmetric g stands for max(g, g⁻¹).
    """

    def __init__(self, tradeoff: Callable[[float], float]) -> None:
        if not callable(tradeoff):
            raise TypeError(
                f"Expected tradeoff to be a function such as `lambda x: 1 - x`; got {tradeoff!r}."
            )
        self._function = tradeoff
        self._precision = float(np.finfo(np.result_type(self._call(0.5), np.float32)).eps)
        self._check()

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        def symmetric(rate: float) -> float:
            inverse = largest_float(lambda miss: self._at(miss) > rate, 0.0, 1.0)
            return max(self._at(rate), inverse)

        return np.vectorize(symmetric, otypes=[float])(false_alarm)

    def _allows(self, curve: Curve) -> bool:
        # A polygon lies above a convex function if its corners do. The curve is symmetric, so
        # it then lies above the inverse too.
        shrink = 1 - max(SLACK, 4 * self._precision)
        for false_alarm, miss in zip(*curve.corners, strict=True):
            needed = self._at(false_alarm * shrink)
            if needed > 0 and miss * shrink < needed + 4 * self._precision:
                return False
        return True

    def _call(self, rate: float) -> NDArray:
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(self._function(float(rate)))
            finite = value.shape == () and bool(np.isfinite(value))
        except (ArithmeticError, TypeError, ValueError) as error:
            raise ValueError(
                f"The trade-off function failed at {rate:g} ({error}). "
                "Define it for every float from 0 to 1, both included."
            ) from error
        if not finite:
            raise ValueError(
                f"Expected the trade-off function to return one finite number; got {value} "
                f"at {rate:g}. Define it for every float from 0 to 1, both included."
            )
        return value

    def _at(self, rate: float) -> float:
        return float(self._call(rate))

    def _check(self) -> None:
        edge = np.geomspace(1e-12, 1e-3, 60)
        rates = np.r_[0.0, edge, np.linspace(0.002, 0.998, 997), 1 - edge[::-1], 1.0]
        values = np.array([self._at(rate) for rate in rates])
        share = (rates[1:-1] - rates[:-2]) / (rates[2:] - rates[:-2])
        chords = np.r_[values[0], (1 - share) * values[:-2] + share * values[2:], values[-1]]
        for rule, excess in (
            ("at least 0", -values),
            ("at most 1 − x", values - (1 - rates)),
            ("non-increasing", np.diff(values, prepend=values[0])),
            ("convex", values - chords),
        ):
            worst = int(np.argmax(excess))
            if excess[worst] > max(1e-11, 8 * self._precision):
                raise ValueError(
                    f"Expected a trade-off function that is {rule}; got "
                    f"g({rates[worst]:.6g}) = {values[worst]:.6g}. It must map a false-alarm rate "
                    "to the smallest miss rate, as `lambda x: max(0, 1 - 2 * x)` does."
                )

    def __repr__(self) -> str:
        return f"FunctionalLDP({getattr(self._function, '__name__', 'tradeoff')})"


def check_notion(privacy: object) -> Notion:
    """Return `privacy` if it is a notion, or raise an error that lists the notions."""
    if not isinstance(privacy, Notion):
        raise TypeError(
            "Expected privacy to be PureLDP(epsilon), ApproxLDP(epsilon, delta), GaussianLDP(nu) "
            f"or FunctionalLDP(tradeoff); got {privacy!r}."
        )
    return privacy
