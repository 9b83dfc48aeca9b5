"""What the analyst gets: the population as weighted rows, and any statistic of it."""

import itertools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from privsample_ppl.errors import UtilityWarning, real_number, warn, whole_number
from privsample_ppl.population import statistics
from privsample_ppl.population.doubts import doubts_of_fit
from privsample_ppl.population.fitting import fit_population
from privsample_ppl.population.kernel import Kernel
from privsample_ppl.population.received import Received
from privsample_ppl.population.space import Space, evenly
from privsample_ppl.population.statistics import Statistic
from privsample_ppl.population.summary import usual_statistics
from privsample_ppl.privacy.band import Band
from privsample_ppl.progress import status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SYNTHETIC = 5_000_000

Quantity = str | Callable[[Any], Any]


class Interval(NamedTuple):
    """An estimate, and the ends of its interval."""

    estimate: float
    low: float
    high: float


class Estimate:
    """The law of a random row of a random client, corrected for the mechanism's pull.

    Get one from a population mechanism's `estimate`. It spends no budget. A quantity is a column's
    name, or a function from one row to a number. Rows for which it is NaN or None are left out.
    `mean`, `quantile` and `correlation` return a named tuple `(estimate, low, high)`, whose
    interval has the probability `level`.

    Attributes:
        num_releases: How many releases were used.
        left_out: For each reason, how many rows were left out.
        doubts: Reasons not to trust it, in words. Each was given as a warning.
    """

    def __init__(
        self,
        space: Space,
        kernel: Kernel,
        band: Band,
        num_samples: int,
        received: Received,
        progress: bool | None,
    ) -> None:
        received.warn()
        self._space, self._has_blanks = space, kernel.coordinates.has_blanks
        with status("Estimating", progress) as task:
            self._rows, self._weights, errors = fit_population(
                space, kernel, band, num_samples, received.indices, task.enter
            )
        self._errors, self.num_releases = errors.draws, len(received.indices)
        indices, counts = np.unique(received.indices, return_counts=True)
        public = space.rows(np.random.default_rng(1), len(self._rows))
        self._views = {
            "public": (public, np.full(len(public), 1 / len(public))),
            "released": (kernel.candidates[indices], counts / counts.sum()),
            "corrected": (self._rows, self._weights),
        }
        self.left_out = dict(+received.left_out)
        clients = self.num_releases // num_samples
        own = list(doubts_of_fit(space.columns, public, self._rows, self._weights, errors, clients))
        self.doubts = (*received.doubts(), *own)
        for doubt in own:
            warn(doubt, UtilityWarning)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Means, quantiles, shares and correlations: public, as released, and corrected.

        It is what `privsample estimate` prints, as a DataFrame.
        """
        found = {
            name: usual_statistics(self._space.columns, self._has_blanks, *view)
            for name, view in self._views.items()
        }
        intervals = list[Interval]()
        while block := [each for _, each in itertools.islice(found["corrected"], 256)]:
            intervals += self._intervals(block, level)
        table = pd.DataFrame(
            {
                name: {key: each.value for key, each in found[name]}
                for name in ("public", "released")
            }
        )
        table[list(Interval._fields)] = intervals
        return table.rename_axis(["column", "statistic"])

    def mean(self, quantity: Quantity, level: float = 0.9) -> Interval:
        """The mean of a quantity. That of a condition is the share of rows that meet it."""
        return self._intervals([statistics.mean(self._weights, self._values(quantity))], level)[0]

    def quantile(self, quantity: Quantity, q: float, level: float = 0.9) -> Interval:
        """The value below which the share `q` of a quantity lies."""
        found = statistics.quantile(self._weights, self._values(quantity), _share("q", q))
        return self._intervals([found], level)[0]

    def correlation(self, first: Quantity, second: Quantity, level: float = 0.9) -> Interval:
        """Pearson's correlation of two quantities."""
        found = statistics.correlation(self._weights, self._values(first), self._values(second))
        return self._intervals([found], level)[0]

    def synthetic(self, count: int | None = None) -> Any:
        """Rows of the corrected population, by default as many as there were releases.

        They carry the estimate's error, which intervals that are computed from them would ignore.
        `count` is at most 5,000,000.
        """
        count = self.num_releases if count is None else count
        chosen = evenly(self._weights, whole_number("count", count, 1, MAX_SYNTHETIC))
        return self._space.shown(self._rows[np.random.default_rng(0).permutation(chosen)])

    def to_arviz(self, **quantities: Quantity) -> Any:
        """Independent draws of the means of these quantities, or else of every mean and share."""
        from privsample_ppl import arviz_bridge

        if quantities:
            found = {
                name: statistics.mean(self._weights, self._values(each))
                for name, each in quantities.items()
            }
        else:
            usual = usual_statistics(
                self._space.columns, self._has_blanks, *self._views["corrected"]
            )
            found = {
                f"{column}: {name}".replace("/", "∕"): each  # NetCDF reads a slash as a path.
                for (column, name), each in usual
                if name.startswith(("mean", "share", "missing"))
            }
        errors = self._errors_of(found.values())
        draws = {
            name: each.at(own).reshape(4, -1)
            for (name, each), own in zip(found.items(), errors, strict=True)
        }
        return arviz_bridge.as_data({"posterior": draws}, {})

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """A matplotlib figure of each column's public, released and corrected distribution."""
        from privsample_ppl.population.plot import plot

        return plot(self._space.columns, self._views, figure)

    def _values(self, quantity: Quantity) -> NDArray:
        columns = self._space.columns
        if not callable(quantity):
            named = [at for at, each in enumerate(columns) if each.name == quantity]
            if not named or not columns[named[0]].has_order:
                raise ValueError(
                    f"Expected a function of a row, or one of the columns "
                    f"{[each.name for each in columns if each.has_order]!r:.300}; got "
                    f"{quantity!r:.80}. For a share, use lambda row: row[name] == level."
                )
            return columns[named[0]].reported(self._rows[:, named[0]])
        results = [quantity(row) for row in self._space.records(self._rows)]
        try:
            values = np.array(results, float).reshape(len(results))
        except (TypeError, ValueError):
            raise TypeError(
                f"Expected the function to give one number for a row; got {results[0]!r:.80} for "
                "the first. Estimate one number at a time, and give None to leave a row out."
            ) from None
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                "Expected the function to be finite, and a number for some rows; got inf, or NaN "
                "for all. Check it on the whole of the public range."
            )
        return values

    def _errors_of(self, found: Iterable[Statistic]) -> NDArray:
        influences = np.array([each.influence for each in found])
        sizes = np.maximum(np.abs(influences).max(axis=1, keepdims=True), 1e-300)
        return (influences / sizes).astype(np.float32) @ self._errors * sizes

    def _intervals(self, found: list[Statistic], level: float) -> list[Interval]:
        steps = np.array([0, -1, 1]) * ndtri((1 + _share("level", level)) / 2)
        spreads = np.sqrt((self._errors_of(found) ** 2).mean(axis=1))
        return [
            Interval(*each.at(steps * own).tolist())
            for each, own in zip(found, spreads, strict=True)
        ]

    def __repr__(self) -> str:
        return f"Estimate(num_releases={self.num_releases}, doubts={len(self.doubts)})"


def _share(name: str, value: float) -> float:
    if real_number(name, value, 0, 1, hint="For 90%, write 0.9.") == 0:
        raise ValueError(f"Expected {name} to be above 0; got {value!r}.")
    return float(value)
