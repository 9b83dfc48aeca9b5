"""A collector on loopback that does whatever a test tells it to, and notes all that it sees."""

import contextlib
import http.server
import json
import threading
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from privsample_ppl.device import connection
from privsample_ppl.privacy.ledger import Ledger

STORED_ROUND = Path(__file__).parents[1] / "studies" / "version_1_round.json"


class Seen(NamedTuple):
    line: str
    headers: dict
    body: bytes
    time: float


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.act(self.server.on_get, (200, {}, json.dumps(self.server.round).encode()))

    def do_POST(self):
        self.act(self.server.on_post, (201, {}, b"{}"))

    def act(self, script, usual):
        """The script's next step is a reply, or a function that may write anything."""
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append(Seen(self.requestline, dict(self.headers), body, time.monotonic()))
        step = script.pop(0) if script else usual
        with contextlib.suppress(OSError):  # The device may hang up.
            if callable(step):
                step(self.wfile.write)
                return
            status, headers, content = step
            self.send_response(status)
            for name, value in {"Content-Length": len(content), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass


class Collector(http.server.ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.round = json.loads(STORED_ROUND.read_text())
        self.on_get, self.on_post, self.seen = [], [], []

    @property
    def posts(self):
        return [each.body for each in self.seen if each.line.startswith("POST")]

    def ask_for(self, epsilon):
        for question in self.round["questions"]:
            question["privacy"] = {"notion": "pure", "epsilon": epsilon}


@pytest.fixture
def start_collector():
    """Starts one, over TLS if it is given a context."""
    with contextlib.ExitStack() as stack:

        def start(tls=None):
            server = stack.enter_context(Collector())
            if tls is not None:
                server.socket = tls.wrap_socket(server.socket, server_side=True)
                server.url = server.url.replace("http", "https")
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield start


@pytest.fixture
def collector(start_collector):
    return start_collector()


@pytest.fixture
def ledger(tmp_path):
    return Ledger(tmp_path / "ledger.db", budget=8)


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(connection, "FIRST_PAUSE", 0.01)
