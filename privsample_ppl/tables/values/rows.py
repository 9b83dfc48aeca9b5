"""Rows of numbers grouped by client, and the type of each column."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

UNKNOWN = math.inf  # a private label that is not among its column's labels


@dataclass(frozen=True)
class ColumnType:
    """How the cells of a column become numbers. A missing cell is NaN in every kind.

    | kind | value |
    |---|---|
    | "number" | itself; 45% is 0.45, and a duration or a time of day is in seconds |
    | "date" | whole days from 1970-01-01 |
    | "timestamp" | seconds from then; one with an offset is taken to UTC |
    | "boolean" | 0 or 1, however it is spelled, or `UNKNOWN` |
    | "label" | its index in `labels`, or `UNKNOWN` |

    Attributes:
        labels: The labels that the public cells hold, sorted unless `is_ordered`. For a boolean,
            their spelling of false and of true. A private cell that matches none exactly may
            still match one in all but case and spacing.
        day_first: Whether 01/02/2024 is in February. With None, such a cell is refused.
        unit: What public numbers were written with: "%", a currency, "seconds" or "".
        is_categorical: Whether the cells are categories, as a public source may declare. They may
            be numbers.
        is_ordered: Whether it declares their order too.

    `unit` and `is_ordered` describe public cells, and play no part in reading private ones.
    """

    kind: str = "number"
    labels: tuple[str, ...] = ()
    day_first: bool | None = None
    unit: str = ""
    is_categorical: bool = False
    is_ordered: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class ClientRows:
    """The rows of each client.

    Attributes:
        columns: The names of the features.
        values: All rows as floats, client after client. A client's rows keep their order.
        counts: The number of rows of each client. It may be 0 where incomplete rows are skipped.
        clients: The sorted ids, which are tuples if they have several columns. None without a
            client column: there is then one client, or one for each row, in their order.
        types: The type of each column.
    """

    columns: tuple[str, ...]
    values: NDArray
    counts: NDArray
    clients: tuple[Any, ...] | None = None
    types: tuple[ColumnType, ...] = ()

    @cached_property
    def groups(self) -> list[NDArray]:
        """The rows of each client."""
        return np.split(self.values, np.cumsum(self.counts)[:-1])

    def take(self, chosen: NDArray) -> "ClientRows":
        """The table of the clients that a mask chooses, without their ids."""
        values, counts = self.values[np.repeat(chosen, self.counts)], self.counts[chosen]
        return replace(self, values=values, counts=counts, clients=None)
