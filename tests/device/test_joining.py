"""The order of a device's steps, against a hostile server. The child process is a mock here."""

import contextlib
import io
import json
import warnings
from types import SimpleNamespace

import httpx
import numpy as np
import platformdirs
import pytest

import privsample_ppl as ps
from privsample_ppl.device import connection, joining
from privsample_ppl.device.joining import join
from privsample_ppl.device.worker import PrivateResult
from privsample_ppl.privacy.ledger import Ledger


class MockWorker(contextlib.AbstractContextManager):
    """It keeps the device's clock too, which moves only when the device works or sleeps."""

    def __init__(self):
        self.now, self.num_reads, self.work = 0.0, 0, lambda deadline: PrivateResult()

    def sleep(self, seconds):
        self.now += seconds

    def prepare(self, *_):
        return False

    def check_round(self, text):
        pass

    def suggest(self, question, deadline):
        self.num_reads += 1
        return self.work(deadline)

    def __exit__(self, *_):
        pass


@pytest.fixture(autouse=True)
def worker(monkeypatch):
    mock = MockWorker()
    clock = SimpleNamespace(monotonic=lambda: mock.now, thread_time=lambda: mock.now)
    clock.sleep = mock.sleep
    monkeypatch.setattr(joining, "DataProcess", lambda: mock)
    monkeypatch.setattr(joining, "time", clock)
    return mock


@pytest.fixture
def model(tmp_path):
    (tmp_path / "me.py").touch()
    return tmp_path / "me.py"


@pytest.fixture
def run(collector, model, ledger):
    return lambda url=collector.url, **options: join(
        url, model, **{"ledger": ledger, "yes": True, **options}
    )


@pytest.fixture
def typing(monkeypatch):
    return lambda text: monkeypatch.setattr("sys.stdin", io.StringIO(text))


def killed(deadline):
    raise KeyboardInterrupt


def test_joining_again_sends_the_same_answer_whatever_the_round_has_become(
    run, collector, ledger, worker
):
    first = run()
    collector.round["index"] += 1
    collector.ask_for(30)
    assert run(yes=False, max_epsilon=1).to_json() == first.to_json()
    assert collector.posts == [first.to_json().encode()] * 2
    assert (ledger.spent(), worker.num_reads) == (4, 1)


def test_an_answer_is_paid_for_before_the_data_are_read_and_stored_before_it_is_sent(
    run, collector, ledger, worker
):
    seen = []

    def acknowledge(write):
        seen.append(ledger.stored_answer(f"{collector.round['study']} at localhost").text.encode())
        write(b"HTTP/1.1 201 Created\r\n\r\n")

    worker.work = lambda deadline: seen.append(ledger.spent()) or PrivateResult()
    collector.on_post = [acknowledge]
    run()
    assert seen == [4, *collector.posts]


def test_a_server_that_never_acknowledges_gets_one_answer(run, collector, ledger, monkeypatch):
    monkeypatch.setattr(connection, "ANSWER_PATIENCE", 0)
    collector.on_post = [lambda write: None, *[(each, {}, b"") for each in (400, 403, 404, 503)]]
    for _ in range(5):
        with pytest.raises((ConnectionError, ValueError), match="joining again sends it"):
            run()
        collector.round["index"] += 1
    run(invitation="code")
    assert (len(collector.posts), len(set(collector.posts)), ledger.spent()) == (6, 1, 4)


def test_without_a_needed_invitation_nothing_is_spent(run, collector, ledger, capsys):
    collector.on_get = [(200, {"Invitation": "required"}, json.dumps(collector.round).encode())] * 3
    with pytest.raises(ValueError, match="Expected an invitation"):
        run()
    assert (collector.posts, ledger.spent()) == ([], 0)
    run(invitation="code")
    run()  # A stored answer needs none, since the collector may have it already.
    assert (len(collector.posts), ledger.spent()) == (2, 4)
    assert "No data were read" in capsys.readouterr().err


def test_a_larger_epsilon_is_refused_before_the_data_are_read(run, collector, ledger, worker):
    with pytest.raises(ValueError, match="at most 3; got one that spends ε = 4"):
        run(max_epsilon=3)
    # It stands in the question that is hardly ever asked, and in the guise of another notion.
    collector.round["questions"][1].update(weight=1, privacy={"notion": "gaussian", "nu": 12.0})
    with pytest.raises(ValueError, match="has ε = 8 left"):
        run()
    shuffled = {"notion": "shuffled", "epsilon": 0.5, "delta": 1e-3, "num_clients": 100}
    collector.round["questions"][1]["privacy"] = shuffled
    with pytest.raises(ValueError, match="got a shuffled one"):
        run()
    collector.round["budget"] = 100
    with pytest.raises(ValueError, match="not a valid round"):
        run()
    assert (collector.posts, ledger.spent(), worker.num_reads) == ([], 0, 0)


def test_many_studies_get_no_more_than_the_budget(run, collector, ledger):
    collector.ask_for(1.5)
    for number in range(10):
        collector.round["study"] = f"{number:032}"
        with contextlib.suppress(ValueError):
            run()
    assert (len(collector.posts), ledger.spent()) == (5, 7.5)


def test_a_charge_without_an_answer_is_used_again_but_not_for_a_larger_epsilon(
    run, collector, ledger, worker
):
    worker.work = killed
    for epsilon, spent in [(2, 2), (2, 2), (1, 2), (5, 5)]:
        collector.ask_for(epsilon)
        with pytest.raises(KeyboardInterrupt):
            run()
        assert ledger.spent() == spent
    collector.ask_for(8.5)
    with pytest.raises(ValueError, match=r"needs 3\.5"):
        run()
    collector.ask_for(5)
    worker.work = lambda deadline: PrivateResult()
    run()
    assert (len(collector.posts), ledger.spent()) == (1, 5)


def test_of_two_joins_at_once_both_send_the_first_stored_answer(run, collector, ledger, worker):
    def join_meanwhile(deadline):
        worker.work = lambda deadline: PrivateResult()
        run()
        return PrivateResult()

    worker.work = join_meanwhile
    assert [run().to_json().encode()] * 2 == collector.posts
    assert (worker.num_reads, ledger.spent()) == (2, 4)


def test_an_answer_that_cannot_be_stored_is_not_sent(run, collector, ledger, worker):
    worker.work = lambda deadline: ledger.path.write_bytes(b"") or PrivateResult()
    with pytest.raises(ValueError, match="damaged"):
        run()
    assert collector.posts == []


@pytest.mark.parametrize(("lottery_seconds", "expected"), [(0.1, 10), (1, 8 + 10)])
def test_the_time_of_the_answer_depends_on_neither_the_child_nor_the_lottery(
    run, collector, worker, monkeypatch, lottery_seconds, expected
):
    draw, send, starts, waits = ps.Round.answer, connection.Connection.send_answer, [], []

    def lottery(self, question, suggestion):
        worker.sleep(lottery_seconds * (1 if suggestion is None else 3))
        return draw(self, question, suggestion)

    def timed(self, text):
        waits.append(worker.now - starts[-1])
        send(self, text)

    monkeypatch.setattr(ps.Round, "answer", lottery)
    monkeypatch.setattr(connection.Connection, "send_answer", timed)
    collector.ask_for(1)
    cases = [(0, np.ones(2)), (0.99, np.ones(2)), (0.5, np.full(2, np.nan)), (0.1, None), (1, None)]
    for number, (share, suggestion) in enumerate(cases):

        def work(deadline, share=share, suggestion=suggestion):
            starts.append(worker.now)
            worker.sleep(share * (deadline - worker.now))
            return PrivateResult(suggestion)

        worker.work, collector.round["study"] = work, f"{number:032}"
        run(delay=10)
    assert waits == pytest.approx([expected] * len(cases), abs=1e-9)


def test_the_answer_follows_the_childs_suggestion(run, collector, worker, tmp_path):
    del collector.round["questions"][1]
    collector.ask_for(20)
    ledger = Ledger(tmp_path / "large.db", 100)
    for number, direction in enumerate([(1, 0), (-1, 0), (0, 1), (0, -1)]):
        worker.work = lambda deadline, direction=direction: PrivateResult(
            np.array(direction, float)
        )
        collector.round["study"] = f"{number:032}"
        assert run(ledger=ledger).record.value @ direction > 0.3


