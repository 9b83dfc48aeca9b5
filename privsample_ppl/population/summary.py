"""The statistics that a summary reports for each kind of column."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population import statistics
from privsample_ppl.population.space import ReportedColumn
from privsample_ppl.population.statistics import Statistic

_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
MAX_CORRELATED = 100  # columns


def usual_statistics(
    columns: Sequence[ReportedColumn], has_blanks: NDArray, rows: NDArray, weights: NDArray
) -> Iterator[tuple[tuple[str, str], Statistic]]:
    """Each statistic of some weighted rows, under its column and its name."""
    ordered = {}
    for column, blank, cells in zip(columns, has_blanks, rows.T.copy(), strict=True):
        name, values = column.name, column.reported(cells)
        for code, label in column.levels.items():
            yield (name, f"share of {label}"), statistics.mean(weights, 1.0 * (cells == code))
        if blank:
            yield (name, "missing share"), statistics.mean(weights, 1.0 * np.isnan(cells))
        if not column.levels:
            yield (name, "mean"), statistics.mean(weights, values)
            yield (name, "sd"), statistics.spread(weights, values)
            for level in _QUANTILES:
                yield (name, f"{level:.0%} quantile"), statistics.quantile(weights, values, level)
        if column.has_order:
            ordered[name] = values
    for one, other in itertools.combinations(ordered if len(ordered) <= MAX_CORRELATED else (), 2):
        found = statistics.correlation(weights, ordered[one], ordered[other])
        yield (one, f"correlation with {other}"), found
