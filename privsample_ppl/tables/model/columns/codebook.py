"""A table's fields together: their cells, their declared rules, and the way back to a table."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import numpy as np
from msgspec import Meta
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.errors import warn_of_client, whole_number
from privsample_ppl.records import Record
from privsample_ppl.tables.model.columns.cells import Report, read_leniently, read_strictly
from privsample_ppl.tables.model.columns.features import (
    MAX_TOTAL_LEVELS,
    SECONDS,
    Feature,
    check_names,
)
from privsample_ppl.tables.model.columns.fields import Condition, Field
from privsample_ppl.tables.model.columns.rewriting import feature_sheet
from privsample_ppl.tables.reading import ClientCells, Options
from privsample_ppl.tables.reading.limits import MAX_FEATURES
from privsample_ppl.tables.reading.sheet import Sheet
from privsample_ppl.tables.values import ClientRows
from privsample_ppl.tables.values.picking import find_features
from privsample_ppl.tables.values.untrusted import untrusted_cells

if TYPE_CHECKING:
    import pandas as pd

Fields = Annotated[tuple[Field, ...], Meta(min_length=1, max_length=MAX_FEATURES)]


class Codebook(Record, dict=True):
    """All that a mechanism knows of a table's columns. It follows from a schema.

    A row is one float for each of the `features`, with NaN for a blank.
    """

    fields: Fields

    def __post_init__(self) -> None:
        check_names([field.name for field in self.fields])
        counted = "the number of features, of which a list has one for each option,"
        whole_number(counted, len(self.features), 1, MAX_FEATURES)
        check_names([feature.name for feature in self.features])
        num_levels = sum(len(feature.levels) for feature in self.features)
        whole_number("the number of levels in all", num_levels, 0, MAX_TOTAL_LEVELS)
        for field, condition in self.follow_ups:
            self._check_condition(field, condition)

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """The working columns."""
        return tuple(feature for field in self.fields for feature in field.features)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The working columns of each field, by its name."""
        ends = np.cumsum([len(field.features) for field in self.fields]).tolist()
        pairs = zip(self.fields, ends, strict=True)
        return {field.name: slice(end - len(field.features), end) for field, end in pairs}

    @cached_property
    def may_skip(self) -> NDArray:
        """For each feature, whether it can be blank though its question was asked."""
        return np.array([field.blank for field in self.fields for _ in field.features])

    @cached_property
    def follow_ups(self) -> list[tuple[Field, Condition]]:
        """The fields that not everyone is asked, each after the one that it depends on."""
        waiting = [(field, field.asked_if) for field in self.fields if field.asked_if]
        settled = {field.name for field in self.fields if not field.asked_if}
        found: list[tuple[Field, Condition]] = []
        while waiting:
            ready = [pair for pair in waiting if pair[1].field in settled]
            if not ready:
                field, condition = waiting[0]
                raise ValueError(
                    f"Expected {field.name!r} to depend on another field, and none to depend on "
                    f"itself; got {condition.field!r}."
                )
            waiting = [pair for pair in waiting if pair[1].field not in settled]
            settled.update(field.name for field, _ in ready)
            found += ready
        return found

    def field(self, name: str) -> Field:
        """The field of this name."""
        return next(field for field in self.fields if field.name == name)

    def asked(self, rows: NDArray) -> NDArray:
        """For each cell, whether its question was asked."""
        asked = np.ones(rows.shape, bool)
        for field, condition in self.follow_ups:
            parent = self.spans[condition.field]
            is_met = self._meets(rows, condition) & asked[:, parent.start]
            asked[:, self.spans[field.name]] = is_met[:, None]
        return asked

    def obeys(self, rows: NDArray) -> NDArray:
        """For each row, whether its cells are possible and it meets every declared rule."""
        pairs = zip(self.features, rows.T, strict=True)
        is_held = np.column_stack([feature.holds(cells) for feature, cells in pairs])
        asked, is_blank = self.asked(rows), np.isnan(rows)
        obeys = np.where(asked, is_held | (is_blank & self.may_skip), is_blank).all(axis=1)
        for field in self._limited_lists:
            counts = rows[:, self.spans[field.name]].sum(axis=1)
            obeys &= ~((counts < field.low) | (counts > field.high))
        return obeys

    def obeyed(self, rows: NDArray, random: Generator) -> NDArray:
        """Rows in which everyone answered everything, changed to meet the declared rules."""
        rows = rows.copy(order="K")
        for field in self._limited_lists:
            ticks = rows[:, self.spans[field.name]]
            counts = ticks.sum(axis=1, keepdims=True)
            # The ticked options come first, and then the others, both in random order.
            ranks = np.argsort(np.argsort(random.random(ticks.shape) - ticks, axis=1), axis=1)
            ticks[:] = np.where(np.isnan(counts), ticks, ranks < counts.clip(field.low, field.high))
        for field in self.fields:
            if field.missing_numbers and not field.levels:
                _avoid_codes(field, rows[:, self.spans[field.name]])
            if field.pattern is not None:
                cells, unit = rows[:, self.spans[field.name]], SECONDS.get(field.kind, 1)
                cells[:] = np.maximum(field.pattern.floored(cells * unit) / unit, field.low)
        if self.follow_ups:
            rows[~self.asked(rows)] = np.nan
        return rows

    def rule_groups(self) -> list[list[int]]:
        """The sets of features that a declared rule ties together."""
        columns = range(len(self.features))
        groups = [[*columns[self.spans[field.name]]] for field in self._limited_lists]
        for field, condition in self.follow_ups:
            groups.append([*columns[self.spans[condition.field]], *columns[self.spans[field.name]]])
        return groups

    def read(self, table: ClientCells) -> ClientRows:
        """A device's rows. Text among plain numbers or dates is an error, and else a warning."""
        names = [field.name for field in self.fields]
        indices = find_features(table.sheet, names, table.id_columns.values())
        return self.read_at(table, indices, _warn_of_cell)

    def read_at(self, table: ClientCells, indices: Sequence[int], report: Report) -> ClientRows:
        """As `read`, from the columns at these indices. `report` gets what is no error."""
        rows = read_strictly(table, self.fields, indices, report)
        self._blank_unasked(rows.values)
        return rows

    def read_leniently(self, table: ClientCells) -> tuple[ClientRows, list[str]]:
        """A table's rows, whatever it holds, and the problems that its owner should know of."""
        rows, problems = read_leniently(table, self.fields)
        self._blank_unasked(rows.values)
        return rows, problems

    def read_released(self, sheet: Sheet, indices: Sequence[int]) -> NDArray:
        """The rows that devices sent, from the fields' columns. A bad cell is `UNKNOWN`."""
        sheet = feature_sheet(sheet, self.fields, indices, Options())
        columns = [untrusted_cells(sheet, at, each.type) for at, each in enumerate(self.features)]
        rows = np.column_stack(columns)
        self._blank_unasked(rows)  # An empty list or tick box looks like one that was not asked.
        return rows

    def frame(self, rows: NDArray) -> "pd.DataFrame":
        """Rows as a table, with a column for each field. `as_csv` writes it in their formats."""
        from privsample_ppl.tables.model.columns.frames import as_table

        return as_table(self.fields, [rows[:, span] for span in self.spans.values()])

    @property
    def _limited_lists(self) -> list[Field]:
        lists = (field for field in self.fields if field.kind == "list")
        return [field for field in lists if field.low > 0 or field.high < len(field.levels)]

    def _meets(self, rows: NDArray, condition: Condition) -> NDArray:
        cells = rows[:, self.spans[condition.field]]
        if self.field(condition.field).kind == "list":
            return (cells[:, np.array(condition.cells, int)] == 1).any(axis=1)
        if condition.cells:
            return np.isin(cells[:, 0], condition.cells)
        low = -np.inf if condition.low is None else condition.low
        high = np.inf if condition.high is None else condition.high
        return np.isfinite(cells[:, 0]) & (low <= cells[:, 0]) & (cells[:, 0] <= high)

    def _blank_unasked(self, rows: NDArray) -> None:
        """Blank, in place, the answers to questions that a row is known not to have been asked."""
        unasked = np.zeros(rows.shape, bool)
        for field, condition in self.follow_ups:
            parent, own = self.spans[condition.field], self.spans[field.name]
            is_known = np.isfinite(rows[:, parent]).all(axis=1)
            is_known |= np.isnan(rows[:, parent.start]) & self.may_skip[parent.start]
            is_out = (is_known & ~self._meets(rows, condition)) | unasked[:, parent.start]
            unasked[:, own] = is_out[:, None]
        rows[unasked] = np.nan

    def _check_condition(self, field: Field, condition: Condition) -> None:
        parent = self.field(condition.field)
        if parent.kind == "list":
            fits = bool(condition.cells) and set(condition.cells) <= set(range(len(parent.levels)))
        else:
            fits = bool(parent.features[0].holds(np.array(condition.cells)).all())
        if not fits:
            raise ValueError(
                f"Expected {field.name!r} to be asked after answers that {parent.name!r} can have."
            )


def _avoid_codes(field: Field, cells: NDArray) -> None:
    """Move each number that would be read as a missing code to the nearest that would not."""
    codes, step = field.missing_numbers, 10.0**-field.decimals
    for code in (each for each in codes if (cells == each).any()):
        near = (
            round(code + sign * count * step, field.decimals)
            for count in range(1, len(codes) + 1)
            for sign in (1, -1)
        )
        free = (each for each in near if each not in codes and field.low <= each <= field.high)
        cells[cells == code] = next(free, code)


def _warn_of_cell(problem: str) -> None:
    warn_of_client(f"{problem} The release went on, and a cell that cannot be read is a gap.")
