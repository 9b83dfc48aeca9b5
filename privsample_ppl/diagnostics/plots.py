"""Pictures. Each draws on the axes or figure that it is given, or else on a new pyplot figure."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.diagnostics.exact.grid import Grid, exact_grid
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.mechanisms import Mechanism, risk
from privsample_ppl.privacy import calibration
from privsample_ppl.privacy.notions import Notion, PureLDP, check_notion
from privsample_ppl.universes import Universe

Law = PrivateDistribution | Grid

NOTICE = "Depends on the client: not for release"
_CLIENT, _REFERENCE, _PRIVATE = "#D55E00", "#666666", "#0072B2"
_RISKS = {"kl": "KL", "tv": "total variation", "hellinger": "squared Hellinger", "chi2": "χ²"}


def plot_density(q: Law, *, ax: Axes | None = None) -> Axes:
    """The client, the reference, the band and the private density, in one dimension."""
    grid = _grid(q, 1, "plot_panels or plot_draws")
    low, high = _window(grid, 0)
    x = np.arange(low, high + 1) if grid.is_discrete else np.linspace(low, high, 1000)
    client, reference, private = grid.densities(x.reshape(-1, *grid.event_shape))
    lower, upper = np.exp([grid.clip.log_lower, grid.clip.log_upper])
    ax = _axes(ax)
    shade: dict[str, Any] = {"color": _PRIVATE, "alpha": 0.15, "linewidth": 0, "label": "band"}
    style: dict[str, Any] = {}
    if grid.is_discrete:
        ax.bar(x, (upper - lower) * reference, bottom=lower * reference, **shade)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        style = {"marker": "o", "markersize": 4, "linewidth": 0.8}
    else:
        ax.fill_between(x, lower * reference, upper * reference, **shade)
    ax.plot(x, reference, "--", color=_REFERENCE, label="reference", **style)
    ax.plot(x, client, color=_CLIENT, label="client", **style)
    ax.plot(x, private, color=_PRIVATE, label="private", **style)
    # A wide band or a spiked client may run off the top, so that q stays readable.
    peak = np.quantile(np.maximum(private, reference), 1 if grid.is_discrete else 0.995)
    top = min(5 * peak, max(np.nanmax(client), upper * reference.max()))
    ax.set(xlabel="x", ylabel=_height(grid), ylim=(0, 1.05 * top))
    return _finished(ax, NOTICE)


def plot_panels(
    q: Law | Mapping[str, Law], *, figure: Figure | None = None, relative: bool = False
) -> Figure:
    """The client, the reference and the private density in two dimensions, on one colour scale.

    A mapping from titles to several laws of one client gives a panel for each. With `relative`,
    each private density is shown as a multiple of the client's, where small differences stand out.
    """
    laws = q if isinstance(q, Mapping) else {"private": q}
    if not laws:
        raise ValueError("Expected at least one private distribution; got an empty mapping.")
    grids = {title: _grid(law, 2, "plot_density or plot_draws") for title, law in laws.items()}
    first = next(iter(grids.values()))
    x, y = (
        np.arange(low, high + 1) if first.is_discrete else np.linspace(low, high, 201)
        for low, high in (_padded(first, 0), _padded(first, 1))
    )
    points = np.stack(np.meshgrid(x, y), -1).reshape(-1, *first.event_shape)
    panels = list(zip(("client", "reference"), first.densities(points), strict=False))
    panels += [(title, grid.densities(points)[2]) for title, grid in grids.items()]
    colours: dict[str, Any] = {"vmin": 0, "vmax": max(np.quantile(z, 0.9999) for _, z in panels)}
    if relative:
        with np.errstate(divide="ignore", invalid="ignore"):
            panels = [(title, density / panels[0][1]) for title, density in panels[2:]]
            reach = np.nanquantile(np.minimum(np.abs(np.log([z for _, z in panels])), 5), 0.999)
        colours = {"cmap": "RdBu_r", "norm": LogNorm(*np.exp(np.r_[-1, 1] * max(reach, 0.01)))}
    # With several laws the client and the reference stand in a column, and the laws in two rows.
    rows = 1 if len(panels) <= 4 else 2
    columns = math.ceil(len(panels) / rows)
    figure = new_figure(2.7 * columns + 0.9, 2.8 * rows + 0.4) if figure is None else figure
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for ax, (title, density) in zip(axes.T.flat, panels, strict=False):
        image = ax.pcolormesh(x, y, density.reshape(len(y), -1), rasterized=True, **colours)
        ax.set_title(str(title), parse_math=False)
        ax.set(xlabel="x[0]", ylabel="x[1]", box_aspect=1)
        ax.label_outer()
    axes[-1, -1].set_visible(len(panels) == axes.size)
    label = "private ÷ client" if relative else _height(first)
    bar = figure.colorbar(image, ax=axes, label=label, shrink=0.8)
    if relative:
        bar.set_ticks(np.geomspace(image.norm.vmin, image.norm.vmax, 5).tolist())
        bar.ax.yaxis.set_major_formatter("{x:.3g}")
        bar.minorticks_off()
    figure.suptitle(NOTICE, fontsize="small", color=_REFERENCE)
    return figure


def plot_draws(q: Law, draws: ArrayLike, *, coordinate: int = 0, ax: Axes | None = None) -> Axes:
    """A histogram of one coordinate of the draws, over its exact marginal density.

    `draws` may have any leading axes, such as chain and draw.
    """
    grid, draws = _grid(q), np.asarray(draws)
    x, density = grid.marginal(coordinate)
    shape = grid.event_shape
    if draws.shape[draws.ndim - len(shape) :] != shape or not draws.size:
        raise ValueError(
            f"Expected draws whose shape ends in the event shape {shape}; got shape {draws.shape}."
        )
    values = draws.reshape(-1, math.prod(shape))[:, coordinate].astype(float)
    # The view takes in the draws too, so that a sampler gone astray shows.
    reach = np.quantile(np.r_[values[np.isfinite(values)], x[density.argmax()]], [0.01, 0.99])
    low, high = _view(x, grid.cdf(x, coordinate))
    low, high = min(low, reach[0]), max(high, reach[1])
    if grid.is_discrete:
        bins = np.arange(math.floor(low), math.ceil(high) + 2) - 0.5
    else:
        bins = np.linspace(low, high, int(np.clip(math.sqrt(len(values)), 15, 80)))
    heights = np.histogram(values, bins)[0] / (len(values) * np.diff(bins))
    ax = _axes(ax)
    ax.stairs(heights, bins, fill=True, color=_PRIVATE, alpha=0.3, label=f"{len(values):,} draws")
    shown = (x >= bins[0]) & (x <= bins[-1])
    ax.plot(x[shown], density[shown], "o" if grid.is_discrete else "-", c=_PRIVATE, label="exact")
    top = min(max(heights.max(), density.max()), 3 * heights.max() or math.inf)
    ax.set(xlabel=f"x[{coordinate}]" if shape else "x", ylabel=_height(grid), ylim=(0, 1.1 * top))
    return _finished(ax, NOTICE)


def plot_tradeoff(mechanism: Mechanism, *, ax: Axes | None = None) -> Axes:
    """The best test between any two clients, above the curve that the budget asks for."""
    if not isinstance(mechanism, Mechanism):
        raise TypeError(f"Expected a ClipMechanism or another mechanism; got {mechanism!r}.")
    rates = (1 - np.cos(np.linspace(0, math.pi, 401))) / 2
    ax = _axes(ax)
    ax.plot([0, 1], [1, 0], ":", color=_REFERENCE, label="perfect privacy")
    ax.plot(rates, mechanism.guarantee.tradeoff(rates), color=_PRIVATE, lw=2, label="guarantee")
    ax.plot(rates, mechanism.privacy.tradeoff(rates), "--", color=_CLIENT, label="budget")
    ax.set(xlabel="false-alarm rate", ylabel="miss rate", xlim=(0, 1), ylim=(0, 1), aspect=1)
    return _finished(ax, repr(mechanism.privacy))


def plot_risk(
    universe: Universe | Mapping[str, Universe],
    f: str | risk.Generator = "kl",
    *,
    notion: Callable[[float], Notion] = PureLDP,
    budgets: Sequence[float] | NDArray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The worst-case divergence against the budget, for one universe or several with labels.

    `notion` turns a budget into a privacy notion, as `GaussianLDP` does. Budgets default to 0 … 4.
    """
    universes = universe if isinstance(universe, Mapping) else {repr(universe): universe}
    if not universes or not all(isinstance(each, Universe) for each in universes.values()):
        raise TypeError(f"Expected a Universe, or a mapping from labels to them; got {universe!r}.")
    values = np.linspace(0, 4, 41) if budgets is None else np.sort(np.asarray(budgets, float))
    notions = [check_notion(notion(budget)) for budget in values]
    curves = {}
    for label, each in universes.items():
        bands = [calibration.widest_band(privacy, each.c1, each.c2) for privacy in notions]
        curves[label] = [risk.worst_case_risk(band, each.c1, each.c2, f) for band in bands]
    ax = _axes(ax)
    for label, curve in curves.items():
        ax.plot(values, curve, label=str(label))
    symbol = {"PureLDP": "ε", "GaussianLDP": "ν"}.get(getattr(notion, "__name__", ""), "")
    name = _RISKS[f] if isinstance(f, str) else "divergence"
    ax.set(xlabel=f"budget {symbol}".strip(), ylabel=f"worst-case {name}", ylim=(0, None))
    return _finished(ax, "")


