"""Stata's and SPSS's files."""

import contextlib
import gzip
import struct
import sys
from datetime import date, datetime, time

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import privsample_ppl as ps
from privsample_ppl.tables.reading import Options, limits, read_private
from privsample_ppl.tables.reading.cells.distinct import DistinctCells
from privsample_ppl.tables.reading.formats import spss
from privsample_ppl.tables.values import ColumnType
from tests.tables.two_steps import Reader

NAN = np.nan
HOMES = {1: "owns", 2: "rents", 3: "lodges à deux"}
PEOPLE = pd.DataFrame(
    {
        "id": [11, 12, 13],
        "home": [2.0, 1.0, NAN],
        "town": ["Ely", "", "Köln"],
        "born": [date(1950, 2, 1), None, date(2001, 12, 31)],
        "seen": [datetime(2024, 3, 1, 10, 30, 5), datetime(1959, 1, 1), None],
    }
)
TYPES = {
    "home": ColumnType(),
    "town": ColumnType("label", ("Ely", "Köln")),
    "born": ColumnType("date"),
    "seen": ColumnType("timestamp"),
}
EXPECTED = [[2, 0, -7274, 1709289005], [1, NAN, NAN, -347155200], [NAN, 1, 11687, NAN]]


@pytest.fixture(autouse=True)
def without_a_trial(monkeypatch):
    """To start a process for each SPSS file would take most of these tests' time."""
    monkeypatch.setattr(spss, "_crashes", lambda file, function: False)


def write(path, version=118, **settings):
    """PEOPLE in the format of the path's suffix."""
    if path.suffix == ".dta":
        frame = PEOPLE.astype({"born": "datetime64[s]", "seen": "datetime64[s]"})
        frame.to_stata(
            path,
            write_index=False,
            version=version,
            convert_dates={"born": "td", "seen": "tc"},
            value_labels={"home": HOMES},
            variable_labels={"home": "Your home?"},
            **settings,
        )
    else:
        pyreadstat.write_sav(
            PEOPLE,
            path,
            compress=path.suffix == ".zsav",
            variable_value_labels={"home": HOMES},
            column_labels={"home": "Your home?"},
        )
    return path


def cells(path, index):
    sheet = read_private(path, Options(row_per_client=True)).sheet
    column = DistinctCells("", "")
    return [column.cells[code] for code in sheet.read(index, column.read)]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.dta", {"version": 114}),
        ("a.dta", {"version": 114, "byteorder": "big"}),
        ("a.dta", {"version": 117}),
        ("a.dta", {"version": 118, "byteorder": "big"}),
        ("a.dta", {"version": 119}),
        ("a.sav", {}),
        ("a.zsav", {}),
    ],
)
def test_cells_labels_and_dates(tmp_path, file, name, settings):
    path = write(tmp_path / name, **settings)
    for source in (path, file(gzip.compress(path.read_bytes()), "packed")):
        rows = Reader("id").private_cells(source, TYPES)
        assert rows.clients == (11, 12, 13)
        assert_array_equal(rows.values, EXPECTED)
    codebook = read_private(path, Options()).sheet.columns[1].codebook
    assert codebook.question == "Your home?"
    assert codebook.labels == {"1": "owns", "2": "rents", "3": "lodges à deux"}


def test_a_portable_file(tmp_path):
    pyreadstat.write_por(PEOPLE.drop(columns="town"), tmp_path / "data")
    types = {name: kind for name, kind in TYPES.items() if name != "town"}
    rows = Reader("id").private_cells(tmp_path / "data", types)
    assert_array_equal(rows.values, np.delete(EXPECTED, 1, axis=1))


def test_missing_codes_of_spss_are_gaps(tmp_path):
    frame = pd.DataFrame(
        {"hours": [7.5, -9, 97, 98], "job": ["cook", "X", "vet", "X"], "at": [time(1, 30)] * 4}
    )
    pyreadstat.write_sav(
        frame,
        path := tmp_path / "a.sav",
        missing_ranges={"hours": [-9, {"lo": 90, "hi": 99}], "job": ["X"]},
        variable_value_labels={"hours": {0: "none", 98: "Don't know", 99: "Refused"}},
        variable_measure={"hours": "ordinal"},
    )
    codebook = read_private(path, Options()).sheet.columns[0].codebook
    assert (codebook.labels, codebook.measure) == ({"0": "none"}, "ordinal")
    assert codebook.missing == {"-9": "", "97": "", "98": "Don't know", "99": "Refused"}
    assert cells(path, 0) == ["7.5", "", "", ""]
    assert cells(path, 1) == ["cook", "", "vet", ""]
    assert Reader().private(path, ["at"]).values.tolist() == [[5400]] * 4


