"""The application that joins the routes, and the HTTP server that runs it."""

import contextlib
import logging
import os
import socket
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from privsample_ppl.collector import openapi
from privsample_ppl.collector.answers import DeviceRoutes
from privsample_ppl.collector.limits import DeadlineProtocol, FaultAllowance, RequestRefused
from privsample_ppl.collector.page import AnalystRoutes
from privsample_ppl.collector.report import Reports
from privsample_ppl.collector.workers import RoundBuilder
from privsample_ppl.files import PathLike
from privsample_ppl.privacy.notions import ShuffledDP
from privsample_ppl.studies.study import Study

_SECONDS_BETWEEN_LOGS = 10  # of a database's failure, which every request would repeat
_SHUTDOWN_SECONDS = 5  # for the requests that are under way

log = logging.getLogger(__name__)


def application(
    database: PathLike, open_study: Callable[[], Study], *, token: str, needs_invitation: bool
) -> Starlette:
    """The collector for one study.

    Args:
        database: The study's. This process opens it without any model, and only counts answers.
        open_study: Opens the same study with its model, in a worker process. It is pickled.
        token: The secret that opens the analyst's page.
        needs_invitation: Whether each answer must use up an invitation.
    """
    study = Study.load(database)
    if isinstance(study.privacy, ShuffledDP):
        study.close()
        raise ValueError(
            f"Expected a study with a local budget; got {study.privacy!r}. A collector sees who "
            "sends each answer, so nobody would be hidden by shuffling. Make the study with a "
            "local ε, or pass the answers through a shuffler to `Study.add`."
        )
    builder, reports = RoundBuilder(open_study), Reports(open_study)
    builder.check()
    devices = DeviceRoutes(study, needs_invitation)
    analyst = AnalystRoutes(study, devices, reports, builder, token)
    description, errors = openapi.document(needs_invitation), _ErrorReplies()

    @contextlib.asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        builder.start()
        try:
            yield
        finally:
            builder.stop()
            reports.stop()
            study.close()

    app = Starlette(
        routes=[
            Route("/v1/answers", devices.answer, methods=["POST"]),
            Route("/v1/round", devices.round),
            Route("/v1/openapi.json", lambda _: JSONResponse(description)),
            Route("/", analyst.page),
            Route("/estimates.csv", analyst.csv),
        ],
        exception_handlers={
            RequestRefused: errors.refused,
            HTTPException: errors.no_route,
            OSError: errors.database_failed,
        },
        lifespan=lifespan,
    )
    app.router.redirect_slashes = False  # Such a redirect would lose a proxy's scheme and prefix.
    return app


def listen(host: str, port: int) -> socket.socket:
    """A socket that listens at this address. Port 0 takes any free one."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise OSError(
            f"Cannot listen on {host!r}, port {port}: {reason}. Choose another --port or --host."
        ) from None
    # Connections inherit this. Without it, a reply's body may wait 40 ms behind its head.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def http_server(app: Starlette) -> uvicorn.Server:
    """A server whose `run` goes on until SIGINT or SIGTERM. It logs no request, so no address."""
    config = uvicorn.Config(
        app,
        http=DeadlineProtocol,
        ws="none",
        lifespan="on",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
    )
    return uvicorn.Server(config)


class _ErrorReplies:
    """Turns each error into a reply in the protocol's one form."""

    def __init__(self) -> None:
        self._allowance, self._next_log = FaultAllowance(), 0.0

    async def refused(self, request: Request, refusal: Any) -> Response:
        is_senders_fault = refusal.status not in (429, 503)
        return (self._allowance.charged(refusal) if is_senders_fault else refusal).response()

    async def no_route(self, request: Request, error: Any) -> Response:
        message = "Expected GET /v1/round, POST /v1/answers or GET /v1/openapi.json."
        reply = await self.refused(request, RequestRefused(error.status_code, "no_route", message))
        reply.headers.update(error.headers or {})
        return reply

    async def database_failed(self, request: Request, error: Exception) -> Response:
        if time.monotonic() >= self._next_log:
            self._next_log = time.monotonic() + _SECONDS_BETWEEN_LOGS
            log.error("Devices are told to retry. %s", error)
        message = "The database cannot be used just now. Send the same request again."
        return RequestRefused(503, "unavailable", message).response()
