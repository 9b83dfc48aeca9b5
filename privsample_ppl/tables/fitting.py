"""From public rows to a `Fitted` mechanism."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.mechanisms.energy import EnergyMechanism
from privsample_ppl.population.tuning import tune
from privsample_ppl.progress import status
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import Feature
from privsample_ppl.tables.model.columns.fields import Spelling
from privsample_ppl.tables.model.fitted import Budget, Fitted
from privsample_ppl.tables.model.learning.learner import extended_columns, learn
from privsample_ppl.tables.model.rows.energy import FittedEnergy, RowReference
from privsample_ppl.tables.model.rows.population import (
    FittedPopulation,
    PublicFacts,
    TableSpace,
    with_every_level,
)
from privsample_ppl.tables.model.student_t.density import FittedDensity
from privsample_ppl.tables.model.student_t.model import widened_model
from privsample_ppl.tables.reading import ClientCells, Options
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.schema.kinds import owners_of
from privsample_ppl.tables.schema.public import Wishes, read_public_rows
from privsample_ppl.tables.schema.unusable import without_row_numbers
from privsample_ppl.tables.values import ClientRows, pick_numbers, public_numbers

_MIN_ROWS_TOGETHER = 3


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
    codebook: Codebook
    is_plain: bool
    extended: set[int]

    def pick(self, cells: ClientCells) -> ClientRows:
        """Another table's rows, read in the same way."""
        return self.codebook.read(cells)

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
        for feature in self.codebook.features:
            _check_one_line(feature)
        reference = self._learn(0, progress, is_survey=True)
        facts = PublicFacts(len(np.unique(owners_of(self.table))), self._unseen_pairs())
        with status("Tuning", progress):
            gamma, kernel = tune(
                TableSpace(reference, facts), budget.privacy, budget.num_samples, gamma
            )
        return FittedPopulation(
            budget, gamma, reference, with_every_level(kernel, reference.sampler), facts
        )

    def _learn(self, reach: float, progress: bool | None, is_survey: bool = False) -> RowReference:
        rows, owners = self.table.values, owners_of(self.table)
        sampler, metric = learn(
            self.codebook,
            rows,
            owners,
            self.extended,
            reach=reach,
            is_survey=is_survey,
            progress=progress,
        )
        return RowReference(sampler, metric)

    def _unseen_pairs(self) -> frozenset[tuple[int, int]]:
        """The pairs of features that hardly any public row holds, though it was asked both."""
        known = np.isfinite(self.table.values).astype(np.float32)
        asked = self.codebook.asked(self.table.values).astype(np.float32)
        is_unseen = (known.T @ known < _MIN_ROWS_TOGETHER) & (asked.T @ asked > 0)
        pairs = np.argwhere(np.triu(is_unseen, 1)).tolist()
        return frozenset((one, other) for one, other in pairs)


def read_for_fit(
    source: Any, options: Options, kind: str, wishes: Wishes
) -> PublicRows | PublicNumbers:
    """The public rows, read under the options of `fit` as this kind of mechanism needs them."""
    public: PublicRows | PublicNumbers
    is_guessed = wishes.schema is None and not wishes.edits
    if kind in ("energy", "population"):
        read = read_public_rows(source, options, wishes, is_survey=kind == "population")
        is_plain = is_guessed and all(
            field.kind != "list" and field.spelling == Spelling() and field.features[0].is_numeric
            for field in read.codebook.fields
        )
        extended = extended_columns(read.codebook.features, read.rows.values)
        public = PublicRows(read.rows, read.codebook, is_plain, extended)
    elif wishes.all_columns or not is_guessed:
        raise ValueError(
            f"Expected the energy mechanism with a schema, all columns, kinds, levels or ranges; "
            f"got {kind!r}, which takes plain numbers alone. Use the default mechanism and method."
        )
    else:
        table = public_numbers(source, options, wishes.columns)
        public = PublicNumbers(table if wishes.columns is not None else without_row_numbers(table))
    if options.client_column is not None and public.table.clients is None:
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
