"""Product rules that refine themselves where the client, the reference or q changes fastest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from privsample_ppl.compiling.packing import is_plain
from privsample_ppl.diagnostics.exact.numpy_densities import Pair, in_blocks
from privsample_ppl.diagnostics.exact.numpy_solver import Masses
from privsample_ppl.distributions.fixed_points import is_finite

MAX_DIMENSION = 3
MIN_POINTS, MAX_POINTS = 2**10, 2**23
_DEFAULT_POINTS = {1: 2**13, 2: 2**18, 3: 2**21}
_GAUSS = (1 + np.array([-1, 1]) / math.sqrt(3)) / 2
# Each axis is z = centre + spread·sinh(u). These edges in u reach 5·10¹² spreads out.
_TAILS = np.array([2.5, 3.5, 5, 8, 13, 20, 30])
_GROWTH = 1.25  # Each refinement multiplies the cells of an axis by this.
_PILOT = 1024  # draws that show where to put the first cells


class NoGridError(ValueError):
    """No grid reaches this space."""


@dataclass(frozen=True)
class MassTable:
    """The masses of a client, its reference and its private law under one quadrature rule.

    Arrays have one axis for each dimension.

    Attributes:
        points: The nodes.
        logs: The log-masses that they stand for.
        knots: The cells' edges along each coordinate, if cells are boxes.
        centres: If not, the middle of the part of a cell that each node stands for.
    """

    points: NDArray
    logs: Masses
    knots: list[NDArray] | None
    centres: NDArray


def tabulate(pair: Pair, draws: NDArray | None, num_points: int | None) -> list[MassTable]:
    """Tabulate the densities on the finest grid, and then on any coarser ones.

    The coarser grids serve to estimate the error. `draws` are the client's, and show where to look.
    """
    if pair.support.is_discrete:
        return [_lattice(pair, draws)]
    space = _Space(pair)
    cells = round((num_points or _DEFAULT_POINTS[space.rank]) ** (1 / space.rank) / 2)
    source = None if pair.source is pair.client else pair.source.draws(0)
    edges = space.first_edges([draws, source], max(4, cells // 16))
    while True:
        table = space.table(edges)
        if min(map(len, edges)) > cells:
            break
        edges = [_refined(table, axis, own, cells) for axis, own in enumerate(edges)]
    halves = ([np.r_[own[0], own[first:-1:2], own[-1]] for own in edges] for first in (1, 2))
    return [table, *map(space.table, halves)]


class _Space:
    """A continuous reference's support, as the image of a box in the stretched coordinates u."""

    def __init__(self, pair: Pair) -> None:
        self.pair = pair
        try:
            with jax.enable_x64(True):
                self.transform = biject_to(pair.support)
        except NotImplementedError:
            raise _no_grid(f"the support {pair.support}") from None
        self._forward = _bound(_forward, self.transform)
        self._inverse = _bound(_inverse, self.transform)
        self.shape = self.transform.inverse_shape(pair.reference.batch.event_shape)
        self.rank = math.prod(self.shape)
        if self.rank > MAX_DIMENSION:
            raise _no_grid(f"{self.rank} dimensions")
        base = pair.support
        while isinstance(base, constraints.independent):
            base = base.base_constraint
        self.is_box, self.is_real = base.event_dim == 0, base is constraints.real
        low, self.centre, high = np.quantile(
            self._free(pair.reference_draws(0)), [0.16, 0.5, 0.84], axis=0
        )
        self.spread = (high - low) / 2

    def first_edges(self, samples: list[NDArray | None], count: int) -> list[NDArray]:
        """Even cells on the reference's bulk, long ones in its tails, and the draws' quantiles."""
        common = np.r_[-_TAILS, np.linspace(-2, 2, 2 * count + 1), _TAILS]
        rows = [np.repeat(common[:, None], self.rank, 1)]
        for draws in samples:
            if draws is not None and len(free := self._free(draws)):
                marks = np.quantile(free, np.linspace(0, 1, count + 1), axis=0)
                # Edges that close in on the extreme draws, so that no long cell hides a tail.
                gaps = marks[[0, -1]] - marks[[count // 4, -1 - count // 4]]
                marks = np.r_[marks, marks[[0, -1]] + gaps / 2, marks[[0, -1]] + 2 * gaps]
                rows.append(np.arcsinh((marks - self.centre) / self.spread))
        return [np.unique(column) for column in np.concatenate(rows).T]

    def table(self, edges: list[NDArray]) -> MassTable:
        """Tabulate the densities at two Gauss–Legendre nodes in each cell of each axis."""
        nodes, widths = zip(*map(_nodes, edges), strict=True)
        with np.errstate(divide="ignore"):
            stretches = zip(self.spread, nodes, widths, strict=True)
            log_widths = [np.log(spread * np.cosh(u) * width) for spread, u, width in stretches]
        log_volume = reduce(np.add.outer, log_widths)
        points, log_jacobian = self._constrained(_mesh(self._stretched(nodes)))
        log_volume = log_volume + log_jacobian.reshape(log_volume.shape)
        logs = self.pair.clip.masses(self.pair.logs(points), log_volume)
        points = points.reshape(*log_volume.shape, *points.shape[1:])
        if not self.is_box:
            middles = [_nodes(own, np.array([0.25, 0.75]))[0] for own in edges]
            return MassTable(
                points, logs, None, self._constrained(_mesh(self._stretched(middles)))[0]
            )
        rows = np.arange(max(map(len, edges)))
        padded = np.stack([own.take(rows, mode="clip") for own in self._stretched(edges)], -1)
        columns = self._constrained(padded)[0].reshape(len(rows), -1).T
        knots = [column[: len(own)] for column, own in zip(columns, edges, strict=True)]
        return MassTable(points, logs, knots, points)

    def _stretched(self, axes: Sequence[NDArray]) -> list[NDArray]:
        return [self.centre[axis] + self.spread[axis] * np.sinh(u) for axis, u in enumerate(axes)]

    def _free(self, points: NDArray) -> NDArray:
        """Those of the points that lie in the support, in unconstrained coordinates."""
        points = points[:_PILOT]
        if not self.is_real:
            with jax.enable_x64(True):
                points = np.asarray(self._inverse(points))[self.pair.covers(points)]
        free = points.reshape(-1, self.rank)
        return free[np.isfinite(free).all(-1)]

    def _constrained(self, free: NDArray) -> tuple[NDArray, NDArray]:
        """The points with these unconstrained coordinates, and the log-Jacobian there."""
        free = free.reshape(-1, *self.shape)
        if self.is_real:
            return free, np.zeros(len(free))
        return in_blocks(self._forward, free, self.pair.reference.block)


def _bound(function: Callable[..., Any], transform: Transform) -> Callable[..., Any]:
    """`function` compiled for this transform. Only a plain one shares its program with others."""
    if is_plain(transform):
        return partial(jax.jit(function), transform)
    return jax.jit(partial(function, transform))


def _forward(transform: Transform, free: Array) -> tuple[Array, Array]:
    points = transform(free)
    return points, transform.log_abs_det_jacobian(free, points).reshape(len(free), -1).sum(-1)


def _inverse(transform: Transform, points: Array) -> Array:
    return transform.inv(points)


def _nodes(edges: NDArray, fractions: NDArray = _GAUSS) -> tuple[NDArray, NDArray]:
    """Two nodes in each cell, at these fractions of its width, and their quadrature weights."""
    widths = np.diff(edges)
    return (edges[:-1, None] + widths[:, None] * fractions).ravel(), np.repeat(widths / 2, 2)


def _refined(table: MassTable, axis: int, edges: NDArray, cells: int) -> NDArray:
    """`edges`, with more of them where the three densities are farthest from straight."""
    count = min(math.ceil((_GROWTH - 1) * len(edges)), cells + 1 - len(edges))
    if count <= 0:
        return edges
    nodes, widths = _nodes(edges)
    steps = np.maximum(np.diff(nodes), 1e-300)
    bend = np.zeros(len(nodes))
    for log_mass in (table.logs.client, table.logs.reference, table.logs.private):
        density = np.moveaxis(np.exp(log_mass), axis, -1).reshape(-1, len(nodes))
        slopes = np.diff(density / np.maximum(widths, 1e-100)) / np.maximum(steps, 1e-100)
        bend[1:-1] += np.abs(np.diff(slopes)).sum(0) * np.minimum(steps[1:], steps[:-1])
    # A cell takes on its neighbours' bend, which is all that shows of a jump near its edge.
    bend = np.maximum(bend, np.maximum(np.roll(bend, 1), np.roll(bend, -1)) / 4)
    score = np.where(np.diff(edges) > 1e-11, (bend * widths).reshape(-1, 2).sum(-1), -1.0)
    # A cell in k pieces has 1/k² of its error, and each cut goes where it gains the most.
    gains = np.outer(score, -np.diff(1.0 / np.arange(1, 9) ** 2))
    cuts = np.bincount(np.argpartition(-gains.ravel(), count)[:count] // 7, minlength=len(score))
    new_indices = np.r_[0, np.cumsum(cuts + 1)]
    return np.interp(np.arange(new_indices[-1] + 1), new_indices, edges)


def _lattice(pair: Pair, draws: NDArray | None) -> MassTable:
    """Every outcome of a finite space, or the integers in a wide box around the draws."""
    reference = pair.reference.batch
    if is_finite(reference) and not reference.batch_shape:
        return _listed(pair, np.asarray(reference.enumerate_support()))
    rank = math.prod(reference.event_shape)
    if rank > MAX_DIMENSION:
        raise _no_grid(f"{rank} dimensions")
    seen = np.concatenate([pair.reference_draws(0), *([] if draws is None else [draws])])
    low, high = seen.reshape(-1, rank).min(0), seen.reshape(-1, rank).max(0)
    margin = (high - low) * (4 if rank == 1 else 1) + 16
    size = math.prod((high - low + 2 * margin + 1).tolist())
    if size > MAX_POINTS:
        raise _no_grid(f"{size:,.0f} outcomes")
    ends = zip(low - margin, high + margin + 1, strict=True)
    points = _mesh([np.arange(*own, dtype=int) for own in ends]).reshape(-1, *reference.event_shape)
    return _listed(pair, points[pair.covers(points)])


def _listed(pair: Pair, points: NDArray) -> MassTable:
    return MassTable(
        points, pair.clip.masses(pair.logs(points), np.zeros(len(points))), None, points
    )


def _mesh(axes: list[NDArray]) -> NDArray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _no_grid(got: str) -> NoGridError:
    return NoGridError(
        f"Expected a space of at most {MAX_DIMENSION} dimensions or {MAX_POINTS:,} outcomes for a "
        f"grid; got {got}. Use the estimators divergence(client, q, f) and diagnose(q)."
    )
