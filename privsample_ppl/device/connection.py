"""The device's two requests, to a server that may be hostile (docs/devices.md, "The connection").

Requests go straight to an httpx transport. A client would add its name and version, keep cookies,
and follow redirects by rules of its own.
"""

import contextlib
import datetime
import email.utils
import ipaddress
import json
import queue
import random
import re
import ssl
import threading
import time
import urllib.request
from typing import NamedTuple

import httpx

from privsample_ppl.device.consent import printable
from privsample_ppl.progress import status
from privsample_ppl.studies.formats import ROUND

REQUEST_SECONDS = 30.0  # for one request and its whole reply, however slowly that trickles in
ROUND_PATIENCE = 15.0  # seconds in which to try again for a round. The URL may be mistyped.
ANSWER_PATIENCE = 120.0  # the same for an answer, which has been paid for
FIRST_PAUSE = 0.5  # seconds before the second try. Each later pause is twice as long.

_LONGEST_PAUSE = 20.0
_MAX_REDIRECTS = 3
_MAX_REFUSAL_BYTES = 4096
_REDIRECTS = (301, 302, 307, 308)
_WORTH_RETRYING = (408, 425, 429, 500, 502, 503, 504)


class _Reply(NamedTuple):
    """`body` is cut off soon after the limit that the caller gave."""

    status: int
    headers: httpx.Headers
    body: bytes


class Connection:
    """A study's collector, as a device sees it. Making one sends nothing.

    Attributes:
        url: The study's address, in a normal form.
        lacks_invitation: Whether the last round came with a demand for one, and none was given.
        host: The name of its machine. All names of this one give "localhost".
    """

    def __init__(self, url: str, invitation: str | None = None) -> None:
        self.url = _checked_url(url)
        address = httpx.URL(self.url)
        self.host = "localhost" if _is_loopback(address) else address.host.rstrip(".")
        self.lacks_invitation = False
        self._authorization: dict[str, str] = {}
        if invitation is not None:
            if not (
                isinstance(invitation, str) and re.fullmatch(r"\s*[!-~]{1,512}\s*", invitation)
            ):
                raise ValueError("Expected the invitation to be one word. Copy it as you got it.")
            self._authorization["Authorization"] = f"Bearer {invitation.strip()}"

    def fetch_round(self) -> bytes:
        """The current round's file, unchecked but for its size."""
        reply = self._request("round", {}, None, ROUND.max_bytes, ROUND_PATIENCE)
        if reply.status != 200:
            raise ValueError(f"{self.url} has no round: {_reason(reply)}. Check the address.")
        if reply.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise ValueError(
                f"Expected the round uncompressed, as was asked; {self.url} compressed it. Tell "
                "the analyst."
            )
        if len(reply.body) > ROUND.max_bytes:
            raise ValueError(
                f"Expected a round of at most {ROUND.max_bytes:,} bytes; {self.url} sent more. "
                "Check the address."
            )
        is_required = reply.headers.get("Invitation") == "required"
        self.lacks_invitation = is_required and not self._authorization
        return reply.body

    def send_answer(self, text: str) -> None:
        """Post an answer until the collector says that it is counted, now or from before."""
        headers = {"Content-Type": "application/json", **self._authorization}
        reply = self._request("answers", headers, text.encode(), 0, ANSWER_PATIENCE)
        if reply.status in (200, 201):
            return
        if reply.status == 403:
            raise ValueError(
                f"{self.url} refused the answer: status 403. Give an unused invitation with "
                "--invitation (invitation= in Python)."
            )
        raise ValueError(f"{self.url} refused the answer: {_reason(reply)}. Tell the analyst.")

    def _request(
        self, route: str, headers: dict[str, str], body: bytes | None, limit: int, patience: float
    ) -> _Reply:
        """A GET, or with a body a POST. It is repeated while the server is away or busy."""
        url, give_up = httpx.URL(f"{self.url}/v1/{route}"), time.monotonic() + patience
        longest, tries = FIRST_PAUSE, 0
        while True:
            tries += 1
            # Chance spreads out the devices that failed together.
            pause = random.SystemRandom().uniform(longest / 2, longest)
            try:
                reply = _follow(url, headers, body, limit)
            except httpx.TransportError as error:
                trouble = printable(str(error)[:200]) or type(error).__name__
                if _is_about_certificate(error):
                    raise ConnectionError(
                        f"Could not trust {self.url}: {trouble}. Check the address. For a private "
                        "authority, name its certificate in the variable SSL_CERT_FILE."
                    ) from None
            else:
                if reply.status not in _WORTH_RETRYING:
                    return reply
                trouble, pause = _reason(reply), pause + _retry_after(reply)
            if time.monotonic() + pause > give_up:
                times = "once" if tries == 1 else f"{tries} times"
                raise ConnectionError(
                    f"Could not reach {self.url}, having tried {times}: {trouble}. Check the "
                    "address, or try later."
                )
            with status("Waiting to try the collector again"):
                time.sleep(pause)
            longest = min(2 * longest, _LONGEST_PAUSE)


