"""What a device sends, and what a hostile server can make it do."""

import email.utils
import gzip
import itertools
import shutil
import ssl
import subprocess
import time
from types import SimpleNamespace

import httpx
import pytest

from privsample_ppl.device import connection
from privsample_ppl.device.connection import Connection


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between tries, which pass on a clock of their own."""
    taken = []
    clock = SimpleNamespace(sleep=taken.append, monotonic=lambda: sum(taken))
    monkeypatch.setattr(connection, "time", clock)
    monkeypatch.setattr(connection, "FIRST_PAUSE", 0.5)
    return taken


def endless(start, piece, pause=0.0):
    def step(write):
        write(start)
        while True:
            write(piece)
            time.sleep(pause)

    return step


def hang_up(write):
    pass


def test_nothing_leaves_but_the_answer_and_its_invitation(
    collector, start_collector, tmp_path, monkeypatch
):
    proxy, netrc = start_collector(), tmp_path / "netrc"
    netrc.write_text("default login me password secret")
    for name, value in {"NETRC": netrc, "http_proxy": proxy.url, "no_proxy": ""}.items():
        monkeypatch.setenv(name, str(value))
    collector.on_get = [(200, {"Set-Cookie": "who=you", "ETag": "you"}, b"{}")]
    link = Connection(f"{collector.url}/study/", " code\n")
    assert link.fetch_round() == b"{}"
    link.send_answer("the answer")
    get, post = collector.seen
    usual = {"Host": f"127.0.0.1:{collector.server_port}", "Accept-Encoding": "identity"}
    assert get[:3] == ("GET /study/v1/round HTTP/1.1", usual, b"")
    own = {"Content-Type": "application/json", "Content-Length": "10"}
    own["Authorization"] = "Bearer code"
    assert post[:3] == ("POST /study/v1/answers HTTP/1.1", usual | own, b"the answer")
    assert proxy.seen == []


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("http://study.example", "Expected https"),
        ("http://127.0.0.1.example", "Expected https"),
        ("http://localhost.example", "Expected https"),
        ("http://192.0.2.1:8000", "Expected https"),
        ("http://127.0.0.1@study.example", "user name"),
        ("https://study.example/?who=me", "from a \\? or # on"),
        ("https://study.example:99999", "address, such as"),
        ("https://study.example/\x1b[2J", "address, such as"),
        ("file:///me.csv", "address, such as"),
        ("me.csv", "address, such as"),
        (None, "address, such as"),
    ],
)
def test_a_bad_address_is_refused_without_a_request(url, words):
    with pytest.raises(ValueError, match=words):
        Connection(url)


def test_loopback_may_go_without_https():
    for url in ("http://localhost:1", "http://127.0.0.2", "http://[::1]:8000", "https://a.example"):
        assert Connection(url).url == url


def test_an_invitation_cannot_add_a_header_and_is_never_shown():
    with pytest.raises(ValueError, match="one word") as caught:
        Connection("http://localhost", "secret\r\nCookie: a")
    assert "secret" not in str(caught.value)


def test_no_redirect_reaches_another_server(collector, start_collector):
    other, link = start_collector(), Connection(collector.url, "code")
    places = [
        f"{other.url}/v1/answers",
        other.url.removeprefix("http:"),
        f"{collector.url.replace('127.0.0.1', 'localhost')}/v1/answers",
        f"{collector.url.replace('http', 'https')}/v1/answers",
        "http://[",
    ]
    for status, place in itertools.product((301, 302, 303, 307, 308), places):
        collector.on_get = [(status, {"Location": place}, b"")]
        collector.on_post = collector.on_get.copy()
        for request in (link.fetch_round, lambda: link.send_answer("answer")):
            with pytest.raises(ValueError, match=r"another host|status 303"):
                request()
    assert (other.seen, len(collector.seen)) == ([], 50)


def test_a_few_redirects_on_one_server_are_followed(collector):
    collector.on_post = [(307, {"Location": "/moved"}, b"")]
    Connection(collector.url).send_answer("answer")
    assert (collector.seen[1].line, collector.posts) == ("POST /moved HTTP/1.1", [b"answer"] * 2)
    collector.on_get = [(302, {"Location": "/again"}, b"")] * 99
    with pytest.raises(ValueError, match="at most 3 redirects"):
        Connection(collector.url).fetch_round()


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ((200, {}, b" " * (2**20 + 1)), "at most 1,048,576 bytes"),
        (endless(b"HTTP/1.1 200 OK\r\n\r\n", b" " * 2**16), "at most 1,048,576 bytes"),
        (endless(b"HTTP/1.1 404 No\r\n\r\n", b" " * 2**16), "no round: status 404"),
        ((200, {"Content-Encoding": "gzip"}, gzip.compress(bytes(2**22))), "uncompressed"),
        ((404, {}, b'{"message": "\\u001b[2J"}'), r"status 404, '\\x1b\[2J'"),
    ],
    ids=["huge", "endless", "endless refusal", "compressed", "control characters"],
)
def test_a_round_is_bounded_in_size(collector, step, words, monkeypatch):
    monkeypatch.setattr(connection, "ROUND", SimpleNamespace(max_bytes=2**20))
    collector.on_get = [step]
    with pytest.raises(ValueError, match=words):
        Connection(collector.url).fetch_round()
    assert len(collector.seen) == 1


@pytest.mark.parametrize(
    "step",
    [
        endless(b"HTTP/1.1 200 OK\r\n\r\n", b" ", 0.02),
        endless(b"HTTP/1.1 200 OK\r\nHeader: ", b"a", 0.02),
        endless(b"", b"HTTP/1.1 102 Processing\r\n\r\n", 0.02),
    ],
    ids=["body", "header", "interim replies"],
)
def test_a_reply_that_trickles_in_is_bounded_in_time(collector, step, monkeypatch):
    monkeypatch.setattr(connection, "REQUEST_SECONDS", 0.3)
    monkeypatch.setattr(connection, "ROUND_PATIENCE", 0)
    collector.on_get = [step]
    with pytest.raises(ConnectionError, match=r"tried once: (no whole reply|timed out)"):
        Connection(collector.url).fetch_round()


def test_an_acknowledgement_is_not_read_past_its_status(collector):
    collector.on_post = [endless(b"HTTP/1.1 201 Created\r\n\r\n", b" ", 0.02)]
    Connection(collector.url).send_answer("answer")
    assert collector.posts == [b"answer"]


def test_the_same_answer_is_tried_again_after_growing_pauses(collector, pauses):
    in_a_while = email.utils.formatdate(time.time() + 40, usegmt=True)
    collector.on_post = [
        hang_up,
        lambda write: write(b"nonsense\r\n\r\n"),
        (408, {"Retry-After": "soon"}, b""),
        (429, {"Retry-After": "7"}, b""),
        (503, {"Retry-After": in_a_while}, b""),
        (200, {}, b""),
    ]
    Connection(collector.url).send_answer("answer")
    assert collector.posts == [b"answer"] * 6
    ranges = [(0.25, 0.5), (0.5, 1), (1, 2), (7 + 2, 7 + 4), (20, 40 + 8)]
    assert all(low <= pause <= high for pause, (low, high) in zip(pauses, ranges, strict=True))


def test_a_server_cannot_keep_a_device_waiting(collector, pauses):
    collector.on_post = [(503, {"Retry-After": "999999"}, b""), *[hang_up] * 99]
    for _ in range(2):
        with pytest.raises(ConnectionError, match="try later"):
            Connection(collector.url).send_answer("answer")
    assert 100 <= sum(pauses) <= 120


@pytest.mark.parametrize("status", [400, 403, 404, 413])
def test_a_refused_answer_is_not_tried_again_or_reported(collector, status):
    collector.on_post = [(status, {}, b'{"message": "Why."}')]
    remedy = "--invitation" if status == 403 else "'Why.'. Tell the analyst"
    with pytest.raises(ValueError, match=f"status {status}.*{remedy}"):
        Connection(collector.url).send_answer("answer")
    assert len(collector.seen) == 1


@pytest.mark.skipif(shutil.which("openssl") is None, reason="needs openssl")
def test_https_needs_a_trusted_certificate(start_collector, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*command.split(), *names], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    collector = start_collector(context)
    with pytest.raises(ConnectionError, match="Could not trust"):
        Connection(collector.url).send_answer("answer")
    assert collector.seen == []
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    Connection(collector.url).send_answer("answer")
    assert collector.posts == [b"answer"]


def test_https_to_another_machine_takes_the_systems_proxy(monkeypatch):
    proxies = []

    def mock(proxy):
        proxies.append(proxy)
        return httpx.MockTransport(lambda _: httpx.Response(201))

    monkeypatch.setattr(httpx, "HTTPTransport", mock)
    monkeypatch.setenv("https_proxy", "proxy.example:3128")
    monkeypatch.setenv("no_proxy", "near.example")
    for host in ("far.example", "near.example", "localhost"):
        Connection(f"https://{host}").send_answer("answer")
    assert proxies == ["http://proxy.example:3128", None, None]
