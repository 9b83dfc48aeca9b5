"""Stata's .dta files, from Stata 6 on.

pandas reads the cells and the labels. It has no public way to tell a file's size before it is read,
a variable's display format, or which set of labels a variable has. Those are read here, as Stata's
`help dta` lays them out.
"""

import struct
import warnings
from dataclasses import dataclass
from typing import IO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from privsample_ppl.tables.reading import limits
from privsample_ppl.tables.reading.codebook import FileCodebook
from privsample_ppl.tables.reading.formats.files import TableFile
from privsample_ppl.tables.reading.formats.labelled import iso_times, labelled_sheet
from privsample_ppl.tables.reading.formats.libraries import reporting_damage
from privsample_ppl.tables.reading.options import ReadRequest
from privsample_ppl.tables.reading.sheet import Sheet

_TAG = b"<stata_dta>"
_OLD_VERSIONS = (108, 110, 111, 113, 114, 115)
# An old file starts with its version, its byte order and a 1.
STARTS = (_TAG, *(bytes([version, order, 1]) for version in _OLD_VERSIONS for order in (1, 2)))
_FIRST_IN_UNICODE = 118
_CODE_OF_DOT = 2_147_483_621  # In a set of labels, the missing values .a to .z follow this code.
_MONTHS_IN_A_PERIOD = {"%tm": 1, "%tq": 3, "%th": 6}


@dataclass(frozen=True)
class _Descriptors:
    """A file's version and length, and the display format and set of labels of each variable."""

    version: int
    num_rows: int
    formats: list[str]
    label_sets: list[str]


def read(file: TableFile, request: ReadRequest) -> Sheet:
    """Read a file, once its header shows that it is within the limits."""
    with file.open() as stream, reporting_damage(file.name, "Stata file"):
        found = _tagged(stream) if file.start().startswith(_TAG) else _untagged(stream)
    limits.check_size(file.name, found.num_rows, len(found.formats))
    with (
        file.open() as stream,
        reporting_damage(file.name, "Stata file"),
        warnings.catch_warnings(action="ignore", category=UnicodeWarning),
        pd.read_stata(
            stream, convert_dates=False, convert_categoricals=False, compression=None, iterator=True
        ) as reader,
    ):
        frame, questions, sets = reader.read(), reader.variable_labels(), reader.value_labels()

    def decoded(text: str) -> str:
        is_unicode = found.version >= _FIRST_IN_UNICODE or text.isascii()
        return text if is_unicode else _recoded(text, request.options.encoding)

    columns, codebooks = {}, []
    for (name, column), shown, set_name in zip(
        frame.items(), found.formats, found.label_sets, strict=True
    ):
        if column.dtype.kind in "fiu":
            columns[decoded(name)] = _numbers_or_times(column.to_numpy(), shown)
        else:
            columns[decoded(name)] = np.array(list(map(decoded, column)), object)
        labels = {int(code): decoded(label) for code, label in sets.get(set_name, {}).items()}
        codebooks.append(_codebook(decoded(questions[name]), labels))
    return labelled_sheet(file.name, columns, codebooks, request.options)


def _codebook(question: str, labels: dict[int, str]) -> FileCodebook:
    answers, missing = {}, {}
    for code, label in sorted(labels.items()):
        if code < _CODE_OF_DOT:
            answers[str(code)] = label.strip()
        elif code > _CODE_OF_DOT:
            missing["." + chr(ord("a") + code - _CODE_OF_DOT - 1)] = label.strip()
    answers = {code: label for code, label in answers.items() if label}
    return FileCodebook(question.strip(), answers, missing)


def _recoded(text: str, code_page: str | None) -> str:
    """Text of an old file, which names no encoding, and which pandas has read as Latin-1."""
    for encoding in ("utf-8", code_page or "cp1252"):
        try:
            return text.encode("latin-1").decode(encoding)
        except UnicodeError:
            continue
    return text


