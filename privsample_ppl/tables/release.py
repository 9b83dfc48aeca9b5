"""Released rows, as a table and as CSV."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from privsample_ppl.mechanisms.release import Release
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.writing import as_csv


@dataclass(frozen=True, eq=False, repr=False)
class TableRelease(Release):
    """A `Release` whose `value` has one row for each sample of each client.

    `value` holds floats if all columns are numbers, and else the objects that `table` holds.

    Attributes:
        table: The same rows under their column names, after the client column if there is one.
    """

    table: pd.DataFrame
    _dates: tuple[str, ...] = ()  # the columns of times that are whole days

    def to_csv(self) -> str:
        """The table as CSV, in which no id, name or label can run as a formula."""
        return as_csv(self.table, self._dates)


def table_release(
    release: Release, ids: Mapping[str, list[Any]], codebook: Codebook, rows: NDArray
) -> TableRelease:
    """The public facts of `release`, with these ids and released rows of cells."""
    table = codebook.frame(rows)
    is_numeric = all(dtype == np.float64 for dtype in table.dtypes)
    value = table.to_numpy(float if is_numeric else object, copy=True)
    for index, (name, cells) in enumerate(ids.items()):
        table.insert(index, name, cells)
    dates = tuple(field.name for field in codebook.fields if field.kind == "date")
    return TableRelease(**vars(replace(release, value=value)), table=table, _dates=dates)
