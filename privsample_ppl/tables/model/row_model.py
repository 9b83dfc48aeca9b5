"""The reference and the metric together, as the energy mechanism takes them."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients import reference as core
from privsample_ppl.clients.adapters.points import RowBatch
from privsample_ppl.pools.energy import MAX_POINTS, wanted_pool_size
from privsample_ppl.pools.sizes import most_held, pool_size
from privsample_ppl.privacy.band import Band
from privsample_ppl.tables.model.metric import Metric
from privsample_ppl.tables.model.reference import Reference
from privsample_ppl.tables.reading.table import Table


class RowModel(core.Reference):
    """All that the public rows contribute to a release by the energy mechanism."""

    clients_per_pool = 128

    def __init__(self, reference: Reference, metric: Metric) -> None:
        self.reference, self.metric, self.features = reference, metric, reference.features
        self.event_shape = (len(self.features),)

    def draw(self, random: Generator, count: int) -> NDArray:
        return self.reference.sample(count, random)

    def embed(self, values: NDArray) -> NDArray:
        return self.metric(values)

    def pool_size(self, band: Band) -> int:
        """The usual number of candidates, as far as memory can hold their rows and points."""
        width = self.metric.dim + 2 * len(self.features)
        return pool_size(None, wanted_pool_size(band), most_held((width,)))

    def places(self, rows: NDArray) -> NDArray:
        """One client's points: those of its rows that hold any cell, up to the solver's limit."""
        rows = rows[np.isfinite(rows).any(axis=1)]
        if len(rows) > MAX_POINTS:
            rows = rows[np.random.default_rng(0).choice(len(rows), MAX_POINTS, replace=False)]
        return self.metric(rows)

    def clients(self, table: Table) -> RowBatch:
        """The clients of a table. A row without any known cell counts as empty."""
        is_known = np.isfinite(table.values).any(axis=1, keepdims=True)
        rows = table.values if is_known.all() else np.where(is_known, table.values, np.nan)
        return RowBatch(rows, table.counts)
