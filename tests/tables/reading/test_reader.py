"""Files as people save them give the same table as a clean one, or a message with the cause."""

import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.tables.reading import limits
from privsample_ppl.tables.values.numbers import NumberColumn
from tests.tables.two_steps import Reader

CLEAN = "subject,größe,pulse\n010,1.5,60\n007,-2.25,71\n010,1250.5,65\n9,0.125,80\n"
COLUMNS = ("größe", "pulse")
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
REORDERED = "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines())

VARIANTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": SEMICOLONS.encode(),
    "Excel's hint": f"sep=;\n{SEMICOLONS}".encode(),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"').encode(),
    "Windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "title rows": f"Export of 2020,,\nWard 3\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "no last newline": CLEAN.strip().encode(),
}


def assert_clean(result):
    assert result.columns == COLUMNS
    assert result.clients == ("007", "9", "010")
    assert result.counts.tolist() == [1, 1, 2]
    assert result.values.tolist() == [[-2.25, 71], [0.125, 80], [1.5, 60], [1250.5, 65]]


@pytest.mark.parametrize("name", VARIANTS)
def test_saved_forms(file, name):
    path = file(VARIANTS[name])
    assert_clean(Reader("subject").private(path, COLUMNS))
    assert_clean(Reader("subject").public(path))


@pytest.mark.parametrize("text", [REORDERED, CLEAN.replace("subject,g", "SUBJECT,G")])
def test_the_output_takes_neither_order_nor_spelling_from_a_private_header(file, text):
    assert_clean(Reader("subject").private(file(text), COLUMNS))


def test_a_legacy_code_page_must_be_named_where_it_matters(file):
    path = file(CLEAN.encode("cp1252"))
    with pytest.raises(ValueError, match=r"rows\.csv.*--encoding cp1252"):
        Reader("subject").private(path, COLUMNS)
    assert_clean(Reader("subject", encoding="cp1252").private(path, COLUMNS))
    assert Reader("subject").private(path, ["pulse"]).values.sum() == 276


@pytest.mark.parametrize(
    ("text", "name", "client"),
    [
        ("pulse,steps\n87,8000\n71,7000\n", "87", None),
        ("pulse\n87\n71\n", "87", None),
        (",pulse\n0,87\n1,71\n", "0", None),
        ("Title\n\npulse,test\n87,positive\n71,\n", "positive", None),
        ("pulse,note\n71,\n87,a;flu;b\n", "flu", None),
        ("id,language,pulse\np1,id,87\np2,en,71\n", "87", "id"),
    ],
)
def test_a_column_named_after_a_private_cell_does_not_find_it(file, text, name, client):
    with pytest.raises(ValueError, match="there is no column"):
        Reader(client).private(file(text), [name])


def test_numbers_may_be_names_and_a_wide_title_may_stand_above_ids(file):
    assert Reader(header_row=2).private(
        file("Title\n2019,2020\n1,2\n"), ["2020"]
    ).values.tolist() == [[2]]
    assert_clean(Reader("subject").private(file(f"Ward,3,May\n{CLEAN}"), COLUMNS))


@pytest.mark.parametrize(
    ("name", "saved_as", "code_page"),
    [
        ("José", "utf-8", "cp1252"),
        ("José", "cp1252", "cp1252"),
        ("女", "gbk", "gbk"),  # Its two bytes are valid UTF-8 too.
        ("王芳", "utf-8", "gbk"),
    ],
)
@pytest.mark.parametrize("note", [b"ok", b"caf\xe9s", "café".encode()])
def test_an_id_is_decoded_whatever_other_cells_hold(file, name, saved_as, code_page, note):
    path = file(f"id,x,note\n{name},1,\nBo,2,".encode(saved_as) + note)
    assert Reader("id", encoding=code_page).private(path, ["x"]).clients == ("Bo", name)


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
@pytest.mark.parametrize("cell", [7000, 0.5, None, np.nan])
def test_an_id_has_its_type_whatever_other_cells_hold(cell):
    rows = [[8000, 1], [7100, 2], [cell, 2]]
    for source in (rows, np.array(rows), pd.DataFrame(np.array(rows))):
        assert repr(Reader(1).private(source, ["0"]).clients) == "(1, 2)"


def test_a_mark_that_may_separate_thousands_must_be_named(file):
    path = file('x\n"1,250"\n7\n')
    with pytest.raises(ValueError, match=r"row 2, column 'x': '1,250' could be 1\.250 or 1250"):
        Reader().private(path, ["x"])
    assert Reader(decimal=".").private(path, ["x"]).values[0] == 1250
    assert Reader(decimal=",").private(path, ["x"]).values[0] == 1.25


