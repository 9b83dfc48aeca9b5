"""Client ids. They are public, and their order alone decides the order of the output."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.reading.cells.text import Typed, is_missing_text, tidy
from privsample_ppl.tables.reading.sheet import Cells, Sheet

_NO_ID = re.compile(
    r'none|undefined|[(<\[](blank|null|empty)[)>\]]|#[a-z/0]+[!?]|["″〃]|ditto', re.I
)
_DIGITS = re.compile("[0-9]+")
_ROUNDED = re.compile(r"-?\d([.,]\d+)?e\+\d\d", re.I)
# What spreadsheets call their summary rows, in the languages that they most often have.
_TOTAL = (
    "(?:sub[- ]?)?totals?|average|gesamt(?:ergebnis|summe|mittelwert)?|(?:zwischen)?summe|"
    "(?:teil)?ergebnis|mittelwert|durchschnitt|(?:sous-)?total(?: g[eé]n[eé]ral| geral)?|moyenne|"
    "promedio|totale(?: complessivo)?|(?:eind)?totaal|"
    "(?:общий )?итого?|[合总小][计計]|総計|集計|平均"
)
_STATISTIC = rf"{_TOTAL}|sum|mean|median|avg|count|std\.? ?dev"
# These are names too, so they count only beside "grand" or another client's id.
_ANY = rf"{_STATISTIC}|m(?:ax|in)(?:imum)?|product|stdd?evp?|sd|varp?|variance|result"
_SUMMARY = re.compile(
    rf"(?:{_STATISTIC}|(?:grand|overall) (?:{_ANY})|.+\s(?:{_TOTAL})|"
    rf"(?:{_STATISTIC})(?::| of | for | all\b).*):?",
    re.I,
)
_BESIDE_AN_ID = re.compile(rf"(.+?)[\s:(_-]+(?:{_ANY})[:)]?|(?:{_ANY})[\s:(_-]+(.+?)[:)]?", re.I)
_KEEP = "If it is a real id, keep it with --keep-text (keep_text= in Python)."
_SPENDS = (
    "{} looks like a summary of other rows, and releasing it would spend their clients' budget "
    "again. Remove the row. "
)


def read_ids(
    sheet: Sheet, indices: Sequence[int], keep: Collection[str]
) -> tuple[tuple[Any, ...], NDArray]:
    """The sorted ids in these columns, and the index among them of each row's client."""
    ids, ranks = [], []
    for index in indices:
        column = _IdColumn(sheet.name, sheet.header[index], sheet.has_types)
        codes = sheet.read(index, column.read)
        own_ids, own_ranks = column.ranks(keep)
        ids.append(own_ids)
        ranks.append(own_ranks[codes])
    if len(indices) == 1:
        return tuple(ids[0]), ranks[0]
    owners = np.zeros(len(sheet.row_numbers), int)
    for own_ids, own_ranks in zip(ids, ranks, strict=True):
        combined = owners * len(own_ids) + own_ranks
        _, first_rows, owners = np.unique(combined, return_index=True, return_inverse=True)
    parts = (
        [own_ids[rank] for rank in own_ranks[first_rows].tolist()]
        for own_ids, own_ranks in zip(ids, ranks, strict=True)
    )
    return tuple(zip(*parts, strict=True)), owners


def refuse_summary_rows(sheet: Sheet, keep: Collection[str]) -> None:
    """Refuse a table without ids whose first column says "Total", as spreadsheets write it."""
    found = DistinctCells(sheet.name, sheet.header[0])
    for rows, cells in sheet.blocks(0):
        texts = () if isinstance(cells, np.ndarray) else cells
        summaries = {text for text in set(texts) if _SUMMARY.fullmatch(tidy(text))}
        for row, text in zip(rows, texts if summaries else (), strict=False):
            if text in summaries:
                found.read([row], [text])
    bad = set(found.cells).difference(keep)
    flags = " ".join(f"--keep-text {cell[:80]!r}" for cell in sorted(bad)[:5])
    found.refuse(
        bad.__contains__,
        f"{_SPENDS}If it is one client's own value, such as a rating, add {flags} "
        "(keep_text= in Python).",
    )


class _IdColumn(DistinctCells):
    """Reads one client column a block at a time."""

    def __init__(self, source: str, name: str, keeps_numbers: bool) -> None:
        super().__init__(source, name)
        self._numeric = keeps_numbers

    def read(self, rows: Sequence[int], cells: Cells) -> NDArray:
        """The index of each cell in `self.cells`."""
        if not isinstance(cells, np.ndarray):
            # An array's dtype will not do: one missing cell in another column makes it `object`.
            self._numeric = self._numeric and set(map(type, cells)) <= {Typed}
        elif cells.dtype.kind == "f":
            is_rounded = np.abs(cells) >= 2.0 ** (np.finfo(cells.dtype).nmant + 1)
            if is_rounded.any():
                at = int(is_rounded.argmax())
                raise ValueError(
                    f"{self.source}, row {rows[at]}, column {self.name!r}: the id {cells[at]} is "
                    f"too long for {cells.dtype}, so clients may have merged. Load the ids as text."
                )
        return super().read(rows, cells)

    def ranks(self, keep: Collection[str]) -> tuple[list[Any], NDArray]:
        """The checked and sorted ids, and the index among them of each distinct cell."""
        self._check(keep)
        ids: list[Any] = self.cells
        # Whole numbers stay numbers, so that the output joins with the caller's frame.
        if self._numeric and all(cell.removeprefix("-").isdigit() for cell in ids):
            ids = [int(cell) for cell in ids]
            ordered = sorted(set(ids))
        else:
            ordered = sorted(set(ids), key=_order)
        ranks = {each: rank for rank, each in enumerate(ordered)}
        return ordered, np.array([ranks[each] for each in ids], int)

    def _check(self, keep: Collection[str]) -> None:
        self.check_decoded()
        self.refuse(
            lambda cell: not cell, "the client id is missing. Fill it in or remove the row."
        )
        self.refuse(  # It may hold whole private rows.
            lambda cell: "\n" in cell or "\r" in cell,
            "the client id has several lines. Check its quotation marks.",
        )
        known = set(self.cells)
        doubtful = [cell for cell in known if not cell.isdigit() and cell not in keep]

        def is_summary(cell: str) -> bool:
            beside = _BESIDE_AN_ID.fullmatch(cell)
            return bool(_SUMMARY.fullmatch(cell) or (beside and (beside[1] or beside[2]) in known))

        for is_bad, problem in (
            (
                lambda cell: is_missing_text(cell) or _NO_ID.fullmatch(cell),
                "the client id is missing; got {}. Fill it in or remove the row. ",
            ),
            (
                _ROUNDED.fullmatch,
                "the id {} has been rounded, so clients may have merged. Export the ids as text. ",
            ),
            (self.name.__eq__, "{} repeats the header. Remove the row. "),
            (is_summary, _SPENDS),
        ):
            if bad := set(filter(is_bad, doubtful)):
                self.refuse(bad.__contains__, problem + _KEEP)


def _order(label: str) -> str:
    """A key that sorts runs of digits by value, so p2 precedes p10. It is a text, for speed."""
    return f"{_DIGITS.sub(_by_length, label)}\0\0{label}"


def _by_length(run: re.Match[str]) -> str:
    digits = run[0].lstrip("0")
    return f"\0{chr(1 + len(digits))}{digits}"
