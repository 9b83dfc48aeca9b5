"""Outputs: what a failed write says, and what a spreadsheet makes of a cell."""

import errno
import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest

from privsample_ppl import files


def test_a_full_disk_is_reported_with_the_files_name(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"out\.csv': No space left on device\. Make room") as caught:
        files.write_atomically(tmp_path / "out.csv", b"new")
    assert caught.value.errno == errno.ENOSPC
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_a_full_standard_output_gets_one_line():
    code = (
        "from privsample_ppl.cli import main, output, tables; "
        "tables._fit = lambda _: output.emit(b'data', None); raise SystemExit(main(['fit', '-']))"
    )
    with open("/dev/full", "w") as full:
        done = subprocess.run([sys.executable, "-c", code], stdout=full, stderr=subprocess.PIPE)
    (line,) = done.stderr.splitlines()
    assert b"Could not write standard output: No space" in line
    assert done.returncode == 2


def test_a_file_that_is_held_open_gets_advice_that_fits(tmp_path, monkeypatch):
    def denied(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    output = tmp_path / "out.csv"
    output.write_bytes(b"earlier")
    monkeypatch.setattr(Path, "replace", denied)
    with pytest.raises(PermissionError, match="Close any program that has it open"):
        files.write_atomically(output, b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_standard_input_overlaps_the_file_that_it_comes_from(tmp_path):
    code = (
        "from privsample_ppl.files import overlap; "
        "print(*(overlap('-', name) for name in ('rows.csv', 'other.csv', 'absent.csv', '-')))"
    )
    for name in ("rows.csv", "other.csv"):
        (tmp_path / name).write_bytes(b"x\n1\n")
    with (tmp_path / "rows.csv").open("rb") as rows:
        said = subprocess.check_output([sys.executable, "-c", code], stdin=rows, cwd=tmp_path)
    assert said.split() == [b"True", b"False", b"False", b"True"]


@pytest.mark.parametrize("cell", ["-5", "-0.5", "-1e-05", "+447700900123", "+1 (555) 010-0", "'a"])
def test_numbers_stay_as_they_are(cell):
    assert files.as_text(cell) == cell


@pytest.mark.parametrize("cell", ["=1+1", "-2+3", "-A1", "+1+cmd|x", "@me", " =1", "\t1", "-5\n=1"])
def test_formulas_become_text(cell):
    assert files.as_text(cell) == f"'{cell}"


def test_no_two_cells_are_written_alike():
    cells = ["".join(each) for size in range(6) for each in itertools.product("'=-5 ", repeat=size)]
    assert len(set(map(files.as_text, cells))) == len(cells)
