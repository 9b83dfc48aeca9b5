"""The statistics that a summary reports for each kind of column."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population import statistics
from privsample_ppl.population.space import ReportedColumn, Space
from privsample_ppl.population.statistics import Statistic, Unseen

_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
MISSING = "missing share"
MAX_CORRELATED = 100  # columns


def usual_statistics(
    space: Space, rows: NDArray, weights: NDArray
) -> Iterator[tuple[tuple[str, str], Statistic]]:
    """Each statistic that some weighted rows have, under its column and its name."""
    ordered, listed, is_flat = {}, set[str](), space.margins is not None
    for index, (column, cells) in enumerate(zip(space.columns, rows.T.copy(), strict=True)):
        name = column.name if column.option_of is None else column.option_of[0]
        is_asked = np.ones(len(rows), bool) if column.asked is None else column.asked(rows)
        found = list(_of_column(column, cells, is_asked, weights, space.unseen(index)))
        if name not in listed:  # The options of a list are asked, and missing, together.
            if np.isnan(cells[is_asked]).any():
                found.append((MISSING, _share(weights, np.isnan(cells), is_asked)))
            if column.asked is not None:
                found.append(("asked share", statistics.mean(weights, 1.0 * is_asked)))
        listed.add(name)
        yield from (((name, label), each) for label, each in found)
        if column.has_order:
            ordered[index] = column.reported(cells)
    for one, other in itertools.combinations(ordered if len(ordered) <= MAX_CORRELATED else (), 2):
        correlation = statistics.correlation(weights, ordered[one], ordered[other], is_flat)
        # It is NaN for columns that never meet, or of which one is constant where they do.
        if (one, other) not in space.unseen_pairs and not np.isnan(correlation.value):
            key = space.columns[one].name, f"correlation with {space.columns[other].name}"
            yield key, correlation


def _of_column(
    column: ReportedColumn, cells: NDArray, is_asked: NDArray, weights: NDArray, unseen: Unseen
) -> Iterator[tuple[str, Statistic]]:
    if column.option_of is not None:
        yield f"share of {column.option_of[1]}", statistics.mean(weights, cells)
        return
    for code, label in column.levels.items():
        yield f"share of {label}", _share(weights, cells == code, is_asked)
    values = column.reported(cells)
    if column.is_numeric or not column.levels:
        yield "mean", statistics.mean(weights, values, unseen)
        yield "sd", statistics.spread(weights, values, unseen)
    if not column.levels:
        for level in _QUANTILES:
            yield f"{level:.0%} quantile", statistics.quantile(weights, values, level)


def _share(weights: NDArray, holds: NDArray, is_asked: NDArray) -> Statistic:
    return statistics.mean(weights, np.where(is_asked, holds, np.nan))
