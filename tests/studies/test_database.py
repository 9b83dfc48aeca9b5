"""A study in its database: nothing is lost, nothing counts twice, and nobody is asked twice."""

import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import privsample_ppl as ps
from privsample_ppl.studies.database.store import StudyStore


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.db"


@pytest.fixture
def study(hierarchy, path):
    return ps.Study(hierarchy, ps.PureLDP(4), num_clients=300, database=path)


def noise(study, count):
    asked = study.open_round()
    return [asked.answer(0, None).to_json().encode() for _ in range(count)]


def dump(path):
    with closing(sqlite3.connect(path)) as connection:
        return list(connection.iterdump())


def test_an_answer_is_stored_as_it_is_counted_and_needs_no_model(study, path):
    answers = noise(study, 3)
    assert study.add(answers[:2]) == 2
    other = ps.Study.load(path)
    assert (other.add(answers), other.left_out) == (1, {"repeated": 2})
    assert study.num_answers == study.status().answers.sum() == 3
    with pytest.raises(ValueError, match="holds no code"):
        other.estimate()


def test_a_full_round_is_closed_once_and_every_answer_counts_once(study, hierarchy, path):
    answers = noise(study, study.round.record.num_clients)

    def serve(_):
        own = ps.Study.load(path, hierarchy)
        counted = sum(own.receive(each) == "counted" for each in answers)
        return counted, own.advance()

    with ThreadPoolExecutor(3) as pool:
        counted, opened = zip(*pool.map(serve, range(3)), strict=True)
    assert (sum(counted), sum(opened)) == (len(answers), 1)
    assert [count for count, _ in study.round_sizes()] == [len(answers), 0]


def test_an_invitation_serves_once_and_nothing_ties_it_to_its_answer(study, path):
    (used, kept), (first, second) = study.invite(2), noise(study, 2)
    before = dump(path)
    for wrong in (None, "", "0" * 32):
        assert study.receive(first, wrong, needs_invitation=True) == "uninvited"
    assert study.receive(b"{}", used, needs_invitation=True) == "malformed"
    assert dump(path) == before

    assert study.receive(first, used, needs_invitation=True) == "counted"
    assert study.receive(first, used, needs_invitation=True) == "repeated"
    assert study.receive(second, used, needs_invitation=True) == "uninvited"
    study.advance()
    stored = "\n".join(dump(path)).lower()
    assert used not in stored
    assert kept not in stored
    assert stored.count('insert into "privsample_invitations"') == 1
    assert f"x'{json.loads(first)['identifier']}',null,null,null" in stored
    assert study.receive(second, kept, needs_invitation=True) == "counted"


def test_a_run_that_is_cut_off_goes_on_and_asks_nobody_twice(
    study, hierarchy, path, make_clients, monkeypatch
):
    clients, ids, drawn = make_clients(300), range(300), []
    draw, put_batch = ps.Round.draw, StudyStore.put_batch

    def noting(self, turn, *rest):
        drawn.append([id(client) for client in turn])
        return draw(self, turn, *rest)

    def failing(self, *batch):
        if len(drawn) == 3:
            raise KeyboardInterrupt
        return put_batch(self, *batch)

    monkeypatch.setattr(ps.Round, "draw", noting)
    monkeypatch.setattr(StudyStore, "put_batch", failing)
    with pytest.raises(KeyboardInterrupt):
        study.ask(clients, ids=ids)
    monkeypatch.setattr(StudyStore, "put_batch", put_batch)
    drawn.pop()  # Those releases were never stored, so nobody saw them.

    resumed = ps.Study.load(path, hierarchy)
    with pytest.warns(ps.UtilityWarning, match="of these 300 clients have answered before"):
        resumed.ask(clients[::-1], ids=[str(each) for each in ids][::-1])
    assert sorted(each for turn in drawn for each in turn) == sorted(map(id, clients))
    assert resumed.num_answers == 300
    with pytest.raises(ValueError, match="a different id for each of the 2 clients"):
        resumed.ask(clients[:2], ids=["a", "a"])


@pytest.mark.filterwarnings("ignore:.*answered before")
def test_two_runs_at_once_ask_each_client_once(study, hierarchy, path, make_clients):
    clients = make_clients(300)
    studies = [study, ps.Study.load(path, hierarchy)]
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(each.ask, clients, ids=range(300)) for each in studies]
    assert sum(run.result() for run in runs) == study.num_answers == 300


def test_no_study_and_no_other_file_is_overwritten(study, hierarchy, path, tmp_path):
    def new(**options):
        return ps.Study(hierarchy, ps.PureLDP(4), num_clients=300, **options)

    study.add(noise(study, 2))
    with pytest.raises(ValueError, match="already holds a study"):
        new(database=path)
    with pytest.raises(ValueError, match="holds 2 answers, which this study would replace"):
        new().save(path)
    study.save(path)
    study.save(tmp_path / "fork.db")
    fork = ps.Study.load(tmp_path / "fork.db")
    fork.add(noise(fork, 2))
    fork.save(path)
    for each in (study, fork):
        each.add(noise(each, 1))
    with pytest.raises(ValueError, match="holds 5 answers"):
        fork.save(path)
    new(database=tmp_path / "invited.db").invite(3)
    with pytest.raises(ValueError, match="holds 3 unused invitations"):
        study.save(tmp_path / "invited.db")

    notes, other = tmp_path / "notes.txt", tmp_path / "other.db"
    notes.write_text("Not a database. " * 20)
    with closing(sqlite3.connect(other)) as connection:
        connection.execute("CREATE TABLE mine (x)")
    before = notes.read_bytes(), other.read_bytes()
    with pytest.raises(OSError, match=r"notes\.txt: file is not a database"):
        study.save(notes)
    with pytest.raises(ValueError, match="a database of something else"):
        study.save(other)
    assert (notes.read_bytes(), other.read_bytes()) == before


def test_a_missing_study_is_not_made_and_no_password_is_shown(path):
    with pytest.raises(ValueError, match="found none"):
        ps.Study.load(path)
    assert not path.exists()
    for url in ("mysql://me:hunter2@localhost/x", "postgresql://me:hunter2@localhost:port/x"):
        with pytest.raises(ValueError, match="postgresql://") as refusal:
            ps.Study.load(url)
        assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("UPDATE privsample_tallies SET answers = -1", "not a valid study"),
        ("UPDATE privsample_tallies SET total = x'00'", "not a valid study"),
        ("UPDATE privsample_rounds SET notes = '[]'", "not a valid study"),
        ("UPDATE privsample_study SET record = replace(record, ': 1,', ': 2,')", "Upgrade"),
    ],
)
def test_a_damaged_or_newer_study_is_refused(study, hierarchy, path, change, said):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(change)
    with pytest.raises(ValueError, match=said):
        ps.Study.load(path, hierarchy).estimate()
