"""A codebook's columns, as an estimate reports them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from privsample_ppl.clients.reference import Reference
from privsample_ppl.population.space import ReportedColumn, Space
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import SECONDS
from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.model.columns.weights import doubts_of_weights

_YEAR = 365.2425 * SECONDS["date"]


class CodebookSpace(Space):
    """Rows of a codebook's features, which the caller gets as a table."""

    def __init__(self, source: Reference, codebook: Codebook) -> None:
        super().__init__(source)
        self._codebook, self.dtype = codebook, np.dtype(float)
        self.columns = reported_columns(codebook)
        self.doubts = tuple(doubts_of_weights(codebook))

    def shown(self, rows: NDArray) -> pd.DataFrame:
        return self._codebook.frame(rows)

    def records(self, rows: NDArray) -> list[Any]:
        return self.shown(rows).to_dict("records")


def reported_columns(codebook: Codebook) -> tuple[ReportedColumn, ...]:
    """One column of an estimate for each feature."""
    return tuple(column for field in codebook.fields for column in _reported(codebook, field))


def _reported(codebook: Codebook, field: Field) -> Iterator[ReportedColumn]:
    feature = field.features[0]
    asked = partial(_asked, codebook, codebook.spans[field.name].start) if field.asked_if else None
    if field.kind == "list":
        for option, own in zip(field.meanings, field.features, strict=True):
            levels = {0.0: "no", 1.0: "yes"}
            yield ReportedColumn(
                own.name, levels, True, asked=asked, option_of=(field.name, option)
            )
    elif field.kind in SECONDS:
        scale = SECONDS[field.kind] / _YEAR
        yield ReportedColumn(field.name, scale=scale, origin=1970, asked=asked)
    else:
        levels = dict(zip(feature.codes, field.meanings, strict=True))
        is_scale = feature.kind == "ordered" and feature.is_numeric
        yield ReportedColumn(
            field.name,
            levels,
            feature.is_nominal,
            asked=asked,
            is_numeric=is_scale,
            is_open_ended=is_scale and not field.is_declared,
        )


def _asked(codebook: Codebook, column: int, rows: NDArray) -> NDArray:
    return codebook.asked(rows)[:, column]
