"""A `Schema` as the subject of a study.

The analyst's modules are imported only where they are used. A device needs none of them.
"""

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.studies.formats import RoundRecord, RoundState
from privsample_ppl.studies.questions import band_of
from privsample_ppl.studies.subjects import Respondents, RoundPlan
from privsample_ppl.studies.tables.answering import release_leaves, suggested_leaves
from privsample_ppl.studies.tables.records import MAX_PUBLIC_ROWS, Start, TableRecord
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.rows.description import columns_in_words
from privsample_ppl.tables.reading import Options, read_private
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.sheet import Sheet
from privsample_ppl.tables.values import ClientRows

if TYPE_CHECKING:
    from privsample_ppl.studies.budgets import StudyBudget
    from privsample_ppl.studies.tables.estimate import TableEstimate
    from privsample_ppl.tables.schema import Schema


class TableSubject:
    """The methods are those of `Subject`.

    Args:
        codebook: The columns.
        start: What the analyst starts from. A device, or a study that has begun, needs none.
    """

    def __init__(self, codebook: Codebook, start: Start | None = None) -> None:
        self._codebook, self._start, self.record = codebook, start, TableRecord(codebook)

    @classmethod
    def of_schema(cls, schema: "Schema", public: Any, reading: Mapping[str, Any]) -> Self:
        """The subject for a schema, whose gaps any public rows fill."""
        options = Options(**reading)
        if public is None:
            codebook = schema.codebook(leave_out=options.id_names)
            rows = np.empty((0, len(codebook.features)))
        else:
            from privsample_ppl.tables.schema.public import read_public_rows

            known = read_public_rows(public, options, schema=schema)
            schema, codebook = known.schema, known.codebook
            rows = _rows_of_random_clients(codebook, known.rows)
        return cls(codebook, Start(schema.to_json(), np.nan_to_num(rows), np.isnan(rows) * 1))

    @classmethod
    def of_round(cls, record: TableRecord, schema: Any) -> Self:
        """The subject that a round holds, unless it asks for what the device's own schema lacks.

        Cells are read by the round's codebook either way, so that all devices have one law.
        """
        if schema is not None:
            _check_within(record.codebook, schema)
        return cls(record.codebook)

    def check_round(self, round: RoundRecord) -> None:
        if not isinstance(round.subject, TableRecord):
            raise ValueError(
                "Expected a round about the columns of a schema; got one about a model. Give the "
                "study's own model."
            )

    def describe(self) -> str:
        return "\n".join(columns_in_words(self._codebook))

    def read(self, clients: Any, reading: Mapping[str, Any]) -> Respondents:
        options = Options(**reading, lenient=True)
        is_batch = options.client_column is not None or options.row_per_client
        is_absent = isinstance(clients, str | os.PathLike) and not os.path.isfile(clients)
        # Where warnings are errors, one about a cell would withhold the answer.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                # The clients and their ids are settled before anything of the round is consulted.
                table = read_private(_as_table(clients), options)
            except Exception as error:
                if is_batch or is_absent:  # Nobody can be told apart, or there is nobody.
                    raise
                return Respondents([()], False, None, [f"The rows cannot be read: {error}"])
            rows, problems = self._codebook.read_leniently(table)
        problems = [*(str(each.message) for each in caught), *problems]
        absent = [each.name for each in self._codebook.fields if _lacks(table.sheet, each.name)]
        return Respondents(rows.groups[: table.num_clients], is_batch, table.ids, problems, absent)

    def suggest(
        self,
        round: RoundRecord,
        clients: Sequence[Any],
        asked: NDArray,
        words: NDArray,
        is_batch: bool,
    ) -> tuple[list[NDArray], list[str]]:
        leaves = suggested_leaves(clients, round.settings, words)
        return [leaves], ["No cell of a row could be read."] * int(np.isnan(leaves[:, 0]).sum())

    def flat(self, round: RoundRecord, question: int) -> NDArray:
        return np.full(round.settings.num_trees, np.nan)

    def release(
        self, round: RoundRecord, question: int, suggestions: NDArray, randomness: Randomness
    ) -> NDArray:
        band = band_of(round.questions[question])
        return release_leaves(suggestions, round.settings, band, randomness)

    def check_size(self, budget: "StudyBudget") -> None:
        """Any number will do. Where the answers are too few, the estimate has a doubt."""

    def plan(self, budget: "StudyBudget", rounds: Sequence[RoundState]) -> RoundPlan:
        from privsample_ppl.studies.tables import planning

        if self._start and not rounds:
            return planning.first_round(self._codebook, self._start, budget)
        return planning.next_round(budget, rounds)

    def estimate(self, rounds: Sequence[RoundState], doubts: Sequence[str]) -> "TableEstimate":
        from privsample_ppl.studies.tables.estimate import TableEstimate

        if not any(state.num_answers for state in rounds):
            raise ValueError(
                "Expected answers to estimate from; got none. Estimate once some have come."
            )
        return TableEstimate(rounds, doubts)

    def forecast(self, budget: "StudyBudget", truth: Mapping[str, Any] | None, level: float) -> Any:
        raise TypeError(
            "Expected a study of a Hierarchy; got one of a Schema, which has no forecast. Run a "
            "study like it on made-up rows, and read the widths in its summary."
        )


