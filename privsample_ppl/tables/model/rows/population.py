"""A table under the population mechanism, whose releases come from one list of possible rows."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.adapters.points import RowBatch
from privsample_ppl.mechanisms.population import PopulationMechanism
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.population.kernel import Kernel
from privsample_ppl.population.space import ReportedColumn, Space
from privsample_ppl.tables.model.columns.features import SECONDS, Feature, shown_columns
from privsample_ppl.tables.model.fitted import Budget, Fitted, ReleaseOptions
from privsample_ppl.tables.model.rows.description import rules_in_words
from privsample_ppl.tables.model.rows.energy import RowReference
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.values import UNKNOWN, ClientRows
from privsample_ppl.tables.writing import as_frame
from privsample_ppl.universes import Neighborhood

_SMOOTHING = 0.2  # Among few public rows, many a pair of levels is absent by chance.
_YEAR = 365.2425 * SECONDS["date"]


class FittedPopulation(Fitted):
    """The population mechanism, with the kernel that was tuned when it was fitted."""

    def __init__(
        self,
        budget: Budget,
        gamma: float,
        reference: RowReference,
        kernel: Kernel,
        public_clients: int,
    ) -> None:
        super().__init__(budget, gamma, reference.sampler.features)
        self.reference, self.kernel, self.public_clients = reference, kernel, public_clients

    @cached_property
    def mechanism(self) -> PopulationMechanism:
        space = TableSpace(self.reference, self.public_clients, self.kernel)
        universe, samples = Neighborhood(space, self.gamma), self.budget.num_samples
        return PopulationMechanism(self.budget.privacy, universe, num_samples=samples)

    def release(self, private: ClientRows, options: ReleaseOptions) -> Release:
        clients = RowBatch(known_cells(private), private.counts)
        return self.mechanism.release(clients, **vars(options))

    def rules_in_words(self) -> Iterable[str]:
        return rules_in_words(self.reference.sampler)


class TableSpace(Space):
    """Rows with a table's kinds of column."""

    def __init__(
        self, reference: RowReference, public_clients: int, kernel: Kernel | None = None
    ) -> None:
        super().__init__(reference)
        self._sampler: RowSampler = reference.sampler
        self.columns = tuple(map(_reported, self._sampler.features))
        self.public_clients, self.kernel, self.dtype = public_clients, kernel, np.dtype(float)

    def rows(self, random: Generator, count: int) -> NDArray:
        return self._sampler.sample(count, random)

    def support(self, random: Generator, count: int) -> NDArray:
        return self._sampler.smoothed(_SMOOTHING).sample(count, random)

    def shown(self, rows: NDArray) -> pd.DataFrame:
        return as_frame(shown_columns(self._sampler.features, rows))

    def records(self, rows: NDArray) -> list[Any]:
        return self.shown(rows).to_dict("records")


def known_cells(table: ClientRows) -> NDArray:
    """The table's cells, with a gap for each level that the features lack."""
    return np.where(table.values == UNKNOWN, np.nan, table.values)


def _reported(feature: Feature) -> ReportedColumn:
    if feature.kind in SECONDS:
        return ReportedColumn(feature.name, scale=SECONDS[feature.kind] / _YEAR, origin=1970)
    labels = [each if feature.is_text else repr(each).removesuffix(".0") for each in feature.levels]
    levels = dict(zip(feature.codes, map(str, labels), strict=True))
    return ReportedColumn(feature.name, levels, feature.is_nominal)