def _checked_url(text: str) -> str:
    expected = f"Expected a study's address, such as https://example.org/study; got {text!r:.200}"
    try:
        url = httpx.URL(text)
        is_valid = url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16
    except (httpx.InvalidURL, TypeError, UnicodeError):
        is_valid = False
    if not is_valid:
        raise ValueError(f"{expected}.")
    if url.userinfo or "?" in str(url) or "#" in str(url):
        raise ValueError(f"{expected}. Leave out any user name, and all from a ? or # on.")
    if url.scheme == "http" and not _is_loopback(url):
        raise ValueError(
            f"Expected https, unless the collector is on this machine; got {text!r:.200}, where "
            "others could read your invitation and change the round. Ask for an https address."
        )
    return str(url).rstrip("/")


def _is_loopback(url: httpx.URL) -> bool:
    try:
        return ipaddress.ip_address(url.host).is_loopback
    except ValueError:
        return url.host == "localhost"


def _follow(url: httpx.URL, headers: dict[str, str], body: bytes | None, limit: int) -> _Reply:
    """One try, through any redirects that keep the scheme, the host and the port."""
    method = "GET" if body is None else "POST"
    headers = {"Accept-Encoding": "identity", **headers}
    for _ in range(_MAX_REDIRECTS + 1):
        reply = _exchange(httpx.Request(method, url, headers=headers, content=body), limit)
        if reply.status not in _REDIRECTS:
            return reply
        location = reply.headers.get("Location", "")
        try:
            target = url.join(location)
        except (httpx.InvalidURL, ValueError):
            target = httpx.URL()
        if (target.scheme, target.netloc) != (url.scheme, url.netloc):
            raise ValueError(
                f"Expected no redirect to another host; {url} points to {location!r:.200}. If you "
                "trust that address, join there."
            )
        url = target
    raise ValueError(f"Expected at most {_MAX_REDIRECTS} redirects; got more. Tell the analyst.")


def _exchange(request: httpx.Request, limit: int) -> _Reply:
    """One request on a new connection. httpx limits each read's time, so a thread limits all."""
    request.extensions["timeout"] = httpx.Timeout(REQUEST_SECONDS).as_dict()
    outcomes: queue.SimpleQueue[_Reply | Exception] = queue.SimpleQueue()

    def run() -> None:
        try:
            with contextlib.closing(transport.handle_request(request)) as response:
                outcomes.put(_read(response, limit))
        except Exception as error:
            outcomes.put(error)

    with _transport(request.url) as transport:  # Closing it ends the thread's reading.
        threading.Thread(target=run, daemon=True).start()
        try:
            outcome = outcomes.get(timeout=REQUEST_SECONDS)
        except queue.Empty:
            outcome = httpx.ReadTimeout(f"no whole reply came in {REQUEST_SECONDS:g} seconds")
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _transport(url: httpx.URL) -> httpx.BaseTransport:
    if url.scheme == "http":  # No certificate is involved, and loading the trusted ones is slow.
        return httpx.HTTPTransport(verify=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    is_direct = _is_loopback(url) or urllib.request.proxy_bypass(url.host)
    proxy = None if is_direct else urllib.request.getproxies().get("https")
    if proxy is not None and "://" not in proxy:
        proxy = f"http://{proxy}"
    return httpx.HTTPTransport(proxy=proxy)


def _read(response: httpx.Response, limit: int) -> _Reply:
    """The reply's bytes as they came. Nothing is unpacked, so a few cannot become many."""
    limit = limit if response.is_success else _MAX_REFUSAL_BYTES
    body = bytearray()
    for chunk in response.iter_raw() if limit else ():
        body += chunk
        if len(body) > limit:
            break
    return _Reply(response.status_code, response.headers, bytes(body))


def _reason(reply: _Reply) -> str:
    """The status, with the collector's own sentence if it gave one."""
    try:
        return f"status {reply.status}, {json.loads(reply.body)['message']!r:.300}"
    except (KeyError, RecursionError, TypeError, ValueError):
        return f"status {reply.status}"


def _retry_after(reply: _Reply) -> float:
    """The seconds that the server asks for, as a number or as a date."""
    text = reply.headers.get("Retry-After", "")
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", text):
        return float(text)
    try:
        wait = email.utils.parsedate_to_datetime(text) - datetime.datetime.now(datetime.UTC)
    except (OverflowError, TypeError, ValueError):
        return 0.0
    return max(0.0, wait.total_seconds())


def _is_about_certificate(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None
