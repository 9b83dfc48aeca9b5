"""Refusals of requests that are too large, too slow or too frequent.

No limit looks at an address. Honest devices may all share one, behind a proxy or on loopback.
"""

import asyncio
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import h11
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from uvicorn.protocols.http.h11_impl import H11Protocol

REQUEST_SECONDS = 10  # for a whole request to arrive
MAX_WAITING = 512  # requests of one kind that wait for the database, in one server process
NUM_THREADS = 32  # that serve them
FAULTS_AT_ONCE, FAULTS_PER_SECOND = 100, 10  # faulty requests that are told their fault
RETRY_SECONDS = 1

ResultT = TypeVar("ResultT")


class RequestRefused(Exception):
    """Ends a request with an HTTP error.

    Attributes:
        code: One word for programs. The message is a sentence for people.
    """

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code

    def response(self) -> JSONResponse:
        """The reply, with the headers that its status calls for."""
        headers = {}
        if self.status in (429, 503):
            headers["Retry-After"] = str(RETRY_SECONDS)
        if self.status == 401:
            headers["WWW-Authenticate"] = "Bearer"
        return JSONResponse({"status": self.code, "message": str(self)}, self.status, headers)


class FaultAllowance:
    """A token bucket that only faulty requests draw on, and that never refuses a valid one."""

    def __init__(self) -> None:
        self._left, self._time = float(FAULTS_AT_ONCE), time.monotonic()

    def charged(self, refusal: RequestRefused) -> RequestRefused:
        """The refusal to send for a faulty request: its own, or 429 if there have been too many."""
        now = time.monotonic()
        self._left = min(FAULTS_AT_ONCE, self._left + (now - self._time) * FAULTS_PER_SECOND)
        self._time = now
        if self._left < 1:
            return RequestRefused(
                429, "too_frequent", f"Too many faulty requests have come. Slow down. {refusal}"
            )
        self._left -= 1
        return refusal


class RequestQueue:
    """Threads for one kind of request, with a limit on how many requests may wait for them."""

    def __init__(self) -> None:
        self._threads, self._num_waiting = ThreadPoolExecutor(NUM_THREADS), 0

    async def run(self, function: Callable[..., ResultT], *arguments: Any) -> ResultT:
        """The function's result, or else a 429 at once."""
        if self._num_waiting >= MAX_WAITING:
            raise RequestRefused(429, "too_frequent", "Too many requests are waiting. Try again.")
        self._num_waiting += 1
        try:
            return await asyncio.wrap_future(self._threads.submit(function, *arguments))
        finally:
            self._num_waiting -= 1


async def read_body(request: Request, max_bytes: int) -> bytes:
    """The request's body. A larger one is refused as soon as its size shows."""
    too_large = RequestRefused(413, "too_large", f"Expected at most {max_bytes:,} bytes.")
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > max_bytes:
                raise too_large
    except ClientDisconnect:
        raise RequestRefused(408, "too_slow", "The request was cut short.") from None
    return bytes(body)


def bearer_token(request: Request) -> str | None:
    """What follows `Bearer` in the header `Authorization`."""
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


class DeadlineProtocol(H11Protocol):
    """uvicorn's HTTP/1.1, which by itself waits for ever for a request that never ends."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._unsent = 0
        self._deadline = self.loop.call_later(REQUEST_SECONDS, self._expire)

    def on_response_complete(self) -> None:
        self._restart_clock()
        super().on_response_complete()

    def connection_lost(self, exc: Any) -> None:
        self._deadline.cancel()
        super().connection_lost(exc)

    def _restart_clock(self) -> None:
        self._deadline.cancel()
        self._unsent = self.transport.get_write_buffer_size()
        self._deadline = self.loop.call_later(REQUEST_SECONDS, self._expire)

    def _expire(self) -> None:
        unsent = self.transport.get_write_buffer_size()
        if unsent:
            is_peer_slow = unsent == self._unsent  # It has stopped reading its reply.
        else:
            is_peer_slow = self.conn.their_state in (h11.IDLE, h11.SEND_BODY)
        if not is_peer_slow:
            self._restart_clock()
            return
        if not unsent and self.conn.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            self.transport.write(_too_slow())
        self.transport.abort()


def _too_slow() -> bytes:
    message = f"Expected the whole request within {REQUEST_SECONDS} seconds."
    body = json.dumps({"status": "too_slow", "message": message})
    return (
        "HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-type: application/json\r\n"
        f"content-length: {len(body)}\r\n\r\n{body}"
    ).encode()