def _grid(q: Law, size: int | None = None, others: str = "") -> Grid:
    shape = q.event_shape if isinstance(q, Grid) else getattr(q, "event_shape", None)
    if size and shape is not None and math.prod(shape) != size:
        raise ValueError(
            f"Expected a distribution with {size} coordinate{'s' * (size > 1)}; "
            f"got event shape {shape}. Use {others}."
        )
    return q if isinstance(q, Grid) else exact_grid(q)


def _window(grid: Grid, coordinate: int, tail: float = 0.001) -> tuple[Any, Any]:
    """A range of one coordinate that shows the bulk of both the client and q."""
    x = grid.points.reshape(-1, math.prod(grid.event_shape))[:, coordinate]
    if grid.is_discrete and len(x) <= 50:
        return x.min(), x.max()
    order = np.argsort(x)
    masses = [mass for mass in (grid.mass, grid.client_mass) if mass is not None]
    views = np.array([_view(x[order], mass.ravel()[order].cumsum(), tail) for mass in masses])
    return views.min(), views.max()


def _padded(grid: Grid, coordinate: int) -> tuple[Any, Any]:
    """The bulk of one coordinate, with room for the modes at its edges."""
    low, high = _window(grid, coordinate, 0.02)
    if grid.is_discrete:
        return low, high
    ends, margin = _window(grid, coordinate, 1e-6), (high - low) / 6
    return max(low - margin, ends[0]), min(high + margin, ends[1])


