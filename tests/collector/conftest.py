"""One small study of a table, served in this process, for most tests of the collector."""

import functools
import threading
from types import SimpleNamespace

import httpx
import pytest

import privsample_ppl as ps
from privsample_ppl.collector import limits, server
from tests.collector.devices import FORM
from tests.collector.serving import TOKEN


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    """A study that needs invitations. It is so large that its first round stays open."""
    database = tmp_path_factory.mktemp("served") / "study.db"
    study = ps.Study(ps.tables.Schema(FORM), ps.PureLDP(4), num_clients=10**5, database=database)
    opener = functools.partial(ps.Study.load, database)
    http = server.http_server(
        server.application(database, opener, token=TOKEN, needs_invitation=True)
    )
    with server.listen("127.0.0.1", 0) as listener:
        address = listener.getsockname()
        thread = threading.Thread(target=http.run, args=([listener],), daemon=True)
        thread.start()
        yield SimpleNamespace(
            study=study, database=database, address=address, url=f"http://127.0.0.1:{address[1]}"
        )
        http.should_exit = True
        thread.join()
    study.close()


@pytest.fixture
def client(served, monkeypatch):
    monkeypatch.setattr(limits, "FAULTS_PER_SECOND", 1e9)  # No test pays for another's faults.
    with httpx.Client(base_url=served.url, timeout=300, trust_env=False) as client:
        yield client
