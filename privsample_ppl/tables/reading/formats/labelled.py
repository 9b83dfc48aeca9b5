"""What Stata's and SPSS's files share: codes with labels, and times that are stored as numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from privsample_ppl.tables.reading.codebook import FileCodebook
from privsample_ppl.tables.reading.formats.frames import frame_sheet
from privsample_ppl.tables.reading.options import Options
from privsample_ppl.tables.reading.sheet import Sheet

_FIRST_DAY, _LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")


def labelled_sheet(
    name: str, columns: Mapping[str, NDArray], codebooks: Sequence[FileCodebook], options: Options
) -> Sheet:
    """The sheet of these columns, each with its codebook."""
    frame = pd.DataFrame({key: pd.Series(each, dtype=each.dtype) for key, each in columns.items()})
    sheet = frame_sheet(name, frame, options)
    pairs = zip(sheet.columns, codebooks, strict=True)
    return replace(sheet, columns=[replace(column, codebook=book) for column, book in pairs])


def iso_times(counts: NDArray, epoch: str, unit: str) -> NDArray:
    """The ISO 8601 text of each count of NumPy's `unit` from `epoch`, with "" for NaN.

    The libraries would refuse the whole file for one count that no calendar holds. Here that cell
    alone is no date.
    """
    start = np.datetime64(epoch).astype(f"datetime64[{unit}]")
    first, last = ((day.astype(start.dtype) - start).astype(int) for day in (_FIRST_DAY, _LAST_DAY))
    whole = np.floor(counts.astype(float))
    is_valid = (first <= whole) & (whole <= last)
    times = start + np.where(is_valid, whole, 0).astype(np.int64).astype(f"timedelta64[{unit}]")
    texts = np.datetime_as_string(times, "ms" if unit == "ms" else "D").astype(object)
    texts[~is_valid] = "out of range"
    texts[np.isnan(whole)] = ""
    return texts
