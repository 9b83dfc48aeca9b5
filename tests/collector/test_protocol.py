"""What a device sees of the collector, over real HTTP."""

import contextlib
import hashlib
import json
import logging
import random
import re
import socket
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import pytest

import privsample_ppl as ps
from privsample_ppl.collector import limits
from privsample_ppl.studies.database.store import StudyStore
from tests.collector.devices import answer_to, person, post
from tests.collector.serving import wait_until

HEAD = b"POST /v1/answers HTTP/1.1\r\nHost: here\r\n"


@pytest.fixture
def new_answer(client):
    reply, coins = client.get("/v1/round"), random.Random(0)
    return lambda **changes: json.dumps(
        json.loads(answer_to(reply, person(coins), coins)) | changes
    )


def verdict(reply):
    return reply.status_code, reply.json()["status"]


def first_line(address, request):
    """The status line of the reply to some bytes, which need not be a whole request."""
    with socket.create_connection(address, 60) as connection, connection.makefile("rb") as reply:
        connection.sendall(request)
        return reply.readline().decode()


def test_an_invitation_admits_one_answer_and_a_repeat_counts_once(served, client, new_answer):
    before, (invitation,) = served.study.num_answers, served.study.invite(1)
    first, second = new_answer(), new_answer()
    assert client.get("/v1/round").headers["Invitation"] == "required"
    assert verdict(post(client, first)) == (403, "uninvited")
    assert verdict(post(client, first, "0" * 32)) == (403, "uninvited")
    # An answer that is refused does not use its invitation up.
    assert verdict(post(client, new_answer(round="0" * 64), invitation)) == (404, "foreign")
    assert verdict(post(client, new_answer(index=10**6), invitation)) == (400, "malformed")
    assert served.study.num_answers == before
    assert verdict(post(client, first, invitation)) == (201, "counted")
    assert verdict(post(client, first, invitation)) == (200, "repeated")
    assert verdict(post(client, second, invitation)) == (403, "uninvited")
    assert served.study.num_answers == before + 1


def test_of_racing_requests_one_is_counted(served, client, new_answer):
    shared, *own = served.study.invite(9)
    same = new_answer()
    with ThreadPoolExecutor(8) as pool:
        rivals = pool.map(lambda text: post(client, text, shared), [new_answer() for _ in own])
        copies = pool.map(lambda invitation: post(client, same, invitation), own)
    assert sorted(reply.status_code for reply in rivals) == [201] + [403] * 7
    assert sorted(reply.status_code for reply in copies) == [200] * 7 + [201]


def test_no_address_or_invitation_is_stored_or_logged(served, client, new_answer, caplog):
    caplog.set_level(logging.INFO)
    caplog.set_level(logging.WARNING, "httpx")
    caplog.handler.setLevel(logging.INFO)
    invitations, text = served.study.invite(2), new_answer()
    client.headers["X-Forwarded-For"] = "192.0.2.77"
    assert post(client, text, invitations[0]).status_code == 201
    assert first_line(served.address, b"nonsense\r\n\r\n").startswith("HTTP/1.1 400")
    assert not caplog.records

    with contextlib.closing(sqlite3.connect(served.database)) as database:
        key = bytes.fromhex(json.loads(text)["identifier"])
        own_row = "SELECT * FROM privsample_answers WHERE identifier = ?"
        # Once the worker has tallied it, nothing but its random identifier is left.
        wait_until(lambda: database.execute(own_row, [key]).fetchall() == [(key, None, None, None)])
        stored = "".join(database.iterdump()).lower()
    assert key.hex() in stored
    for secret in ("127.0.0.1", "192.0.2.77", *invitations):
        assert secret not in stored
        assert secret.encode().hex() not in stored


@pytest.mark.parametrize(
    "body", [b"", b"[]", b"\xff\xfe\x00", b"[" * 60_000, b'{"format": "privsample-round"}'], ids=len
)
def test_what_is_no_answer_is_refused(served, client, body):
    assert verdict(post(client, body, served.study.invite(1)[0])) == (400, "malformed")


def test_an_oversize_request_is_refused_before_it_ends(served, client):
    assert verdict(post(client, b" " * 5_000_000)) == (413, "too_large")
    assert " 413 " in first_line(served.address, HEAD + b"Content-Length: 99999999999\r\n\r\n")
    endless = HEAD + b"Transfer-Encoding: chunked\r\n\r\n" + (b"400\r\n%1024d\r\n" % 0) * 65
    assert " 413 " in first_line(served.address, endless)


@pytest.mark.parametrize("start", [b"", HEAD, HEAD + b"Content-Length: 9\r\n\r\n{"], ids=len)
def test_a_request_that_never_ends_is_refused(served, start, monkeypatch, caplog):
    monkeypatch.setattr(limits, "REQUEST_SECONDS", 0.2)
    assert " 408 " in first_line(served.address, start)
    assert not caplog.records


