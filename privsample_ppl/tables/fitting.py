"""From public rows to a `Fitted` mechanism."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.mechanisms.energy import EnergyMechanism
from privsample_ppl.population.tuning import tune
from privsample_ppl.progress import status
from privsample_ppl.tables.model.columns.features import Feature, pick_features
from privsample_ppl.tables.model.columns.inference import (
    owners_of,
    read_public,
    without_row_numbers,
)
from privsample_ppl.tables.model.columns.overrides import Override
from privsample_ppl.tables.model.fitted import Budget, Fitted
from privsample_ppl.tables.model.learning.learner import extended_columns, learn
from privsample_ppl.tables.model.rows.energy import FittedEnergy, RowReference
from privsample_ppl.tables.model.rows.population import FittedPopulation, TableSpace
from privsample_ppl.tables.model.student_t.density import FittedDensity
from privsample_ppl.tables.model.student_t.model import widened_model
from privsample_ppl.tables.reading import ClientCells, Name, Options
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.values import ClientRows, pick_numbers, public_numbers


@dataclass(frozen=True, eq=False)
class PublicNumbers:
    """Complete public rows of numbers, for the clip and the mixture."""

    table: ClientRows

    def pick(self, cells: ClientCells) -> ClientRows:
        """Another table's rows, read in the same way."""
        return pick_numbers(cells, self.table.columns)

    def fit(self, budget: Budget, gamma: float | None, progress: bool | None) -> FittedDensity:
        """The mechanism, with a tuned γ if none is given."""
        from privsample_ppl.tables.model.student_t import tuning  # It brings in JAX.

        model, gamma = tuning.tune(self.table, budget, gamma, progress)
        return FittedDensity(budget, gamma, model)


@dataclass(frozen=True, eq=False)
class PublicRows:
    """Public rows with any kinds of column, for the energy and population mechanisms.

    Attributes:
        is_plain: Whether the clip could release the same columns.
        extended: The columns to which the caller added levels or range.
    """

    table: ClientRows
    features: tuple[Feature, ...]
    is_plain: bool
    extended: set[int]

    def pick(self, cells: ClientCells) -> ClientRows:
        """Another table's rows, read in the same way."""
        return pick_features(cells, self.features)

    def fit(self, budget: Budget, gamma: float | None, progress: bool | None) -> Fitted:
        """The mechanism, with its own γ if none is given."""
        if budget.kind == "population":
            return self._fit_population(budget, gamma, progress)
        gamma = gamma or EnergyMechanism.default_gamma(budget.privacy, budget.num_samples)
        band = budget.band(gamma)
        reference, student_t = self._learn(1 - band.lower, progress), None
        if self.is_plain:
            with contextlib.suppress(ValueError):  # Too few rows are complete.
                student_t = widened_model(_complete(self.table), band)
        return FittedEnergy(budget, gamma, reference, student_t)

    def _fit_population(self, budget: Budget, gamma: float | None, progress: bool | None) -> Fitted:
        for feature in self.features:
            _check_one_line(feature)
        reference, num_clients = self._learn(0, progress), len(np.unique(owners_of(self.table)))
        with status("Tuning", progress):
            space = TableSpace(reference, num_clients)
            gamma, kernel = tune(space, budget.privacy, budget.num_samples, gamma)
        return FittedPopulation(budget, gamma, reference, kernel, num_clients)

    def _learn(self, reach: float, progress: bool | None) -> RowReference:
        rows, owners = self.table.values, owners_of(self.table)
        sampler, metric = learn(
            self.features, rows, owners, self.extended, reach=reach, progress=progress
        )
        return RowReference(sampler, metric)


def read_for_fit(
    source: Any,
    options: Options,
    kind: str,
    columns: Sequence[Name] | None,
    all_columns: bool,
    overrides: Mapping[str, Override],
) -> PublicRows | PublicNumbers:
    """The public rows, read under the options of `fit` as this kind of mechanism needs them."""
    public: PublicRows | PublicNumbers
    if kind in ("energy", "population"):
        features, table = read_public(options, source, columns, all_columns, overrides)
        is_plain = not overrides and all(feature.is_numeric for feature in features)
        public = PublicRows(table, features, is_plain, extended_columns(features, table.values))
    elif all_columns or overrides:
        raise ValueError(
            f"Expected the energy mechanism with all columns, kinds, levels or ranges; got "
            f"{kind!r}, which takes plain numbers alone. Use the default mechanism and method."
        )
    else:
        table = public_numbers(source, options, columns)
        public = PublicNumbers(table if columns is not None else without_row_numbers(table))
    if options.client_column is not None and table.clients is None:
        warn(
            f"The public rows have no column {listed(options.id_names)}, so nothing shows how "
            f"clients differ. The features are {listed(public.table.columns)}.",
            UtilityWarning,
        )
    return public


def _check_one_line(feature: Feature) -> None:
    for level in map(str, feature.levels):
        if "\r" in level or "\n" in level:
            raise ValueError(
                f"Expected each level on one line, as each release is; got {level!r} in "
                f"column {feature.name!r}. Remove the line break, or leave the column out."
            )


def _complete(table: ClientRows) -> ClientRows:
    """The table without its rows that have a gap."""
    whole = np.isfinite(table.values).all(axis=1)
    owners = np.repeat(np.arange(len(table.counts)), table.counts)
    counts = np.bincount(owners[whole], minlength=len(table.counts))
    return replace(table, values=table.values[whole], counts=counts)
