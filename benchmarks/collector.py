"""Durable answers a second, beside a bare route that inserts one row on the same stack.

    python -m benchmarks.collector [--database URL]

The bare route has the collector's HTTP server, threads and SQLAlchemy engine. It appends the
request's body to a table, commits, and checks nothing. The servers take turns, so they meet the
same machine. The collector's CPU time and memory include its worker, which tallies the answers.
"""

import argparse
import asyncio
import contextlib
import functools
import json
import multiprocessing
import os
import secrets
import socket
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import sqlalchemy as sql
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

import privsample_ppl as ps
from benchmarks.timing import header, row
from privsample_ppl.collector import server
from privsample_ppl.collector.limits import RequestQueue
from privsample_ppl.studies.database import layout
from privsample_ppl.studies.database.connections import Database
from privsample_ppl.studies.database.store import StudyStore

CONNECTIONS = 32
STORED = (0, 10**6)  # answers in the database when the turns begin
FILL_AT_ONCE = 100_000
FORM = {
    "fields": [
        {"name": f"question {number}", "type": "string", "categories": list("abcde")}
        for number in range(8)
    ]
}


def bare(where: str) -> Starlette:
    database, metadata = Database(where), sql.MetaData()
    table = sql.Table("bare", metadata, sql.Column("body", sql.LargeBinary))
    database.create(metadata)
    statement, threads = table.insert(), RequestQueue()

    def insert(body: bytes) -> None:
        with database.transaction() as connection:
            connection.execute(statement, {"body": body})

    async def route(request: Request) -> JSONResponse:
        await threads.run(insert, await request.body())
        return JSONResponse({"status": "stored"}, 201)

    return Starlette(routes=[Route("/v1/answers", route, methods=["POST"])])


def collector(where: str, needs_invitation: bool) -> Starlette:
    opener = functools.partial(ps.Study.load, where)
    return server.application(
        where, opener, token=secrets.token_hex(), needs_invitation=needs_invitation
    )


def run_server(make_app: Callable[[], Starlette], listener: socket.socket) -> None:
    server.http_server(make_app()).run([listener])


class Turn(NamedTuple):
    answers_a_second: float
    cpu_per_answer: float


class Served:
    """A server in a process of its own."""

    def __init__(self, make_app: Callable[[], Starlette]) -> None:
        with server.listen("127.0.0.1", 0) as listener:
            self.port = listener.getsockname()[1]
            context = multiprocessing.get_context("spawn")
            self.process = context.Process(target=run_server, args=(make_app, listener))
            self.process.start()

    def close(self) -> None:
        self.process.terminate()
        self.process.join()

    def family(self) -> list[psutil.Process]:
        process = psutil.Process(self.process.pid)
        return [process, *process.children()]

    def megabytes(self) -> float:
        return sum(each.memory_info().rss for each in self.family()) / 1e6

    def cpu_seconds(self) -> float:
        return sum(sum(each.cpu_times()[:2]) for each in self.family())

    def take_turn(self, requests: list[bytes]) -> Turn:
        cpu, start = self.cpu_seconds(), time.perf_counter()
        asyncio.run(self.post_all(iter(requests)))
        seconds = time.perf_counter() - start
        time.sleep(0.5)  # for the worker to catch up
        return Turn(len(requests) / seconds, (self.cpu_seconds() - cpu) / len(requests))

    async def post_all(self, requests: Iterator[bytes]) -> None:
        await asyncio.gather(*(self.post_in_turn(requests) for _ in range(CONNECTIONS)))

    async def post_in_turn(self, requests: Iterator[bytes]) -> None:
        """Plain sockets, since an HTTP library would be slower than the servers."""
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        for request in requests:
            writer.write(request)
            reply = await reader.readuntil(b"}")
            if not reply.startswith(b"HTTP/1.1 201"):
                raise RuntimeError(f"An answer was not counted: {reply!r}")
        writer.close()


def made_up_requests(study: ps.Study, count: int, has_invitations: bool) -> list[bytes]:
    asked, requests = study.open_round(), []
    for number, invitation in enumerate(study.invite(count) if has_invitations else [""] * count):
        question = asked.record.questions[number % len(asked.record.questions)]
        answer = {"format": "privsample-answer", "version": 1, "round": asked.digest}
        answer |= {"identifier": secrets.token_hex(16), "question": question.name}
        body = json.dumps(answer | {"index": secrets.randbelow(question.pool_size)})
        head = ["POST /v1/answers HTTP/1.1", "Host: localhost", f"Content-Length: {len(body)}"]
        if invitation:
            head.append(f"Authorization: Bearer {invitation}")
        requests.append("\r\n".join([*head, "", body]).encode())
    return requests


def fill(study: ps.Study, where: str, total: int) -> None:
    """Store answers in bulk, as they are once tallied, and as many unused invitations."""
    store = StudyStore(Database(where))
    while (count := min(FILL_AT_ONCE, total - study.num_answers)) > 0:
        with store.database.transaction() as connection:
            identifiers = sorted(os.urandom(16) for _ in range(count))
            connection.execute(layout.answers.insert(), [{"identifier": x} for x in identifiers])
        store.put_batch(0, [np.zeros(count, int)], [])
        study.invite(count)
    store.database.close()


def measure(where: str, bare_where: str, num_turns: int, turn_size: int) -> None:
    # So many clients are expected that the first round stays open.
    study = ps.Study(ps.tables.Schema(FORM), ps.PureLDP(4), num_clients=10**9, database=where)
    apps = {
        "bare route": functools.partial(bare, bare_where),
        "open": functools.partial(collector, where, False),
        "with invitations": functools.partial(collector, where, True),
    }
    header("stored answers", "server", "answers a second", "ratio", "CPU an answer", "memory")
    for total in STORED:
        fill(study, where, total)
        turns: dict[str, list[Turn]] = {name: [] for name in apps}
        for name, served, turn in take_turns(study, apps, num_turns, turn_size):
            turns[name].append(turn)
            if len(turns[name]) == num_turns:
                report(total, name, turns[name], turns["bare route"], served)
    study.close()


def take_turns(
    study: ps.Study, apps: dict[str, Callable[[], Starlette]], num_turns: int, turn_size: int
) -> Iterator[tuple[str, Served, Turn]]:
    with contextlib.ExitStack() as stack:
        servers = {
            name: stack.enter_context(contextlib.closing(Served(app))) for name, app in apps.items()
        }
        for is_warm in [False] + [True] * num_turns:
            for name, served in servers.items():
                turn = served.take_turn(made_up_requests(study, turn_size, "invit" in name))
                if is_warm:
                    yield name, served, turn


def report(
    total: int, name: str, turns: list[Turn], bare_turns: list[Turn], served: Served
) -> None:
    rates = [turn.answers_a_second for turn in turns]
    ratios = [rate / turn.answers_a_second for rate, turn in zip(rates, bare_turns, strict=True)]
    cpu = statistics.median(turn.cpu_per_answer for turn in turns)
    rate, ratio = f"{statistics.median(rates):,.0f}", f"{statistics.median(ratios):.2f}"
    row(f"{total:,}", name, rate, ratio, f"{1000 * cpu:.2f} ms", f"{served.megabytes():.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", metavar="URL", help="an empty PostgreSQL database")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--turn-size", type=int, default=2000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / name) for name in ("study.db", "bare.db")]
        where, bare_where = [options.database] * 2 if options.database else files
        measure(where, bare_where, options.turns, options.turn_size)


if __name__ == "__main__":
    main()
