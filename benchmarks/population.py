"""Estimates of a population: accuracy, coverage and speed, all from real releases.

    python -m benchmarks.population FOLDER [marginals means coverage growth speed]

The folder is that of `benchmarks.tables`, with parkinsons_updrs.csv too. Install the extra
`benchmarks` to compare with multi-freq-ldpy.
"""

import importlib.util
import itertools
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import privsample_ppl as ps
from benchmarks import frequency_oracles as oracles
from benchmarks.timing import duration, header, in_new_process, peak_gigabytes, row
from privsample_ppl.tables.evaluation.strong_baselines import privunit_g

REPEATS = 4


def adult(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    public, private = (folder / f"adult_{each}.csv" for each in ("public", "private"))
    return pd.read_csv(public), pd.read_csv(private)


def fitted(public: pd.DataFrame, epsilon: float, **options: object) -> ps.tables.TableMechanism:
    settings = {"client_column": "id", "all_columns": True, "mechanism": "population", **options}
    return ps.tables.fit(public, ps.PureLDP(epsilon), **settings)


def drawn(private: pd.DataFrame, count: int, seed: int) -> pd.DataFrame:
    """`count` clients, drawn with replacement and given new ids."""
    groups = list(private.groupby("id").indices.values())
    chosen = [groups[at] for at in np.random.default_rng(seed).integers(len(groups), size=count)]
    ids = np.repeat(np.arange(count), list(map(len, chosen)))
    return private.iloc[np.concatenate(chosen)].assign(id=ids)


def surveyed(mechanism: ps.tables.TableMechanism, rows: pd.DataFrame, seed: int) -> tuple:
    release = mechanism.release(rows, client_column="id", insecure_seed=seed)
    return release.table, mechanism.estimate(release, client_column="id")


class Scorer:
    """Distances from the marginals of some rows to those of the private ones."""

    def __init__(self, public: pd.DataFrame, private: pd.DataFrame) -> None:
        both = pd.concat([public, private]).drop(columns="id")
        self._levels = {name: pd.Index(cells.unique()) for name, cells in both.items()}
        self.sizes, self.codes = list(map(len, self._levels.values())), self._coded(private)
        self.truth = oracles.marginals(self.codes, self.sizes)

    def _coded(self, rows: pd.DataFrame) -> np.ndarray:
        return np.column_stack([own.get_indexer(rows[name]) for name, own in self._levels.items()])

    def __call__(self, rows: pd.DataFrame) -> np.ndarray:
        return oracles.distances(oracles.marginals(self._coded(rows), self.sizes), self.truth)


def shown(runs: list[np.ndarray]) -> str:
    return " / ".join(f"{each:.4f}" for each in np.mean(runs, axis=0))


def marginals(folder: Path) -> None:
    public, private = adult(folder)
    score, baselines = Scorer(public, private), [oracles.one_column, oracles.one_pair]
    if importlib.util.find_spec("multi_freq_ldpy"):
        baselines.append(oracles.multi_freq_ldpy)
    print(f"\nPublic rows: {shown([score(public)])}")
    header("ε", "corrected", "as released", *(each.__name__ for each in baselines))
    for epsilon in (1, 4, 8):
        mechanism = fitted(public, epsilon)
        runs = [
            (score(estimate.synthetic(200_000)), score(table))
            for table, estimate in (surveyed(mechanism, private, seed) for seed in range(REPEATS))
        ]
        others = [
            [
                oracles.distances(each(score.codes, score.sizes, epsilon, seed), score.truth)
                for seed in range(10)
            ]
            for each in baselines
        ]
        row(epsilon, *map(shown, [*zip(*runs, strict=True), *others]))


def privunit_error(public: np.ndarray, rows: np.ndarray, epsilon: float) -> float:
    """The error of its means in standard deviations, at the best radius and whitening for it."""
    scales, random, errors = rows.std(axis=0), np.random.default_rng(0), []
    variances, axes = np.linalg.eigh(np.corrcoef(public.T))
    for power, reach in itertools.product((0, 0.25, 0.5), (0.5, 0.75, 1, 1.5, 2, 3)):
        forth = axes * (variances + 0.01) ** -power / public.std(axis=0)[:, None]
        points = (rows - public.mean(axis=0)) @ forth
        radius = reach * np.sqrt((points**2).sum(axis=1).mean())
        clipped = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), radius)
        units = np.c_[clipped, np.sqrt(np.maximum(1 - (clipped**2).sum(axis=1), 0))]
        means = [
            outputs.mean(axis=0)[:-1] * radius / factor
            for outputs, factor in (privunit_g(units, epsilon, random) for _ in range(20))
        ]
        gaps = (means - points.mean(axis=0)) @ np.linalg.inv(forth) / scales
        errors.append(np.sqrt(np.mean(gaps**2)))
    return min(errors)


