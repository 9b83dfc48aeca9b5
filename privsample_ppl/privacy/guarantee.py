"""What a release promises, as an object that can be asked."""

import decimal
import math
from dataclasses import dataclass

from numpy.typing import ArrayLike, NDArray

from privsample_ppl.errors import real_number, whole_number
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.bisection import largest_float
from privsample_ppl.privacy.calibration import MAX_SAMPLES
from privsample_ppl.privacy.curve import Curve
from privsample_ppl.privacy.shuffling import MAX_CLIENTS, shuffled_epsilon


@dataclass(frozen=True)
class Guarantee:
    """The privacy of `num_samples` draws from `band`, for any two clients whatever.

    Every figure is the total over the draws, and is rounded toward reporting less privacy.
    `str(guarantee)` gives it in words.

    Attributes:
        band: The band of each draw.
        num_samples: The number of draws.
    """

    band: Band
    num_samples: int = 1

    def __post_init__(self) -> None:
        whole_number("num_samples", self.num_samples, 1, MAX_SAMPLES)

    @property
    def epsilon(self) -> float:
        """The pure ε."""
        return self._curve.epsilon

    @property
    def nu(self) -> float:
        """The smallest ν of Gaussian LDP."""
        return self._curve.nu

    def delta(self, epsilon: float) -> float:
        """The smallest δ of (ε, δ)-LDP at this ε."""
        return self._curve.delta(real_number("epsilon", epsilon, 0))

    def epsilon_at(self, delta: float) -> float:
        """The smallest ε of (ε, δ)-LDP at this δ."""
        delta, curve = real_number("delta", delta, 0, 1), self._curve
        if curve.delta(0.0) <= delta:
            return 0.0
        too_small = largest_float(lambda epsilon: curve.delta(epsilon) > delta, 0.0, curve.epsilon)
        return math.nextafter(too_small, math.inf)

    def shuffled(self, num_clients: int, delta: float) -> float:
        """The ε of (ε, δ)-DP, against someone who sees only the shuffled releases of all clients.

        Args:
            num_clients: How many follow the protocol: their releases have one law, and lose their
                ids and order. The clients of one call with `shuffle=True` do. Across devices, a
                `ShuffledDP` budget sees to the one law. Under any other budget the devices must
                agree on the method, the size of the pool and JAX's precision.
            delta: Choose it well below 1/`num_clients`.
        """
        count = whole_number("num_clients", num_clients, 1, MAX_CLIENTS)
        return shuffled_epsilon(self._curve, count, real_number("delta", delta, 0, 1))

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        """The smallest miss rate of any test between two clients, at this false-alarm rate."""
        return self._curve.tradeoff(false_alarm)

    @property
    def _curve(self) -> Curve:
        return Curve(self.band.alpha, self.band.epsilon, self.num_samples)

    def __str__(self) -> str:
        if math.isinf(self.epsilon):
            return f"no pure ε; (ε, δ)-LDP with ε = 0, δ = {rounded_up(self.delta(0))}"
        many = self.num_samples > 1
        scope = f" for all {self.num_samples} samples together" if many else ""
        epsilon = rounded_up(self.epsilon)
        odds = rounded_up(math.exp(self.epsilon)) if self.epsilon < 20 else f"e^{epsilon}"
        return (
            f"pure LDP with ε = {epsilon}{scope}: whatever a client's data, no output is more "
            f"than {odds} times as likely as under any other data"
        )


def rounded_up(value: float, digits: int = 4) -> str:
    """`value` as text, never below the shortest decimal that stands for it."""
    context = decimal.Context(prec=digits, rounding=decimal.ROUND_CEILING)
    return f"{float(context.create_decimal(repr(float(value)))):.{digits}g}"
