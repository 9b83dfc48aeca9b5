"""The picture of an estimate."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from privsample_ppl.population import statistics
from privsample_ppl.population.space import ReportedColumn

MAX_PANELS = 48

_MAX_LEVELS = 15
_COLOURS = {"public": "0.7", "released": "tab:orange", "corrected": "tab:blue"}

Views = Mapping[str, tuple[NDArray, NDArray]]  # rows or cells, and their weights


def plot(columns: Sequence[ReportedColumn], views: Views, figure: Figure | None) -> Figure:
    """A panel for each column, up to `MAX_PANELS`."""
    shown = columns[:MAX_PANELS]
    across = min(4, len(shown))
    down = math.ceil(len(shown) / across)
    if figure is None:
        from matplotlib import pyplot  # A notebook shows only the figures that it has made.

        figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(max(5, 3.2 * across), 2.4 * down + 0.5)
    for index, column in enumerate(shown):
        axes = figure.add_subplot(down, across, index + 1)
        own = {name: (rows[:, index], weights) for name, (rows, weights) in views.items()}
        (_shares if column.levels else _histograms)(axes, column, own)
        axes.set_title(column.name[:40], parse_math=False)
        axes.set_ylabel("share" if index % across == 0 else "")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    if len(shown) < len(columns):
        figure.supxlabel(f"The first {len(shown)} of {len(columns)} columns")
    return figure


def _shares(axes: Axes, column: ReportedColumn, views: Views) -> None:
    shares = {
        name: np.array([weights @ (cells == code) for code in column.levels])
        for name, (cells, weights) in views.items()
    }
    kept = np.sort(np.argsort(-shares["corrected"], kind="stable")[:_MAX_LEVELS])
    for step, (name, own) in enumerate(shares.items(), -1):
        centres = np.arange(len(kept)) + 0.28 * step
        axes.bar(centres, own[kept], 0.28, color=_COLOURS[name], label=name)
    labels = [label[:16] for label in np.array(list(column.levels.values()))[kept]]
    rotation, side = (45, "right") if len("".join(labels)) > 24 else (0, "center")
    axes.set_xticks(range(len(kept)), labels, parse_math=False, rotation=rotation, ha=side)


def _histograms(axes: Axes, column: ReportedColumn, views: Views) -> None:
    ends = [
        statistics.quantile(weights, column.reported(cells), level).value
        for cells, weights in views.values()
        for level in (0.005, 0.995)
    ]
    low, high = np.nanmin(ends), np.nanmax(ends)
    edges = np.histogram_bin_edges([low, high], 20)
    if not (np.nan_to_num(column.reported(views["public"][0])) % 1).any():
        step = max(1, math.ceil((high - low) / 20))  # Each bin holds equally many whole numbers.
        edges = low - 0.5 + step * np.arange((high - low) // step + 2)
    for name, (cells, weights) in views.items():
        shares = np.histogram(column.reported(cells), edges, weights=weights)[0]
        axes.stairs(shares, edges, color=_COLOURS[name], label=name, fill=name == "public", lw=1.5)
    axes.locator_params(axis="x", nbins=4)