def panel(folder: Path, count: int = 500, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """rwm5yr. Among the `count` public people, the young and women are too many."""
    data = pd.read_csv(folder / "rwm5yr.csv").drop(columns="rownames")
    people = data.groupby("id")[["age", "female"]].mean()
    odds = np.exp(people["female"] - (people["age"] - 44) / 20)
    chosen = np.random.default_rng(seed).choice(people.index, count, False, odds / odds.sum())
    return data[data["id"].isin(chosen)], data[~data["id"].isin(chosen)]


def means(folder: Path) -> None:
    voices = pd.read_csv(folder / "parkinsons_updrs.csv").iloc[:, -16:]
    noisy = voices.sample(1000, weights=voices["NHR"].rank() + 1000, random_state=0, replace=True)
    numbers = ["docvis", "hospvis", "age", "hhninc", "educ"]
    header("table", "ε", "corrected", "PrivUnitG", "ratio")
    for name, public, private in (
        ("Parkinsons, 16 columns", noisy, voices.drop(noisy.index)),
        ("rwm5yr, 5 columns", *(each[numbers] for each in panel(folder))),
    ):
        rows = private.sample(10_000, replace=True, random_state=0)
        for epsilon in (1, 4, 8):
            mechanism, gaps = fitted(public.assign(id=range(len(public))), epsilon), []
            for seed in range(REPEATS):
                estimate = surveyed(mechanism, rows.assign(id=range(len(rows))), seed)[1]
                found = pd.Series({each: estimate.mean(each).estimate for each in rows})
                gaps.append((found - rows.mean()) / rows.std())
            own = np.sqrt(np.mean(np.square(gaps)))
            other = privunit_error(public.to_numpy(float), rows.to_numpy(float), epsilon)
            row(name, epsilon, f"{own:.4f}", f"{other:.4f}", f"{own / other:.2f}")


def true_value(rows: pd.DataFrame, weights: np.ndarray, column: str, statistic: str) -> float:
    """A line of the summary, for a random row of a random client."""
    cells, (kind, _, other) = rows[column], statistic.partition(" ")
    if kind == "share":
        level = other.removeprefix("of ")
        return weights @ (cells == (float(level) if cells.dtype.kind in "if" else level))
    if kind == "correlation":
        pair = [cells, rows[other.removeprefix("with ")]]
        numbers = [each if each.dtype.kind in "if" else each == each.max() for each in pair]
        matrix = np.cov(numbers, aweights=weights)
        return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])
    if other == "quantile":
        return np.quantile(cells, float(kind[:-1]) / 100, weights=weights, method="inverted_cdf")
    mean = weights @ cells
    return mean if kind == "mean" else np.sqrt(weights @ (cells - mean) ** 2)


def held(public: pd.DataFrame, private: pd.DataFrame, epsilon: float, seed: int) -> pd.Series:
    """For each line of one survey's summary, whether its 90% interval holds the truth."""
    estimate = surveyed(fitted(public, epsilon), drawn(private, 5000, seed), seed)[1]
    summary = estimate.summary().dropna()
    weights = 1 / private.groupby("id")["id"].transform("size").to_numpy()
    truth = np.array([true_value(private, weights / weights.sum(), *key) for key in summary.index])
    return ((summary["low"] <= truth + 1e-6) & (truth - 1e-6 <= summary["high"])).droplevel(0)


def coverage(folder: Path) -> None:
    """Each survey has public rows of its own, as far as the table has enough of them."""
    kinds, (volunteers, adults) = ["share", "mean", "sd", "quantile", "correlation"], adult(folder)
    header("public rows", "ε", "Adult: share", "correlation", f"rwm5yr: {kinds[0]}", *kinds[1:])
    for count, epsilon in itertools.product((100, 1000), (1, 4, 8)):
        of_adult, of_panel = [], []
        for seed in range(REPEATS):
            of_adult.append(
                held(volunteers.sample(count, random_state=seed), adults, epsilon, seed)
            )
            public, private = panel(folder, count, seed)
            one_each = public.groupby("id").sample(1, random_state=seed)
            of_panel.append(held(one_each, private, epsilon, seed))
        shares = [
            hits[hits.index.str.contains(kind)].mean()
            for hits, own in ((pd.concat(of_adult), kinds[::4]), (pd.concat(of_panel), kinds))
            for kind in own
        ]
        row(f"{count:,}", epsilon, *(f"{each:.0%}" for each in shares))


def growth(folder: Path) -> None:
    public, private = adult(folder)
    mechanism, score = fitted(public, 4), Scorer(public, private)
    header("clients", "one-way / two-way")
    for count in (2000, 20_000, 200_000):
        estimate = surveyed(mechanism, drawn(private, count, 0), 0)[1]
        row(f"{count:,}", shown([score(estimate.synthetic(200_000))]))


def timed(folder: Path, count: int) -> tuple[float, float, float]:
    warnings.simplefilter("ignore", ps.ClientWarning)
    public, private = adult(folder)
    mechanism, rows = fitted(public, 4), drawn(private, count, 0)
    start = time.perf_counter()
    release = mechanism.release(rows, client_column="id")
    middle = time.perf_counter()
    mechanism.estimate(release, client_column="id").summary()
    return middle - start, time.perf_counter() - middle, peak_gigabytes()


def speed(folder: Path) -> None:
    header("clients", "releases", "estimate", "ratio", "peak memory")
    for count in (100_000, 1_000_000):
        making, own, peak = in_new_process(timed, folder, count)
        row(f"{count:,}", duration(making), duration(own), f"{own / making:.2f}", f"{peak:.2f} GB")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", ps.ClientWarning)
    warnings.simplefilter("ignore", ps.UtilityWarning)
    for part in (marginals, means, coverage, growth, speed):
        if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            part(Path(sys.argv[1]))