def _lacks(sheet: Sheet, name: str) -> bool:
    try:
        return not sheet.is_array and sheet.find(name) is None
    except ValueError:  # Several columns could be meant.
        return True


def _as_table(client: Any) -> Any:
    """A dict or a Series of one row's cells as a list of that row, and anything else as it is."""
    if isinstance(client, pd.Series) and all(isinstance(name, str) for name in client.index):
        return [client.to_dict()]
    cells = client.values() if isinstance(client, Mapping) else ()
    # A dict of lists holds columns.
    is_row = any(isinstance(cell, str) or not isinstance(cell, Sized) for cell in cells)
    return [client] if is_row else client


def _check_within(codebook: Codebook, schema: Any) -> None:
    """Refuse columns that the schema does not have, or has with other levels or another range."""
    from privsample_ppl.tables.schema import Schema
    from privsample_ppl.tables.schema.standard import codebook_of

    asked = [field.name for field in codebook.fields]
    if not isinstance(schema, Schema):
        raise ValueError(
            f"Expected the Schema of a study of the columns {listed(asked)}, or none at all; got "
            f"{type(schema).__name__}. A study of a table takes no model."
        )
    entries: list[dict[str, Any]] = []
    with contextlib.suppress(ValueError):  # It has none of them.
        entries = [entry | {"askedIf": None} for entry in schema.entries(chosen=asked)]
    names = {entry["name"].strip() for entry in entries}
    others = [name for name in asked if name not in names]
    # Of a schema that leaves ranges or levels to public rows, only the names can be compared.
    with contextlib.suppress(ValueError):
        held = {(f.name, f.levels, f.low, f.high) for f in codebook_of(entries).fields}
        others = [f.name for f in codebook.fields if (f.name, f.levels, f.low, f.high) not in held]
    if others:
        raise ValueError(
            f"Expected a round about this schema's columns; got one in which {listed(others)} are "
            "new, or have other levels or ranges. Use the study's own schema."
        )


def _rows_of_random_clients(codebook: Codebook, rows: ClientRows) -> NDArray:
    """Public rows among which each client counts about the same, with only possible cells."""
    random, cells = np.random.default_rng(0), rows.values
    if len(rows.counts) > 1:
        counts, starts = rows.counts[rows.counts > 0], np.cumsum(rows.counts) - rows.counts
        cells = cells[starts[rows.counts > 0] + random.integers(counts)]
    cells = random.permutation(cells)[:MAX_PUBLIC_ROWS]
    pairs = zip(codebook.features, cells.T, strict=True)
    return np.column_stack([np.where(each.holds(own), own, np.nan) for each, own in pairs])
