"""What is guessed of a questionnaire's columns, and where a warning asks for a line of schema."""

import json

import numpy as np
import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.tables import Schema
from privsample_ppl.tables.reading import Options
from privsample_ppl.tables.schema.edits import checked_edits
from privsample_ppl.tables.schema.public import Wishes, read_public_rows
from tests.tables.schema.forms import FORM, answers

COUNT = 300
RANDOM = np.random.default_rng(0)
DAYS = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(RANDOM.integers(0, 900, COUNT), "D"))


def among(*values):
    return [values[at] for at in RANDOM.integers(len(values), size=COUNT)]


def several(options, delimiter, most=3):
    sizes = RANDOM.integers(1, most + 1, COUNT)
    return [delimiter.join(sorted(RANDOM.choice(options, size, replace=False))) for size in sizes]


def read(columns, schema=None, **edits):
    table = pd.DataFrame({"x": np.random.default_rng(1).normal(size=COUNT).round(2), **columns})
    given = checked_edits(*map(edits.get, ("kinds", "levels", "ranges")))
    return read_public_rows(table, Options(row_per_client=True), Wishes(schema, None, True, given))


def entry(public, name="y"):
    return next(
        each for each in json.loads(public.schema.to_json())["fields"] if each["name"] == name
    )


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (among("1", ""), {"type": "boolean", "trueValues": ["1"], "falseValues": [""]}),
        (among(1.0, np.nan), {"type": "boolean"}),
        (among("X", "x", "NA"), {"falseValues": ["", "NA"]}),
        (among("None", "1", "2"), {"categories": [0, 1, 2], "bareNumber": False}),
        (among("None", "-1.5", "2.25", "7"), {"missingValues": ["", "None"]}),
        (DAYS.dt.strftime("%Y%m%d.0"), {"type": "date"}),
        (DAYS.astype(str).mask(DAYS.dt.day < 3, "Don't know"), {"type": "date"}),
        (several(list("abcde"), " + "), {"type": "list", "delimiter": " + "}),
        (several(list("abcde"), "\n"), {"type": "list", "options": list("abcde")}),
        (
            [json.dumps(each.split()) for each in several(list("abc"), " ")],
            {"options": list("abc")},
        ),
        (among("None", "Cat", "Dog"), {"categories": ["Cat", "Dog", "None"]}),
        (among("0", "1", "3+"), {"categories": ["0", "1", "2", "3+"], "categoriesOrdered": True}),
        (among("None", "1", "2", "More than 2"), {"categories": ["None", "1", "2", "More than 2"]}),
        (
            among(*map(str, range(40)), "Don't know", "Refused"),
            {"missingValues": ["", "Don't know", "Refused"]},
        ),
        (
            among("North", "North", "North", "NORTH", "north.", "South"),
            {"categories": ["North", "South"]},
        ),
        (among(1, 2, 3, 5), {"categories": [1, 2, 3, 4, 5]}),
        (among(0, 25, 50, 100), {"categories": [0, 25, 50, 75, 100]}),
        (DAYS.dt.strftime("%Y%m%d").astype(int), {"type": "date", "format": "%Y%m%d"}),
        (DAYS.dt.strftime("%d%m%Y").astype(int), {"type": "date", "format": "%d%m%Y"}),
        (DAYS.dt.strftime("%Y%m"), {"type": "date", "format": "%Y%m"}),
        (DAYS.dt.strftime("%m/%d/%Y"), {"type": "date", "format": "%m/%d/%Y"}),
        (several(list("abcde"), ";"), {"type": "list", "options": list("abcde")}),
        (several(["On foot", "By bus", "Car"], ", "), {"type": "list", "delimiter": ", "}),
        (several(list("12345"), ","), {"type": "list", "options": list("12345")}),
        (several(["red", "tan", "blue", "pink"], " "), {"type": "list", "delimiter": " "}),
        # These only look like lists, dates or codes.
        (among("Yes", "Yes, often", "No", "No, never"), {"type": "string"}),
        (among(*(f"{a}, {b}" for a in "PQR" for b in "UVW")), {"type": "string"}),
        (among("North", "East", "South", "North East", "South East"), {"type": "string"}),
        (among("1", "1,5", "2", "2,5", "3", "3,5"), {"type": "number"}),
        (
            [f"{each:.1f}".replace(".", ",") for each in RANDOM.uniform(1, 6, COUNT)],
            {"type": "number"},
        ),
        (among(*range(200_000, 210_000, 100)), {"type": "integer"}),
        (among(*range(100)), {"type": "integer"}),
        (among(*range(-3, 4)), {"categories": list(range(-3, 4))}),
    ],
)
def test_an_ordinary_column_is_read_right_without_a_warning(cells, expected):
    guessed = read({"y": cells})
    assert entry(guessed).items() >= expected.items()
    again = read({"y": cells}, Schema(json.loads(guessed.schema.to_json())))
    np.testing.assert_array_equal(again.rows.values, guessed.rows.values)
    assert again.codebook.features[-1].kind == guessed.codebook.features[-1].kind


