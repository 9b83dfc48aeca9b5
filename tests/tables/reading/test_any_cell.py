"""Whatever an answer holds, a lenient reader gives its client a row."""

import csv
import datetime
import io
from decimal import Decimal
from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import privsample_ppl as ps
from privsample_ppl.tables.reading import Options, read_private
from privsample_ppl.tables.reading.cells import times
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.values.numbers import NumberColumn

pytestmark = pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")

TEXTS = [
    *("", "Total", "\0", '"', "a;b\tc|d", "1,2\n3,4", "x,\n,y\n", "age", "(kg)", "Response", "²"),
    *("9" * 5000, "1e999", "9999-12-31 23:59 Pacific/Apia", "0001-01-01 00:00 +14:00", "1:00 CST"),
    *("2024-01-01 10:00 ../../x", "31 Dec 9999 23:59:59.9999999", "9" * 400 + " days 1:00"),
]
OBJECTS = [
    *(Decimal("sNaN"), Decimal("1e999999999"), 10**5000, Fraction(10**400), 1j, b"\xff", [1], {}),
    *(np.timedelta64("NaT", "s"), np.timedelta64(1, "Y"), np.datetime64("NaT", "s"), pd.NA, pd.NaT),
    *(datetime.timedelta.max, datetime.datetime.max, np.array([1, 2]), "\ud800", np.ma.masked),
]


def num_clients(source, **options):
    """Reads every column in every way, as some mechanism might ask."""
    table = read_private(source, Options(lenient=True, **options))
    for name in ("age", "note"):
        index = table.sheet.need(name)
        table.sheet.read(index, NumberColumn(name, None).read)
        column = DistinctCells("", name)
        table.sheet.read(index, column.read)
        for cell in column.cells:
            times.readings(cell), times.unclear_zone(cell), times.serial(cell)
    return table.num_clients


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_text_file(tmp_path, delimiter):
    cell = st.sampled_from(TEXTS) | st.text(',;\t|"\n\r a1')

    @settings(max_examples=60)
    @given(st.lists(st.tuples(cell, cell), min_size=1, max_size=3))
    def check(rows):
        with (tmp_path / "a.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=delimiter).writerows([("age", "note"), *rows])
        assert num_clients(tmp_path / "a.csv", row_per_client=True) == len(rows)
        assert num_clients(tmp_path / "a.csv") == 1

    check()


@pytest.mark.parametrize("note", [b"\xff\xfe", b"ab " * 400_000], ids=["no UTF-8", "long"])
def test_bytes_of_any_kind_and_length(file, note):
    assert num_clients(file(b"note,age\n" + note + b",1\n"), row_per_client=True) == 1


@pytest.mark.parametrize("value", OBJECTS, ids=range(len(OBJECTS)))
def test_objects_in_records(value):
    assert num_clients([{"age": value, "note": "a"}], row_per_client=True) == 1


def test_a_signalling_nan_is_a_gap():
    sheet = read_private([{"x": Decimal("sNaN")}, {"x": Decimal("1.50")}], Options()).sheet
    assert sheet.read(0, NumberColumn("x", None).read).tolist() == [1.5]


@pytest.mark.parametrize("kind", [pa.date32(), pa.timestamp("ms"), pa.timestamp("ms", "UTC")])
def test_a_time_in_parquet_that_no_calendar_holds(tmp_path, kind):
    far = 2**31 - 1 if kind == pa.date32() else 2**62
    parquet.write_table(pa.table({"age": pa.array([far], kind), "note": ["a"]}), tmp_path / "a.pq")
    assert num_clients(tmp_path / "a.pq", row_per_client=True) == 1


@pytest.mark.filterwarnings("ignore:Cell A3 is marked as a date")
def test_a_workbook(file):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [("age", "note"), ("=1+1", "#DIV/0!"), (1e30, "a")]:
        book.active.append(row)
    book.active["A3"].number_format = "yyyy-mm-dd"
    book.save(content)
    with pytest.warns(ps.ClientWarning, match="never calculated.*counts as missing"):
        assert num_clients(file(content.getvalue(), "a.xlsx"), row_per_client=True) == 2