def _numbers_or_times(numbers: NDArray, display_format: str) -> NDArray:
    """A variable's numbers, or its times if its format shows times. A period is its first day."""
    shown = display_format.replace("%-", "%")  # The sign only aligns.
    if shown.startswith(("%td", "%d")):
        return iso_times(numbers, "1960", "D")
    if shown.startswith(("%tc", "%tC")):  # The second counts leap seconds, 27 so far.
        return iso_times(numbers, "1960", "ms")
    if shown[:3] in _MONTHS_IN_A_PERIOD:
        return iso_times(
            np.floor(numbers.astype(float)) * _MONTHS_IN_A_PERIOD[shown[:3]], "1960", "M"
        )
    if shown.startswith("%tw"):  # Each year has 52 weeks, and its first starts on 1 January.
        counts = np.nan_to_num(numbers.astype(float)).clip(-1e7, 1e7).astype(np.int64)
        years, weeks = np.divmod(counts, 52)
        starts = (np.datetime64("1960") + years.astype("timedelta64[Y]")).astype("datetime64[D]")
        days = starts.astype(np.int64) + 7 * weeks
        return iso_times(np.where(np.isnan(numbers), np.nan, days), "1970", "D")
    return numbers


def _tagged(stream: IO[bytes]) -> _Descriptors:
    """The descriptors of versions 117 to 119, in which a map tells where each part lies."""
    start = stream.read(1024)

    def after(tag: bytes) -> bytes:
        if tag not in start:
            raise ValueError(f"it has no {tag.decode()}")
        return start.partition(tag)[2]

    version = int(after(b"<release>")[:3])
    if version not in (117, 118, 119):
        raise ValueError(f"its format is {version}; those from 108 to 119 are read")
    order = ">" if after(b"<byteorder>").startswith(b"MSF") else "<"
    (width,) = struct.unpack_from(order + ("I" if version == 119 else "H"), after(b"<K>"))
    (num_rows,) = struct.unpack_from(order + ("I" if version == 117 else "Q"), after(b"<N>"))
    offsets = struct.unpack_from(f"{order}14Q", after(b"</header><map>"))
    stream.seek(max(0, stream.seek(0, 2) - 64))
    if b"</stata_dta>" not in stream.read():
        raise ValueError("its end is missing")
    width = min(width, limits.MAX_WIDTH + 1)  # which is enough to be refused
    encoding = "latin-1" if version == 117 else "utf-8"
    stream.seek(offsets[5] + len("<formats>"))
    formats = _texts(stream, width, 49 if version == 117 else 57, encoding)
    stream.seek(offsets[6] + len("<value_label_names>"))
    label_sets = _texts(stream, width, 33 if version == 117 else 129, encoding)
    return _Descriptors(version, num_rows, formats, label_sets)


def _untagged(stream: IO[bytes]) -> _Descriptors:
    """The descriptors of versions 108 to 115, whose parts follow each other."""
    start = stream.read(10 + 81 + 18)  # The counts, the file's label and its time.
    if not start.startswith(STARTS):
        raise ValueError("it does not start as those of Stata 6 and later do")
    version, order = start[0], ">" if start[1] == 1 else "<"
    width, num_rows = struct.unpack_from(f"{order}HI", start, 4)
    name_size = 9 if version == 108 else 33
    stream.seek(width + width * name_size + 2 * (width + 1), 1)  # Types, names and the sort order.
    formats = _texts(stream, width, 49 if version > 113 else 12, "latin-1")
    return _Descriptors(version, num_rows, formats, _texts(stream, width, name_size, "latin-1"))


def _texts(stream: IO[bytes], count: int, size: int, encoding: str) -> list[str]:
    """The next `count` fields of `size` bytes, each of which ends at its first zero."""
    fields = (stream.read(size).partition(b"\0")[0] for _ in range(count))
    return [field.decode(encoding, "replace") for field in fields]
