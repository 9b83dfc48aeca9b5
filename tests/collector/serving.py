"""Real servers for tests: the command in a process, PostgreSQL, and a proxy that drops requests."""

import contextlib
import glob
import os
import random
import re
import shutil
import socket
import socketserver
import struct
import subprocess
import sys
import tempfile
import threading
import time

import pytest

TOKEN = "a-token-for-the-tests"
ANALYST = {"Authorization": f"Bearer {TOKEN}"}
# Tests that run in the background would pass on to the server that Ctrl-C is ignored.
LISTEN = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
COMMAND = [
    sys.executable,
    "-c",
    f"{LISTEN}; from privsample_ppl.cli import main; raise SystemExit(main())",
]


def wait_until(condition, seconds=300):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.05)
    return value


def program(name, *patterns):
    """The path of a program that slow tests need. CI fails without it, and others skip."""
    found = shutil.which(name) or max((x for each in patterns for x in glob.glob(each)), default="")
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {name}")
    return found


class Server:
    """`privsample serve` on a free port of loopback. After `kill`, `start` takes the same port."""

    def __init__(self, database, *flags, token=TOKEN):
        self.command = [*COMMAND, "serve", "--database", str(database), *map(str, flags)]
        self.environment, self.port = os.environ | {"PRIVSAMPLE_TOKEN": token}, 0

    def start(self):
        self.process = subprocess.Popen(
            [*self.command, "--port", str(self.port)],
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
        self.said = ""
        while not (found := re.search(r"join at (http://127.0.0.1:(\d+))\n", self.said)):
            line = self.process.stdout.readline()
            assert line, self.said
            self.said += line
        self.url, self.port = found[1], int(found[2])
        return self

    def kill(self):
        self.process.kill()
        self.wait()

    def wait(self):
        """Wait for the end of its output, which comes once its workers have ended too."""
        if not self.process.stdout.closed:
            with self.process.stdout as output:
                self.said += output.read()
        return self.process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.kill()


@contextlib.contextmanager
def postgresql():
    """The URL of an empty database, in a new PostgreSQL that listens on loopback alone."""
    initdb = program("initdb", "/usr/lib/postgresql/*/bin/initdb")
    pg_ctl = shutil.which("pg_ctl", path=os.path.dirname(initdb))
    # PostgreSQL refuses to run as root, and other users cannot enter pytest's folders.
    user = "nobody" if hasattr(os, "geteuid") and os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(*command):
            data = ["--pgdata", os.path.join(folder, "data")]
            subprocess.run(
                [*command, *data], check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL
            )

        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        run(initdb, "--auth=trust", "--username=analyst", "--no-sync", "--no-locale", "-E", "UTF8")
        options = f"-h 127.0.0.1 -p {port} -c unix_socket_directories="
        run(pg_ctl, "start", "--wait", "--options", options, "--log", "log.txt")
        try:
            yield f"postgresql://analyst@127.0.0.1:{port}/postgres"
        finally:
            run(pg_ctl, "stop", "--wait", "--mode=immediate")


class FaultyProxy(socketserver.ThreadingTCPServer):
    """Passes each request to one of these ports, and drops some at a random point on the way.

    Attributes:
        posts: For each answer that was passed on whole, its body and the server's status, or None.
    """

    request_queue_size = 128

    def __init__(self, ports, drop_chance):
        super().__init__(("127.0.0.1", 0), _Exchange)
        self.ports, self.drop_chance, self.random = ports, drop_chance, random.Random(0)
        self.url, self.posts = f"http://127.0.0.1:{self.server_address[1]}", []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Exchange(socketserver.StreamRequestHandler):
    def handle(self):
        proxy = self.server
        head = b"".join(iter(lambda: self.rfile.readline().lstrip(b"\r\n"), b""))
        length = re.search(rb"content-length: (\d+)", head, re.IGNORECASE)
        body = self.rfile.read(int(length[1])) if length else b""
        head = re.sub(rb"(?i)connection: .*\n", b"", head)
        request = head + b"Connection: close\r\n\r\n" + body
        is_dropped = proxy.random.random() < proxy.drop_chance
        drop = proxy.random.choice(["in request", "after request", "reply"]) if is_dropped else None
        reply = b""
        address = ("127.0.0.1", proxy.random.choice(proxy.ports))
        with contextlib.suppress(OSError), socket.create_connection(address) as server:
            server.sendall(request[:-5] if drop == "in request" else request)
            if drop in (None, "reply"):
                reply = b"".join(iter(lambda: server.recv(2**16), b""))
        if body and drop != "in request":
            proxy.posts.append((body, int(reply[9:12]) if reply else None))
        with contextlib.suppress(OSError):
            if drop is None:
                self.wfile.write(reply)
            else:  # Closing then sends a reset.
                self.request.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
