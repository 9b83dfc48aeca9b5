"""A reference, as the population mechanism and its analyst see it: rows of named cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import Variable, flat, split
from privsample_ppl.clients.reference import Reference, shares_of
from privsample_ppl.population.kernel import Kernel
from privsample_ppl.population.margins import Margin
from privsample_ppl.population.statistics import Unseen


@dataclass(frozen=True)
class ReportedColumn:
    """One column of an estimate: its name, its levels and the unit in which it is reported.

    Attributes:
        levels: The label of each cell, for a column whose shares are reported.
        is_nominal: Whether its levels have no order.
        scale, origin: A cell is reported as `origin + scale·cell`.
        asked: For a follow-up, a function that says which of some rows were asked it.
        option_of: For an option of a list, whose cells are 0 and 1, the list's name and its label.
        is_numeric: Whether its levels are numbers, such as ratings, and so have a mean.
        is_open_ended: Whether clients may lie beyond its first or last level, and count as that.
    """

    name: str
    levels: Mapping[float, str] = field(default_factory=dict)
    is_nominal: bool = False
    scale: float = 1.0
    origin: float = 0.0
    asked: Callable[[NDArray], NDArray] | None = field(default=None, compare=False)
    option_of: tuple[str, str] | None = None
    is_numeric: bool = False
    is_open_ended: bool = False

    @property
    def has_order(self) -> bool:
        """Whether its cells can be averaged and correlated."""
        return not self.is_nominal or len(self.levels) == 2

    def reported(self, cells: NDArray) -> NDArray:
        """Cells in the unit of reports."""
        return self.origin + self.scale * cells


class Space(Reference):
    """Any reference that can be sampled. Each coordinate of a value is a numeric column.

    Attributes:
        kernel: The kernel, where a file has settled it.
        public_clients: Beyond what the tilt can express, the population is taken to differ from
            the reference as a sample of this size would.
        doubts: Reasons not to trust an estimate that were found when the reference was made.
        unseen_pairs: The indices, in order, of two columns that hardly any row holds together.
        margins: Where there is no reference, the states of each column. An estimate then starts
            from independent columns, and calls `cells` in place of `rows` and `support`.
        public_states, public_rows: With margins, any public rows, as states (−1 if unknown) and as
            cells. They give the estimate a head start.
    """

    kernel: Kernel | None = None
    doubts: tuple[str, ...] = ()
    unseen_pairs: frozenset[tuple[int, int]] = frozenset()
    margins: tuple[Margin, ...] | None = None
    public_states: NDArray | None = None
    public_rows: NDArray | None = None

    def __init__(self, source: Reference) -> None:
        self._source, listed = source, source.listed()
        self.public_clients = 1000 if listed is None else max(30, min(len(listed.points), 1000))
        self.event_shape, self.variables = source.event_shape, source.variables
        self.axes = source.axes
        self.columns = tuple(
            ReportedColumn("_".join(map(str, (each.name, *entry))))
            for each in source.variables or (Variable("x", source.event_shape),)
            for entry in np.ndindex(each.shape)
        )

    @property
    def nominal(self) -> NDArray:
        """Which columns are categories."""
        return np.array([column.is_nominal for column in self.columns])

    def unseen(self, column: int | None) -> Unseen:
        """What may lie beyond the rows' values in a column, or in any function of a row.

        Around a reference, it is the mean share beyond the largest cell of a public sample.
        """
        return Unseen(1 / (self.public_clients + 1) if self.margins is None else 0.0)

    def draw(self, random: Generator, count: int) -> NDArray:
        """`count` values. A list's points are spread evenly by weight, with no use of `random`."""
        if listed := self._source.listed():
            return listed.points[self._spread(listed, count)]
        values = self._source.draw(random, count)
        if not np.isfinite(values).all():
            raise ValueError(
                "Expected finite draws from the reference; got NaN or inf. Check its parameters."
            )
        return values

    def candidate_index(self, count: int) -> NDArray | None:
        """The index in the reference's list of each of `count` candidates, if it has a list."""
        listed = self._source.listed()
        return None if listed is None else self._spread(listed, count)

    @staticmethod
    def _spread(listed: Samples, count: int) -> NDArray:
        """`count` indices of points, each as often as its weight calls for."""
        shares, size = shares_of(listed), len(listed.points)
        if size > count:  # In the given order, even steps could fall in with a pattern of the list.
            order = np.argsort(np.arange(size) * 0.6180339887498949 % 1, kind="stable")
        else:
            order = np.arange(size)
        return order[evenly(np.ones(size) if shares is None else shares[order], count)]

    def values(self, candidates: NDArray, winners: NDArray) -> tuple[NDArray, NDArray | None]:
        """Some candidates as released values, and their indices in the reference's list, if any."""
        index = self.candidate_index(len(candidates))
        values = candidates[winners].reshape(winners.shape + self.event_shape)
        return values.astype(self.dtype), None if index is None else index[winners]

    @cached_property
    def dtype(self) -> np.dtype:
        """The type of a released value."""
        return self.draw(np.random.default_rng(0), 1).dtype

    def as_samples(self, most: int) -> tuple[Samples, bool]:
        """At most so many rows that can stand for the reference, and whether it is a list."""
        listed = self._source.listed()
        if listed is not None and len(listed.points) <= most:
            return Samples(flat(listed.points), listed.weights), True
        return Samples(self.rows(np.random.default_rng(0), most)), listed is not None

    def rows(self, random: Generator, count: int) -> NDArray:
        """The cells of `count` draws."""
        return flat(self.draw(random, count)).astype(float)

    def support(self, random: Generator, count: int) -> NDArray:
        """`count` rows that the population may hold, drawn from the reference.

        A list is smoothed, within its range, in the columns that do not hold whole numbers.
        """
        rows, listed = self.rows(random, count), self._source.listed()
        if listed is not None and (smooth := (rows % 1 != 0).any(axis=0)).any():
            cells = rows[:, smooth]
            centre, width = cells.mean(axis=0), len(listed.points) ** (-1 / (smooth.sum() + 4)) / 2
            # Adding a little of other rows keeps the mean, the covariance and every linear rule.
            others = random.permutation(cells - centre) * random.standard_normal((count, 1))
            moved = centre + np.sqrt(1 - width**2) * (cells - centre) + width * others
            rows[:, smooth] = np.clip(moved, cells.min(axis=0), cells.max(axis=0))
        return rows

    def cells(self, states: NDArray, random: Generator) -> NDArray:
        """Rows of cells in these states of the margins, which obey all declared rules."""
        values = [each.values[own] for each, own in zip(self.margins or (), states.T, strict=True)]
        return np.column_stack(values)

    def shown(self, rows: NDArray) -> Any:
        """Rows of cells, in the form in which the caller gives and gets values."""
        return rows.reshape(len(rows), *self.event_shape).copy()

    def records(self, rows: NDArray) -> list[Any]:
        """Rows of cells, one by one, as the arguments of a caller's function of a row."""
        if self.variables is None:
            return list(self.shown(rows))
        named = split(rows.copy(), self.variables)
        return [dict(zip(named, cells, strict=True)) for cells in zip(*named.values(), strict=True)]


def evenly(weights: NDArray, count: int) -> NDArray:
    """`count` indices, each as often as its weight calls for, to within one."""
    ends = np.cumsum(weights)
    return ends.searchsorted((np.arange(count) + 0.5) / count * ends[-1])
