"""The two routes that a device uses: it fetches the round, and posts its answer."""

from collections import Counter

from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from privsample_ppl.collector.limits import RequestQueue, RequestRefused, bearer_token, read_body
from privsample_ppl.studies.formats import ANSWER
from privsample_ppl.studies.study import Study

DIGEST_HEADER = "Round-Digest"
_VERSIONS = " or ".join(map(str, ANSWER.versions))
# The HTTP status and the message for each verdict of `Study.receive`.
REPLIES = {
    "counted": (201, "The answer is stored and counted."),
    "repeated": (200, "An answer with this identifier was counted before."),
    "malformed": (
        400,
        f"Expected an answer of version {_VERSIONS} that fits its round. See /v1/openapi.json.",
    ),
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
        # Apart, so that rounds are still served while answers wait for the disk.
        self._gets, self._posts = RequestQueue(), RequestQueue()

    async def round(self, request: Request) -> Response:
        """`GET /v1/round`."""
        digest, text = await self._gets.run(self._latest_round)
        headers = {DIGEST_HEADER: digest, "Cache-Control": "no-cache"}
        if self.needs_invitation:  # A device without one can then stop before it pays.
            headers["Invitation"] = "required"
        return Response(text, headers=headers, media_type="application/json")

    async def answer(self, request: Request) -> Response:
        """`POST /v1/answers`. The reply is sent only after the database has committed."""
        body = await read_body(request, ANSWER.max_bytes)
        verdict = await self._posts.run(
            self._study.receive, body, bearer_token(request), self.needs_invitation
        )
        status, message = REPLIES[verdict]
        if status >= 400:
            self.refused[verdict] += 1
            raise RequestRefused(status, verdict, message)
        return JSONResponse({"status": verdict, "message": message}, status)

    def _latest_round(self) -> tuple[str, bytes]:
        latest, encoded = self._study.open_round(), self._encoded
        if encoded[0] != latest.digest:
            self._encoded = encoded = latest.digest, latest.to_json().encode()
        return encoded
