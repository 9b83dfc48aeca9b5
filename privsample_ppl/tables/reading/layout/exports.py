"""The headers that Qualtrics and SurveyMonkey write, which have two or three rows.

The rows under the names look like answers, and a respondent must not be able to pass for one of
them. So they are known by the columns that no respondent writes in: the tool's own, such as
`ResponseId`, and the client columns.

A *bare* export has none of those, and cannot be told from a plain table whose first respondents
typed the tool's marks. Its columns therefore get *long names*, which the plain table cannot have.
A mechanism then finds its columns under one reading of the file at most, and so it never sees two
numbers of clients.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from privsample_ppl.tables.reading.cells.numbers import is_number
from privsample_ppl.tables.reading.cells.text import is_missing
from privsample_ppl.tables.reading.layout.levels import spread_groups
from privsample_ppl.tables.reading.layout.names import Spellings, id_indices, name_key
from privsample_ppl.tables.reading.layout.rows import (
    Row,
    Rows,
    num_filled,
    padded,
    reach,
    row_or_empty,
)

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:.*\}""", re.DOTALL)
# Each of these sets of names, by `name_key`, shows that the tool wrote those columns.
_QUALTRICS_COLUMNS = (
    {"responseid"},
    {"recordeddate"},
    {"duration (in seconds)"},
    {"startdate", "enddate"},
)
_LEGACY_NAMES = ["v1", "v2", "v3", "v4", "v5"]
_LEGACY_LABELS = ["responseid", "responseset"]
_MONKEY_IDS = {"respondent id", "respondentid", "collector id", "collectorid"}
_ONE_ANSWER, _OPEN_ANSWER = "response", "open-ended response"
_WORDS_IN_A_QUESTION = 3
# What joins the two parts of a long name, in Qualtrics' exports and in SurveyMonkey's.
_BEFORE_QUESTION, _BEFORE_OPTION = ":", " -"


@dataclass(frozen=True)
class Export:
    """The header of a survey tool's export.

    Attributes:
        num_rows: How many rows it has.
        columns: The spellings of each column: its short name, its long name, and others.
        questions: The text of each column's question, where its name does not show it.
        is_bare: Whether only cells that a respondent could have written show it to be an export.
        prefixes: How its long names start, by `name_key`.
    """

    num_rows: int
    columns: list[Spellings]
    questions: Sequence[str] = ()
    is_bare: bool = False
    prefixes: tuple[str, ...] = ()


def find_export(rows: Rows, id_names: Sequence[str]) -> Export | None:
    """The export whose header starts in the first of these stripped rows, if it is one."""
    # Some programs put an empty line after each. In a bare export, it could be a client's row.
    filled = [index for index, row in enumerate(rows) if any(row)]
    if filled[:3] != list(range(len(filled[:3]))):
        export = _adjacent_rows([rows[index] for index in filled], id_names)
        if export and not export.is_bare:
            return replace(export, num_rows=filled[export.num_rows - 1] + 1)
    return _adjacent_rows(rows, id_names)


def _adjacent_rows(rows: Rows, id_names: Sequence[str]) -> Export | None:
    width = max(map(len, rows[:3]))
    names, second, third = (padded(row_or_empty(rows, index), width) for index in range(3))
    ids = id_indices(id_names, names)
    export = _qualtrics(names, second, third, ids)
    if export is None and not _qualtrics_columns(names):
        export = _survey_monkey(names, second, rows[2:], ids)
    if export and export.is_bare and len(rows) <= export.num_rows:
        return None  # An export has answers under its header, so these are answers.
    return export


