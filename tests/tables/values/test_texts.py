"""Dates, booleans and labels: typed by public cells, and read one private cell at a time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from privsample_ppl.tables.values import UNKNOWN, ColumnType
from tests.tables.two_steps import Reader

FEBRUARY_1 = (pd.Timestamp("2024-02-01") - pd.Timestamp(0)).days
NAN = np.nan


def public(cells, kind=None, **options):
    kinds = kind and {"x": kind}
    table = Reader(row_per_client=True, **options).public_cells({"x": cells}, ["x"], kinds=kinds)
    return table.types[0], table.values.ravel().tolist()


def private(cells, column_type, **options):
    reader = Reader(row_per_client=True, **options)
    return reader.private_cells({"x": cells}, {"x": column_type}).values.ravel().tolist()


def test_every_kind_is_read_and_a_missing_cell_costs_only_itself(file):
    path = file(
        "id,dose,day,seen,smoker,region\n"
        "b,1.5,2024-02-01,2024-02-01 00:01,yes,\n"
        "a,,2024-02-02,,no,south\n"
        "b,2,NA,2024-02-01T01:00:00+01:00,,none\n"
    )
    known = Reader("id").public_cells(path, all_columns=True)
    assert [each.kind for each in known.types] == [
        "number",
        "date",
        "timestamp",
        "boolean",
        "label",
    ]
    assert [each.labels for each in known.types[3:]] == [("no", "yes"), ("none", "south")]
    midnight = 86_400 * FEBRUARY_1
    expected = [
        [NAN, FEBRUARY_1 + 1, NAN, 0, 1],
        [1.5, FEBRUARY_1, midnight + 60, 1, NAN],
        [2, NAN, midnight, NAN, 0],
    ]
    again = Reader("id").private_cells(path, dict(zip(known.columns, known.types, strict=True)))
    for table in (known, again):
        np.testing.assert_array_equal(table.values, expected)
        assert table.counts.tolist() == [1, 2]


@pytest.mark.parametrize(
    "cell",
    [
        "2024-02-01",
        "2024/2/1",
        "01.02.2024",
        "1 Feb 2024",
        "01-Feb-24",
        "February 1st, 2024",
        "Thursday, February 1, 2024",
        "2024年2月1日",
        "2024/02/01 11:30 PM",
        20240201,
        pd.Timestamp("2024-02-01").date(),
    ],
)
def test_dates_that_can_mean_one_thing(cell):
    assert private([cell], ColumnType("date")) == [FEBRUARY_1]


def test_the_order_of_day_and_month_is_shown_or_named_and_never_guessed():
    with pytest.raises(ValueError, match=r"row 1.*'01/02/2024' could.*--date-order"):
        public(["01/02/2024", "03/04/2024"])
    assert public(["01/02/2024"], date_order="dmy")[1] == [FEBRUARY_1]
    found, values = public(["02/01/2024", "02/13/2024"])
    assert (found.day_first, values) == (False, [FEBRUARY_1, FEBRUARY_1 + 12])
    with pytest.raises(ValueError, match="one order"):
        public(["13/02/2024", "02/13/2024"])

    # Another private cell settles nothing, but it can show that the public order is wrong here.
    with pytest.raises(ValueError, match=r"row 1.*could have"):
        private(["01/02/2024", "13/02/2024"], ColumnType("date"))
    with pytest.raises(ValueError, match=r"row 2.*does not have the month first"):
        private(["01/02/2024", "13/02/2024"], found)
    assert private(["01/02/2024"], found, date_order="dmy") == [FEBRUARY_1]


def test_text_among_dates_is_refused():
    with pytest.raises(ValueError, match=r"row 3.*expected a date.*'2024-02-30'"):
        public(["2024-02-01", "2024-02-02", "2024-02-30"])


def test_booleans_match_in_any_spelling():
    found, values = public([True, False, None])
    np.testing.assert_array_equal(values, [1, 0, NAN])
    assert private(["TRUE", "no", 1, 0.0, "maybe"], found) == [1, 0, 1, 0, UNKNOWN]
    assert public(["F", "F"])[0].kind == public(["F", "M"])[0].kind == "label"


def test_a_private_label_is_known_unknown_or_missing():
    found, _ = public(["North", "=x", "NA"])
    assert found.labels == ("=x", "North")
    values = private([" north", "'=x", "east", "NA", ""], found)
    np.testing.assert_array_equal(values, [1, 0, UNKNOWN, NAN, NAN])
    assert private(["Ｎｏｒｔｈ", "North."], found) == [1, 1]
    found, _ = public(["EU", "NA"], keep_text=["NA"])
    assert private(["NA"], found) == [1]


def test_categories_keep_their_order():
    levels = ["low", "unused", "NA", "high"]
    found, values = public(pd.Categorical(["high", "low", "NA"], levels, ordered=True))
    assert (found.labels, found.is_ordered, values) == (("low", "NA", "high"), True, [2, 0, 1])
    found, values = public(pd.Categorical([30, 10]))
    assert (found.kind, found.is_categorical, values) == ("number", True, [30, 10])


def test_a_column_can_be_forced_to_a_kind():
    assert public(["007", "7"], "label")[0].labels == ("007", "7")
    assert public([20240201], "date")[1] == [FEBRUARY_1]
    assert public([1, 0], "boolean")[0].kind == "boolean"
    for kind, message in (("number", "a number"), ("boolean", "true or")):
        with pytest.raises(ValueError, match=f"xpected {message}"):
            public(["red"], kind)


@given(st.lists(st.sampled_from(["a", "A", "b ", "", "NA", 1, 1.0, "1.0", True, None]), min_size=1))
def test_a_private_labels_value_never_depends_on_other_cells(cells):
    found = ColumnType("label", ("1", "a", "b"))
    together = private(pd.Series(cells, dtype=object), found)
    np.testing.assert_array_equal(together, [private([cell], found)[0] for cell in cells])


@pytest.mark.parametrize(
    ("column_type", "passes", "fails"),
    [
        (ColumnType("number"), ["4"], ["4B"]),
        (ColumnType("number"), ["$4", "$5"], ["$4", "5%"]),
        (ColumnType("number"), ["1,25"], ["1,250"]),
        (ColumnType("date"), ["1990-02-05"], ["unknown"]),
        (ColumnType("date", day_first=False), ["05/02/1990"], ["25/02/1990"]),
        (ColumnType("date", day_first=True), ["02/05/1990"], ["02/25/1990"]),
        (ColumnType("date"), ["25/02/1990"], ["05/02/1990"]),
    ],
)
def test_what_a_refusal_shows_of_private_cells(column_type, passes, fails):
    assert np.isfinite(private(passes, column_type)).all()
    with pytest.raises(ValueError, match="column 'x'"):
        private(fails, column_type)
    for kind, labels in (("label", ("4", "unknown")), ("boolean", ("no", "yes"))):
        assert len(private(passes + fails, ColumnType(kind, labels))) == len(passes + fails)


@pytest.mark.parametrize("day_first", [True, False, None])
def test_a_named_date_order_leaves_the_types_order_no_say(day_first):
    found = ColumnType("date", day_first=day_first)
    days = private(["01/02/2024", "25/02/2024"], found, date_order="dmy")
    assert days == [FEBRUARY_1, FEBRUARY_1 + 24]
    with pytest.raises(ValueError, match="does not have the day first"):
        private(["02/25/2024"], found, date_order="dmy")