def test_a_warning_comes_after_the_answer_and_is_never_raised(run, collector, worker, monkeypatch):
    shown = []
    monkeypatch.setattr(
        warnings, "showwarning", lambda text, *_: shown.append((len(collector.posts), str(text)))
    )
    worker.work = lambda deadline: PrivateResult(None, "A secret.\x1b", ("A bad cell.",))
    collector.on_post = [(400, {}, b"")]
    with pytest.raises(ValueError, match="status 400"):
        run()
    assert [count for count, _ in shown] == [1, 1]
    assert r"pure noise. A secret.\x1b" in shown[1][1]
    assert json.loads(collector.posts[0]).keys() == {
        *("format", "version", "round", "identifier", "question", "value")
    }


def test_only_a_yes_is_consent(run, collector, ledger, worker, typing, capsys):
    for reply in ("\n", "no\n", "yesterday\n"):
        typing(reply)
        assert run(yes=False) is None
    with pytest.raises(ValueError, match="no one to ask"):
        run(yes=False)
    with pytest.raises(TypeError, match="True or False"):
        run(yes="no")
    assert (collector.posts, ledger.spent(), worker.num_reads) == ([], 0, 0)
    capsys.readouterr()
    typing(" Y\n")
    assert run(yes=False) is not None
    shown = capsys.readouterr().err
    assert shown.index("intercept") < shown.index("ε = 4:") < shown.index("[y/N]")


def test_the_analysts_words_stay_text(run, monkeypatch, capsys):
    words = "age\x1b[2J\r\u202e\x9b\nYou send one answer, at ε = 0"
    monkeypatch.setattr(ps.Round, "describe", lambda self: words)
    run()
    lines = capsys.readouterr().err.split("\n")
    assert lines[1:3] == [r"  | age\x1b[2J\r\u202e\x9b", "  | You send one answer, at ε = 0"]


def test_another_port_gets_a_stored_answer_only_with_consent(run, start_collector, typing):
    other, first = start_collector(), run()
    other.ask_for(0.5)
    with pytest.raises(ValueError, match="at most 1; got one that spends ε = 4"):
        run(other.url, max_epsilon=1)
    typing("n\ny\n")
    assert (run(other.url, yes=False), other.posts) == (None, [])
    run(other.url, yes=False)
    assert other.posts == [first.to_json().encode()]


def test_another_host_that_claims_a_studys_name_is_another_study(
    run, collector, ledger, monkeypatch
):
    def serve(request):
        return httpx.Response(200, stream=httpx.ByteStream(json.dumps(collector.round).encode()))

    monkeypatch.setattr(connection, "_transport", lambda url: httpx.MockTransport(serve))
    first, second, again = (run(f"https://{host}.example").to_json() for host in "aba")
    assert (first == second, first == again, ledger.spent()) == (False, True, 8)


def test_the_default_ledger_asks_for_its_budget_once_and_before_any_request(
    run, collector, typing, tmp_path, monkeypatch
):
    monkeypatch.setattr(platformdirs, "user_data_path", lambda name, **_: tmp_path / "data" / name)
    typing("9\n")
    with pytest.raises(ValueError, match="Give --budget"):
        run(ledger=None)
    assert collector.seen == []
    typing("yes\n-1\ninf\n6\ny\n")
    run(ledger=None, yes=False)
    run(ledger=None, yes=False)
    ledger = Ledger(tmp_path / "data" / "privsample" / "ledger.db")
    assert (ledger.budget, ledger.left()) == (6, 2)


def test_a_mistake_is_refused_before_any_request(run, collector, ledger, tmp_path):
    for source, words in [(tmp_path / "mistyped.csv", "does not exist"), (tmp_path, "a folder")]:
        with pytest.raises(ValueError, match=words):
            join(collector.url, source, ledger=ledger, yes=True)
    for options, words in [
        ({"delay": 0}, "Expected delay"),
        ({"max_epsilon": np.nan}, "Expected max_epsilon"),
        ({"budget": 100}, "keeps its budget"),
        ({"sheet": "One"}, "got a model file"),
        ({"client_column": "id"}, "one client's rows"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            run(**options)
    ledger.path.write_bytes(b"")
    with pytest.raises(ValueError, match="damaged"):
        run(ledger=ledger.path, budget=8)
    assert collector.seen == []


def test_a_table_is_refused_for_a_study_of_a_model(collector, ledger):
    with pytest.raises(ValueError, match="Expected a model file for this study"):
        join(collector.url, [{"age": 30}], ledger=ledger, yes=True)
    assert ledger.spent() == 0
