"""Stated formats of dates, against the standard library's reading of them."""

from datetime import UTC, datetime

import numpy as np
import pytest

from privsample_ppl.tables.values.patterns import TimePattern

SECONDS = np.random.default_rng(0).integers(0, 3 * 10**9, 200).astype(float)


@pytest.mark.parametrize(
    "text",
    ["%Y%m%d", "%d/%m/%y %H:%M", "%b %Y", "%A, %B %d, %Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S%z"],
)
def test_a_format_writes_and_reads_as_strftime_does(text):
    pattern = TimePattern(text)
    for seconds, floor in zip(SECONDS, pattern.floored(SECONDS), strict=True):
        cell = datetime.fromtimestamp(seconds, UTC).strftime(text)
        assert pattern.write(seconds) == cell
        assert pattern.read(cell) == floor
        assert floor == datetime.strptime(cell, text).replace(tzinfo=UTC).timestamp()


def test_offsets_count_and_impossible_days_do_not():
    assert TimePattern("%Y-%m-%d %H:%M%z").read("1970-01-01 02:00+01:30") == 1800
    assert TimePattern("%Y%m%d").read("20230230") is None
    assert TimePattern("(.*)+%Y").read("x" * 10**6) is None


@pytest.mark.parametrize(
    "text", ["%c", "%d/%m", "%Y%d", "%Y%Y", "%Y\n", "%9999999Y", "%I:%M", "%Y%"]
)
def test_a_format_that_could_mislead_or_stall_is_refused(text):
    with pytest.raises(ValueError, match="Expected a format"):
        TimePattern(text)
