"""Test clients, and the score of each baseline on them at its best setting."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from privsample_ppl.tables.evaluation import baselines, strong_baselines
from privsample_ppl.tables.evaluation.by_column import by_column_settings
from privsample_ppl.tables.evaluation.strong_baselines import Releases
from privsample_ppl.tables.model.closeness import (
    MIN_ROWS,
    Embed,
    StandIn,
    Whitener,
    evenly,
    stand_ins,
)
from privsample_ppl.tables.model.rows.metric import Metric
from privsample_ppl.tables.values import ClientRows

_MAX_CLIENTS = 64
_MAX_PUBLIC_ROWS = 3000
_MAX_FITTED_ROWS = 100  # for the exponential mechanism, which averages over them
_DRAWS = 8192  # of all clients together, under each setting


class Trial:
    """Scores releases for test clients, as a share of the score of the public rows alone.

    Args:
        metric: By default the rows are complete numbers, and the public ones whiten them.
    """

    def __init__(self, public: NDArray, test: ClientRows, metric: Metric | None = None) -> None:
        self.whiten: Embed = metric or Whitener(public)
        self.clients = stand_ins(test, self.whiten, _MAX_CLIENTS)
        if np.median(test.counts) == 1:  # The one row is all that there is to come close to.
            rows = evenly(test.values[np.repeat(test.counts == 1, test.counts)], _MAX_CLIENTS)
            self.clients = [StandIn(row, self.whiten(row), 0.0) for row in rows[:, None]]
        if not self.clients:
            raise ValueError(
                f"Expected test clients with one row, or with at least {MIN_ROWS}, half to fit and "
                "half to score; got none. Check the client column."
            )
        self._metric, self._rows = metric, evenly(public, _MAX_PUBLIC_ROWS)
        self._public = self.whiten(self._rows)
        self._count = min(512, _DRAWS // len(self.clients))
        # Noise is added about the public mean.
        self._centre = self._public.mean(axis=0)
        self._groups = [self.whiten(each.fitted) - self._centre for each in self.clients]
        self._among = cdist(self._public, self._public)
        count = len(self._public)
        spread = self._among.sum() / (count * (count - 1))
        self._across = [cdist(self._public, each.scored).mean(axis=1) for each in self.clients]
        spreads = [each.spread for each in self.clients]
        self.unit = float(2 * np.mean(self._across) - spread - np.mean(spreads))
        if not self.unit > 0.005 * spread:
            raise ValueError(
                "The test clients do not differ measurably from the public rows, so no release "
                "can do better than those. Check the client column, or choose other columns."
            )

    def baselines(self, epsilon: float) -> dict[str, float]:
        """The score of each baseline, by its name."""
        groups, count = self._groups, self._count
        privunit = (
            strong_baselines.privunit_settings(groups, epsilon, count, of_mean=of_mean)
            for of_mean in (False, True)
        )
        public = self._public - self._centre
        nearest = strong_baselines.nearest_row_settings(groups, public, epsilon, count)
        return {
            "laplace": self._best(self._noisy(self._laplace(epsilon))),
            "exponential": self._exponential(epsilon),
            "privunit": self._best(self._noisy(chain(*privunit))),
            "nearest_row": self._best([own + self._centre for own in each] for each in nearest),
            "by_column": self._best(self._by_column(epsilon)),
        }

    def _best(self, settings: Iterable[Releases]) -> float:
        scores = [np.mean(list(map(StandIn.distance, self.clients, each))) for each in settings]
        return float(min(scores)) / self.unit

    def _noisy(self, settings: Iterable[Releases]) -> Iterator[Releases]:
        """Each setting about the public mean. Where there are categories, also as the nearest."""
        for releases in settings:
            points = np.concatenate(releases) + self._centre
            yield np.split(points, len(releases))
            if self._metric is not None and len(self._metric.columns):
                yield np.split(_with_levels(points, self._metric), len(releases))

    def _laplace(self, epsilon: float) -> Iterator[Releases]:
        dim = self._public.shape[1]
        # From a radius whose noise is a fraction of the rows' spread, to several times that.
        for radius in min(epsilon / 2, 2 * dim) * np.geomspace(0.05, 1.6, 14):
            random = np.random.default_rng(0)
            yield [
                baselines.laplace(rows, epsilon, radius, self._count, random)
                for rows in self._groups
            ]

    def _by_column(self, epsilon: float) -> Iterator[Releases]:
        features = self._metric.features if self._metric else ()
        nominal = [column for column, feature in enumerate(features) if feature.is_nominal]
        groups, public = [client.fitted for client in self.clients], evenly(self._rows, 1000)
        for releases in by_column_settings(groups, public, nominal, epsilon, self._count):
            yield list(map(self.whiten, releases))

    def _exponential(self, epsilon: float) -> float:
        radii = np.sqrt(self._public.var(axis=0).sum()) * np.geomspace(0.35, 4, 8)
        scores = []
        for client, across in zip(self.clients, self._across, strict=True):
            rows = self.whiten(evenly(client.fitted, _MAX_FITTED_ROWS))
            chances = np.array(baselines.exponential(rows, self._public, epsilon, radii))
            # Pairs of one row are left out, as they are for the public rows alone.
            pairs = np.maximum(1 - (chances**2).sum(axis=1), 1e-12)
            among = ((chances @ self._among) * chances).sum(axis=1) / pairs
            scores.append(2 * chances @ across - among - client.spread)
        return float(np.mean(scores, axis=0).min()) / self.unit


def _with_levels(points: NDArray, metric: Metric) -> NDArray:
    """The points, with the one-hot coordinates of each column at their nearest level."""
    points = points.copy()
    for column in np.unique(metric.columns):
        own = len(metric.numbers) + np.flatnonzero(metric.columns == column)
        cells = points[:, own]
        points[:, own] = cells > 0.5 if len(own) == 1 else cells == cells.max(axis=1)[:, None]
    return points
