"""Sheets, typed cells and formulas."""

import datetime
import zipfile

import openpyxl
import pytest

import privsample_ppl as ps
from tests.tables.two_steps import Reader


@pytest.fixture
def book(tmp_path):
    def write(edits=(), **sheets):
        """Save these sheets, and then replace some of the XML as other programs write it."""
        made, path = openpyxl.Workbook(), tmp_path / "rows.xlsx"
        made.remove(made.active)
        for title, rows in sheets.items():
            page = made.create_sheet(title)
            for row in rows:
                page.append(row)
        made.save(path)
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in members.items():
                text = text.replace("<v></v>", "<v/>").replace("<v />", "<v/>")
                for old, new in edits:
                    text = text.replace(old, new)
                archive.writestr(name, text)
        return path

    return write


def test_two_sheets_with_the_columns_need_a_choice(book):
    path = book(Notes=[["id"]], A=[["id", "x"], ["p1", 1]], B=[["Title"], ["x", "ID"], [2, "p2"]])
    with pytest.raises(ValueError, match=r"sheets 'A', 'B' all have.*--sheet"):
        Reader("id").private(path, ["x"])
    with pytest.warns(ps.UtilityWarning, match="read 'A' alone.*'A', 'B'"):
        Reader("id").public(path, ["x"])
    assert Reader("id", sheet="b").private(path, ["x"]).clients == ("p2",)
    with pytest.raises(ValueError, match="no sheet 'C', but 'Notes', 'A', 'B'"):
        Reader("id", sheet="C").private(path, ["x"])


def test_typed_cells_keep_their_values(book):
    row = [1.125, datetime.date(1970, 1, 3), True, datetime.timedelta(hours=30)]
    path = book(A=[list("abcd"), row, ["4000,5", None, False, datetime.time(0, 1)]])
    table = Reader(decimal=",").public_cells(path, all_columns=True)
    assert [each.kind for each in table.types] == ["number", "date", "boolean", "number"]
    assert table.values[0].tolist() == [1.125, 2, 1, 108_000]
    assert table.values[1, [0, 2, 3]].tolist() == [4000.5, 0, 60]


FORMULAS = [["x", "y"], ["=B2*2", 0]]
ZERO, CALCULATED = ("<v/>", "<v>0</v>"), (' fullCalcOnLoad="1"', "")


@pytest.mark.parametrize("edits", [[], [ZERO], [CALCULATED]])
def test_a_formula_that_was_never_calculated_is_refused_where_it_is_used(book, edits):
    path = book(edits, A=FORMULAS)
    with pytest.raises(ValueError, match=r"row 2, column 'x'.*recalculate"):
        Reader().private(path, ["x"])
    assert Reader().private(path, ["y"]).values == 0


def test_the_results_of_calculated_formulas_are_read(book):
    assert Reader().private(book([ZERO, CALCULATED], A=FORMULAS), ["x"]).values == 0
    assert Reader().private(book([("<v/>", "<v>0.5</v>")], A=FORMULAS), ["x"]).values == 0.5
    empty_text = book([('<c r="A2"', '<c r="A2" t="str"'), CALCULATED], A=FORMULAS)
    with pytest.warns(ps.ClientWarning, match="missing cell"):
        Reader().private(empty_text, ["x"])
