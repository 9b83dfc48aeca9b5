"""How close releases come to a client's rows. For public and test data only: nothing is private."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist, pdist, squareform

from privsample_ppl.tables.model.columns.features import MAX_MAGNITUDE
from privsample_ppl.tables.values import ClientRows

MIN_ROWS = 4  # of a client that is scored
NUM_DRAWS = 512
_MAX_SCORED_ROWS = 256

Embed = Callable[[NDArray], NDArray]  # from rows to their embeddings


class Whitener:
    """Gives the public rows mean 0 and covariance I, without the directions that do not vary."""

    def __init__(self, public: NDArray) -> None:
        self._centre = public.mean(axis=0)
        ranges = np.ptp(public, axis=0)
        scales = np.where(ranges > 1 / MAX_MAGNITUDE, ranges, np.inf)
        scaled = (public - self._centre) / scales
        variances, directions = np.linalg.eigh(scaled.T @ scaled / (len(public) - 1))
        kept = variances > 1e-12 * variances[-1]
        self._matrix = directions[:, kept] / np.sqrt(variances[kept]) / scales[:, None]

    def __call__(self, rows: NDArray) -> NDArray:
        centred = np.clip(rows, -MAX_MAGNITUDE, MAX_MAGNITUDE) - self._centre
        return np.clip(centred @ self._matrix, -MAX_MAGNITUDE, MAX_MAGNITUDE)


@dataclass(frozen=True, eq=False)
class StandIn:
    """A client whose alternate rows are fitted, while the rest, whitened, score the releases."""

    fitted: NDArray
    scored: NDArray
    spread: float

    def distance(self, points: NDArray, counts: NDArray | None = None) -> float:
        """An unbiased estimate of the energy distance from the law of whitened `points`.

        With `counts`, the points are candidates of one pool that were drawn that many times.
        Pairs of one candidate are left out, as releases from fresh pools would have none.
        """
        if counts is None:
            return float(2 * cdist(points, self.scored).mean() - pdist(points).mean() - self.spread)
        shares = counts / counts.sum()
        across = shares @ cdist(points, self.scored).mean(axis=1)
        among = shares @ squareform(pdist(points)) @ shares / max(1 - shares @ shares, 1e-12)
        return float(2 * across - among - self.spread)


def stand_ins(table: ClientRows, whiten: Embed, most: int) -> list[StandIn]:
    """Up to `most` of the clients that have enough rows."""
    clients = []
    for index in evenly(np.flatnonzero(table.counts >= MIN_ROWS), most):
        rows = table.groups[index]
        scored = whiten(evenly(rows[1::2], _MAX_SCORED_ROWS))
        clients.append(StandIn(rows[::2], scored, float(pdist(scored).mean())))
    return clients


def evenly(rows: NDArray, most: int) -> NDArray:
    """At most `most` of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]
