"""Exact results for one private distribution in up to three dimensions, or on a finite space."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import PchipInterpolator

from privsample_ppl.diagnostics.exact.integrands import NO_MASS, Divergence, Integrand, integrand
from privsample_ppl.diagnostics.exact.numpy_densities import NOT_FOR_RELEASE, Pair, check_law
from privsample_ppl.diagnostics.exact.quadrature import MAX_POINTS, MIN_POINTS, MassTable, tabulate
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.errors import whole_number
from privsample_ppl.mechanisms.risk import Generator

_NEGLIGIBLE = 1e-14  # A mass this small is lost in rounding.
_RESOLUTION = 1e-9  # Cells stop splitting, so a jump in a density is located no better than this.


def exact_grid(q: PrivateDistribution, *, num_points: int | None = None) -> "Grid":
    """Work out `q` again by quadrature, in float64 and apart from the samplers' solver.

    Args:
        q: The private distribution of one client, in at most three dimensions.
        num_points: About how many points to use. The default is 8,192, 512² or 128³, and the
            most is 2²³.
    """
    check_law(q, private=True)
    return Grid(Pair(q), num_points)


class Grid:
    """A private distribution on a grid. It depends on the client, and is not for release.

    Get one from `exact_grid`. A `coordinate` counts along the flattened event shape.
    """

    def __init__(self, pair: Pair, num_points: int | None = None) -> None:
        if num_points is not None:
            num_points = whole_number("num_points", num_points, MIN_POINTS, MAX_POINTS)
        draws = pair.client.draws(0)
        self._pair, self._tables = pair, tabulate(pair, draws, num_points)
        self._table, self._leaks = self._tables[0], pair.leaks(draws)
        self.event_shape = pair.reference.batch.event_shape
        self.is_discrete, self.clip = bool(pair.support.is_discrete), pair.clip

    @property
    def points(self) -> NDArray:
        """The nodes, with the shape `mass.shape + event_shape`."""
        return self._table.points

    @property
    def mass(self) -> NDArray:
        """The probability that each node stands for. They sum to 1."""
        return np.exp(self._table.logs.private)

    @property
    def client_mass(self) -> NDArray | None:
        """Each node's probability under the client, or None if its mass runs off the grid."""
        mass = np.exp(self._table.logs.client)
        return mass if self._is_contained(mass) else None

    @property
    def log_scale(self) -> float:
        """log s. It is ∓inf where no finite s exists."""
        return self._table.logs.level.log_scale

    @cached_property
    def error(self) -> float:
        """An estimate of the largest error of `cdf`, from two coarser grids and `outside`."""
        changes = [0.0]
        for coordinate in range(math.prod(self.event_shape)):
            knots = self._cumulative(self._table, coordinate)[0]
            fine, *coarse = (self._cdf(table, knots, coordinate) for table in self._tables)
            changes += [np.abs(other - fine).max() for other in coarse]
        return float(max(changes)) + self.outside

    @property
    def outside(self) -> float:
        """The reference's mass that the grid fails to find. q's is at most `upper` times that."""
        return abs(math.expm1(self._table.logs.reference_total))

    @property
    def client_outside(self) -> float:
        """The client's mass off the grid or the reference's support. NaN if it is unnormalised."""
        if not self._pair.client.is_normalised:
            return math.nan
        return max(0.0, -math.expm1(self._table.logs.client_total))

    def density(self, value: ArrayLike | None = None) -> NDArray:
        """The private density q at these points, or by default at the grid's nodes."""
        value = self.points if value is None else np.asarray(value)
        rank = value.ndim - len(self.event_shape)
        if rank < 0 or value.shape[rank:] != self.event_shape:
            raise ValueError(
                f"Expected values whose shape ends in the event shape {self.event_shape}; "
                f"got shape {value.shape}."
            )
        return self.densities(value.reshape(-1, *self.event_shape))[2].reshape(value.shape[:rank])

    def cdf(self, value: ArrayLike, coordinate: int = 0) -> NDArray:
        """The probability that this coordinate is at most `value`."""
        return self._cdf(self._table, np.asarray(value, float), coordinate)

    def marginal(self, coordinate: int = 0) -> tuple[NDArray, NDArray]:
        """Values of one coordinate, and its density there (its probability, if it is discrete)."""
        knots, cumulative = self._cumulative(self._table, coordinate)
        if self.is_discrete:
            return knots, np.diff(cumulative, prepend=0.0)
        return (knots[1:] + knots[:-1]) / 2, np.diff(cumulative) / np.diff(knots)

    def divergence(self, f: str | Generator, *, epsilon: float | None = None) -> Divergence:
        """D_f(P ‖ Q), for the same `f` and `epsilon` as the function `divergence` takes."""
        return self.integrate(integrand(f, epsilon))

    def integrate(self, terms: Integrand) -> Divergence:
        """The f-divergence with this integrand, and its error from the coarser grids."""
        table, client = self._table, self._pair.client
        is_proper = client.is_normalised or self.client_mass is not None
        if not is_proper:
            raise ValueError(NO_MASS)
        fine, *coarse = (self._terms(table, terms) for table in self._tables)
        value = float(fine[0].sum() + fine[1])
        if value == math.inf:
            return Divergence(value, 0.0, "grid", False)
        error = max((abs(inside.sum() + off - value) for inside, off in coarse), default=0.0)
        lost = client.is_normalised and not self._leaks
        missing = abs(math.expm1(table.logs.client_total)) if lost else 0.0
        resolution = _NEGLIGIBLE if self.is_discrete else _RESOLUTION
        error += (missing + self.outside + resolution) * max(1.0, value)
        is_cut_off = abs(value) > 1e-9 and not self._is_contained(np.abs(fine[0]))
        heavy = is_cut_off or not error < max(1.0, value) / 2
        return Divergence(max(value, 0.0), float(error), "grid", heavy)

    def _terms(self, table: MassTable, terms: Integrand) -> tuple[NDArray, float]:
        """The integrand at the nodes, and its integral off the reference's support."""
        if not self._leaks:
            return terms(table.logs.client, table.logs.private), 0.0
        log_inside = min(table.logs.client_total, -1e-300)
        off = terms(np.log([-math.expm1(log_inside)]), np.array([-np.inf]))
        return terms(table.logs.client + log_inside, table.logs.private), float(off[0])

    def _is_contained(self, mass: NDArray) -> bool:
        """Whether `mass` is there at all, and has died away before the outermost cells."""
        inner = mass if self.is_discrete else mass[(slice(2, -2),) * mass.ndim]
        return bool(inner.sum() > (1 - 1e-4) * mass.sum())

    def densities(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The densities of the client, the reference and the private law, at each row."""
        logs = self._pair.logs(points if self.is_discrete else points.astype(float))
        log_total = 0.0 if self._pair.client.is_normalised else self._table.logs.client_total
        log_private = logs.reference + self._pair.clip.log_phi(logs.ratio, self._table.logs.level)
        with np.errstate(all="ignore"):
            return np.exp(logs.client - log_total), np.exp(logs.reference), np.exp(log_private)

    def _cdf(self, table: MassTable, value: NDArray, coordinate: int) -> NDArray:
        knots, cumulative = self._cumulative(table, coordinate)
        if self.is_discrete:
            return np.r_[0.0, cumulative][np.searchsorted(knots, value, side="right")]
        with np.errstate(over="ignore"):
            return PchipInterpolator(knots, cumulative)(np.clip(value, knots[0], knots[-1]))

    def _cumulative(self, table: MassTable, coordinate: int) -> tuple[NDArray, NDArray]:
        """Rising values of one coordinate, and its CDF there."""
        size = math.prod(self.event_shape)
        coordinate = whole_number("coordinate", coordinate, 0, size - 1)
        mass = np.exp(table.logs.private)
        if table.knots is None:
            values = table.centres.reshape(-1, size)[:, coordinate]
            knots, knot_indices = np.unique(values, return_inverse=True)
            shares = np.bincount(knot_indices, mass.ravel())
            if self.is_discrete:
                return knots, np.minimum(shares.cumsum(), 1.0)
            # The coordinate cuts across the cells, so nodes are pooled into quantiles.
            cumulative = np.linspace(0, math.pi, 65)
            cumulative = np.clip((1 - np.cos(cumulative)) / 2, 1e-9, 1 - 1e-9)
            knots = np.interp(cumulative, shares.cumsum() - shares / 2, knots)
        else:
            knots = table.knots[coordinate]
            shares = np.moveaxis(mass, coordinate, 0).reshape(len(knots) - 1, -1).sum(-1)
            if knots[0] > knots[-1]:
                knots, shares = knots[::-1], shares[::-1]
            cumulative = np.minimum(np.r_[0.0, shares.cumsum()], 1.0)
            first, last = np.flatnonzero(shares > _NEGLIGIBLE)[[0, -1]]
            knots, cumulative = knots[first : last + 2], cumulative[first : last + 2]
        distinct = np.isfinite(knots) & (np.diff(knots, append=np.inf) > 1e-100)
        return knots[distinct], cumulative[distinct]

    def __repr__(self) -> str:
        return (
            f"Grid({' × '.join(map(str, self._table.logs.private.shape))} points, "
            f"log_scale={self.log_scale:.7g}, error={self.error:.1e}, "
            f"outside={self.outside:.1e}; {NOT_FOR_RELEASE})"
        )
