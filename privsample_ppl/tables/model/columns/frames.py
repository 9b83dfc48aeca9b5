"""From rows of cells to a DataFrame, which remembers how its fields are written."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.writing import STYLES, Style, as_frame


def as_table(fields: Sequence[Field], cells: Sequence[NDArray]) -> pd.DataFrame:
    """A table of these fields, each from the columns of its features."""
    pairs = zip(fields, cells, strict=True)
    table = as_frame({field.name: _shown(field, own) for field, own in pairs})
    if styles := {field.name: style for field in fields if (style := _style(field))}:
        table.attrs[STYLES] = styles
    return table


def _shown(field: Field, cells: NDArray) -> NDArray:
    is_blank = np.isnan(cells[:, 0])
    if field.kind == "list":
        answers, codes = np.unique(cells == 1, axis=0, return_inverse=True)
        options = np.array(field.texts, object)
        texts = np.array([field.spelling.delimiter.join(options[each]) for each in answers], object)
        return np.where(is_blank, np.array(None), texts[codes.ravel()])
    if field.pattern and not field.pattern.has_date and field.pattern.write(0).isdecimal():
        # As a number of seconds, it would be read back as a time in this format.
        write = field.pattern.write
        return np.array([None if each != each else write(each) for each in cells[:, 0]], object)
    if field.is_tick_box:
        ticks = cells[:, 0] == 1
        return np.where(is_blank, np.array(None), ticks) if field.features[0].blank else ticks
    if field.labels and not field.is_declared and not set(field.labels) & set(field.texts):
        # Without a schema, nothing would tell a reader what the codes mean.
        indices = np.searchsorted(
            field.features[0].codes, np.where(is_blank, field.low, cells[:, 0])
        )
        return np.where(is_blank, np.array(None), np.array(field.labels, object)[indices])
    return field.features[0].shown(cells[:, 0])


def _style(field: Field) -> Style:
    spelling, style = field.spelling, Style()
    if spelling.gap:
        style["gap"] = spelling.gap
    if spelling.format and field.is_declared:
        style["format"] = spelling.format
    if spelling.decimal_mark != ".":
        style["decimal_mark"] = spelling.decimal_mark
    if field.is_tick_box:
        style["tick"] = spelling.true_values[0]
    return style