@pytest.mark.parametrize(
    ("cells", "settling"),
    [
        (among(*range(150, 190), -99, 999), {"missingValues": ["", "-99", "999"]}),
        (among(1, 2, 3, 4, 5, 8, 9), {"missingValues": ["", "8", "9"]}),
        (among(*range(18, 80), 99, 99, 99, 99, 99, 99, 99), {"missingValues": ["", "99"]}),
        (among(*range(30), -1), {"missingValues": ["", "-1"]}),
        (several(list("12345"), ",", 2), {"type": "list"}),
        (
            among("None", "0", "1", "2"),
            {"type": "integer", "bareNumber": False, "missingValues": [""]},
        ),
        (among(*map(str, range(40)), "Weiß nicht"), {"missingValues": ["", "Weiß nicht"]}),
        (among(*map(str, range(18, 90)), "90+"), {"bareNumber": False}),
        (among(0, 1, 2, 3, 4, -1), {"missingValues": ["", "-1"]}),
        (
            DAYS.astype(str).mask(DAYS.dt.day < 3, "9999-12-31"),
            {"missingValues": ["", "9999-12-31"]},
        ),
        (
            among("1 - Bad", "2", "3 - Good"),
            {"categories": ["1 - Bad", "2", "3 - Good"], "categoriesOrdered": True},
        ),
        (among("a", "a", "A"), {"categories": ["a", "A"]}),
    ],
)
def test_a_doubt_names_the_column_and_a_line_that_settles_it(cells, settling):
    with pytest.warns(ps.UtilityWarning, match="'y'") as caught:
        read({"y": cells})
    assert json.dumps(settling, ensure_ascii=False)[1:-1] in str(caught[0].message)
    read({"y": cells}, Schema({"fields": [{"name": "y", **settling}]}))


def test_a_code_that_is_declared_in_a_guessed_schema_leaves_its_range():
    cells = among(*range(150, 190), -99)
    with pytest.warns(ps.UtilityWarning, match="-99"):
        guessed = entry(read({"y": cells}))
    edited = read({"y": cells}, Schema({"fields": [guessed | {"missingValues": ["", "-99"]}]}))
    (feature,) = edited.codebook.features
    assert (feature.low, feature.high, feature.blank) == (150, 189, True)


def test_follow_ups_are_found_where_they_could_not_be_chance():
    rows = answers(COUNT, 0).replace({"-99": "", "Oui": "yes", "Non": "no"})
    rows["noise"] = np.where(RANDOM.random(COUNT) < 0.3, np.nan, RANDOM.normal(size=COUNT))
    guessed = read(rows)
    assert entry(guessed, "hours")["askedIf"] == {"field": "works", "values": [True]}
    assert entry(guessed, "travel")["askedIf"] == {"field": "works", "values": [True]}
    assert entry(guessed, "cars")["askedIf"] == {"field": "travel", "values": ["car"]}
    assert not any("askedIf" in entry(guessed, name) for name in ("noise", "news", "works"))

    few = {"job": ["no"] * 3 + ["yes"] * 297, "y": np.r_[[np.nan] * 13, RANDOM.normal(size=287)]}
    with pytest.warns(ps.UtilityWarning, match='\'y\'.*"askedIf": {"field": "job"'):
        assert "askedIf" not in entry(read(few))


@pytest.mark.parametrize(
    ("name", "mean", "spread", "is_weight"),
    [
        ("weight", 1, 0.4, True),
        ("Weight", 2000, 0.6, True),
        ("final_wt", 50, 0.4, True),
        ("weight", 75, 0.2, False),
        ("weight", 3400, 0.15, False),
        ("ratio", 1, 0.4, False),
    ],
)
def test_survey_weights_are_told_from_other_weights(name, mean, spread, is_weight, recwarn):
    cells = mean * RANDOM.lognormal(-(spread**2) / 2, spread, COUNT)
    assert read({name: cells}).codebook.field(name).is_weight == is_weight
    assert [f"{name!r} seems to hold survey" in str(each.message) for each in recwarn] == [
        True
    ] * is_weight


def test_kinds_levels_and_ranges_edit_a_given_schema():
    edits = {
        "kinds": {"home": "ordered", "age": "amount"},
        "levels": {"travel": ["bus", "train", "car", "bike", "tram"]},
        "ranges": {"age": (0, 120), "moved": ("2019-01-01", "2024-06-01")},
    }
    edited = read(answers(COUNT, 0), Schema(FORM), **edits)
    home, age, travel = map(edited.codebook.field, ("home", "age", "travel"))
    assert (home.kind, home.labels) == ("ordered", ("owns", "rents", "lodges"))
    assert (age.kind, age.low, age.high, travel.levels[-1]) == ("amount", 0, 120, "tram")
    assert entry(edited, "moved")["constraints"] == {"minimum": "Jan 2019", "maximum": "Jun 2024"}
