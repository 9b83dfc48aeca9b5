"""The experiments' tables as bar charts."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from privsample_ppl.diagnostics.paper.experiments import KEYS
from privsample_ppl.diagnostics.plots import new_figure

_TITLES = {"kl": "KL", "tv": "total variation", "half_hellinger": "½ squared Hellinger"}
_BUDGETS = {"pure": "ε, pure LDP", "gaussian": "ν, Gaussian LDP"}
_COLOURS = {
    ("global", "clip"): "#D55E00",
    ("global", "mixture"): "#E69F00",
    ("local", "mixture"): "#56B4E9",
    ("local", "clip"): "#0072B2",
}


def plot_comparison(table: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    """A table of `finite_space` or `laplace_mixtures` as bars, with published values as marks."""
    if not isinstance(table, pd.DataFrame) or list(table.index.names) != KEYS or table.empty:
        raise TypeError(
            f"Expected a table indexed by {KEYS}; got a {type(table).__name__} that is not. "
            "Pass what finite_space or laplace_mixtures returns."
        )
    rows = table.reset_index()
    notions = [notion for notion in _BUDGETS if notion in set(rows["notion"])]
    figure = new_figure(9.0, 2.4 * len(notions) + 0.5) if figure is None else figure
    axes = figure.subplots(len(notions), len(_TITLES), squeeze=False)
    handles = {}
    for (row, column), ax in np.ndenumerate(axes):
        notion, f = notions[row], list(_TITLES)[column]
        panel = rows[(rows["notion"] == notion) & (rows["f"] == f)]
        budgets = np.unique(panel["budget"])
        groups = dict(list(panel.groupby(["universe", "mechanism"])))
        for index, sampler in enumerate(key for key in _COLOURS if key in groups):
            bars, width = groups[sampler], 0.8 / len(groups)
            x = np.searchsorted(budgets, bars["budget"]) - 0.4 + (index + 0.5) * width
            handles[" ".join(sampler)] = ax.bar(x, bars["value"], width, color=_COLOURS[sampler])
            if bars["published"].notna().any():
                marks = ax.plot(x, bars["published"], "kD", markersize=3, clip_on=False)
                handles["published"] = marks[0]
        ax.set_xticks(range(len(budgets)), [f"{budget:g}" for budget in budgets])
        ax.set(xlabel=_BUDGETS[notion], ylabel=f"worst {_TITLES[f]}", ylim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
    labels = sorted(handles)
    entries = [handles[label] for label in labels]
    figure.legend(entries, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure
