"""No account passes its budget, whatever happens to the process or the file."""

import contextlib
import os
import secrets
import shutil
import sqlite3
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import privsample_ppl as ps
from privsample_ppl.privacy import ledger_file
from privsample_ppl.privacy.accounts import to_millionths
from privsample_ppl.privacy.ledger import Ledger, StoredAnswer

POINTS = np.arange(12.0).reshape(6, 2)
CLIENT = ps.Samples(POINTS[:2])
STUDY = "5" * 32


def mechanism(privacy, kind=ps.EnergyMechanism, **options):
    return kind(privacy, ps.Neighborhood(ps.Samples(POINTS)), **options)


@pytest.fixture
def ledger(tmp_path):
    return Ledger(tmp_path / "my ledger #1 %20é.db", budget=8)


@pytest.fixture
def no_drawing(monkeypatch):
    def start():
        for name in ("token_bytes", "randbelow"):
            monkeypatch.setattr(secrets, name, lambda _: pytest.fail("Something was drawn."))

    return start


@pytest.mark.parametrize("kind", [ps.EnergyMechanism, ps.PopulationMechanism])
def test_a_budget_of_8_allows_two_releases_at_4_and_draws_no_third(ledger, kind, no_drawing):
    at_4 = mechanism(ps.PureLDP(4), kind)
    at_4.release(CLIENT, ledger=ledger)
    at_4.release(CLIENT, ledger=Ledger(ledger.path))
    no_drawing()
    with pytest.raises(ValueError, match=r"has ε = 0 left of its budget of 8 .* needs 4\. Nothing"):
        at_4.release(CLIENT, ledger=ledger)
    assert (ledger.spent(), ledger.left(), len(ledger.charges())) == (8, 0, 2)


def test_the_charge_is_in_the_file_before_the_first_draw(ledger, monkeypatch):
    at_4, seen, token_bytes = mechanism(ps.PureLDP(4)), [], secrets.token_bytes

    def spy(count):
        seen.append(Ledger(ledger.path).spent())
        return token_bytes(count)

    monkeypatch.setattr(secrets, "token_bytes", spy)
    at_4.release(CLIENT, ledger=ledger)
    assert set(seen) == {4}


def test_a_budget_that_is_spent_after_the_first_check_still_refuses(ledger, no_drawing):
    class Overtaken(ps.EnergyMechanism):
        def _suggestions(self, client, request):
            ledger.charge(5, [""], "another process")
            return super()._suggestions(client, request)

    overtaken = mechanism(ps.PureLDP(4), Overtaken)
    no_drawing()
    with pytest.raises(ValueError, match="has ε = 3 left"):
        overtaken.release(CLIENT, ledger=ledger)


def test_a_mistake_costs_nothing(ledger):
    at_4 = mechanism(ps.PureLDP(4))
    with pytest.raises(ValueError, match=r"shape|coordinates"):
        at_4.release(ps.Samples(np.zeros((2, 5))), ledger=ledger)
    with pytest.raises(ValueError, match="pool"):
        at_4.release(CLIENT, "nuts", ledger=ledger)
    with pytest.raises(TypeError, match=r"ps\.Ledger\(path"):
        at_4.release(CLIENT, ledger=str(ledger.path))
    assert ledger.charges() == []


@pytest.mark.parametrize(
    "privacy", [ps.ApproxLDP(1, 0.01), ps.GaussianLDP(1), ps.ShuffledDP(0.5, 1e-6, 10_000)]
)
def test_any_notion_is_charged_the_pure_epsilon_of_all_its_samples(ledger, privacy):
    band = mechanism(privacy, num_samples=3).release(CLIENT, ledger=ledger).band
    assert 0 <= ledger.spent() - 3 * np.log(band.upper / band.lower) < 1.1e-6


def test_a_release_without_a_pure_epsilon_is_refused(ledger):
    with pytest.raises(ValueError, match="has none"):
        ledger.charge(np.inf, [""], "unbounded")


@given(st.floats(0, 1e6))
def test_a_price_is_rounded_up_and_a_budget_down(epsilon):
    exact = Fraction(repr(epsilon)) * 10**6
    assert exact <= to_millionths(epsilon, "ROUND_CEILING") < exact + 1
    assert exact - 1 < to_millionths(epsilon, "ROUND_FLOOR") <= exact


def test_decimals_add_up_exactly_and_a_tiny_epsilon_is_not_free(tmp_path):
    ledger = Ledger(tmp_path / "ledger.db", budget=0.3000009)
    for _ in range(3):
        ledger.charge(0.1, [""], "a tenth")
    with pytest.raises(ValueError, match=r"needs 0\.000001"):
        ledger.charge(1e-12, [""], "next to nothing")


def test_a_batch_needs_ids_and_is_refused_whole(ledger):
    at_4 = mechanism(ps.PureLDP(4))
    for ids, words in [
        (None, "2 clients without ids"),
        (["ann"], "list of 2 client_ids"),
        ("ab", "list of 2 client_ids"),
        ({"a", "b"}, "in the clients' order"),
        (["ann", None], "got None"),
        (["ann", " "], "got ' '"),
        ([1, np.nan], "got nan"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            at_4.release([CLIENT] * 2, ledger=ledger, client_ids=ids)
    at_4.release([CLIENT] * 3, ledger=ledger, client_ids=["ann", "bo", "ann"])
    with pytest.raises(ValueError, match="The client 'ann' has ε = 0 left"):
        at_4.release([CLIENT] * 3, ledger=ledger, client_ids=["bo", "cy", "ann"])
    assert [ledger.spent(each) for each in ("ann", "bo", "cy", None)] == [8, 4, 0, 0]


def test_one_id_has_one_account_however_it_is_typed(ledger):
    at_1 = mechanism(ps.PureLDP(1))
    ids = [7, "7", np.int32(7), 7.0, ("7",), "é", "e\u0301 ", (1, "a"), ("1", "a"), "1a", "\ud800"]
    at_1.release([CLIENT] * len(ids), ledger=ledger, client_ids=ids)
    assert [ledger.spent(each) for each in (7, "é", (1, "a"), "1a", "\ud800")] == [5, 2, 2, 1, 1]
    ledger.charge(1, [7], 2025)
    assert Ledger(ledger.path).spent("7") == 6


def test_the_file_is_the_same_whatever_the_data_and_the_order_of_clients(tmp_path):
    at_4, contents = mechanism(ps.PureLDP(4)), []
    for points, ids in [(POINTS[:1], ["a", "b"]), (np.tile(POINTS, (50, 1)), ["b", "a"])]:
        ledger = Ledger(tmp_path / f"{len(points)}.db", budget=8)
        at_4.release([ps.Samples(points), CLIENT], ledger=ledger, client_ids=ids, shuffle=True)
        contents.append((ledger.charges()[0].date, ledger.path.read_bytes()))
    assert contents[0] == contents[1] or contents[0][0] != contents[1][0]  # Midnight may pass.


def test_a_ledger_keeps_its_budget(ledger, tmp_path):
    assert Ledger(ledger.path).budget == Ledger(ledger.path, 8).budget == 8
    with pytest.raises(ValueError, match="keeps its budget of ε = 8; got 100"):
        Ledger(ledger.path, 100)
    with pytest.raises(ValueError, match="no ledger at"):
        Ledger(tmp_path / "mistyped.db")
    for budget in (0, -1, np.nan, np.inf, "8"):
        with pytest.raises((TypeError, ValueError), match="Expected budget"):
            Ledger(tmp_path / "new.db", budget)
    assert list(tmp_path.iterdir()) == [ledger.path]


def test_a_study_pays_once_for_its_largest_epsilon_and_keeps_its_first_answer(ledger):
    for epsilon, spent in [(2, 2), (2, 2), (1, 2), (5, 5), (4, 5)]:
        ledger.charge(epsilon, [""], "a study", STUDY)
        assert ledger.spent() == spent
    with pytest.raises(ValueError, match="needs 4"):
        ledger.charge(9, [""], "a study", STUDY)
    with pytest.raises(ValueError, match="needs 5"):
        ledger.charge(5, [""], "another study", "6" * 32)
    first = StoredAnswer("https://a.example", "first")
    assert ledger.store_answer(STUDY, first) == first
    assert ledger.store_answer(STUDY, StoredAnswer("https://a.example", "second")) == first


# It says when each charge has returned, which is when a release would be drawn.
SPENDER = """
import os, sys
from privsample_ppl.privacy.ledger import Ledger
print(flush=True)
sys.stdin.read()
ledger = Ledger(sys.argv[1], budget=8)
while True:
    try:
        ledger.charge(0.1, [str(each) for each in range(int(sys.argv[2]))], "a race")
    except ValueError as error:
        sys.exit(0 if "left of its budget" in str(error) else error)
    print("paid", flush=True)
"""


def spender(path, num_accounts):
    command = [sys.executable, "-c", SPENDER, str(path), str(num_accounts)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def test_processes_that_race_to_make_and_spend_a_ledger_share_one_budget(tmp_path):
    with contextlib.ExitStack() as stack:
        racers = [stack.enter_context(spender(tmp_path / "ledger.db", 2)) for _ in range(4)]
        for racer in racers:
            racer.stdout.readline()
        for racer in racers:
            racer.stdin.close()
        assert sum(racer.stdout.read().count("paid") for racer in racers) == 80
    assert [racer.returncode for racer in racers] == [0] * 4
    assert Ledger(tmp_path / "ledger.db").spent(1) == 8


def test_a_kill_within_a_charge_leaves_all_of_it_or_none(ledger):
    journal, paid = Path(f"{ledger.path}-journal"), 0
    for kills in range(1, 4):
        with spender(ledger.path, 2000) as process:
            process.stdin.close()
            assert (process.stdout.readline(), process.stdout.readline()) == ("\n", "paid\n")
            while not journal.exists() and process.poll() is None:
                pass
            process.kill()
            paid += 1 + process.stdout.read().count("paid")
        assert ledger.spent(0) == ledger.spent(1999)
        assert paid <= round(10 * ledger.spent(0)) <= paid + kills


def test_a_full_disk_refuses_the_release_and_loses_nothing(ledger, monkeypatch, no_drawing):
    at_4, connect = mechanism(ps.PureLDP(4)), ledger_file._connect
    at_4.release(CLIENT, ledger=ledger)

    def without_room(path):
        connection = connect(path)
        connection.execute("PRAGMA max_page_count = 1")  # SQLite takes this as the present size.
        return connection

    monkeypatch.setattr(ledger_file, "_connect", without_room)
    no_drawing()
    with pytest.raises(OSError, match=r"disk is full\. Make room"):
        at_4.release([CLIENT] * 500, ledger=ledger, client_ids=range(500))
    assert [each.client_id for each in Ledger(ledger.path).charges()] == [None]


def test_a_damaged_ledger_refuses_and_is_left_as_it_is(ledger):
    ledger.charge(7.654321, [""], "most of it")
    whole = ledger.path.read_bytes()
    amount = (7_654_321).to_bytes(3)
    assert whole.count(amount) == 1
    damaged = [whole[:size] for size in (0, 1, 100, 4096, len(whole) // 2, len(whole) - 4096)]
    damaged += [
        bytes(len(whole)),
        b"age,income\n" * 99,
        whole.replace(amount, b"\x04" + amount[1:]),
    ]
    for content in damaged:
        ledger.path.write_bytes(content)
        for use in (lambda: Ledger(ledger.path, 8), lambda: ledger.charge(0.1, [""], "more")):
            with pytest.raises(ValueError, match="is damaged"):
                use()
        assert ledger.path.read_bytes() == content


def test_no_changed_byte_frees_any_budget(ledger):
    ledger.charge(8, [""], "all of it")
    whole = ledger.path.read_bytes()
    for index in np.flatnonzero(np.frombuffer(whole, np.uint8)):
        ledger.path.write_bytes(whole[:index] + bytes([whole[index] ^ 1]) + whole[index + 1 :])
        with pytest.raises((ValueError, OSError), match="ledger"):
            Ledger(ledger.path).charge(1e-6, [""], "more")


def test_a_ledger_that_vanishes_is_not_made_anew_by_a_charge(ledger):
    ledger.path.unlink()
    with pytest.raises(OSError, match="Could not use the ledger"):
        ledger.charge(1, [""], "more")
    assert not ledger.path.exists()


def test_a_ledger_is_made_where_files_cannot_be_linked(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    assert Ledger(tmp_path / "ledger.db", 3).left() == 3


def test_a_stored_ledger_of_version_1_opens_whole_and_a_later_version_is_refused(tmp_path):
    path = shutil.copy(Path(__file__).with_name("version_1_ledger.db"), tmp_path)
    ledger = Ledger(path, 8)
    assert [(each.client_id, each.purpose, each.epsilon) for each in ledger.charges()] == [
        ("7", "a batch", 0.333334),
        ("Zoë", "a batch", 0.333334),
        ('["site", "2"]', "a batch", 0.333334),
        (None, "a study", 4),
    ]
    assert ledger.stored_answer(STUDY) == ("https://study.example", '{"an": "answer"}')
    ledger.charge(4, [""], "the rest")
    assert (Ledger(path).left(), ledger.left(("site", 2))) == (0, 7.666666)
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 2")
    with pytest.raises(ValueError, match=r"version 2 .* Upgrade"):
        Ledger(path)
