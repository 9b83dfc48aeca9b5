"""Real energy releases of voice recordings, beside the clip and three tuned baselines.

    python -m benchmarks.energy_scores parkinsons_updrs.csv

The data are UCI's Parkinsons Telemonitoring (Tsanas and Little, 2009; DOI 10.24432/C5ZS3N).
Odd subjects are public. Each even one is released from alternate rows, and scored on the rest.
"""

import sys
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import linalg, special
from scipy.spatial.distance import cdist, pdist

import privsample_ppl as ps
from benchmarks.timing import header, row
from privsample_ppl.tables.evaluation.strong_baselines import (
    nearest_row_settings,
    privunit_settings,
)

COUNT = 512  # releases of each subject in one run
RUNS = {1: 4, 4: 4, 8: 1}  # for each ε; a release at 8 takes ten times as long
DF = 8


class Copula:
    """The reference of the clip's table model, as a plain sampler: a Student-t law of ranks.

    Columns that the others determine are computed from them.
    """

    def __init__(self, public: NDArray, width: float) -> None:
        self._mean, self._spread = public.mean(axis=0), public.std(axis=0)
        standard = (public - self._mean) / self._spread
        triangle, order = linalg.qr(standard, mode="r", pivoting=True)
        free = standard[:, order[np.abs(np.diag(triangle)) > 0.01 * np.sqrt(len(public))]]
        self._all, self._sorted = linalg.lstsq(free, standard)[0], np.sort(free, axis=0)
        scores = special.ndtri((pd.DataFrame(free).rank().to_numpy() - 0.5) / len(free))
        self._root = linalg.cholesky(width * np.corrcoef(scores.T))

    def rvs(self, size: int, random_state: Generator) -> NDArray:
        scores = random_state.standard_normal((size, len(self._root))) @ self._root
        scores *= np.sqrt((DF - 2) / random_state.chisquare(DF, (size, 1)))
        ranks = (special.ndtr(scores) * (len(self._sorted) - 1)).round().astype(int)
        return self._mean + self._spread * (np.take_along_axis(self._sorted, ranks, 0) @ self._all)


class Judge:
    """Mean distances to the held-back rows, as shares of those of the public rows alone."""

    def __init__(self, public: NDArray, held_back: list[NDArray]) -> None:
        self._centre, self._root = public.mean(axis=0), linalg.cholesky(np.cov(public.T))
        self._inverse = linalg.inv(self._root)
        directions = np.random.default_rng(0).normal(size=(128, public.shape[1]))
        self._directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self._rows = [self.whiten(rows) for rows in held_back]
        self._own = [(pdist(rows).mean(), self._quantiles(rows)) for rows in self._rows]
        self._unit = self._distances([self.whiten(public)] * len(held_back))

    def whiten(self, rows: NDArray) -> NDArray:
        return (rows - self._centre) @ self._inverse

    def __call__(self, whitened: Iterable[NDArray]) -> NDArray:
        """The scores in energy distance and in sliced Wasserstein distance."""
        return self._distances(whitened) / self._unit

    def _distances(self, whitened: Iterable[NDArray]) -> NDArray:
        found = [
            (
                2 * cdist(released, rows).mean() - pdist(released).mean() - spread,
                np.abs(self._quantiles(released) - quantiles).mean(),
            )
            for released, rows, (spread, quantiles) in zip(
                whitened, self._rows, self._own, strict=True
            )
        ]
        return np.mean(found, axis=0)

    def _quantiles(self, rows: NDArray) -> NDArray:
        ranks = ((np.arange(COUNT) + 0.5) / COUNT * len(rows)).astype(int)
        return np.sort(self._directions @ rows.T, axis=1)[:, ranks]


def energy(public: pd.DataFrame, groups: list[NDArray], judge: Judge, epsilon: int) -> NDArray:
    """The scores of each run. γ is the default, and the metric whitens by the public rows."""
    privacy, rows = ps.PureLDP(epsilon), public.to_numpy()[:, 1:]
    lower = ps.EnergyMechanism(privacy, ps.Neighborhood(ps.Samples(rows))).band.lower
    dim, subjects = rows.shape[1], public.iloc[:, 0].nunique()
    reference = Copula(rows, 1 + (1 - lower) * dim / (subjects + dim))
    mechanism = ps.EnergyMechanism(privacy, ps.Neighborhood(reference), metric=judge.whiten)
    clients = [client for rows in groups for client in [ps.Samples(rows)] * COUNT]
    runs = (mechanism.release(clients, insecure_seed=seed).value for seed in range(RUNS[epsilon]))
    return np.array([judge(np.split(judge.whiten(values), len(groups))) for values in runs])


def clip(public: pd.DataFrame, groups: list[NDArray], judge: Judge, epsilon: float) -> NDArray:
    subject, *columns = public.columns
    mechanism = ps.tables.fit(public, ps.PureLDP(epsilon), client_column=subject, mechanism="clip")

    def release(seed: int, rows: NDArray) -> NDArray:
        copies = pd.DataFrame(np.tile(rows, (COUNT, 1)), columns=columns)
        copies[subject] = np.repeat(np.arange(COUNT), len(rows))
        return mechanism.release(copies, client_column=subject, insecure_seed=seed).value

    return judge(judge.whiten(release(seed, rows)) for seed, rows in enumerate(groups))


def main(path: str) -> None:
    data = pd.read_csv(path)
    subject = data.columns[0]
    data = data[[subject, *data.columns[-16:]]]
    public, test = data[data[subject] % 2 == 1], data[data[subject] % 2 == 0]
    subjects = [rows.to_numpy()[:, 1:] for _, rows in test.groupby(subject)]
    groups = [rows[::2] for rows in subjects]
    judge = Judge(public.to_numpy()[:, 1:], [rows[1::2] for rows in subjects])
    whitened, listed = list(map(judge.whiten, groups)), judge.whiten(public.to_numpy()[:, 1:])

    header("ε", "method", "energy distance", "sliced Wasserstein")
    for epsilon in RUNS:
        runs = energy(public, groups, judge, epsilon)
        cells = [f"{each:.3f}" for each in runs.mean(axis=0)]
        if len(runs) > 1:
            errors = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
            cells = [f"{cell} ± {error:.3f}" for cell, error in zip(cells, errors, strict=True)]
        row(epsilon, "energy", *cells)
        row(epsilon, "clip", *(f"{each:.3f}" for each in clip(public, groups, judge, epsilon)))
        baselines = {
            "PrivUnitG on a row": privunit_settings(whitened, epsilon, COUNT, of_mean=False),
            "PrivUnitG on the mean": privunit_settings(whitened, epsilon, COUNT, of_mean=True),
            "nearest public row": nearest_row_settings(whitened, listed, epsilon, COUNT),
        }
        for name, settings in baselines.items():
            # Each gets, for each score, the setting that is best on the held-back rows.
            best = np.min([judge(releases) for releases in settings], axis=0)
            row(epsilon, name, *(f"{each:.3f}" for each in best))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
