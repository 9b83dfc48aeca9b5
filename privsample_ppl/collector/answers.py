"""The two routes that a device uses: it fetches the round, and posts its answer."""

from collections import Counter

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from privsample_ppl.collector.limits import MAX_WAITING, RequestRefused, bearer_token, read_body
from privsample_ppl.studies.formats import ANSWER
from privsample_ppl.studies.study import Study

DIGEST_HEADER = "Round-Digest"
# The HTTP status and the message for each verdict of `Study.receive`.
REPLIES = {
    "counted": (201, "The answer is stored and counted."),
    "repeated": (200, "An answer with this identifier was counted before."),
    "malformed": (400, "Expected an answer to its round, as /v1/openapi.json describes it."),
    "uninvited": (403, "Expected an unused invitation, as `Authorization: Bearer INVITATION`."),
    "foreign": (404, "The answer names no round of this study. Check the server's address."),
}


class DeviceRoutes:
    """Serves rounds and takes answers.

    Attributes:
        needs_invitation: Whether each answer must use up an invitation.
        refused: How many answers this process has refused, for each verdict.
    """

    def __init__(self, study: Study, needs_invitation: bool) -> None:
        self._study, self.needs_invitation = study, needs_invitation
        self.refused: Counter[str] = Counter()
        self._encoded = ("", b"")  # the digest and the JSON of the round that was served last
        self._num_waiting = 0

    def round(self, request: Request) -> Response:
        """`GET /v1/round`. Starlette runs it in a thread."""
        latest, encoded = self._study.open_round(), self._encoded
        if encoded[0] != latest.digest:
            self._encoded = encoded = latest.digest, latest.to_json().encode()
        headers = {DIGEST_HEADER: latest.digest, "Cache-Control": "no-cache"}
        return Response(encoded[1], headers=headers, media_type="application/json")

    async def answer(self, request: Request) -> Response:
        """`POST /v1/answers`. The reply is sent only after the database has committed."""
        body = await read_body(request, ANSWER.max_bytes)
        if self._num_waiting >= MAX_WAITING:
            raise RequestRefused(
                429, "too_frequent", "Answers come faster than they are stored. Send it again."
            )
        self._num_waiting += 1
        try:
            verdict = await run_in_threadpool(
                self._study.receive, body, bearer_token(request), self.needs_invitation
            )
        finally:
            self._num_waiting -= 1
        status, message = REPLIES[verdict]
        if status >= 400:
            self.refused[verdict] += 1
            raise RequestRefused(status, verdict, message)
        return JSONResponse({"status": verdict, "message": message}, status)
