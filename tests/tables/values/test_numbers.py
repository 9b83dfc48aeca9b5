"""Numbers as people write them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import privsample_ppl as ps
from privsample_ppl.tables.reading.cells.text import widened
from privsample_ppl.tables.values import ColumnType
from privsample_ppl.tables.values.numbers import NumberColumn
from tests.tables.two_steps import Reader


def read(*cells, **options):
    return Reader(**options).private({"x": list(cells)}, ["x"]).values.ravel().tolist()


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("45%", 0.45),
        ("-12,5 %", -0.125),
        ("$1,200.50", 1200.5),
        ("1.200,50 €", 1200.5),
        ("－１．５", -1.5),
        ("-$5", -5),
        ("$-5", -5),
        ("CHF 1'200.50", 1200.5),
        ("(1.07)", -1.07),
        ("($1,200.50)", -1200.5),
        ("$ (3)", -3),
        ("1.07-", -1.07),
        (" $ -   ", 0),
        ("1:30:05", 5405),
        ("26:30", 95_400),
        ("-0:00:01.5", -1.5),
        ("12:15 AM", 900),
        ("1:30 pm", 48_600),
        ("1 days 02:00:00", 93_600),
        ("-1 day, 23:00:00", -3600),
        ("1h 30m", 5400),
        ("45 min", 2700),
        ("PT1H30M", 5400),
        (datetime.timedelta(hours=-26, seconds=-0.5), -93_600.5),
        (datetime.time(7, 30), 27_000),
    ],
)
def test_formatted_numbers(cell, value):
    assert read(cell) == [value]


@pytest.mark.parametrize("cell", ["<5", "5m", "(5", "-(5)", "$5%", "1:75", "5-6", "13:00 pm", "P"])
def test_what_is_no_number_is_refused(cell):
    with pytest.raises(ValueError, match="row 1, column 'x': expected a number"):
        read(cell)


@pytest.mark.parametrize("cells", [("45%", "45"), ("$5", "€5"), ("1:30", "90"), ("5%", "$5")])
def test_two_units_in_a_column_are_refused(cells):
    with pytest.raises(ValueError, match=r"row 2.*not in the unit of.*row 1"):
        read(*cells)


def test_plain_numbers_may_stand_beside_a_unit_where_they_can_mean_one_thing():
    assert read("45%", "0.5", 0) == [0.45, 0.5, 0]
    assert read("$12", "13") == [12, 13]


def test_typed_numbers_are_never_parsed_again():
    assert read(1.125, "4000,5", decimal=",") == [1.125, 4000.5]
    assert read(1.125, "0,5") == [1.125, 0.5]
    assert Reader().private(pd.DataFrame({"x": pd.to_timedelta(["90min"])}), ["x"]).values == 5400


@pytest.mark.parametrize(
    ("text", "decimal"),
    [
        ("x;y\n4,000;2\n950;2\n", "."),
        ("x;y\n4,000;2\n9,500;2\n", "."),
        ("x\ty\n4.000\t2\n950\t2\n", ","),
        ('x,y\n"$4,000",2\n', "."),
    ],
)
def test_what_may_be_thousands_is_refused_until_the_mark_is_named(file, text, decimal):
    with pytest.raises(ValueError, match=r"row 2.*could be 4\.000 or 4000.*--decimal"):
        Reader().private(file(text), ["x", "y"])
    assert Reader(decimal=decimal).private(file(text), ["x", "y"]).values[0, 0] == 4000


def test_formatted_public_columns_are_features_on_request():
    public = {"x": [1, 2], "share": ["5%", "7%"]}
    with pytest.warns(ps.UtilityWarning, match="left out 'share'.*--all-columns"):
        assert Reader().public_cells(public).columns == ("x",)
    table = Reader().public_cells(public, all_columns=True)
    assert (table.types[1].unit, table.values[:, 1].tolist()) == ("%", [0.05, 0.07])


@given(
    st.lists(st.text("0159.,-e %$():", max_size=7), min_size=1, max_size=4),
    st.sampled_from([None, ".", ","]),
)
def test_a_cells_value_never_depends_on_other_cells(texts, decimal):
    together = NumberColumn("x", decimal).read(range(len(texts)), texts)
    alone = [NumberColumn("x", decimal).read([0], [text])[0] for text in texts]
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize("dtype", ["float16", "float32", "Float32", "float32[pyarrow]", "category"])
def test_a_narrow_float_is_the_decimal_that_was_meant(dtype):
    frame = pd.DataFrame({"x": np.float32([0.3, -70.1, 0, 0.007])}).astype(dtype)
    assert Reader().private(frame, ["x"]).values.ravel().tolist() == [0.3, -70.1, 0, 0.007]
    assert Reader().private_cells(frame, {"x": ColumnType("label", ("a", "0.3"))}).values[0] == 1
    assert read(np.float32(0.3), "1") == [0.3, 1]


@given(st.floats(width=32))
def test_widening_keeps_a_float32(value):
    narrow = np.float32([value])
    np.testing.assert_array_equal(widened(narrow).astype(np.float32), narrow)


@pytest.mark.parametrize("kind", ["category", "ordered"])
@pytest.mark.parametrize("stored", [np.float64, np.float32])
def test_a_cell_finds_its_level_in_either_precision(kind, stored):
    levels = np.array([0.1, 0.3, 1 / 3, 0.7])
    public = {"dose": np.tile(levels.astype(stored).astype(float), 10)}
    mechanism = ps.tables.fit(public, ps.PureLDP(4), kinds={"dose": kind})
    wide, narrow = (
        mechanism.release({"dose": np.tile(cells, 10)}, row_per_client=True, insecure_seed=0).value
        for cells in (levels, levels.astype(np.float32))
    )
    np.testing.assert_array_equal(wide, narrow)
    assert np.isclose(wide.ravel(), public["dose"]).mean() > 0.5


def test_a_list_of_mixed_types_rounds_no_cell():
    assert read(np.float32(0.3), 1.5) == [0.3, 1.5]
    assert read(np.timedelta64(2, "m"), "0:01") == [120, 60]
