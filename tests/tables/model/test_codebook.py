"""A codebook reads each cell on its own, holds rows to its rules, and reads back what it writes."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import privsample_ppl as ps
from privsample_ppl.tables import Schema
from privsample_ppl.tables.reading import Options, read_private
from privsample_ppl.tables.values import UNKNOWN
from privsample_ppl.tables.values.untrusted import read_untrusted
from privsample_ppl.tables.writing import as_csv
from tests.tables.schema.forms import FIELDS, FORM, answers

CODEBOOK = Schema(FORM).codebook()
NAN = np.nan
ENTRIES = {each["name"]: {**each, "askedIf": None} for each in FIELDS} | {
    "pay": {
        "name": "pay",
        "type": "number",
        "groupChar": ",",
        "bareNumber": False,
        "missingValues": ["-9"],
        "constraints": {"minimum": -20, "maximum": 2000},
    },
    "woke": {"name": "woke", "type": "time", "format": "%H%M"},
    "why": {"name": "why", "type": "list", "options": [1, 2, 0]},
    "kids": {
        "name": "kids",
        "type": "integer",
        "bareNumber": False,
        "constraints": {"minimum": 0, "maximum": 20},
    },
    "day": {
        "name": "day",
        "type": "date",
        "format": "%d%m%Y",
        "constraints": {"minimum": "01011970", "maximum": "01011980"},
    },
}


def cells_of(columns, **options):
    frame = pd.DataFrame({name: pd.Series(own, dtype=object) for name, own in columns.items()})
    return read_private(frame, Options(row_per_client=True, **options))


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("age", ["40", "99+", "120 or older", "under 16"], [40, 99, 120, 16]),
        ("kids", ["None", "3+", "2 kids", "NA"], [0, 3, 2, NAN]),
        ("kids", ["1,250", "12.000"], [1250, 12_000]),
        (
            "pay",
            ["$1,200", "−5 °C", ".5 kg", "approx.40", "-9.000", "-09"],
            [1200, -5, 0.5, 40, NAN, NAN],
        ),
        ("woke", ["0930", 930, "30", "9:30"], [34_200, 34_200, 1800, 34_200]),
        ("why", ["1,0", np.array([2, 0]), {1}], [[1, 0, 1], [0, 1, 1], [1, 0, 0]]),
        ("hours", ["7,500", 7.5, "-99", -99.0, "don’t know"], [7.5, 7.5, NAN, NAN, NAN]),
        ("works", ["Oui", "NON", True, "peut-être"], [1, 0, 1, UNKNOWN]),
        ("news", ["x", "X", "", None, True, 0], [1, 1, 0, 0, 1, 0]),
        ("home", [7, "7", "Lodges", "3"], [7, 7, 7, UNKNOWN]),
        ("cars", ["2+", "2", 5, "3 or more", "None", "many"], [2, 2, 2, 2, 0, UNKNOWN]),
        ("day", ["02011970", 2011970, "1970-01-02"], [1, 1, 1]),
        (
            "travel",
            ["bus|car", "Car, bus", ["bike"], "bus|jet", "", "jet"],
            [[1, 0, 1, 0], [1, 0, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0], [NAN] * 4, [UNKNOWN] * 4],
        ),
    ],
)
def test_the_spellings_of_a_cell(name, cells, expected):
    rows = Schema({"fields": [ENTRIES[name]]}).codebook().read(cells_of({name: cells}))
    np.testing.assert_array_equal(rows.values.squeeze(), expected)


def test_an_answer_to_a_question_that_was_not_asked_is_blank():
    rows = answers(3, 0).assign(works=["Non", "Oui", ""], hours="8", travel="car", cars="1")
    found = CODEBOOK.read(cells_of(rows)).values[:, 2:8]
    assert np.isnan(found).all(axis=1).tolist() == [True, False, False]
    assert np.isfinite(found[1:]).all()


ANY_CELL = st.one_of(
    st.sampled_from([*np.unique(answers(20, 0)), None, "1,250", "\ud800", "3+", "45%", "1:30"]),
    st.sampled_from(["31/02/2021", "01/02/2021", "0001-01-01T00:00+10:00", "'=1", 10**400, True]),
    st.floats(),
    st.text("1,.-+%/ a|", max_size=6),
)


@settings(max_examples=40)
@given(st.lists(st.lists(ANY_CELL, min_size=8, max_size=8), min_size=2, max_size=3), st.data())
def test_a_lenient_read_gives_every_client_possible_cells_that_no_other_can_change(rows, data):
    table = pd.DataFrame(rows, columns=[each["name"] for each in FIELDS], dtype=object)
    table = table.drop(columns=data.draw(st.sets(st.sampled_from(list(table)), max_size=2)))
    table.insert(0, "row", range(len(table)))
    together, _ = CODEBOOK.read_leniently(cells_of(table, lenient=True))
    assert together.counts.tolist() == [1] * len(rows)
    for feature, cells in zip(CODEBOOK.features, together.values.T, strict=True):
        assert (feature.holds(cells) | np.isnan(cells)).all()
    alone, _ = CODEBOOK.read_leniently(cells_of(table[:1], lenient=True))
    np.testing.assert_array_equal(alone.values[0], together.values[0])


def test_a_lenient_read_names_its_problems():
    table = answers(2, 0).assign(age=["4B", "500"], moved="soon").drop(columns="home")
    rows, problems = CODEBOOK.read_leniently(cells_of(table))
    np.testing.assert_array_equal(rows.values[:, 0], [NAN, 99])
    for part in ("'4B'", "'age' are outside its range", "no column 'home'", "'soon'"):
        assert part in " ".join(problems)
    with pytest.raises(ValueError, match="'4B'"):
        CODEBOOK.read(cells_of(table.assign(home=1)))
    with pytest.warns(ps.ClientWarning, match="'soon'.*is a gap"):
        CODEBOOK.read(cells_of(table.assign(home=1, age=30)))


@pytest.mark.parametrize(
    "entry",
    [
        {"type": "date", "missingValues": ["1234"]},
        {"type": "date", "format": "12%y"},
        {"type": "integer", "missingValues": ["4B"]},
        {"type": "number", "groupChar": "_"},
        {"type": "integer", "categories": [{"value": 1, "label": "4B"}], "categoriesOrdered": True},
        {"type": "number", "constraints": {"enum": [1.255, 2]}},
        {"type": "list", "options": ["1234"]},
    ],
)
@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_no_word_or_format_of_the_analysts_decides_whether_a_read_fails(entry):
    ends = ("2000-01-01", "2001-01-01") if entry["type"] == "date" else (0, 99)
    limits = {} if entry["type"] == "list" else dict(zip(("minimum", "maximum"), ends, strict=True))
    codebook = Schema({"fields": [{"name": "x", "constraints": limits, **entry}]}).codebook()
    for cell in ("1234", "4321", "4B", "5B", "1.255", "1.256", "100"):
        assert len(codebook.read(cells_of({"x": [cell, "100"]})).values) == 2


def test_no_released_number_is_a_missing_code():
    entry = ENTRIES["pay"] | {"type": "integer", "missingValues": ["", "-9", "-8"]}
    rows = Schema({"fields": [entry]}).codebook().obeyed(np.array([[-9.0], [-8], [3]]), None)
    assert rows.ravel().tolist() == [-10, -7, 3]


def test_rows_that_obey_the_rules_are_written_in_the_formats_and_read_back(file):
    random = np.random.default_rng(0)
    drawn = np.column_stack([
        random.choice(each.codes or np.linspace(each.low, each.high, 33).round(each.decimals), 400)
        for each in CODEBOOK.features
    ])  # fmt: skip
    drawn[(random.random(drawn.shape) < 0.1) & CODEBOOK.may_skip] = NAN
    rows = CODEBOOK.obeyed(drawn, random)
    assert CODEBOOK.obeys(drawn).mean() < 0.3
    assert CODEBOOK.obeys(rows).all()

    text = as_csv(CODEBOOK.frame(rows))
    table = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
    idle, drives = table["works"] == "Non", table["travel"].str.contains("car")
    assert set(table["hours"][idle]) == {"-99"}
    assert table["hours"][~idle].str.fullmatch(r"-99|\d+(,5)?").all()
    assert set(table["travel"][~idle].str.count(r"\w+")) == {1, 2}
    assert set(table["travel"][idle]) == set(table["cars"][~drives]) == {""}
    assert (set(table["news"]), set(table["home"])) == ({"", "x"}, {"", "1", "2", "7"})
    assert table["moved"].str.fullmatch(r"([A-Z][a-z]{2} 202\d)?").all()
    for source in (file(text), CODEBOOK.frame(rows)):
        again = read_untrusted(source, list(table), CODEBOOK.read_released, Options())
        np.testing.assert_array_equal(again.values, rows)
