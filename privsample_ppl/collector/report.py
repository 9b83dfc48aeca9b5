"""The estimate as the analyst's page shows it, computed in a worker and kept until answers come."""

import asyncio
import base64
import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from privsample_ppl.collector.workers import Worker, WorkFailed
from privsample_ppl.studies.study import Study

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.9  # of the intervals

_MAX_ROWS, _MAX_CORRELATIONS = 1000, 20  # on the page. The CSV has all.
_PLOT_DPI = 144


class EstimateRow(NamedTuple):
    """One estimate with its interval.

    Attributes:
        group: The table's column that it is about, or "" for a hierarchy's shared number.
        axis: The ends of the axis on which to draw the interval, if it has a natural one.
    """

    group: str
    name: str
    value: float
    low: float
    high: float
    axis: tuple[float, float] | None


@dataclass(frozen=True)
class EstimateReport:
    """An estimate, as plain values that can pass between processes.

    Attributes:
        num_answers: It rests on at least so many.
        num_hidden: How many estimates are in `csv` and not in `rows`.
        plot: A PNG, in Base64.
    """

    num_answers: int
    doubts: tuple[str, ...]
    rows: list[EstimateRow]
    num_hidden: int
    csv: str
    plot: str


class Reports:
    """Holds the latest report, and computes at most one new one at a time.

    Attributes:
        latest: The last one that was computed.
        problem: Why the last attempt failed, or None.
    """

    def __init__(self, open_study: Callable[[], Study]) -> None:
        self.latest: EstimateReport | None = None
        self.problem: str | None = None
        self._worker = Worker(open_study)
        self._task: asyncio.Task[None] | None = None

    def is_behind(self, num_answers: int) -> bool:
        """Whether the latest report rests on fewer answers than these."""
        return num_answers > (self.latest.num_answers if self.latest else 0)

    async def refresh(self, seconds: float | None = None) -> None:
        """Start a new report unless one is under way, and wait for it at most so long."""
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._compute())
        await asyncio.wait([self._task], timeout=seconds)

    def stop(self) -> None:
        """End the worker."""
        self._worker.stop()

    async def _compute(self) -> None:
        try:
            self.latest, self.problem = await asyncio.to_thread(self._worker.call, report_of), None
        except (WorkFailed, OSError) as error:
            self.problem = str(error)


def report_of(study: Study) -> EstimateReport:
    """The report on the answers so far."""
    from matplotlib.figure import Figure  # Only the worker pays for these imports.

    from privsample_ppl.tables.writing import as_csv

    num_answers = study.num_answers
    estimate = study.estimate()
    summary = estimate.summary(LEVEL)
    is_table = summary.index.nlevels == 2
    rows = _table_rows(summary) if is_table else _hierarchy_rows(summary)
    picture = io.BytesIO()
    estimate.plot(figure=Figure(layout="constrained")).savefig(picture, format="png", dpi=_PLOT_DPI)
    return EstimateReport(
        num_answers=num_answers,
        doubts=tuple(estimate.doubts),
        rows=rows,
        num_hidden=len(summary) - len(rows),
        csv=as_csv(summary.reset_index(names=None if is_table else "site")),
        plot=base64.b64encode(picture.getvalue()).decode(),
    )


def _hierarchy_rows(summary: "pd.DataFrame") -> list[EstimateRow]:
    axis = min(0.0, float(summary["low"].min())), max(0.0, float(summary["high"].max()))
    shown = summary[["mean", "low", "high"]].head(_MAX_ROWS)
    return [
        EstimateRow("", name, mean, low, high, axis) for name, mean, low, high in shown.itertuples()
    ]


def _table_rows(summary: "pd.DataFrame") -> list[EstimateRow]:
    """Each column's statistics, and then the strongest correlations."""
    singles, pairs = [], []
    for (column, name), value, low, high in summary[["estimate", "low", "high"]].itertuples():
        if not name.startswith("correlation with "):
            axis = (0.0, 1.0) if "share" in name.split()[:2] else None
            singles.append(EstimateRow(column, name, value, low, high, axis))
        elif math.isfinite(value):
            pairs.append(EstimateRow(column, name, value, low, high, (-1.0, 1.0)))
    pairs.sort(key=lambda row: -abs(row.value))
    return singles[:_MAX_ROWS] + pairs[:_MAX_CORRELATIONS]
