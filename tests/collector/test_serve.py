"""`privsample serve` as a process, and whole studies through it."""

import csv
import functools
import io
import os
import random
import re
import runpy
import signal
import socket
from pathlib import Path

import httpx
import numpy as np
import pytest

import privsample_ppl as ps
from privsample_ppl.cli import main
from privsample_ppl.collector.workers import Worker, WorkFailed
from tests.collector.devices import FORM, answer_to, person, post
from tests.collector.serving import ANALYST, Server, wait_until

LINE_MODEL = Path(__file__).with_name("line_model.py")
EXAMPLE = Path(__file__).parents[2] / "models" / "collect.py"


def answer_all_rounds(study, client, answers_to):
    """Fill each round over HTTP, and wait for the server to open the next by itself."""
    while study.num_answers < study.num_clients:
        wait_until(lambda: study.round_sizes()[-1][0] == 0)
        reply = client.get("/v1/round")
        for text in answers_to(reply, reply.json()["num_clients"]):
            assert post(client, text).status_code == 201


def estimates(client):
    reply = client.get("/estimates.csv", headers=ANALYST)
    return list(csv.DictReader(io.StringIO(reply.raise_for_status().text)))


@pytest.mark.parametrize(
    ("flags", "token", "said"),
    [
        (["--port", "70000"], "", "from 0 to 65,535; got 70000"),
        ([], "short", "16 or more"),
        (["--database", "absent.db"], "", "found none"),
        (["--port", "TAKEN"], "", "Choose another --port"),
    ],
)
def test_bad_flags_are_refused(flags, token, said, served, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PRIVSAMPLE_TOKEN", token)
    flags = [str(served.address[1]) if flag == "TAKEN" else flag for flag in flags]
    assert main(["serve", "--database", str(served.database), "--port", "0", *flags]) == 2
    assert said in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_shuffled_budget_is_refused(tmp_path, capsys):
    database, privacy = tmp_path / "study.db", ps.ShuffledDP(1, 1e-6, 10**5)
    ps.Study(ps.tables.Schema(FORM), privacy, num_clients=10**5, database=database).close()
    assert main(["serve", "--database", str(database), "--port", "0"]) == 2
    assert "sees who sends each answer" in capsys.readouterr().err


def test_a_worker_that_fails_or_dies_is_used_again():
    worker = Worker(functools.partial(int, 7))  # The number stands for a study.
    try:
        with pytest.raises(WorkFailed, match=r"TypeError: .* has no len"):
            worker.call(len)
        with pytest.raises(WorkFailed, match="ended with status 7"):
            worker.call(os._exit)
        assert worker.call(str) == "7"
    finally:
        worker.stop()


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C as a signal")
def test_it_listens_on_loopback_prints_its_link_and_leaves_one_file_after_ctrl_c(tmp_path):
    database = tmp_path / "study.db"
    ps.Study(ps.tables.Schema(FORM), ps.PureLDP(4), num_clients=1000, database=database).close()
    with (
        Server(database, "--open", token="") as server,
        httpx.Client(base_url=server.url) as client,
    ):
        link = re.search(r"http\S+token=\S{32}", server.process.stdout.readline())[0]
        assert "no answers yet" in client.get(link, follow_redirects=True, timeout=300).text
        assert client.get("/estimates.csv").status_code == 503
        coins = random.Random(0)
        assert post(client, answer_to(client.get("/v1/round"), person(coins), coins)).is_success
        server.process.send_signal(signal.SIGINT)
        assert server.wait() == 130
    assert "Traceback" not in server.said
    assert list(tmp_path.iterdir()) == [database]
    assert ps.Study.load(database).num_answers == 1
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", server.port))


@pytest.mark.slow
def test_a_study_of_a_hierarchy(tmp_path, capsys):
    database, coins = tmp_path / "study.db", np.random.default_rng(0)
    hierarchy = runpy.run_path(str(LINE_MODEL))["hierarchy"]
    study = ps.Study(hierarchy, ps.PureLDP(6), num_clients=400, database=database)
    assert main(["serve", "--database", str(database), "--port", "0"]) == 2
    assert "--model FILE" in capsys.readouterr().err

    def answers_to(reply, count):
        clients = [{"x": x, "y": coins.normal(1 - x / 2)} for x in coins.normal(size=(count, 2))]
        asked = ps.Round.parse(reply.content, hierarchy)
        return [each.to_json() for each in asked.release(clients, insecure_seed=asked.record.index)]

    server = Server(database, "--open", "--model", LINE_MODEL)
    with server, httpx.Client(base_url=server.url, timeout=300) as client:
        answer_all_rounds(study, client, answers_to)
        rows, page = estimates(client), client.get("/", headers=ANALYST).text
    assert len(study.round_sizes()) > 2
    assert [row["site"] for row in rows] == ["intercept", "slope"]
    for row, truth in zip(rows, (1, -0.5), strict=True):
        assert abs(float(row["mean"]) - truth) < 4 * float(row["sd"]) < 0.4
    assert "intercept" in page
    assert "data:image/png" in page


@pytest.mark.slow
def test_the_example_runs_a_study_of_a_table_and_finds_its_truth(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    rows = [line.split()[-4:] for line in capsys.readouterr().out.splitlines()[-5:]]
    for estimate, low, high, truth in (map(float, row) for row in rows):
        assert abs(estimate - truth) < 2 * (high - low) < truth * 2
