"""Numeric rows grouped by client, and the limits on their size."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

MAX_BYTES = 2**30
MAX_ROWS = 5_000_000
MAX_CELLS = 100_000_000
MAX_WIDTH = 2_000
MAX_FEATURES = 100
MAX_RELEASES = 1_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """The complete rows of each client.

    Attributes:
        columns: The names of the features.
        values: All rows, client after client.
        counts: The number of rows of each client, which may be 0.
        clients: The sorted ids, or None where the table has no client column.
    """

    columns: tuple[str, ...]
    values: NDArray
    counts: NDArray
    clients: tuple[str, ...] | tuple[int, ...] | None = None

    @cached_property
    def groups(self) -> list[NDArray]:
        """The rows of each client."""
        return np.split(self.values, np.cumsum(self.counts)[:-1])

    def take(self, chosen: NDArray) -> "Table":
        """The table of the clients that a mask chooses, without their ids."""
        return Table(self.columns, self.values[np.repeat(chosen, self.counts)], self.counts[chosen])


def check_limit(source: str, count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a source that has more than `limit` of something."""
    if count > limit:
        raise ValueError(f"{source} has more than the limit of {limit:,} {what}. {remedy}")


def check_size(source: str, rows: int, width: int) -> None:
    """Refuse a source that is too long or too wide."""
    split = "Split it, and keep the rows of each client together."
    check_limit(source, width, MAX_WIDTH, "columns", "Keep only those that you need.")
    check_limit(source, rows, MAX_ROWS, "rows", split)
    check_limit(source, rows * width, MAX_CELLS, "cells", split)


def listed(names: Sequence[object], most: int = 20) -> str:
    """Names for a message. They are quoted, so control characters cannot reach a terminal."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name)[:80] for name in names[:most]) + more


def progress_bar(show: bool, action: str, total: int | None, unit: str) -> tqdm:
    """A bar on standard error that appears only if the work takes more than two seconds."""
    return tqdm(desc=action, total=total, unit=unit, delay=2, leave=False, disable=not show)
