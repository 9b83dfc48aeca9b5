"""Timestamps with the names of zones, and spreadsheets' counts of days."""

import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.tables.reading.cells.times import moment
from privsample_ppl.tables.values import ColumnType
from tests.tables.two_steps import Reader


def seconds(utc):
    return pd.Timestamp(utc, tz="UTC").timestamp()


@pytest.mark.parametrize(
    ("cell", "utc"),
    [
        ("2024-03-01 10:00:00 EST", "2024-03-01 15:00"),
        ("2024-03-01T10:00:00.5 cest", "2024-03-01 08:00:00.5"),
        ("2024-03-09 10:00:00 America/Chicago", "2024-03-09 16:00"),
        ("2024-03-10 10:00:00 America/Chicago", "2024-03-10 15:00"),
        ("2024-11-03 01:30 (America/New_York)", "2024-11-03 05:30"),
        ("2024-03-01 10:00 America/Argentina/Buenos_Aires", "2024-03-01 13:00"),
        ("2024-03-01 10:00 Etc/GMT+5", "2024-03-01 15:00"),
        ("2024-03-01T10:00+01:00[Europe/Paris]", "2024-03-01 09:00"),
        ("2024-03-01 10:00:00 -0500 EST", "2024-03-01 15:00"),
        ("2024/03/01 1:05:00 PM GMT+5:30", "2024-03-01 07:35"),
        ("2024/03/01 1:05:00 p.m. PST", "2024-03-01 21:05"),
        ("2024/03/01 1:05 PM", "2024-03-01 13:05"),
        ("Fri, 01 Mar 2024 10:00:00 -0800", "2024-03-01 18:00"),
        ("Fri Mar 01 2024 10:00:00 GMT+0100 (Central European Standard Time)", "2024-03-01 09:00"),
        ("Fri Mar  1 10:00:00 JST 2024", "2024-03-01 01:00"),
        ("March 1, 2024 at 10:00 AM AEDT", "2024-02-29 23:00"),
        ("01.03.2024 10:00Z", "2024-03-01 10:00"),
        ("2024-03-01 UTC", "2024-03-01"),
    ],
)
def test_a_zone_is_taken_to_utc(cell, utc):
    assert moment(cell, day_first=True) == seconds(utc)


@pytest.mark.parametrize("zone", ["CST", "IST", "Mars/Olympus", "Eastern Time"])
def test_a_zone_in_doubt_is_named_and_never_guessed(zone):
    table = {"at": ["2024-07-01 10:00 CDT", f"2024-01-01 10:00 {zone}"]}
    problem = f"row 2, column 'at': .*{zone}' ends in a time zone.*-06:00"
    with pytest.warns(ps.UtilityWarning, match=problem):
        assert Reader().public_cells(table, ["at"]).types[0].kind == "label"
    with pytest.raises(ValueError, match=problem):
        Reader().private_cells(table, {"at": ColumnType("timestamp")})


def test_serials_among_dates():
    cells = ["2024-01-31", "1 Feb 2024", "45324", "2024-02-03", "45326.75"]
    rows = Reader().public_cells({"at": cells}, ["at"])
    assert rows.types[0].kind == "timestamp"
    assert rows.values[[2, 4], 0].tolist() == [seconds("2024-02-02"), seconds("2024-02-04 18:00")]
    days = Reader().private_cells({"at": [25569, 45324]}, {"at": ColumnType("date")})
    assert days.values[:, 0].tolist() == [0, seconds("2024-02-02") / 86_400]


@pytest.mark.parametrize("cell", ["2024", "99999", "00501"])
def test_a_year_or_a_code_is_no_serial(cell):
    with pytest.raises(ValueError, match="expected a date"):
        Reader().private_cells({"at": [cell]}, {"at": ColumnType("date")})