def test_extended_missing_values_of_stata_and_labels_that_repeat(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"x": [1, "a", 2]}),
        path := tmp_path / "a.dta",
        missing_user_values={"x": ["a"]},
        variable_value_labels={"x": {1: "other", 2: "other", "a": "Refused"}},
    )
    codebook = read_private(path, Options()).sheet.columns[0].codebook
    assert (codebook.labels, codebook.missing) == ({"1": "other", "2": "other"}, {".a": "Refused"})
    assert cells(path, 0) == ["1", "", "2"]


@pytest.mark.parametrize(
    ("shown", "count", "expected"),
    [
        ("%tdCCYY-NN-DD", -1, "1959-12-31"),
        ("%-td", 366, "1961-01-01"),
        ("%tw", 53, "1961-01-08"),
        ("%tm", 13, "1961-02-01"),
        ("%tq", -1, "1959-10-01"),
        ("%th", 3, "1961-07-01"),
        ("%ty", 2020, "2020"),
    ],
)
def test_periods_of_stata_and_a_count_that_no_calendar_holds(tmp_path, shown, count, expected):
    frame = pd.DataFrame({"x": [count, NAN, 1e300]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format={"x": shown})
    far = "1e+300" if shown == "%ty" else "out of range"
    assert cells(tmp_path / "a.dta", 0) == [expected, "", far]


@pytest.mark.parametrize("name", ["a.dta", "a.sav", "a.zsav"])
def test_a_damaged_file_is_refused(tmp_path, file, name):
    whole = write(tmp_path / name).read_bytes()
    for content in (b"", b"id,x\n1,2\n", whole[:40], whole[: len(whole) // 2], whole[:-20]):
        with pytest.raises(ValueError, match=r"not a readable (Stata|SPSS) file.*Save it again"):
            read_private(file(content, name), Options())


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_limits_are_checked_before_any_row_is_read(tmp_path, file, monkeypatch, name):
    whole = write(tmp_path / name).read_bytes()
    at = whole.index(b"<N>") + 3 if name == "a.dta" else 80
    with pytest.raises(ValueError, match="limit of 5,000,000 rows"):
        read_private(file(whole[:at] + struct.pack("<i", 6_000_000) + whole[at + 4 :]), Options())
    monkeypatch.setattr(limits, "MAX_WIDTH", 3)
    with pytest.raises(ValueError, match="limit of 3 columns"):
        read_private(tmp_path / name, Options())


def test_damage_that_crashes_the_library_is_an_error(tmp_path, file, monkeypatch):
    monkeypatch.undo()
    whole = write(tmp_path / "a.sav").read_bytes()
    assert read_private(tmp_path / "a.sav", Options("id")).num_clients == 3
    damaged = whole[:180] + b"G" + whole[181:]  # The first variable's type becomes a long text.
    with contextlib.suppress(ValueError):  # Only some versions of the library crash on this.
        read_private(file(gzip.compress(damaged), "b.sav"), Options())
    monkeypatch.setattr(spss, "_TRIAL", "import os; os._exit(139)")
    with pytest.raises(ValueError, match=r"not a readable SPSS file.*variables is damaged"):
        read_private(tmp_path / "a.sav", Options())


def test_the_missing_library_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "a.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="extra 'spss': pip install pyreadstat"):
        read_private(path, Options())


def test_a_device_matches_by_its_own_labels_and_writes_none_of_them(tmp_path):
    def save(name, codes, labels):
        pd.DataFrame({"home": codes}).to_stata(
            tmp_path / name,
            write_index=False,
            value_labels={"home": labels},
            variable_labels={"home": f"question of {name}"},
        )
        return tmp_path / name

    public = save("public.dta", [1, 2] * 20, {1: "owns", 2: "rents"})
    mechanism = ps.tables.fit(public, ps.PureLDP(10), row_per_client=True, all_columns=True)
    private = save("private.dta", [1] * 20 + [7], {1: "Rents", 7: "squats"})
    with pytest.warns(ps.ClientWarning):  # of the level that the public rows lack
        release = mechanism.release(private, row_per_client=True, insecure_seed=0)
    header, *released = release.to_csv().split()
    assert (header, set(released) | {"owns"}) == ("home", {"owns", "rents"})  # the public labels
    assert released[:20].count("rents") >= 18
