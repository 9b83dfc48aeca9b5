"""SPSS's system files (.sav and .zsav) and portable files (.por), through pyreadstat."""

import re
import subprocess
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.reading import limits
from privsample_ppl.tables.reading.cells.text import as_cell, as_duration, tidy
from privsample_ppl.tables.reading.codebook import FileCodebook, in_ranges
from privsample_ppl.tables.reading.formats.files import TableFile
from privsample_ppl.tables.reading.formats.labelled import iso_times, labelled_sheet
from privsample_ppl.tables.reading.formats.libraries import import_extra, reporting_damage
from privsample_ppl.tables.reading.options import ReadRequest
from privsample_ppl.tables.reading.sheet import Sheet

SYSTEM_STARTS = (b"$FL2", b"$FL3")
# A portable file says "ASCII SPSS PORT FILE" in EBCDIC and then in ASCII. ReadStat omits the first.
_SPLASH = "ASCII SPSS PORT FILE"
PORTABLE_STARTS = (_SPLASH.encode("cp037"), _SPLASH.encode(), b"0" * 40 + _SPLASH.encode())

_EPOCH = "1582-10-14"  # Times are seconds from the eve of the Gregorian calendar.
_DATE = re.compile(r"([AEJS]?DATE|QYR|MOYR|WKYR)\d*")
_TIMESTAMP = re.compile(r"(DATETIME|YMDHMS)[\d.]*")
_DURATION = re.compile(r"[DM]?TIME[\d.]*")
_MAX_LISTED = 50  # of the codes that occur in a missing range
_TRIAL = """
import io, sys, pyreadstat
stream = io.BytesIO(sys.stdin.buffer.read())
getattr(pyreadstat, sys.argv[1])(stream, metadataonly=True, output_format="dict")
"""


def read_system(file: TableFile, request: ReadRequest) -> Sheet:
    """Read a .sav or .zsav file."""
    return _read(file, request, "read_sav", user_missing=True)


def read_portable(file: TableFile, request: ReadRequest) -> Sheet:
    """Read a .por file. The library makes gaps of its missing codes, and does not list them."""
    return _read(file, request, "read_por")


def _read(file: TableFile, request: ReadRequest, function: str, **settings: Any) -> Sheet:
    reader = getattr(import_extra("pyreadstat", "spss", file.name), function)
    with file.open() as stream, reporting_damage(file.name, "SPSS file"):
        if _crashes(file, function):
            raise ValueError("its list of variables is damaged")
        _, declared = reader(stream, metadataonly=True, **settings)
    width = len(declared.column_names)
    limits.check_size(file.name, declared.number_rows or 0, width)
    # Not every file tells its length. One row past the limit is enough to be refused.
    most = min(limits.MAX_ROWS, limits.MAX_CELLS // max(1, width)) + 1
    with file.open() as stream, reporting_damage(file.name, "SPSS file"):
        frame, declared = reader(
            stream,
            disable_datetime_conversion=True,
            row_limit=0 if declared.number_rows else most,
            **settings,
        )
    limits.check_size(file.name, *frame.shape)
    columns, codebooks = {}, []
    for name, column in frame.items():
        is_text = declared.readstat_variable_types[name] == "string"
        cells = column.to_numpy(object if is_text else float)
        codebook = _codebook(name, declared, cells)
        times = None if is_text else _times(cells, declared.original_variable_types[name], codebook)
        columns[name] = cells if times is None else times
        codebooks.append(codebook if times is None else FileCodebook(codebook.question))
    return labelled_sheet(file.name, columns, codebooks, request.options)


def _crashes(file: TableFile, function: str) -> bool:
    """Whether reading a file's list of variables kills the process, as some damage does.

    It is tried in a process of its own. That gets the file on standard input, never as a copy.
    """
    if not sys.executable or getattr(sys, "frozen", False):  # There is no Python to start.
        return False
    command = [sys.executable, "-P", "-c", _TRIAL, function]
    if isinstance(file.content, bytes):
        ended = subprocess.run(command, input=file.content, capture_output=True)
    else:
        with file.open() as stream:
            ended = subprocess.run(command, stdin=stream, capture_output=True)
    return ended.returncode not in (0, 1)  # 1 is an exception, which the caller will meet too.


def _codebook(name: str, declared: Any, cells: NDArray) -> FileCodebook:
    labels = declared.variable_value_labels.get(name, {})
    ranges = [(each["lo"], each["hi"]) for each in declared.missing_ranges.get(name, [])]
    missing = {low for low, high in ranges if low == high}
    if cells.dtype == object:
        ranges = []
    else:
        codes = np.array(list(labels), float)
        missing.update(codes[in_ranges(codes, ranges)].tolist())
        missing.update(np.unique(cells[in_ranges(cells, ranges)])[:_MAX_LISTED].tolist())
    answers = [code for code in sorted(labels) if code not in missing and labels[code].strip()]
    measure = declared.variable_measure.get(name)
    return FileCodebook(
        question=(declared.column_names_to_labels.get(name) or "").strip(),
        labels={_as_code(code): labels[code].strip() for code in answers},
        missing={_as_code(code): labels.get(code, "").strip() for code in sorted(missing)},
        missing_ranges=ranges,
        measure=measure if measure in ("nominal", "ordinal", "scale") else None,
    )


def _as_code(value: float | str) -> str:
    return tidy(str(as_cell(value)))


def _times(seconds: NDArray, display_format: str | None, codebook: FileCodebook) -> NDArray | None:
    """The texts of a variable whose format shows dates, timestamps or durations. Else None."""
    shown = display_format or ""
    seconds = np.where(in_ranges(seconds, codebook.missing_ranges), np.nan, seconds)
    if _DATE.fullmatch(shown):
        return iso_times(seconds / 86_400, _EPOCH, "D")
    if _TIMESTAMP.fullmatch(shown):
        return iso_times(np.rint(seconds.clip(-1e20, 1e20) * 1000), _EPOCH, "ms")
    if _DURATION.fullmatch(shown):
        return np.array(list(map(as_duration, seconds.tolist())), object)
    return None
