"""The statistics of the chains, beside the same statistics of independent draws."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.ratios import log_ratio
from privsample_ppl.compiling.chunks import chunked_map, dimension, map_over_draws
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.diagnostics.exact.grid import Grid, exact_grid
from privsample_ppl.diagnostics.exact.quadrature import NoGridError
from privsample_ppl.distributions.phi import FAR_UPPER, HUGE, Scale, bounded
from privsample_ppl.distributions.private import PrivateDistribution

LOG_RATIO, LOG_REFERENCE = "log_ratio", "log_reference"

_MAX_GRID_ERROR = 0.003  # Past this, independent draws are the better truth.
_MIN_INDEPENDENT = 2**10
_CHEAP_COORDINATES, _MAX_COORDINATES = 2**22, 2**33  # drawn from h, to get draws of q


@dataclass(frozen=True)
class Evidence:
    """Each coordinate, log w and log h, with the infinities as ±HUGE.

    Any mistake in φ or the scale shows in log w, however many coordinates it is spread over.

    Attributes:
        names: The statistics. The coordinates come first, in their flattened order.
        chains: Of shape (chain, draw, statistic).
        independent: Of shape (draw, statistic), from `q.sample`.
        grid: The truth for the coordinates, if a grid reaches this space and resolves q.
        tilt: The weights that move the independent draws by one standard error of the scale.
        clip: For each draw of the chains: −1 at the band's lower end, 1 at its upper, 0 between.
        possible: Whether each draw of the chains is finite and on the reference's support.
        dtype: The precision in which the statistics were computed.
    """

    names: list[str]
    chains: NDArray
    independent: NDArray
    grid: Grid | None
    tilt: NDArray
    clip: NDArray
    possible: NDArray
    dtype: np.dtype


def _independent(q: PrivateDistribution, key: Array, num_draws: int) -> NDArray:
    """Draws to set against `num_draws`: by rejection, or where that costs too much by picking."""
    upper = math.exp(q.phi.log_upper)
    cost = upper * dimension(q)
    if upper > FAR_UPPER or cost * _MIN_INDEPENDENT > _MAX_COORDINATES:
        return np.asarray(q.picks(key, (_MIN_INDEPENDENT,)))
    cheap = min(4 * num_draws, _CHEAP_COORDINATES / cost)
    wanted = min(max(_MIN_INDEPENDENT, cheap, num_draws), _MAX_COORDINATES / cost)
    # Few different sizes mean few compilations.
    return np.asarray(q.sample(key, (1 << round(math.log2(wanted)),)))


def gather(q: PrivateDistribution, draws: NDArray, key: Array, own_error: float) -> Evidence:
    """The statistics of `draws`, of shape (chain, draw, *event), and of independent draws of `q`.

    `own_error` is an error in log s that the draws are allowed, beside that of `q`.
    """
    shape, size = draws.shape[:2], math.prod(draws.shape[:2])
    independent, error = _independent(q, key, size), np.hypot(q.log_prob_error, own_error)
    # One call for both, so that even the rounding errors have the same law.
    points = np.concatenate([draws.reshape(size, *q.event_shape), independent])
    log_w, log_h, clip, log_tilt = map(
        np.asarray, _logs(q, points.astype(independent.dtype), error)
    )
    coordinates = points.reshape(len(points), -1).astype(float)
    possible = np.isfinite(coordinates).all(-1) & (log_h > -np.inf)
    table = np.column_stack([coordinates, log_w, np.asarray(bounded(jnp.asarray(log_h)))])
    labels = (", ".join(map(str, index)) for index in np.ndindex(q.event_shape))
    return Evidence(
        names=[*(f"x[{label}]" if label else "x" for label in labels), LOG_RATIO, LOG_REFERENCE],
        chains=table[:size].reshape(*shape, -1),
        independent=table[size:],
        grid=_usable_grid(q),
        tilt=np.exp(log_tilt[size:].astype(float)),
        clip=clip[:size].reshape(shape),
        possible=possible[:size].reshape(shape),
        dtype=log_w.dtype,
    )


def unbounded(values: NDArray) -> NDArray:
    """Statistics with their infinities put back."""
    return np.where(np.abs(values) >= 0.99 * HUGE, np.copysign(np.inf, values), values)


@compiled(2)
def log_phi_at_fresh_draws(q: PrivateDistribution, key: Array, count: int) -> Array:
    """log(q/h) at draws from h that took no part in solving the scale."""
    return map_over_draws(q.target().log_phi, q.target().reference, key, count)


def _usable_grid(q: PrivateDistribution) -> Grid | None:
    try:
        grid = exact_grid(q)
    except NoGridError:
        return None
    return grid if grid.error <= _MAX_GRID_ERROR else None


@compiled()
def _logs(q: PrivateDistribution, points: Array, error: Array) -> tuple[Array, Array, Array, Array]:
    target = q.target()
    phi, scale = target.phi, target.scale
    # Without a lower end the error has no cap of its own.
    moved = Scale(scale.pivot, scale.log_level + jnp.minimum(error, 20.0))

    def at(point: Array) -> tuple[Array, Array, Array, Array]:
        log_h = log_density(target.reference, point)
        log_w = bounded(log_ratio(target.client, target.reference, point, log_h))
        log_phi = phi.log_value(log_w, scale)
        clip = (log_phi >= phi.log_upper).astype("int8") - (log_phi <= phi.log_lower)
        return log_w, log_h, clip, phi.log_value(log_w, moved) - log_phi

    return chunked_map(at, points)
