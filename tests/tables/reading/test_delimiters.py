"""A private file's delimiter and header do not follow names that another party chose."""

import csv
import io
from itertools import product

import pytest

from privsample_ppl.tables.values import ColumnType
from tests.tables.two_steps import Reader

NOTES = ["fine", "5", "x, y", "flu\nasthma\ngout", "seen\ngout; flu", "a\ngout\tb\ngout|c", "gout"]


def read(path, *names):
    types = dict.fromkeys(names, ColumnType("label"))
    return Reader(row_per_client=True).private_cells(path, types)


@pytest.mark.parametrize("delimiter", ",;|\t")
@pytest.mark.parametrize("title", ["", "Staff\n"])
def test_only_the_real_names_read_a_table_whatever_its_cells(file, delimiter, title):
    for notes in product(NOTES, ["fine", "gout; flu"]):
        text = io.StringIO()
        rows = [("age", "notes"), *zip((40, 50), notes, strict=True)]
        csv.writer(text, delimiter=delimiter).writerows(rows)
        path = file(title + text.getvalue())
        assert len(read(path, "notes").counts) == 2
        for name in (f"age{delimiter}notes", "gout", "flu", "40"):
            with pytest.raises(ValueError, match="there is no column"):
                read(path, name)
        with pytest.raises(ValueError, match=r"there is no column|expected 1 cells"):
            read(path, "Staff")


@pytest.mark.parametrize("rows", ["40,5\n50,6\n", '40,"a\nb"\n50\n', "x\ny\n", ""])
def test_a_header_is_split_above_numbers_and_faulty_rows_too(file, rows):
    with pytest.raises(ValueError, match=r"there is no column|expected 2 cells"):
        read(file(f"age,notes\n{rows}"), "age,notes")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("weight, kg;height\n70,5;180\n", "weight, kg"),
        ("weight, kg;height, cm\n70,5;180,5\n", "weight, kg"),
        ("weight, kg, net\theight\n70.5\t180\n", "weight, kg, net"),
        ('"weight, kg",height\n70.5,180\n', "weight, kg"),
        ('note,"weight; kg"\n"a;b",70.5\n', "weight; kg"),
        ("weight|kg,height\n70.5,180\n", "weight|kg"),
        ('"weight, kg"\n70,5\n', "weight, kg"),
        ("weight, kg\n70.5\n", "weight, kg"),
        ("weight\n70,5\n71,5\n", "weight"),
        ("Ward 3, May\nweight;height\n70,5;180\n", "weight"),
        ("Ward 3; May\nweight,height\n70.5,180\n", "weight"),
    ],
)
def test_names_and_titles_may_hold_a_delimiter(file, text, name):
    assert Reader().private(file(text), [name]).values[0, 0] == 70.5


def test_one_column_of_labels_may_hold_a_comma(file):
    assert len(read(file("town\nEly, UK\nRye\nBath, UK\n"), "town").counts) == 3


@pytest.mark.parametrize("note", ['"seen\ngout; flu"', "seen;gout"])
def test_a_line_that_is_data_under_another_delimiter_is_no_header(file, note):
    path = file(f"age,notes\n30\n40,{note}\n50,a;b\n60,c;d\n")
    with pytest.raises(ValueError, match=r"(or data|expected 2 cells).*--header-row"):
        read(path, "gout")
