"""Product rules that refine themselves where the client, the reference or q changes fastest."""

import math
from dataclasses import dataclass
from functools import reduce

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro.distributions import biject_to, constraints
from scipy.special import logsumexp

from privsample_ppl.diagnostics.pair import Level, Pair
from privsample_ppl.distributions.points import is_finite

MAX_DIMENSION = 3
MAX_POINTS = 2**23
_DEFAULT_POINTS = {1: 2**13, 2: 2**18, 3: 2**21}
_GAUSS = (1 + np.array([-1, 1]) / math.sqrt(3)) / 2
# Each axis is z = centre + spread·sinh(u). These edges in u reach 5·10¹² spreads out.
_TAILS = np.array([2.5, 3.5, 5, 8, 13, 20, 30])
_GROWTH = 1.25
_PILOT = 1024


class NoGridError(ValueError):
    """No grid reaches this space."""


@dataclass(frozen=True)
class Table:
    """A pair on one rule. Arrays have one axis for each dimension, and masses sum to 1."""

    points: NDArray
    log_volume: NDArray
    log_client: NDArray
    log_reference: NDArray
    log_private: NDArray
    log_client_total: float  # What the rule found, before the masses were rescaled.
    log_reference_total: float
    level: Level
    knots: list[NDArray] | None  # The cells' edges along each coordinate, if cells are boxes.


def tabulate(pair: Pair, draws: NDArray | None, num_points: int | None) -> list[Table]:
    """The pair on the finest rule, then on any coarser ones. `draws` are the client's."""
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
        self.shape = self.transform.inverse_shape(pair.reference.batch.event_shape)
        self.rank = math.prod(self.shape)
        if self.rank > MAX_DIMENSION:
            raise _no_grid(f"{self.rank} dimensions")
        base = pair.support
        while isinstance(base, constraints.independent):
            base = base.base_constraint
        self.is_box, self.is_real = base.event_dim == 0, base is constraints.real
        low, self.centre, high = np.quantile(self._free(_pilot(pair)), [0.16, 0.5, 0.84], axis=0)
        self.spread = (high - low) / 2

    def first_edges(self, samples: list[NDArray | None], count: int) -> list[NDArray]:
        """Even cells on the reference's bulk, long ones in its tails, and the samples' quantiles."""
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

    def table(self, edges: list[NDArray]) -> Table:
        """The pair at two Gauss–Legendre nodes in each cell of each axis."""
        axes, log_widths = [], []
        for own, centre, spread in zip(edges, self.centre, self.spread, strict=True):
            nodes, widths = _nodes(own)
            axes.append(centre + spread * np.sinh(nodes))
            with np.errstate(divide="ignore"):
                log_widths.append(np.log(spread * np.cosh(nodes) * widths))
        log_volume = reduce(np.add.outer, log_widths)
        points, log_jacobian = self._constrained(_mesh(axes))
        knots = None
        if self.is_box:
            longest = np.arange(max(map(len, edges)))
            padded = np.stack([own.take(longest, mode="clip") for own in edges], -1)
            columns = self._constrained(self.centre + self.spread * np.sinh(padded))[0]
            columns = columns.reshape(len(longest), -1).T
            knots = [column[: len(own)] for column, own in zip(columns, edges, strict=True)]
        return _table(self.pair, points, log_volume + log_jacobian.reshape(log_volume.shape), knots)

    def _free(self, points: NDArray) -> NDArray:
        """Those of the points that lie in the support, in unconstrained coordinates."""
        points = points[:_PILOT]
        if not self.is_real:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                inside = np.asarray(self.pair.support(points)).reshape(len(points), -1).all(-1)
                points = np.asarray(self.transform.inv(points))[inside]
        free = points.reshape(-1, self.rank)
        return free[np.isfinite(free).all(-1)]

    def _constrained(self, free: NDArray) -> tuple[NDArray, NDArray]:
        free = free.reshape(-1, *self.shape)
        if self.is_real:
            return free, np.zeros(len(free))
        size = 2**10 if self.rank == 1 else 2**14  # One shape, compiled once.
        blocks = []
        with jax.enable_x64(True):
            for start in range(0, len(free), size):
                rows = jax.numpy.asarray(free.take(np.arange(start, start + size), 0, mode="clip"))
                points = self.transform(rows)
                blocks.append((points, self.transform.log_abs_det_jacobian(rows, points)))
        points, log_jacobian = (np.concatenate(parts)[: len(free)] for parts in zip(*blocks))  # noqa: B905
        return points, log_jacobian.reshape(len(free), -1).sum(-1)