def _view(x: NDArray, cumulative: NDArray, tail: float = 0.001) -> tuple[Any, Any]:
    """All but a `tail` on each side, or less where heavy tails would leave nothing else to see."""
    low, start, end, high = x.take(
        np.searchsorted(cumulative, [tail, 0.1, 0.9, 1 - tail]), mode="clip"
    )
    return max(low, start - 2 * (end - start)), min(high, end + 2 * (end - start))


def _height(grid: Grid) -> str:
    return "probability" if grid.is_discrete else "density"


def new_figure(width: float, height: float) -> Figure:
    """A new pyplot figure of this size, in inches."""
    from matplotlib import pyplot  # It picks a backend, which a caller with axes has no need of.

    return pyplot.figure(figsize=(width, height), layout="constrained")


def _axes(ax: Axes | None) -> Axes:
    return new_figure(6.0, 3.6).subplots() if ax is None else ax


def _finished(ax: Axes, note: str) -> Axes:
    # A density can fill any corner, so its legend stands above it.
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 4, "borderaxespad": 0}
    layout: dict[str, Any] = above | {"columnspacing": 1} if note == NOTICE else {}
    for text in ax.legend(frameon=False, **layout).get_texts():
        text.set_parse_math(False)
    pad = 22 if layout else None
    ax.set_title(note, loc="right", pad=pad, fontsize="small", color=_REFERENCE, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
