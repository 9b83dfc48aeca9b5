"""The privacy notions. Each says whether it allows a given trade-off curve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from privsample_ppl.errors import real_number, whole_number
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.bisection import largest_float
from privsample_ppl.privacy.curve import SLACK, Curve
from privsample_ppl.privacy.shuffling import MAX_CLIENTS, rounded_down, shuffled_delta

_HINT = "Smaller values are more private."
_ANCHORS = 2.0 ** -np.arange(2.0, 64.0)


class Notion(ABC):
    """A budget: a limit on how well any test can tell two clients apart."""

    @abstractmethod
    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        """The miss rate that every test with this false-alarm rate must reach."""

    @abstractmethod
    def allows(self, curve: Curve) -> bool:
        """Whether `curve` is within the budget. Doubt from rounding counts as no."""


@dataclass(frozen=True)
class PureLDP(Notion):
    """ε-LDP: no output is more than e^ε times as likely under one client as under another.

    Attributes:
        epsilon: ε, which is at least 0.
    """

    epsilon: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", real_number("epsilon", self.epsilon, 0, hint=_HINT))

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        return ApproxLDP(self.epsilon, 0.0).tradeoff(false_alarm)

    def allows(self, curve: Curve) -> bool:
        return curve.epsilon <= self.epsilon


@dataclass(frozen=True)
class ApproxLDP(Notion):
    """(ε, δ)-LDP: the bound of ε-LDP, with δ added to each probability.

    Attributes:
        epsilon: ε, which is at least 0.
        delta: δ, with 0 ≤ δ < 1.
    """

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

    def allows(self, curve: Curve) -> bool:
        return curve.delta(self.epsilon) <= self.delta


@dataclass(frozen=True)
class GaussianLDP(Notion):
    """ν-Gaussian LDP: two clients are as hard to tell apart as N(0, 1) and N(ν, 1).

    Attributes:
        nu: ν, which is at least 0.
    """

    nu: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", real_number("nu", self.nu, 0, hint=_HINT))

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        return ndtr(-ndtri(np.asarray(false_alarm, dtype=float)) - self.nu)

    def allows(self, curve: Curve) -> bool:
        return curve.nu <= self.nu


@dataclass(frozen=True)
class ShuffledDP(Notion):
    """(ε, δ)-DP once the releases of `num_clients` clients have lost their ids and their order.

    It trusts whoever shuffles. Against them, a release has only the larger, local ε that its
    `Guarantee` states. So that no device stands out, a NumPyro reference gives 32-bit values at
    either of JAX's precisions, and a device releases by the pool alone.

    Attributes:
        epsilon: ε after shuffling.
        delta: δ after shuffling.
        num_clients: How many clients' releases are shuffled together.
    """

    epsilon: float
    delta: float
    num_clients: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", real_number("epsilon", self.epsilon, 0, hint=_HINT))
        object.__setattr__(self, "delta", real_number("delta", self.delta, 0, 1, hint=_HINT))
        count = whole_number("num_clients", self.num_clients, 1, MAX_CLIENTS)
        object.__setattr__(self, "num_clients", count)

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        return ApproxLDP(self.epsilon, self.delta).tradeoff(false_alarm)

    def allows(self, curve: Curve) -> bool:
        # `Guarantee.shuffled` has few digits, and must not come out above this ε.
        return shuffled_delta(curve, self.num_clients, rounded_down(self.epsilon)) <= self.delta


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

    def allows(self, curve: Curve) -> bool:
        # A polygon lies above a convex function if its corners do. The curve is symmetric, so
        # it then lies above the inverse too.
        log_false_alarms, log_misses, log_hits = curve.log_corners
        for false_alarm, miss, log_hit, log_false_alarm in zip(
            np.exp(log_false_alarms), np.exp(log_misses), log_hits, log_false_alarms, strict=True
        ):
            hit, log_ratio = math.exp(log_hit), log_hit - log_false_alarm + SLACK
            mirrored = math.nextafter(1 - hit * (1 + SLACK), 0.0) if hit < 0.5 else miss
            if not (
                (self._is_below(false_alarm, miss) or log_ratio <= self._reach(0, false_alarm))
                and (self._is_below(mirrored, false_alarm) or log_ratio <= self._reach(1, hit))
            ):
                return False
        return True

    def is_unresolved(self, band: Band, count: int) -> bool:
        """Whether `count` samples from `band` have error rates too small for g's floats."""
        if count == 1 or band.epsilon == math.inf:
            return False
        rarest = count * (math.log(min(band.alpha, 1 - band.alpha)) + band.log_upper)
        return rarest < math.log(100 * self._precision) and self._at(1 - 2.0**-20) > 0

    def _is_below(self, false_alarm: float, miss: float) -> bool:
        """Whether g(false_alarm) ≤ miss, beyond doubt from the rounding of g or of its argument."""
        error = 4 * self._precision
        margin = max(SLACK * min(false_alarm, 1 - false_alarm), error * false_alarm)
        needed = self._at(max(0.0, false_alarm - margin))
        return needed <= 0 or miss - SLACK * min(miss, 1 - miss) >= needed + error

    def _reach(self, end: int, distance: float) -> float:
        """The log of a ratio hit/false alarm that is allowed within `distance` of 0 or of 1.

        There floats cannot resolve g. But it is convex, so it lies below its chords from that end.
        """
        return float(np.max(self._chords[end], where=distance * 2 <= _ANCHORS, initial=-np.inf))

    @cached_property
    def _chords(self) -> tuple[NDArray, NDArray]:
        """For each anchor, the log-slope of the chord from 0 to it, and minus that from 1."""
        error = 4 * self._precision
        near = np.array([1 - self._at(anchor * (1 - error)) - error for anchor in _ANCHORS])
        far = np.array([self._at(1 - anchor - error) + error for anchor in _ANCHORS])
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(near, 0) / _ANCHORS), np.log(_ANCHORS / far)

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
            "Expected privacy to be PureLDP(epsilon), ApproxLDP(epsilon, delta), GaussianLDP(nu), "
            f"FunctionalLDP(tradeoff) or ShuffledDP(epsilon, delta, num_clients); got {privacy!r}."
        )
    return privacy
