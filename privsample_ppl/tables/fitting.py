"""From public rows to what a mechanism file holds."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.mechanisms.energy import EnergyMechanism
from privsample_ppl.population.tuning import tune
from privsample_ppl.progress import status
from privsample_ppl.tables.mechanism_file import Fitted
from privsample_ppl.tables.model.budget import ROW_KINDS, Budget
from privsample_ppl.tables.model.inference import read_public, sources, without_row_numbers
from privsample_ppl.tables.model.kinds import Feature, pick_features
from privsample_ppl.tables.model.learning import extended_columns, learn
from privsample_ppl.tables.model.overrides import Override
from privsample_ppl.tables.model.row_model import RowModel
from privsample_ppl.tables.model.student_t import widened_model
from privsample_ppl.tables.model.table_space import TableSpace
from privsample_ppl.tables.reading import Name, Options, read_private
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.values import ClientRows, pick_numbers, public_numbers


@dataclass(frozen=True, eq=False)
class PublicRows:
    """The public rows, read as one kind of mechanism needs them.

    Attributes:
        features: Empty for the clip and the mixture, which take complete rows of numbers.
        is_plain: Whether those two could release the same columns.
        extended: The columns to which the caller added levels or range.
    """

    table: ClientRows
    features: tuple[Feature, ...] = ()
    is_plain: bool = True
    extended: set[int] = field(default_factory=set)

    @classmethod
    def read(
        cls,
        options: Options,
        source: Any,
        mechanism: str,
        columns: Sequence[Name] | None,
        all_columns: bool,
        overrides: Mapping[str, Override],
    ) -> "PublicRows":
        """Read a source, under the options of `fit`."""
        if mechanism in ROW_KINDS:
            features, table = read_public(options, source, columns, all_columns, overrides)
            is_plain = not overrides and all(feature.is_numeric for feature in features)
            public = cls(table, features, is_plain, extended_columns(features, table.values))
        elif all_columns or overrides:
            raise ValueError(
                f"Expected the energy mechanism with all columns, kinds, levels or ranges; got "
                f"{mechanism!r}, which takes plain numbers alone. Use the default mechanism and "
                "method."
            )
        else:
            table = public_numbers(source, options, columns)
            public = cls(table if columns is not None else without_row_numbers(table))
        if options.client_column is not None and table.clients is None:
            warn(
                f"The public rows have no column {listed(options.id_names)}, so nothing shows how "
                f"clients differ. The features are {listed(public.table.columns)}.",
                UtilityWarning,
            )
        return public

    def alike(self, options: Options, source: Any) -> ClientRows:
        """Other rows, read into the same cells."""
        table = read_private(source, options)
        if self.features:
            return pick_features(table, self.features)
        return pick_numbers(table, self.table.columns)

    def fit(self, budget: Budget, gamma: float | None, progress: bool) -> Fitted:
        """The models, and γ if it is not given."""
        if not self.features:
            from privsample_ppl.tables.model import student_t_tuning

            model, gamma = student_t_tuning.tune(self.table, budget, gamma, progress)
            return Fitted(budget, gamma, None, model)
        if budget.kind == "population":
            return self._for_population(budget, gamma, progress)
        gamma = gamma or EnergyMechanism.default_gamma(budget.privacy, budget.num_samples)
        band = budget.band(gamma)
        rows = self._learned(1 - band.lower, progress)
        student_t = None
        if self.is_plain:
            with contextlib.suppress(ValueError):  # Too few rows are complete.
                student_t = widened_model(_complete(self.table), band)
        return Fitted(budget, gamma, rows, student_t)

    def _for_population(self, budget: Budget, gamma: float | None, progress: bool) -> Fitted:
        for feature in self.features:
            if broken := [each for each in map(str, feature.levels) if {*each} & {*"\r\n"}]:
                raise ValueError(
                    f"Expected each level on one line, as each release is; got {broken[0]!r} in "
                    f"column {feature.name!r}. Remove the line break, or leave the column out."
                )
        rows, clients = self._learned(0, progress), len(np.unique(sources(self.table)))
        with status("Tuning", progress):
            gamma, kernel = tune(
                TableSpace(rows, clients), budget.privacy, budget.num_samples, gamma
            )
        return Fitted(budget, gamma, rows, None, TableSpace(rows, clients, kernel))

    def _learned(self, reach: float, progress: bool) -> RowModel:
        owners = sources(self.table)
        return learn(self.features, self.table.values, owners, self.extended, reach, progress)


def _complete(table: ClientRows) -> ClientRows:
    whole = np.isfinite(table.values).all(axis=1)
    owners = np.repeat(np.arange(len(table.counts)), table.counts)
    counts = np.bincount(owners[whole], minlength=len(table.counts))
    return replace(table, values=table.values[whole], counts=counts)
