"""The result of `diagnose`, as text, as HTML, as a picture and as a NetCDF file."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from privsample_ppl import arviz_bridge, files
from privsample_ppl.diagnostics import plots
from privsample_ppl.diagnostics.chains.draw_statistics import LOG_RATIO, Evidence, unbounded
from privsample_ppl.diagnostics.chains.runs import Chains
from privsample_ppl.diagnostics.chains.verdict import Check

_ROWS_SHOWN = 6  # of the summary, in the printed report
_FORMATS = {
    "mean": "{:.4g}",
    "sd": "{:.4g}",
    "mcse_mean": "{:.2g}",
    "ess_bulk": "{:.0f}",
    "ess_tail": "{:.0f}",
    "r_hat": "{:.3f}",
    "z": "{:.1f}",
}
COLUMNS = list(_FORMATS)


class Diagnosis:
    """A verdict on some chains, from `diagnose`. It depends on the client: not for release.

    Attributes:
        summary: A DataFrame with a row for each coordinate, for log w and for log h. It has the
            mean, sd, MCSE, bulk and tail ESS, R-hat, and `z`: the largest distance of the
            distribution function from the truth, in standard errors.
        data: The draws in `posterior["x"]`, and facts about each in `sample_stats`. It is an
            `InferenceData` on ArviZ 0.23, and a `DataTree` on 1.x. Tempered draws add the group
            `tempering`, whose `draw` counts runs.
    """

    def __init__(
        self,
        source: str,
        run: Chains,
        evidence: Evidence,
        summary: pd.DataFrame,
        checks: list[Check],
    ) -> None:
        self._source, self._evidence, self._checks = source, evidence, checks
        self._stats = run.stats | {"clip": evidence.clip, LOG_RATIO: self._trace(LOG_RATIO)}
        self.summary, self.grid = summary, evidence.grid
        attrs = {
            "notice": plots.NOTICE,
            "verdict": self._verdict,
            "reasons": " ".join(self.reasons),
        }
        groups = {"posterior": {"x": run.draws}, "sample_stats": self._stats}
        self._tempering = run.tempering
        if run.tempering:
            groups["tempering"] = run.tempering
        self.data: Any = arviz_bridge.as_data(groups, attrs)

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.reasons

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the verdict is a failure, in plain words. Empty if it is not."""
        return tuple(check.failure for check in self._checks if not check.passed)

    def save(self, path: files.PathLike) -> None:
        """Write `data` and the verdict as NetCDF, for `arviz.from_netcdf`."""
        files.check_output(path)
        files.write_atomically(path, arviz_bridge.as_netcdf(self.data))

    def plot(self, *, figure: Figure | None = None) -> Figure:
        """Plot traces beside independent draws, for log w and the two worst coordinates."""
        evidence = self._evidence
        coordinates = [name for name in self._worst_first() if name not in evidence.names[-2:]]
        names = [LOG_RATIO, *coordinates[:2]]
        height = len(names) + (1.4 if self._tempering else 0)
        figure = plots.new_figure(9, 0.7 + 1.7 * height) if figure is None else figure
        top: Any = figure
        if self._tempering:
            top, bottom = figure.subfigures(2, height_ratios=(len(names), 1.4), squeeze=False)[:, 0]
            _plot_stages(self._tempering, bottom.subplots(1, 4))
        rows = top.subplots(len(names), 2, sharey="row", width_ratios=(3, 1), squeeze=False)
        for name, (trace, side) in zip(names, rows, strict=True):
            chains = self._trace(name)
            independent = unbounded(evidence.independent[:, evidence.names.index(name)])
            bins = _bins(np.r_[chains.ravel(), independent])
            trace.plot(chains.T, ".", markersize=1.5, alpha=0.6, rasterized=True)
            trace.set(ylabel=name, ylim=(bins[0], bins[-1]))
            for values, style in (
                (chains, {"label": "chains", "fill": True, "alpha": 0.4}),
                (independent, {"label": "independent draws", "color": "black"}),
            ):
                shares = np.histogram(values[np.isfinite(values)], bins)[0] / values.size
                side.stairs(shares, bins, orientation="horizontal", **style)
        rows[-1, 0].set_xlabel("draw (a colour for each chain)")
        rows[-1, 1].set_xlabel("share of the draws")
        rows[0, 1].legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
        rows[0, 0].set_title(f"Verdict: {self._verdict}. {plots.NOTICE}", fontsize="medium")
        return figure

    def __repr__(self) -> str:
        reasons = (textwrap.fill(f"- {text}", 96, subsequent_indent="  ") for text in self.reasons)
        parts = [
            "\n".join([f"Verdict: {self._verdict}. {plots.NOTICE}.", *reasons]),
            "\n".join(self._facts()),
            self._check_table().to_string(),
            "\n".join([self._summary_table().to_string(), *self._omitted()]),
        ]
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        reasons = "".join(f"<li>{html.escape(text)}</li>" for text in self.reasons)
        return (
            f"<div><p><b>Verdict: {self._verdict}.</b> {plots.NOTICE}.</p>"
            + (f"<ul>{reasons}</ul>" if reasons else "")
            + f"<p>{'<br>'.join(self._facts())}</p>"
            + self._check_table().to_html(border=0)
            + self._summary_table().to_html(border=0)
            + "".join(f"<p>{text}</p>" for text in self._omitted())
            + "</div>"
        )

    @property
    def _verdict(self) -> str:
        return "passed" if self.ok else "FAILED"

    def _trace(self, name: str) -> NDArray:
        return unbounded(self._evidence.chains[..., self._evidence.names.index(name)])

    def _worst_first(self) -> list[str]:
        """The statistics that failed a check, and then the others by their z."""
        failed = [check.where for check in self._checks if check.where and not check.passed]
        return list(dict.fromkeys([*failed, *self.summary["z"].sort_values(ascending=False).index]))

    def _facts(self) -> list[str]:
        stats = self._stats
        chains, draws, statistics = self._evidence.chains.shape
        lower, inside, upper = (np.mean(stats["clip"] == part) for part in (-1, 0, 1))
        facts = [
            f"{chains} × {draws:,} draws {self._source}, in dimension {statistics - 2:,}.",
            f"Clipped up to the band: {lower:.1%}. Unclipped: {inside:.1%}. "
            f"Clipped down to it: {upper:.1%}.",
        ]
        if self._tempering:
            stages = np.isfinite(self._tempering["beta"]).sum(-1)
            facts.append(
                f"{stages.size:,} runs of {stages.min()} to {stages.max()} temperatures, up to "
                f"β = {np.nan_to_num(self._tempering['beta']).max():.3g}. "
                f"Fresh draws: {stats['refresh_acceptance'].mean():.1%}."
            )
        elif "refresh_acceptance" in stats:
            depth = (
                f" Tree depth: up to {stats['tree_depth'].max()}." if "tree_depth" in stats else ""
            )
            facts.append(f"Refresh acceptance: {stats['refresh_acceptance'].mean():.1%}.{depth}")
        return facts

    def _check_table(self) -> pd.DataFrame:
        rows = {
            check.name: {
                "value": f"{check.value:.{check.decimals}f}",
                "limit": f"{'≥' if check.at_least else '≤'} {check.limit:.{check.decimals}f}",
                "worst": check.where,
                "": "ok" if check.passed else "FAILED",
            }
            for check in self._checks
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def _summary_table(self) -> pd.DataFrame:
        """log w and the rows that fit worst, in their own order."""
        summary = self.summary
        rows = summary[summary.index.isin([*self._worst_first()[:_ROWS_SHOWN], LOG_RATIO])]
        return pd.DataFrame({name: rows[name].map(_FORMATS[name].format) for name in COLUMNS})

    def _omitted(self) -> list[str]:
        count = len(self.summary) - len(self._summary_table())
        return [f"The summary has {count:,} more rows, which fit better."] if count else []


def _plot_stages(tempering: dict[str, NDArray], axes: Any) -> None:
    """A line for each run, in its chain's colour."""
    log_z = np.ma.masked_invalid(tempering["log_z"])
    panels = {
        "temperature β": tempering["beta"],
        "effective particles": tempering["ess"],
        "acceptance": tempering["acceptance_rate"],
        "log Z − its mean": log_z - log_z.mean(1, keepdims=True),
    }
    style = {"alpha": 0.3, "linewidth": 0.7, "markersize": 2}
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        for chain, runs in enumerate(values):
            ax.plot(np.arange(1, runs.shape[1] + 1), runs.T, ".-", color=f"C{chain}", **style)
        ax.set_title(title, fontsize="medium")
        ax.set_xlabel("stage")
        ax.locator_params(axis="x", integer=True)
    axes[0].set_yscale("log")


def _bins(values: NDArray) -> NDArray:
    """Bins over the bulk of the finite values, so that a heavy tail does not hide it."""
    finite = values[np.isfinite(values)]
    low, start, end, high = np.quantile(finite if finite.size else 0, [0.001, 0.1, 0.9, 0.999])
    if end > start:
        low, high = max(low, start - 2 * (end - start)), min(high, end + 2 * (end - start))
    margin = 0.05 * (high - low) or 0.5 * max(1, abs(low))
    return np.linspace(low - margin, high + margin, 41)
