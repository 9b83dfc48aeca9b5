"""The picture of an estimate."""

import math
import threading
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from privsample_ppl.errors import warn
from privsample_ppl.population import statistics
from privsample_ppl.population.fonts import font_families
from privsample_ppl.population.space import ReportedColumn

MAX_PANELS = 48

_MAX_LEVELS = 15
_TITLE_WIDTH, _LABEL_WIDTH = 40, 16  # in Latin letters
_COLOURS = {"public": "0.7", "released": "tab:orange", "corrected": "tab:blue"}

Views = Mapping[str, tuple[NDArray, NDArray]]  # rows or cells, and weights; always "corrected"


def plot(columns: Sequence[ReportedColumn], views: Views, figure: Figure | None) -> Figure:
    """A panel for each column, up to `MAX_PANELS`."""
    shown = columns[:MAX_PANELS]
    across = min(4, len(shown))
    down = math.ceil(len(shown) / across)
    lettering = _Lettering(shown)
    figure = _new_figure() if figure is None else figure
    figure.set_size_inches(max(5, 3.2 * across), 2.4 * down + 0.5)
    for index, column in enumerate(shown):
        axes = figure.add_subplot(down, across, index + 1)
        own = {name: (rows[:, index], weights) for name, (rows, weights) in views.items()}
        if column.levels:
            _shares(axes, column, own, lettering)
        else:
            _histograms(axes, column, own)
        title = lettering.text(column.name, _TITLE_WIDTH, f"column {index + 1}")
        axes.set_title(title, **lettering.style)
        axes.set_ylabel("share" if index % across == 0 else "")
    if len(views) > 1:
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=3)
    if len(shown) < len(columns):
        figure.supxlabel(f"The first {len(shown)} of {len(columns)} columns")
    return figure


class _Lettering:
    """How users' names and labels are drawn: as plain text, in fonts that have their letters."""

    def __init__(self, columns: Sequence[ReportedColumn]) -> None:
        texts = [text for column in columns for text in (column.name, *column.levels.values())]
        families, self._lacking = font_families(_fitted(text, _TITLE_WIDTH) for text in texts)
        self.style: dict[str, Any] = {"family": families, "parse_math": False, "usetex": False}
        if self._lacking:
            example = min(self._lacking)
            warn(
                f"No installed font has {example!r} ({unicodedata.name(example, 'unnamed')}), so "
                "the plot numbers such columns and levels. Install a font that has it: Noto Sans "
                "CJK for Chinese, Japanese and Korean, or Noto Sans for most other scripts (on "
                "Debian and Ubuntu, the packages fonts-noto-cjk and fonts-noto-core).",
                UserWarning,
            )

    def text(self, text: str, width: int, substitute: str) -> str:
        """A text cut to a width, or the substitute if no font has any of its letters."""
        fitted = _fitted(text, width)
        drawn = "".join("?" if each in self._lacking else each for each in fitted)
        is_legible = drawn == fitted or any(map(str.isalnum, drawn))
        return drawn if is_legible else substitute


def _fitted(text: str, width: int) -> str:
    """The start of a text, on one line, that is as wide as this many Latin letters."""
    line = "".join(each for each in " ".join(text.split()) if each.isprintable())[:width]
    while _width(line) > width:
        line = line[:-1]
    return line


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in text)


def _new_figure() -> Figure:
    if threading.current_thread() is not threading.main_thread():
        return Figure(layout="constrained")  # pyplot would open a window, and keep the figure.
    from matplotlib import pyplot  # A notebook shows only the figures that it has made.

    return pyplot.figure(layout="constrained")


def _shares(axes: Axes, column: ReportedColumn, views: Views, lettering: _Lettering) -> None:
    shares = {
        name: np.array([weights @ (cells == code) for code in column.levels])
        for name, (cells, weights) in views.items()
    }
    kept = np.sort(np.argsort(-shares["corrected"], kind="stable")[:_MAX_LEVELS])
    width = 0.84 / len(shares)
    for step, (name, own) in enumerate(shares.items()):
        centres = np.arange(len(kept)) + width * (step - (len(shares) - 1) / 2)
        axes.bar(centres, own[kept], width, color=_COLOURS[name], label=name)
    names = list(column.levels.values())
    labels = [lettering.text(names[at], _LABEL_WIDTH, f"level {at + 1}") for at in kept]
    rotation, side = (45, "right") if _width("".join(labels)) > 24 else (0, "center")
    axes.set_xticks(range(len(kept)), labels, rotation=rotation, ha=side, **lettering.style)


def _histograms(axes: Axes, column: ReportedColumn, views: Views) -> None:
    ends = [
        statistics.quantile(weights, column.reported(cells), level).value
        for cells, weights in views.values()
        for level in (0.005, 0.995)
    ]
    low, high = np.nanmin(ends), np.nanmax(ends)
    edges = np.histogram_bin_edges([low, high], 20)
    if not (np.nan_to_num(column.reported(views["corrected"][0])) % 1).any():
        step = max(1, math.ceil((high - low) / 20))  # Each bin holds equally many whole numbers.
        edges = low - 0.5 + step * np.arange((high - low) // step + 2)
    for name, (cells, weights) in views.items():
        shares = np.histogram(column.reported(cells), edges, weights=weights)[0]
        axes.stairs(shares, edges, color=_COLOURS[name], label=name, fill=name == "public", lw=1.5)
    axes.locator_params(axis="x", nbins=4)
