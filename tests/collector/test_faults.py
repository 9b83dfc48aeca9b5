"""Servers are killed and connections dropped, and still every answer counts exactly once."""

import contextlib
import json
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sql

import privsample_ppl as ps
from privsample_ppl.studies.database import layout
from privsample_ppl.studies.database.connections import Database
from privsample_ppl.studies.database.store import StudyStore
from tests.collector.devices import FORM, answer_to, person, post
from tests.collector.serving import FaultyProxy, Server, postgresql, wait_until

pytestmark = pytest.mark.slow

NUM_KILLS, DEVICES_PER_KILL, NUM_JOINS = 3, 90, 1


@pytest.fixture(scope="module")
def postgresql_url():
    with postgresql() as url:
        yield url


def accepted(request):
    """Repeat a request until it succeeds. An honest one must never be refused for good."""
    while True:
        with contextlib.suppress(httpx.TransportError):
            return request().raise_for_status()
        time.sleep(0.2)


def light_device(client, invitation):
    coins = random.Random(invitation)
    text = answer_to(accepted(lambda: client.get("/v1/round")), person(coins), coins)
    accepted(lambda: post(client, text, invitation))
    return text


def real_device(url, invitation, ledger):
    row = pd.DataFrame([person(random.Random(0))])
    while True:  # If it gives up, its owner joins again.
        with contextlib.suppress(ConnectionError):
            options = {"ledger": ledger, "invitation": invitation, "yes": True, "delay": 1}
            return ps.join(url, row, **options).to_json()


@pytest.mark.filterwarnings("ignore::privsample_ppl.errors.ClientWarning")  # A device may be late.
@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_every_acknowledged_answer_counts_once(kind, tmp_path, request):
    is_sqlite = kind == "sqlite"
    database = tmp_path / "study.db" if is_sqlite else request.getfixturevalue("postgresql_url")
    study = ps.Study(ps.tables.Schema(FORM), ps.PureLDP(4), num_clients=600, database=database)
    ledgers = [ps.Ledger(tmp_path / f"ledger{at}.db", budget=100) for at in range(NUM_JOINS)]
    chance, devices = random.Random(0), []
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(Server(database)) for _ in range(1 if is_sqlite else 2)]
        proxy = stack.enter_context(FaultyProxy([each.port for each in servers], drop_chance=0.25))
        client = stack.enter_context(httpx.Client(base_url=proxy.url, timeout=300, trust_env=False))
        pool = ThreadPoolExecutor(8 + NUM_JOINS)
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        for ledger in ledgers:
            devices.append(pool.submit(real_device, proxy.url, *study.invite(1), ledger))
        for _ in range(NUM_KILLS):
            moment = len(proxy.posts) + chance.randrange(5, DEVICES_PER_KILL // 2)
            wave = [pool.submit(light_device, client, x) for x in study.invite(DEVICES_PER_KILL)]
            wait_until(lambda moment=moment: len(proxy.posts) >= moment)
            victim = chance.choice(servers)
            victim.kill()  # It returns only once the server's worker has gone too.
            victim.start()
            for device in wave:
                device.result(300)
            devices += wave
        sent = [device.result(300) for device in devices]
        wait_until(lambda: study.round_sizes()[-1][0] < study.round_sizes()[-1][1])
        assert all("Traceback" not in server.said for server in servers)

    # Replies were lost after the commit, so answers came twice. No device sent two different ones.
    assert Counter(status for _, status in proxy.posts)[200] > 10
    assert {body.decode() for body, _ in proxy.posts} == set(sent)
    assert max(Counter(body for body, status in proxy.posts if status == 201).values()) == 1
    assert [ledger.spent() for ledger in ledgers] == pytest.approx([4] * NUM_JOINS, abs=1e-5)

    # The tallies hold exactly those answers, under rounds that were each opened once.
    store, answers = StudyStore(Database(database)), [json.loads(text) for text in sent]
    states = store.states()
    assert len(states) > 1
    assert study.num_answers == len(sent) == NUM_KILLS * DEVICES_PER_KILL + NUM_JOINS
    for index, state in enumerate(states):
        own = [each["index"] for each in answers if store.index_of(each["round"]) == index]
        (tally,) = state.tallies
        assert tally.total.tolist() == np.bincount(own, minlength=len(tally.total)).tolist()
    with store.database.transaction() as connection:
        assert not connection.execute(layout.invitations.select()).all()
    store.database.close()
    study.close()


def test_postgresql_commits_to_disk_and_outlives_its_connections(postgresql_url):
    careless = Database(f"{postgresql_url}?options=-c%20synchronous_commit%3Doff")
    other = Database(postgresql_url)
    for _ in range(2):
        with careless.transaction() as connection:
            assert connection.scalar(sql.text("SHOW synchronous_commit")) == "on"
            backend = connection.scalar(sql.text("SELECT pg_backend_pid()"))
        with other.transaction() as connection:
            assert connection.scalar(sql.text(f"SELECT pg_terminate_backend({backend}, 60000)"))
    careless.close()
    other.close()