def test_a_flood_of_faults_is_refused_and_shuts_out_no_valid_answer(
    served, client, new_answer, monkeypatch
):
    for path in ("/v2/round", "/v1/round/"):
        assert verdict(client.get(path)) == (404, "no_route")
    monkeypatch.setattr(limits, "FAULTS_AT_ONCE", 5)
    monkeypatch.setattr(limits, "FAULTS_PER_SECOND", 0)
    replies = [post(client, "{}") for _ in range(8)]
    assert [reply.status_code for reply in replies] == [400] * 5 + [429] * 3
    assert replies[-1].headers["Retry-After"] == "1"
    assert [client.get("/?token=guess").status_code for _ in range(8)][-1] == 429
    for invitation in served.study.invite(10):
        text = new_answer()
        assert client.get("/v1/round").status_code == 200
        assert [post(client, text, invitation).status_code for _ in range(2)] == [201, 200]


def test_answers_are_acknowledged_after_they_are_stored_and_only_so_many_wait(
    served, client, new_answer, monkeypatch
):
    has_come, may_go, admit = threading.Event(), threading.Event(), StudyStore.admit

    def slow_disk(*arguments):
        has_come.set()
        may_go.wait(60)
        return admit(*arguments)

    monkeypatch.setattr(StudyStore, "admit", slow_disk)
    monkeypatch.setattr(limits, "MAX_WAITING", 1)
    (first, second), text = served.study.invite(2), new_answer()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(post, client, new_answer(), first)
        has_come.wait(60)
        refused, is_acknowledged = post(client, text, second), waiting.done()
        may_go.set()
    assert not is_acknowledged
    assert (verdict(refused), refused.headers["Retry-After"]) == ((429, "too_frequent"), "1")
    assert waiting.result().status_code == post(client, text, second).status_code == 201


def test_only_new_answers_wait_for_another_writer(served, client, new_answer):
    (first, second), counted = served.study.invite(2), new_answer()
    assert post(client, counted, first).status_code == 201
    with (
        contextlib.closing(sqlite3.connect(served.database, 60)) as other,
        ThreadPoolExecutor() as pool,
    ):
        other.execute("BEGIN IMMEDIATE")
        waiting = pool.submit(post, client, new_answer(), second)
        replies = [post(client, new_answer()), post(client, counted), client.get("/v1/round")]
        is_acknowledged = waiting.done()
        other.rollback()
    assert [reply.status_code for reply in replies] == [403, 200, 200]
    assert (is_acknowledged, waiting.result().status_code) == (False, 201)


def test_devices_are_told_to_retry_while_the_database_fails(served, client, new_answer, caplog):
    text, (invitation,) = new_answer(), served.study.invite(1)
    with contextlib.closing(sqlite3.connect(served.database, 60)) as database:
        # The answer's own insert succeeds, and must be undone.
        database.execute(
            "CREATE TRIGGER full BEFORE DELETE ON privsample_invitations "
            "BEGIN SELECT RAISE(FAIL, 'disk is full'); END"
        )
        replies = [post(client, text, invitation) for _ in range(2)]
        database.execute("DROP TRIGGER full")
    assert (verdict(replies[0]), replies[0].headers["Retry-After"]) == ((503, "unavailable"), "1")
    assert str(served.database) not in replies[0].text
    assert caplog.text.count("disk is full") == 1
    assert verdict(post(client, text, invitation)) == (201, "counted")


def test_the_digest_can_be_computed_as_the_description_says(served, client):
    reply = client.get("/v1/round")
    compact = re.sub(r'("(?:[^"\\]|\\.)*")|\s', lambda found: found[1] or "", reply.text)
    content = "{" + compact.split(",", 2)[2]
    assert hashlib.sha256(content.encode()).hexdigest() == reply.headers["Round-Digest"]
    assert ps.Round.parse(reply.content).digest == reply.headers["Round-Digest"]


def test_the_description_fits_what_is_served(served, client, new_answer, request):
    document = client.get("/v1/openapi.json").json()

    def fits(entry, name):
        schema = {"$ref": f"#/components/schemas/{name}", "components": document["components"]}
        return jsonschema.Draft202012Validator(schema).is_valid(entry)

    for schema in document["components"]["schemas"].values():
        jsonschema.Draft202012Validator.check_schema(schema)
    assert "\\\\A" not in json.dumps(document)
    stored = request.path.parents[1] / "studies"
    assert fits(json.loads((stored / "version_1_round.json").read_text()), "Round")
    assert fits(json.loads((stored / "version_1_answer.json").read_text()), "Answer")
    assert fits(client.get("/v1/round").json(), "Round")
    assert fits(json.loads(new_answer()), "Answer")
    assert fits(post(client, "").json(), "Reply")
    for change in ({"version": 2}, {"identifier": "x"}, {"index": -1}, {"name": "Ann"}):
        assert not fits(json.loads(new_answer(**change)), "Answer")
        assert post(client, new_answer(**change)).status_code == 400
    listed = document["paths"]["/v1/answers"]["post"]["responses"]
    assert list(map(int, listed)) == [200, 201, 400, 403, 404, 408, 413, 429, 503]