def test_workbooks_parquet_and_frames(tmp_path, file):
    frame = pd.read_csv(file(CLEAN), dtype={"subject": str})
    frame.to_parquet(tmp_path / "rows.parquet")
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    page = book.create_sheet("Data")
    for row in (["Title"], [], list(frame), *frame.to_numpy().tolist()):
        page.append(row)
    page["A5"], page["A5"].number_format = 7, "000"
    book.save(tmp_path / "rows.xlsx")
    for source in (tmp_path / "rows.parquet", tmp_path / "rows.xlsx", frame.set_index("subject")):
        assert_clean(Reader("subject").private(source, COLUMNS))


def test_a_missing_extra_is_named(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        Reader().public(file("", "rows.xlsx"))


@pytest.mark.parametrize("cell", ["", "NA", "nan", "-", "inf"])
def test_a_row_with_a_missing_cell_is_skipped_and_its_client_stays(file, cell):
    with pytest.warns(ps.ClientWarning, match=r"skipped 1 of 4.*row 3, column 'pulse'.*not pass"):
        result = Reader("subject").private(file(CLEAN.replace("71", cell)), COLUMNS)
    assert (result.clients, result.counts.tolist()) == (("007", "9", "010"), [0, 1, 2])


def test_text_and_date_columns_that_are_left_out_are_named(file):
    path = file("day,x,note\n2020-01-01,1,good\n2020-01-02,2,bad\n")
    with pytest.warns(ps.UtilityWarning, match="left out 'day', 'note'"):
        assert Reader().public(path).columns == ("x",)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("rows.csv", CLEAN.replace("71", "high"), "row 3, column 'pulse': expected a number"),
        ("rows.csv", CLEAN.replace("pulse", "rate"), "row 1: there is no column 'pulse'"),
        ("rows.csv", CLEAN.replace("subject", "id"), "no column 'subject'"),
        ("rows.csv", CLEAN.replace("007", ""), "row 3, column 'subject': the client id is missing"),
        ("rows.csv", CLEAN.replace("007", "Total"), "row 3.*'Total' looks like a summary"),
        ("rows.csv", CLEAN.replace(",71", ""), "row 3: expected 3 cells"),
        ("rows.csv", CLEAN.replace("007", '"007'), "row 3.*quotation marks"),
        ("rows.csv", CLEAN.replace("007", '"007').replace("9,", '9",'), "row 3.*up to row 5"),
        ("rows.csv", CLEAN.replace("007", '"0\n07"'), "several lines"),
        ("rows.csv", "subject,größe,pulse,pulse\n1,2,3,4\n", "both called"),
        ("rows.csv", "", "no header"),
        ("rows.csv", b"\xd0\xcf\x11\0\0\0", "not a text file"),
        ("rows.xlsx", CLEAN, "not a readable workbook"),
        ("rows.parquet", CLEAN, "not a readable Parquet"),
    ],
)
def test_an_error_names_the_file_and_the_place(file, name, content, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        Reader("subject").private(file(content, name), COLUMNS)


def test_only_local_files_are_read():
    with pytest.raises(ValueError, match="Expected a local file"):
        Reader().public("https://example.invalid/rows.csv")


@pytest.mark.parametrize(
    ("module", "limit", "unit"),
    [
        (limits, "MAX_BYTES", "bytes"),
        (limits, "MAX_ROWS", "rows"),
        (limits, "MAX_WIDTH", "columns"),
        (limits, "MAX_CELLS", "cells"),
        (limits, "MAX_FEATURES", "features"),
    ],
)
def test_limits_refuse_before_any_cell_is_read(file, monkeypatch, module, limit, unit):
    monkeypatch.setattr(module, limit, 1)
    monkeypatch.delattr(NumberColumn, "read")
    with pytest.raises(ValueError, match=f"more than the limit of 1 {unit}"):
        Reader("subject").private(file(CLEAN), COLUMNS)


def test_codes_keep_their_leading_zeros_among_all_columns():
    rows = {"zip": ["02139", "10001"], "x": ["0", "0.5"]}
    types = Reader().public_cells(rows, all_columns=True).types
    assert [each.labels for each in types] == [("02139", "10001"), ()]
    assert Reader().public_cells(rows).values[:, 0].tolist() == [2139, 10001]
