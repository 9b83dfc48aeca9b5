"""What the analyst gets: the population as weighted rows, and any statistic of it."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from privsample_ppl.errors import UtilityWarning, real_number, warn, whole_number
from privsample_ppl.population import statistics
from privsample_ppl.population.doubts import doubts_of_fit
from privsample_ppl.population.fitting import fit_population
from privsample_ppl.population.polls import Poll
from privsample_ppl.population.space import Space
from privsample_ppl.population.statistics import Statistic
from privsample_ppl.population.summary import MISSING, usual_statistics
from privsample_ppl.progress import status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SYNTHETIC = 5_000_000

_PUBLIC_ROWS = 2**15  # draws from the reference, for the summary's `public` column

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
        polls: Sequence[Poll],
        num_samples: int = 1,
        released: tuple[NDArray, NDArray] | None = None,
        left_out: Mapping[str, int] | None = None,
        doubts: Sequence[str] = (),
        progress: bool | None = None,
    ) -> None:
        with status("Estimating", progress) as task:
            fit = fit_population(space, polls, num_samples=num_samples, report=task.enter)
        if fit.errors is None:
            raise ValueError(
                "Expected at least one answer; got none. Estimate once some have come."
            )
        self._space, self._fit, self._errors = space, fit, fit.errors.draws
        self._rows, self._weights = fit.rows, fit.weights
        self.num_releases = int(sum(np.sum(poll.counts) for poll in polls))
        self.left_out = dict(left_out or {})

        public = space.public_rows
        if space.margins is None:
            public = space.rows(np.random.default_rng(1), _PUBLIC_ROWS)
        self._views: dict[str, tuple[NDArray, NDArray]] = {}
        if public is not None:
            self._views["public"] = public, np.full(len(public), 1 / len(public))
        if released is not None:
            self._views["released"] = released
        self._views["corrected"] = fit.rows, fit.weights

        own = doubts_of_fit(space, fit, fit.errors, public, self.num_releases // num_samples)
        self.doubts = (*doubts, *space.doubts, *own)
        for doubt in self.doubts:
            warn(doubt, UtilityWarning)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Means, quantiles, shares and correlations: public, as released, and corrected.

        It is what `privsample estimate` prints, as a DataFrame. A study has no `released` column,
        and a `public` one only if it was given public rows.
        """
        corrected = self._usual("corrected")
        keys, intervals = list[tuple[str, str]](), list[Interval]()
        while block := dict(itertools.islice(corrected, 256)):
            keys += block
            intervals += self._intervals(list(block.values()), level)
        index = pd.MultiIndex.from_tuples(keys, names=["column", "statistic"])
        table = pd.DataFrame(index=index)
        for name in list(self._views)[:-1]:
            values = {key: each.value for key, each in self._usual(name)}
            table[name] = [values.get(key, 0 if key[1] == MISSING else np.nan) for key in keys]
        table[list(Interval._fields)] = intervals
        return table

    def mean(self, quantity: Quantity, level: float = 0.9) -> Interval:
        """The mean of a quantity. That of a condition is the share of rows that meet it."""
        return self._intervals([self._mean(quantity)], level)[0]

    def quantile(self, quantity: Quantity, q: float, level: float = 0.9) -> Interval:
        """The value below which the share `q` of a quantity lies."""
        found = statistics.quantile(self._weights, self._values(quantity), _share("q", q))
        return self._intervals([found], level)[0]

    def correlation(self, first: Quantity, second: Quantity, level: float = 0.9) -> Interval:
        """Pearson's correlation of two quantities, or NaN for columns that never meet in a row."""
        one, other = self._values(first), self._values(second)
        found = statistics.correlation(self._weights, one, other, self._space.margins is not None)
        names = [each.name for each in self._space.columns]
        pair = tuple(sorted(names.index(each) for each in (first, second) if isinstance(each, str)))
        if pair in self._space.unseen_pairs:
            return Interval(np.nan, np.nan, np.nan)
        return self._intervals([found], level)[0]

    def synthetic(self, count: int | None = None) -> Any:
        """Rows of the corrected population, by default as many as there were releases.

        They carry the estimate's error, which intervals that are computed from them would ignore.
        `count` is at most 5,000,000.
        """
        count = self.num_releases if count is None else count
        count = whole_number("count", count, 1, MAX_SYNTHETIC)
        return self._space.shown(self._fit.draw(np.random.default_rng(0), count))

    def to_arviz(self, **quantities: Quantity) -> Any:
        """Independent draws of the means of these quantities, or else of every mean and share."""
        from privsample_ppl import arviz_bridge

        if quantities:
            found = {name: self._mean(each) for name, each in quantities.items()}
        else:
            found = {
                f"{column}: {name}".replace("/", "∕"): each  # NetCDF reads a slash as a path.
                for (column, name), each in self._usual("corrected")
                if name.startswith(("mean", "share", "missing", "asked"))
            }
        errors = self._errors_of(found.values())
        beyond = np.array([each.beyond for each in found.values()])[..., None]
        beyond = beyond * np.random.default_rng(0).exponential(
            size=(len(found), 2, errors.shape[1])
        )
        errors += beyond[:, 1] - beyond[:, 0]
        draws = {
            name: each.at(own).reshape(4, -1)
            for (name, each), own in zip(found.items(), errors, strict=True)
        }
        return arviz_bridge.as_data({"posterior": draws}, {})

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """A matplotlib figure of each column's public, released and corrected distribution."""
        from privsample_ppl.population.plot import plot

        return plot(self._space.columns, self._views, figure)

    def _usual(self, view: str) -> Iterator[tuple[tuple[str, str], Statistic]]:
        return usual_statistics(self._space, *self._views[view])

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
        tail = (1 - _share("level", level)) / 2
        normal = -ndtri(tail) * np.sqrt((self._errors_of(found) ** 2).mean(axis=1))
        # What lies beyond the rows' range is taken to have an exponential law.
        beyond = np.array([each.beyond for each in found])
        reaches = beyond + np.hypot(normal[:, None], beyond * max(0, -np.log(tail) - 1))
        return [
            Interval(*each.at(np.array([0, -below, above])).tolist())
            for each, (below, above) in zip(found, reaches, strict=True)
        ]

    def _mean(self, quantity: Quantity) -> Statistic:
        values, names = self._values(quantity), [each.name for each in self._space.columns]
        column = None if callable(quantity) else names.index(quantity)
        return statistics.mean(self._weights, values, self._space.unseen(column))

    def __repr__(self) -> str:
        return f"Estimate(num_releases={self.num_releases}, doubts={len(self.doubts)})"


def _share(name: str, value: float) -> float:
    if real_number(name, value, 0, 1, hint="For 90%, write 0.9.") == 0:
        raise ValueError(f"Expected {name} to be above 0; got {value!r}.")
    return float(value)
