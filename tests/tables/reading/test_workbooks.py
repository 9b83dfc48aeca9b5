"""Sheets, typed cells and formulas."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.tables.reading import Options, read_private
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
    with pytest.raises(ValueError, match=r"sheets 'A', 'B' all have a table.*--sheet"):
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


ANSWERS = [["age", "height"], [45, 170]]


@pytest.mark.parametrize(
    "other",
    [
        {"Sheet2": []},
        {"Sheet2": [["Collected on the ward"], ["Ask Ann"]]},
        {"Sheet2": [["Author:", "Ann"], ["Version:", 2]]},
        {"Read me first": [["item", "detail"], ["version", 2]]},
        {"Sheet2": [["name", "least", "most"], ["age", 0, 120], ["height", 50, 250]]},
        {"Info": [["year", 2024], ["wave", 2], ["people", 6]]},
        {"Notes2": [["no", "note"], [1, "late"], [2, "lost"]]},
        {"Sheet3": [["Author", "Ann"], ["Date", "May"], ["Version", 2]]},
    ],
)
def test_a_sheet_of_notes_is_passed_over(book, other):
    path = book(**other, Sheet1=ANSWERS)
    assert read_private(path, Options(row_per_client=True)).sheet.header == ANSWERS[0]
    assert Reader().public(path).columns == ("age", "height")


@pytest.mark.parametrize(
    "rows",
    [
        [["pulse"], [70], [80]],
        [["smoker"], ["no"]],
        [["job", "town"], ["cook", "Ely"]],
        [["what", "value"], ["age", 1], ["height", 2], ["age", 3]],
        [["what", "value"], ["age", 1], ["height", 2]],
        [["age"], ["would rather not say"]],
    ],
)
def test_only_the_owner_chooses_between_two_tables(book, rows):
    path = book(Answers=ANSWERS, Diary=rows)
    with pytest.raises(ValueError, match=r"'Answers', 'Diary' all have a table.*--sheet"):
        read_private(path, Options(row_per_client=True))
    table = read_private(path, Options(row_per_client=True, sheet="Diary"))
    assert table.num_clients == len(rows) - 1


def test_the_client_column_settles_the_sheet(book):
    path = book(Answers=ANSWERS, Visits=[["id", "x"], ["p1", 1]])
    assert read_private(path, Options("id")).ids == ("p1",)


def test_a_written_empty_row_is_a_client_and_a_formatted_one_at_the_end_is_none(book, tmp_path):
    def count(path):
        return read_private(path, Options(row_per_client=True)).num_clients

    rows = [[None, None], [1, 2], [None, None], [None, None]]
    pd.DataFrame(rows, columns=["x", "y"]).to_excel(tmp_path / "pandas.xlsx", index=False)
    assert count(tmp_path / "pandas.xlsx") == count(book(A=[["x", "y"], *rows])) == 4
    formatted = (
        '<row r="7"><c r="A7" s="0"/></row><row r="9" ht="30" customHeight="1"/></sheetData>'
    )
    for middle in ([None, None], [1, 2]):
        assert count(book([("</sheetData>", formatted)], A=[*ANSWERS, middle, [3, 4]])) == 3


def test_an_escaped_carriage_return_is_one(book):
    path = book(A=[["note"], ["late_x000D_\nagain"], ["late_x000D_"], ["a_x0041_"]])
    labels = Reader().public_cells(path, all_columns=True).types[0].labels
    assert labels == ("a_x0041_", "late", "late\r\nagain")


@pytest.mark.parametrize("shown_as", ["[h]:mm", "[hh]:mm:ss;@", "h:mm", "[$-409]h:mm:ss"])
def test_a_duration_may_pass_24_hours(tmp_path, shown_as):
    made = openpyxl.Workbook()
    for row in ["time"], [0.25], [1.25], [61.5]:
        made.active.append(row)
        made.active.cell(made.active.max_row, 1).number_format = shown_as
    made.save(tmp_path / "rows.xlsx")
    hours = Reader().private(tmp_path / "rows.xlsx", ["time"]).values.ravel() / 3600
    assert hours.tolist() == [6, 30, 1476]


def test_the_header_row_can_be_named(book):
    path = book(A=[["Ward", "North", "May"], *ANSWERS])
    assert Reader(header_row=2).private(path, ["age"]).values.tolist() == [[45]]


@pytest.mark.parametrize("comment", ["fine", "pulse", "fever"])
def test_no_cell_chooses_between_sheets_that_are_alike(book, comment):
    names = ["id", "comment", "pulse"]
    path = book(A=[names, ["p1", comment, None]], B=[[*names, "fever"], ["p2", "ok", 70, 1]])
    with pytest.raises(ValueError, match="all have a table"):
        read_private(path, Options("id"))
