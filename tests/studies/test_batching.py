"""Answers that arrive together share a commit, and each still gets its own verdict."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from privsample_ppl.studies.database import layout
from privsample_ppl.studies.database.batching import GroupCommit
from privsample_ppl.studies.database.connections import Database
from privsample_ppl.studies.database.store import Arrival, StudyStore
from tests.collector.serving import wait_until


@pytest.mark.parametrize("fails", [False, True])
def test_those_who_come_during_a_commit_share_the_next_and_its_fate(fails):
    batcher, groups, may_end = GroupCommit(), [], threading.Event()

    def commit(items):
        groups.append(sorted(items))
        may_end.wait(60)
        if fails and len(groups) == 2:
            raise OSError("The disk is full.")
        return [10 * item for item in items]

    with ThreadPoolExecutor(4) as pool:
        first = pool.submit(batcher.submit, 0, commit)
        wait_until(lambda: groups)
        later = [pool.submit(batcher.submit, item, commit) for item in (1, 2, 3)]
        wait_until(lambda: len(batcher._waiting) == 3)
        assert not any(each.done() for each in (first, *later))
        may_end.set()
    assert (first.result(), groups) == (0, [[0], [1, 2, 3]])
    if fails:
        assert all(isinstance(each.exception(), OSError) for each in later)
    else:
        assert [each.result() for each in later] == [10, 20, 30]
    assert batcher.submit(4, commit) == 40


def test_a_refused_answer_changes_nothing_for_the_others_in_its_commit():
    store = StudyStore(Database(None))
    store.database.create(layout.metadata)
    store.add_invitations([b"one", b"two", b"three"])
    cases = [
        ("cc", b"forged", "uninvited"),
        ("cc", b"two", "counted"),
        ("aa", b"one", "counted"),
        ("aa", b"three", "repeated"),
        ("bb", b"one", "uninvited"),
    ]
    group = [(Arrival.of(identifier, 0, 0, 1), invitation) for identifier, invitation, _ in cases]
    assert store._admit_all(group) == [verdict for *_, verdict in cases]
    with store.database.transaction() as connection:
        assert connection.scalars(layout.answers.select()).all() == [b"\xaa", b"\xcc"]
        assert connection.scalars(layout.invitations.select()).all() == [b"three"]
