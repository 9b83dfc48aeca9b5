"""φ, the function that puts a client inside the band, and the solver for its scale s.

Both mechanisms have φ(t) = clip(offset + slope·t, lower, upper). The clip has offset 0 and
slope 1; the mixture has offset 1 − λ and slope λ. docs/numerics.md explains the solver.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from privsample_ppl.privacy.band import Band

# Stands for an infinite log-ratio. The zero set is then one more tie, and needs no special case.
HUGE = 1e30
# Past this `upper`, the top of the band can lie where fixed points from the reference never fall.
FAR_UPPER = 2.0**14


class Scale(NamedTuple):
    """The scale s, held as two numbers: where log w = pivot, log(slope·w/s) = log_level.

    Two numbers resolve s even where log w is so large that adding to it changes nothing.
    """

    pivot: Any
    log_level: Any


class Phi(NamedTuple):
    """The public numbers of φ. They are traced, so another budget compiles nothing."""

    alpha: Any
    log_lower: Any
    log_upper: Any
    log_offset: Any
    log_slope: Any
    log_width: Any  # log(upper − lower)
    log_gap: Any  # log(lower − offset)

    @classmethod
    def within(cls, band: Band, log_offset: float = -math.inf, log_slope: float = 0.0) -> "Phi":
        """φ clipped to `band`. The defaults give the clip mechanism's."""
        log_width = _log_difference(band.log_upper, band.log_lower)
        log_gap = _log_difference(band.log_lower, log_offset)
        return cls(
            band.alpha, band.log_lower, band.log_upper, log_offset, log_slope, log_width, log_gap
        )

    @property
    def gap(self) -> Array:
        """(lower − offset)/(upper − lower)."""
        return jnp.nan_to_num(jnp.exp(jnp.minimum(self.log_gap - self.log_width, 60.0)))

    def solvable(self) -> "Phi":
        """This φ, cut off where positions in its band would underflow JAX's current floats."""
        cut = jnp.maximum(self.log_width - _log_range(), 0.0)
        alpha = jnp.where(cut > 0, -jnp.expm1(self.log_lower) * math.exp(-_log_range()), self.alpha)
        return self._replace(
            alpha=alpha, log_upper=self.log_upper - cut, log_width=self.log_width - cut
        )

    def log_value(self, log_ratio: Array, scale: Scale) -> Array:
        """log φ(w/s). It lies in the band for any `log_ratio`, NaN included."""
        log_term = (bounded(log_ratio) - scale.pivot) + scale.log_level
        return jnp.clip(jnp.logaddexp(self.log_offset, log_term), self.log_lower, self.log_upper)

    def solve(self, log_ratios: Array, weights: Array | None = None) -> tuple[Scale, Array]:
        """The scale at which φ has mean 1 over these points, and where it puts each of them.

        A position is (φ − lower)/(upper − lower), which keeps its digits in the narrowest band.
        The mean of φ is 1 when the mean position is α. The number of steps is fixed.
        """
        log_ratios = bounded(lax.stop_gradient(log_ratios))
        weights = lax.stop_gradient(weights)
        alpha, gap = lax.stop_gradient((self.alpha, self.gap))
        dtype = log_ratios.dtype

        def mean(values: Array) -> Array:
            values = values.astype(dtype)
            return jnp.mean(values) if weights is None else jnp.sum(weights * values)

        # At the solution, the point at the upper α-quantile is not clipped.
        pivot = _largest_float(lambda level: mean(log_ratios >= level) >= alpha, dtype)
        growth = jnp.expm1(jnp.minimum(log_ratios - pivot, 1.1 * _log_range()))

        def positions(at_pivot: Array) -> Array:
            return jnp.clip(at_pivot + (at_pivot + gap) * growth, 0.0, 1.0)

        at_pivot = _largest_float(lambda at: (at <= 1) & (mean(positions(at)) <= alpha), dtype)
        at_pivot = jnp.where(at_pivot > 0, at_pivot, 0.0)
        log_level = jnp.logaddexp(jnp.log(at_pivot) + self.log_width, self.log_gap)
        return Scale(pivot, lax.stop_gradient(log_level)), positions(at_pivot)


def bounded(log_ratio: Array) -> Array:
    """`log_ratio` with NaN read as log 0, and the infinities as ±HUGE."""
    return jnp.clip(jnp.where(jnp.isnan(log_ratio), -HUGE, log_ratio), -HUGE, HUGE)


def _log_range() -> float:
    """The nats that positions can span in JAX's current floats, with room for their sums."""
    return 600.0 if jnp.result_type(float) == jnp.float64 else 55.0


def _log_difference(log_larger: float, log_smaller: float) -> float:
    if log_smaller >= log_larger:
        return -math.inf
    return log_larger + math.log(-math.expm1(log_smaller - log_larger))


def _largest_float(holds: Callable[[Array], Array], dtype: Any) -> Array:
    """The largest float at which a decreasing condition holds, found one bit at a time."""
    bits = jnp.finfo(dtype).bits
    unsigned = jnp.dtype(f"uint{bits}").type
    top = unsigned(1 << (bits - 1))

    def to_float(rank: Array) -> Array:
        return lax.bitcast_convert_type(jnp.where(rank >= top, rank ^ top, ~rank), dtype)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, bit = state
        return jnp.where(holds(to_float(rank | bit)), rank | bit, rank), bit >> unsigned(1)

    return to_float(lax.fori_loop(0, bits, step, (unsigned(0), top))[0])