def _nodes(edges: NDArray) -> tuple[NDArray, NDArray]:
    widths = np.diff(edges)
    return (edges[:-1, None] + widths[:, None] * _GAUSS).ravel(), np.repeat(widths / 2, 2)


def _refined(table: Table, axis: int, edges: NDArray, cells: int) -> NDArray:
    """`edges`, with those cells halved in which the three densities are farthest from straight."""
    count = min(math.ceil((_GROWTH - 1) * len(edges)), cells + 1 - len(edges))
    if count <= 0:
        return edges
    nodes, widths = _nodes(edges)
    steps = np.maximum(np.diff(nodes), 1e-300)
    bend = np.zeros(len(nodes))
    for log_mass in (table.log_client, table.log_reference, table.log_private):
        density = np.moveaxis(np.exp(log_mass), axis, -1).reshape(-1, len(nodes))
        slopes = np.diff(density / np.maximum(widths, 1e-100)) / np.maximum(steps, 1e-100)
        bend[1:-1] += np.abs(np.diff(slopes)).sum(0) * np.minimum(steps[1:], steps[:-1])
    # A cell takes on its neighbours' bend, which is all that shows of a jump near its edge.
    bend = np.maximum(bend, np.maximum(np.roll(bend, 1), np.roll(bend, -1)) / 4)
    score = (bend * widths).reshape(-1, 2).sum(-1)
    chosen = np.argsort(-np.where(np.diff(edges) > 1e-12, score, -1.0))[:count]
    return np.sort(np.r_[edges, (edges[chosen] + edges[chosen + 1]) / 2])


def _lattice(pair: Pair, draws: NDArray | None) -> Table:
    """Every outcome of a finite space, or the integers in a wide box around the draws."""
    reference = pair.reference.batch
    if is_finite(reference) and not reference.batch_shape:
        outcomes = np.asarray(reference.enumerate_support())
        return _table(pair, outcomes, np.zeros(len(outcomes)), None)
    rank = math.prod(reference.event_shape)
    if rank > MAX_DIMENSION:
        raise _no_grid(f"{rank} dimensions")
    seen = np.concatenate([rows for rows in (_pilot(pair), draws) if rows is not None])
    low, high = seen.reshape(-1, rank).min(0), seen.reshape(-1, rank).max(0)
    margin = (high - low) * (4 if rank == 1 else 1) + 16
    size = math.prod((high - low + 2 * margin + 1).tolist())
    if size > MAX_POINTS:
        raise _no_grid(f"{size:,.0f} outcomes")
    axes = [np.arange(*ends, dtype=int) for ends in zip(low - margin, high + margin + 1)]  # noqa: B905
    points = _mesh(axes).reshape(-1, *reference.event_shape)
    with jax.enable_x64(True):
        inside = np.asarray(pair.support(points)).reshape(len(points), -1).all(-1)
    return _table(pair, points[inside], np.zeros(inside.sum()), None)


def _table(pair: Pair, points: NDArray, log_volume: NDArray, knots: list[NDArray] | None) -> Table:
    logs, shape = pair.logs(points), log_volume.shape
    log_client, log_client_total = _masses(logs.client, log_volume)
    log_reference, log_reference_total = _masses(logs.reference, log_volume)
    level = pair.clip.solve(logs.ratio, np.exp(log_reference).ravel())
    log_private = log_reference + pair.clip.log_phi(logs.ratio, level).reshape(shape)
    masses = (log_client, log_reference, log_private, log_client_total, log_reference_total)
    return Table(points.reshape(*shape, *points.shape[1:]), log_volume, *masses, level, knots)


def _masses(log_density: NDArray, log_volume: NDArray) -> tuple[NDArray, float]:
    with np.errstate(invalid="ignore"):
        log_mass = log_density.reshape(log_volume.shape) + log_volume
    log_mass = np.where(np.isfinite(log_mass), log_mass, -np.inf)
    total = float(logsumexp(log_mass))
    return log_mass - (total if math.isfinite(total) else 0.0), total


def _pilot(pair: Pair) -> NDArray:
    draws = pair.reference.draws(0)
    if draws is None:
        raise ValueError(
            f"Expected q to have an exact sampler; got a {type(pair.reference.batch).__name__} "
            "without one. Pass an unbatched distribution that can be sampled."
        )
    return draws


def _mesh(axes: list[NDArray]) -> NDArray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _no_grid(got: str) -> NoGridError:
    return NoGridError(
        f"Expected a space of at most {MAX_DIMENSION} dimensions or {MAX_POINTS:,} outcomes for a "
        f"grid; got {got}. Use the estimators divergence(client, q, f) and diagnose(q)."
    )
