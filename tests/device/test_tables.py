"""Whole devices, with real child processes, look alike to a server whatever their table holds."""

import json
import os
import pickle
import subprocess
import sys
import time
import warnings

import pytest

import privsample_ppl as ps
from privsample_ppl.cli import main
from privsample_ppl.device.worker import DataProcess

FORM = {
    "fields": [
        {"name": "age", "type": "integer", "constraints": {"minimum": 18, "maximum": 99}},
        {"name": "town", "type": "string", "categories": ["north", "south"]},
    ]
}
DELAY = 0.5


class Unpacked:
    """A table that makes this call in the process that reads it."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.fixture(scope="module")
def asked():
    return ps.Study(ps.tables.Schema(FORM), ps.PureLDP(4), num_clients=1000).round


@pytest.fixture
def collector(collector, asked):
    collector.round = json.loads(asked.to_json())
    return collector


SOURCES = {
    "one row": b"age,town\n30,north\n",
    "many rows": b"age,town\n" + b"30,north\n" * 10_000,
    "many bad rows": b"age,town\n" + b"1000,secret\nold,north\n" * 5_000,
    "no table": b"PK\x03\x04\xff\x00",
    "hanging": Unpacked(time.sleep, 3600),
    "crashing": Unpacked(os._exit, 1),
    "unpackable": [{"age": lambda: 30}],
}


@pytest.mark.parametrize(
    "names",
    [
        ["one row", "many bad rows", "hanging"],
        pytest.param(["many rows", "no table", "crashing", "unpackable"], marks=pytest.mark.slow),
    ],
    ids=["sizes", "failures"],
)
def test_one_row_and_many_good_cells_and_bad_look_alike(collector, tmp_path, names):
    for name in names:
        source, ledger = SOURCES[name], ps.Ledger(tmp_path / f"{name}.db", 8)
        if isinstance(source, bytes):
            source = tmp_path / f"{name}.csv"
            source.write_bytes(SOURCES[name])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ps.ClientWarning)
            ps.join(collector.url, source, ledger=ledger, yes=True, delay=DELAY)
        assert ledger.spent() == 4
        # Good rows get a warning only if this machine is so busy that they are late.
        assert caught or name in ("one row", "many rows")

    views = set()
    for get, post in zip(collector.seen[::2], collector.seen[1::2], strict=True):
        # That it comes no later either is tested on an exact clock, in test_joining.py.
        assert post.time - get.time >= DELAY
        answer = json.loads(post.body) | {"identifier": None, "index": None}
        del post.headers["Content-Length"]  # It follows from the answer.
        views.add(json.dumps([get.line, get.headers, post.line, post.headers, answer]))
    assert (len(collector.posts), len(views)) == (len(names), 1)


def test_the_child_gives_the_suggestion_of_the_rows_under_the_owners_options(asked, tmp_path):
    (tmp_path / "me.csv").write_bytes("age,town\n95,south\n".encode("cp500"))
    with DataProcess() as worker:
        worker.prepare(tmp_path / "me.csv", False, {"encoding": "cp500"})
        worker.check_round(asked.to_json().encode())
        result = worker.suggest(0, time.monotonic() + 600)
    own, other = (asked.suggest([{"age": age, "town": "south"}], 0).tolist() for age in (95, 20))
    assert (result.failure, result.warnings) == (None, ())
    assert result.suggestion.tolist() == own != other


@pytest.mark.slow
def test_a_child_that_hangs_ends_with_its_parent(asked):
    """Closing its input is what the parent's death does."""
    command = [sys.executable, "-c", "from privsample_ppl.device.worker import serve; serve()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        hanging = pickle.dumps(Unpacked(time.sleep, 3600))
        for message in [(None, False, {}), asked.to_json(), (0, hanging)]:
            pickle.dump(message, child.stdin)
        child.stdin.flush()
        assert [pickle.load(child.stdout) for _ in range(2)] == [False, None]
        child.stdin.close()
        assert child.wait() == 1


@pytest.mark.slow
def test_the_command_answers_once(collector, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("privsample_ppl.device.joining._sleep_until", lambda moment: None)
    (tmp_path / "me.csv").write_text("age,town\n30,north\n")
    command = ["join", collector.url, "me.csv", "--ledger", "ledger.db", "--budget", "8", "--yes"]
    assert main([*command, "--encoding", "unheard-of"]) == 2
    assert collector.seen == []
    assert main([*command, "--delay", "600", "--invitation", "code"]) == 0
    assert main(command) == 0
    shown = capsys.readouterr()
    assert (shown.out, "north" in shown.err, "warning" in shown.err) == ("", True, False)
    assert collector.seen[1].headers["Authorization"] == "Bearer code"
    assert (len(set(collector.posts)), ps.Ledger("ledger.db").spent()) == (1, 4)


def test_a_rounds_own_release_is_charged_each_time(asked, ledger):
    rows = [{"id": "ann", "age": 30, "town": "north"}, {"id": "bo", "age": 40, "town": "south"}]
    with pytest.raises(ValueError, match="without ids"):
        asked.release(rows, row_per_client=True, ledger=ledger)
    asked.release(rows, client_column="id", ledger=ledger)
    asked.release(rows[:1], client_ids="ann", ledger=ledger)
    with pytest.raises(ValueError, match="'ann' has ε = 0 left"):
        asked.release(rows, client_column="id", ledger=ledger)
    assert [ledger.spent(each) for each in ("ann", "bo", None)] == [8, 4, 0]
