"""Kinds, levels and ranges, from the public rows and the caller."""

import numpy as np
import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.tables.reading import Options
from privsample_ppl.tables.schema.edits import checked_edits
from privsample_ppl.tables.schema.public import Wishes, read_public_rows

COUNT = 300
RANDOM = np.random.default_rng(0)
BASE = pd.DataFrame({"x": RANDOM.normal(size=COUNT).round(2)})


def among(*values):
    return [values[at] for at in RANDOM.integers(len(values), size=COUNT)]


def features(rows, columns=None, all_columns=True, kinds=None, levels=None, ranges=None):
    wishes = Wishes(
        None, columns, all_columns and not columns, checked_edits(kinds, levels, ranges)
    )
    found = read_public_rows(rows, Options(), wishes, is_survey=False).codebook.features
    return {feature.name: feature for feature in found}


@pytest.mark.parametrize(
    ("cells", "kind", "levels"),
    [
        (RANDOM.normal(size=COUNT), "number", ()),
        (RANDOM.geometric(0.1, COUNT) - 1, "count", ()),
        (RANDOM.exponential(size=COUNT) * among(0, 1), "amount", ()),
        (among(0, 1), "boolean", (0, 1)),
        (among("yes", "no"), "boolean", ("no", "yes")),
        (among("red", "blue", "green"), "category", ("blue", "green", "red")),
        (among(1010, 2040, 7315), "category", (1010, 2040, 7315)),
        (among(1, 2, 3, 5), "ordered", (1, 2, 3, 5)),
        (among(2019, 2020, 2023), "ordered", (2019, 2020, 2023)),
        (among("High", "Low", "Medium"), "ordered", ("Low", "Medium", "High")),
        (among("5-17", "65+", "<5", "18-64"), "ordered", ("<5", "5-17", "18-64", "65+")),
        (pd.Categorical(among("b", "a"), ["b", "a"], ordered=True), "ordered", ("b", "a")),
        (pd.Categorical(among(1, 2, 3)), "category", (1, 2, 3)),
        (among("2024-02-29", "2023-01-05"), "date", ()),
        (among("2024-02-29 10:30", "2023-01-05 08:00"), "timestamp", ()),
    ],
)
def test_kinds(cells, kind, levels):
    found = features(BASE.assign(y=cells))["y"]
    assert (found.kind, found.levels) == (kind, levels)


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("rownames", 7 + 3 * np.arange(COUNT), "row numbers"),
        ("n", np.arange(COUNT) + 1, "row numbers"),
        ("note", [f"seen on ward {at}" for at in range(COUNT)], "free text"),
        ("RecordID", RANDOM.permutation(9000)[:COUNT], "identifiers"),
        ("card", RANDOM.integers(10**11, 10**12, COUNT), "identifiers"),
        ("gone", np.nan, "nothing"),
    ],
)
def test_what_is_no_feature_is_left_out(name, cells, reason):
    rows = BASE.assign(**{name: cells})
    with pytest.warns(ps.UtilityWarning, match=rf"Left out '{name}' \({reason}"):
        assert list(features(rows)) == ["x"]
    if reason != "nothing":
        assert list(features(rows, ["x", name])) == ["x", name]


def test_by_default_every_number_stays_but_row_numbers():
    rows = BASE.assign(index=range(COUNT), id=RANDOM.permutation(9000)[:COUNT], t=among("a", "b"))
    with pytest.warns(ps.UtilityWarning) as caught:
        assert list(features(rows, all_columns=False)) == ["x", "id"]
    said = " ".join(str(each.message) for each in caught)
    for part in ("'t'", "--all-columns", "'index' (row numbers)", "'id' may be identifiers"):
        assert part in said
    assert list(features(BASE.assign(year=range(1700, 2000)))) == ["x", "year"]


def test_overrides_set_a_column_and_add_it():
    rows = BASE.assign(code=among(1, 2, 3), size=among("b", "c"), zip=among("02139", "10001"))
    found = features(
        rows,
        ["x"],
        kinds={"Code": "category", "size": "ordered", "zip": "category"},
        levels={"size": ["c", "b", "a"]},
        ranges={"x": (-1, 10)},
    )
    assert (found["code"].kind, found["code"].levels) == ("category", (1, 2, 3))
    assert (found["size"].kind, found["size"].levels) == ("ordered", ("c", "b", "a"))
    assert found["zip"].levels == ("02139", "10001")
    assert (found["x"].low, found["x"].high) == (-1, 10)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kinds": {"x": "float"}}, ValueError, "one of number, count"),
        ({"kinds": ["x"]}, TypeError, "kinds to be a dict"),
        ({"kinds": {"z": "count"}}, ValueError, "no column 'z'"),
        ({"kinds": {"t": "ordered"}}, ValueError, "--levels"),
        ({"levels": {"t": "ab"}}, ValueError, "list of distinct"),
        ({"levels": {"t": ["c", "d"]}}, ValueError, "Check their spelling"),
        ({"levels": {"t": list(map(str, range(1001)))}}, ValueError, "limit of 1,000 levels"),
        ({"levels": {"x": [1]}, "ranges": {"x": (0, 1)}}, ValueError, "Leave one out"),
        ({"ranges": {"x": (1, 0)}}, ValueError, "ascend"),
        ({"ranges": {"x": ("soon", "late")}}, ValueError, "two numbers, or two dates"),
    ],
)
def test_bad_overrides(options, error, message):
    with pytest.raises(error, match=message):
        features(BASE.assign(t=among("a", "b")), **options)
