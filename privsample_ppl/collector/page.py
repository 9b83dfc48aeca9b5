"""The analyst's routes, behind a token: the page, and the estimates as CSV."""

import math
import secrets

import jinja2
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from privsample_ppl.collector.answers import DeviceRoutes
from privsample_ppl.collector.limits import FaultAllowance, RequestRefused, bearer_token
from privsample_ppl.collector.report import LEVEL, EstimateRow, Reports
from privsample_ppl.collector.workers import RoundBuilder
from privsample_ppl.privacy.guarantee import rounded_up
from privsample_ppl.studies.study import Study

_WAIT_SECONDS = 1.0  # for a new estimate, after which the page shows the one before
_HEADERS = {
    # The page runs no script and fetches nothing, so a hostile label could do neither.
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class AnalystRoutes:
    """Shows a study's progress and estimates to whoever has the token."""

    def __init__(
        self,
        study: Study,
        devices: DeviceRoutes,
        reports: Reports,
        builder: RoundBuilder,
        token: str,
    ) -> None:
        self._study, self._devices, self._token = study, devices, token
        self._reports, self._builder, self._wrong_tokens = reports, builder, FaultAllowance()
        self._name = study.open_round().record.study[:8]
        self._cookie = f"privsample-{self._name}"  # All ports of a host share their cookies.
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters.update(count="{:,}".format, figure=_figure, along=_along)

    async def page(self, request: Request) -> Response:
        """`GET /`."""
        offered = request.query_params.get("token")
        if self._is_token(offered):
            return self._sign_in(request)
        if not self._is_signed_in(request):
            refusal = self._wrong_tokens.charged(_no_token())
            if refusal.status == 429:
                raise refusal
            text = self._templates.get_template("sign_in.html").render(is_wrong=offered is not None)
            return HTMLResponse(text, 401, _HEADERS | {"WWW-Authenticate": "Bearer"})
        if self._reports.is_behind(await self._num_answers()):
            await self._reports.refresh(_WAIT_SECONDS)
        return HTMLResponse(await run_in_threadpool(self._rendered), headers=_HEADERS)

    async def csv(self, request: Request) -> Response:
        """`GET /estimates.csv`. It waits for an estimate from all answers that were counted."""
        if not self._is_signed_in(request):
            raise _no_token()
        num_answers = await self._num_answers()
        while self._reports.is_behind(num_answers):
            await self._reports.refresh()
            if self._reports.problem:
                raise RequestRefused(503, "unavailable", self._reports.problem)
        if self._reports.latest is None:
            raise RequestRefused(503, "unavailable", "There are no answers to estimate from yet.")
        headers = _HEADERS | {"Content-Disposition": 'attachment; filename="estimates.csv"'}
        return Response(self._reports.latest.csv, headers=headers, media_type="text/csv")

    async def _num_answers(self) -> int:
        return await run_in_threadpool(lambda: self._study.num_answers)

    def _is_token(self, offered: str | None) -> bool:
        return offered is not None and secrets.compare_digest(
            offered.encode(errors="replace"), self._token.encode()
        )

    def _is_signed_in(self, request: Request) -> bool:
        return any(map(self._is_token, [bearer_token(request), request.cookies.get(self._cookie)]))

    def _sign_in(self, request: Request) -> Response:
        """Move the token from the address bar into a cookie."""
        reply = RedirectResponse("./", 303, _HEADERS)  # relative, since a proxy may add a prefix
        is_https = request.headers.get("x-forwarded-proto") == "https"
        reply.set_cookie(self._cookie, self._token, path=None, secure=is_https, httponly=True)
        return reply

    def _rendered(self) -> str:
        study = self._study
        rounds = study.round_sizes()
        num_answers = sum(answers for answers, _ in rounds)
        return self._templates.get_template("study.html").render(
            name=self._name,
            needs_invitation=self._devices.needs_invitation,
            num_answers=num_answers,
            num_clients=study.num_clients,
            epsilon=rounded_up(study.open_round().epsilon),
            refused=dict(self._devices.refused),
            rounds=rounds,
            report=self._reports.latest,
            is_behind=self._reports.is_behind(num_answers),
            estimate_problem=self._reports.problem,
            round_problem=self._builder.problem,
            level=f"{LEVEL:.0%}",
        )


def _no_token() -> RequestRefused:
    message = "Expected the analyst's token, as `Authorization: Bearer TOKEN`."
    return RequestRefused(401, "no_token", message)


def _figure(number: float, row: EstimateRow) -> str:
    """A number of this row, with the decimals that the width of its interval deserves."""
    if not math.isfinite(number):
        return "–"
    width = row.high - row.low
    comma = "," if abs(row.value) >= 10_000 else ""  # A date is given as a year, such as 2024.3.
    if not 0 < width < math.inf:
        return f"{number:{comma}.6g}"
    decimals = max(0, 1 - math.floor(math.log10(width)))
    return f"{number:z{comma}.{decimals}f}" if decimals < 7 else f"{number:.4g}"


def _along(number: float, axis: tuple[float, float]) -> str:
    """Where a number lies on an axis, as a CSS percentage."""
    start, end = axis
    return f"{min(1, max(0, (number - start) / ((end - start) or 1))):.2%}"
