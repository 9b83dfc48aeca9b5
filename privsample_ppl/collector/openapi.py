"""The OpenAPI description of the protocol. Its schemas come from the records that check it."""

import json
from importlib import resources
from typing import Any

import msgspec

from privsample_ppl.collector import limits
from privsample_ppl.collector.answers import DIGEST_HEADER, REPLIES
from privsample_ppl.records import FileFormat
from privsample_ppl.studies.formats import ANSWER, ROUND

_SCHEMAS = "#/components/schemas/"
_ARRAY = {"$ref": _SCHEMAS + "Array"}  # for NumPy's, the one type that msgspec cannot describe
_RETRY = {
    429: "Too many requests are waiting, or too many faulty ones have come. Retry.",
    503: "The database cannot be used just now. Retry.",
}


def document(needs_invitation: bool) -> dict[str, Any]:
    """The description, for a server that does or does not ask for invitations."""
    text = resources.files(__package__).joinpath("protocol.md").read_text("utf-8")
    invitation = {"type": "http", "scheme": "bearer", "description": "A one-use invitation."}
    return {
        "openapi": "3.1.0",
        "info": {"title": "privsample collector", "version": "1", "description": text},
        "servers": [{"url": ".."}],  # relative to /v1/, since a proxy may add a prefix
        "paths": {
            "/v1/round": {"get": _get_round()},
            "/v1/answers": {"post": _post_answer(needs_invitation)},
        },
        "components": {"schemas": _schemas(), "securitySchemes": {"invitation": invitation}},
    }


def _get_round() -> dict[str, Any]:
    digest = {
        "description": "The round's digest, which an answer gives as `round`.",
        "required": True,
        "schema": {"type": "string", "pattern": "^[0-9a-f]{64}$"},
    }
    invitation = {"description": "Absent if the study is open.", "schema": {"const": "required"}}
    found = {
        "description": f"The latest round, in at most {ROUND.max_bytes:,} bytes.",
        "headers": {DIGEST_HEADER: digest, "Invitation": invitation},
        "content": _content("Round"),
    }
    return {
        "operationId": "getRound",
        "summary": "Fetch what the study asks of its next clients",
        "responses": {"200": found} | _replies(_RETRY),
    }


def _post_answer(needs_invitation: bool) -> dict[str, Any]:
    meanings = dict(REPLIES.values()) | _RETRY
    meanings[408] = f"The request did not arrive within {limits.REQUEST_SECONDS} seconds. Retry."
    meanings[413] = f"The body has over {ANSWER.max_bytes:,} bytes."
    return {
        "operationId": "postAnswer",
        "summary": "Send one client's answer, as often as it takes to get 200 or 201",
        "security": [{"invitation": []}] if needs_invitation else [],
        "requestBody": {"required": True, "content": _content("Answer")},
        "responses": _replies(meanings),
    }


def _replies(meanings: dict[int, str]) -> dict[str, Any]:
    replies: dict[str, Any] = {}
    for status, meaning in sorted(meanings.items()):
        replies[str(status)] = {"description": meaning, "content": _content("Reply")}
        if status in _RETRY:
            wait = {"description": "Seconds to wait, at least.", "schema": {"type": "integer"}}
            replies[str(status)]["headers"] = {"Retry-After": wait}
    return replies


def _content(schema: str) -> dict[str, Any]:
    return {"application/json": {"schema": {"$ref": _SCHEMAS + schema}}}


def _schemas() -> dict[str, Any]:
    reply = {
        "type": "object",
        "required": ["status", "message"],
        "properties": {
            "status": {"type": "string", "description": "One word, such as `counted`."},
            "message": {"type": "string", "description": "A sentence for people."},
        },
    }
    array = {
        "description": "A list of finite numbers, or of arrays of one shape.",
        "type": "array",
        "items": {"anyOf": [{"type": "number"}, _ARRAY]},
    }
    schemas = _file_schemas("Round", ROUND) | _file_schemas("Answer", ANSWER)
    schemas |= {"Array": array, "Reply": reply}
    # JSON Schema has JavaScript's patterns, which lack Python's \A and \Z.
    return json.loads(json.dumps(schemas).replace(r'"\\A', '"^').replace(r'\\Z"', '$"'))


def _file_schemas(name: str, file: FileFormat) -> dict[str, Any]:
    """A schema of this name for all versions of a file, and the schemas that it refers to."""
    records, schemas = msgspec.json.schema_components(
        file.versions.values(), schema_hook=lambda _: _ARRAY, ref_template=_SCHEMAS + "{name}"
    )
    for version, reference in zip(file.versions, records, strict=True):
        record = schemas[reference["$ref"].removeprefix(_SCHEMAS)]
        envelope = {"format": {"const": file.name}, "version": {"const": version}}
        record["properties"] = envelope | record["properties"]
        record["required"] = [*envelope, *record["required"]]
    return {name: {"oneOf": list(records)}} | schemas