def _qualtrics(names: Row, second: Row, third: Row, ids: Sequence[int]) -> Export | None:
    """Names, the questions' texts, and in most exports a row of JSON with each `ImportId`."""
    keys, width = list(map(name_key, names)), reach(names)
    is_legacy = keys[:5] == _LEGACY_NAMES and list(map(name_key, second[:2])) == _LEGACY_LABELS
    own = _qualtrics_columns(names)
    witnesses = [0] if is_legacy else own or ids

    def holds_json(row: Row) -> bool:
        if witnesses:
            return any(_IMPORT_ID.fullmatch(row[index]) for index in witnesses)
        return all(_IMPORT_ID.fullmatch(row[index]) for index in range(width) if names[index])

    if witnesses and holds_json(second):  # Someone has deleted the questions.
        return Export(2, [(name,) for name in names[:width]])
    if holds_json(third):
        num_rows = 3
    elif is_legacy or _are_labels([second[i] for i in own], [names[i] for i in own]):
        num_rows = 2
    else:
        return None
    columns: list[Spellings] = []
    for name, text in zip(names[:width], second, strict=False):
        # The old kind numbers its own columns, and names them in the second row.
        short = text if is_legacy and re.fullmatch(r"[Vv](\d|10)", name) else name
        long = f"{name}{_BEFORE_QUESTION} {' '.join(text.split())}".strip()
        columns.append((short, long, f"{name} {text}", name, text) if name else ("",))
    questions = [" ".join(text.split()) for text in second[:width]]
    return Export(num_rows, columns, questions, not witnesses, _prefixes(names, _BEFORE_QUESTION))


def _qualtrics_columns(names: Row) -> list[int]:
    keys = list(map(name_key, names))
    return [keys.index(key) for each in _QUALTRICS_COLUMNS if each <= set(keys) for key in each]


def _are_labels(cells: Row, names: Row) -> bool:
    """Whether Qualtrics' own columns hold their labels, in any language, and no dates or ids."""
    if any(is_missing(cell) or re.search(r"\d|^R_", cell) for cell in cells):
        return False
    if len(cells) == 1:
        return name_key(cells[0]).replace(" ", "") == name_key(names[0]).replace(" ", "")
    return 1 < len(cells) == len(set(cells))


def _survey_monkey(names: Row, second: Row, body: Rows, ids: Sequence[int]) -> Export | None:
    """Questions that may span columns, above `Response` or the name of each option."""
    own = [index for index, name in enumerate(names) if name_key(name) in _MONKEY_IDS]
    id_cells = [name_key(second[index]) for index in ids]
    if any(cell not in ("", _ONE_ANSWER, _OPEN_ANSWER) for cell in id_cells):
        return None
    # Ids that were erased from every row tell nothing.
    first_answers = padded(row_or_empty(body, 0), len(names))
    has_own = any(first_answers[index] for index in own) and not any(second[i] for i in own)
    if not (has_own and len(own) > 1) and not _holds_marks(names, second, body):
        return None
    if not has_own and any(second[i] and name_key(second[i]) != _ONE_ANSWER for i in own):
        return None
    width = max(reach(names), reach(second))
    columns: list[Spellings] = []
    for name, question, option in zip(names[:width], spread_groups(names), second, strict=False):
        question = " ".join(question.split())
        long = f"{question}{_BEFORE_OPTION} {' '.join(option.split()) or 'Response'}"
        if not question or not (name or option):
            columns.append(("", option) if has_own or ids else ("",))
        else:
            is_whole = name and name_key(option) in ("", _ONE_ANSWER, _OPEN_ANSWER)
            short = question if is_whole else long
            columns.append((short, long, f"{question} {option}", name, option))
    prefixes = _prefixes(names, _BEFORE_QUESTION) + _prefixes(names, _BEFORE_OPTION)
    return Export(2, columns, is_bare=not has_own and not ids, prefixes=prefixes)


def _holds_marks(names: Row, second: Row, body: Rows) -> bool:
    """Whether a row says `Response` as SurveyMonkey does, and not as an answer or a name would."""
    if num_filled(names) < min(2, reach(second)):  # a title
        return False
    marks = {
        index: key
        for index, key in enumerate(map(name_key, second))
        if key in (_ONE_ANSWER, _OPEN_ANSWER) and names[index]
    }
    if not marks:
        return False
    # A question of one column has no options, so a number under it is an answer.
    alone = (index for index in range(len(names)) if all(names[index : index + 2]))
    if any(is_number(second[index]) for index in alone):
        return False

    def recurs(index: int) -> bool:
        return any(
            name_key(cell) == marks[index] for row in body for cell in row[index : index + 1]
        )

    def is_question(name: str) -> bool:
        return name.endswith(("?", ":", "？")) or len(name.split()) >= _WORDS_IN_A_QUESTION

    return any(
        (len(marks) > 1 or mark == _OPEN_ANSWER or is_question(names[index])) and not recurs(index)
        for index, mark in marks.items()
    )


def _prefixes(names: Row, joint: str) -> tuple[str, ...]:
    return tuple(name_key(name + joint) for name in names if name)
