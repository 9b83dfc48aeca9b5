"""A Table Schema, as the analyst edits it."""

import copy
import json
import os
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, Self

from privsample_ppl import files
from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.records import parsed_json
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.reading.layout.names import name_key
from privsample_ppl.tables.reading.limits import MAX_FEATURES, MAX_WIDTH, check_limit, local_file
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import several
from privsample_ppl.tables.schema.properties import TYPES, Entry, properties, unhonoured
from privsample_ppl.tables.schema.standard import codebook_of, without_lost_parents

MAX_BYTES = 2**22
PROFILE = "https://datapackage.org/profiles/2.0/tableschema.json"  # a name; it is never fetched


class Schema:
    """What each column of a table can hold, in the Table Schema standard, version 1 or 2.

    A warning names each property that releases cannot honour. Nothing in it is fetched or run.

    Args:
        descriptor: The schema's JSON object, with its list of `fields`. A data package or a
            resource that holds one schema also serves.
    """

    def __init__(self, descriptor: Mapping[str, Any]) -> None:
        self._document = _checked(descriptor)
        if others := [*unhonoured(self._document)]:
            more = f"; and {len(others) - 20:,} more" if len(others) > 20 else ""
            warn(
                f"Releases will not honour these properties: {'; '.join(others[:20])}{more}.",
                UtilityWarning,
            )

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        """Read and check a local JSON file."""
        data = local_file(path, MAX_BYTES).read_bytes()
        try:
            return cls(parsed_json(data))
        except (TypeError, ValueError, RecursionError) as error:
            reason = "It is nested too deeply." if isinstance(error, RecursionError) else error
            if isinstance(error, json.JSONDecodeError | UnicodeDecodeError):
                reason = f"Expected JSON. {error}."
            raise ValueError(f"{os.fspath(path)} is not a valid Table Schema. {reason}") from None

    def to_json(self) -> str:
        """The text of the file, with a line for each property of each field."""
        head = {key: each for key, each in self._document.items() if key != "fields"}
        entries = ",\n".join(
            "    {\n" + ",\n".join(_lines(entry, 6)) + "\n    }"
            for entry in self._document["fields"]
        )
        return "{\n" + ",\n".join([*_lines(head, 2), f'  "fields": [\n{entries}\n  ]']) + "\n}\n"

    def save(self, path: files.PathLike) -> None:
        """Write the file in one step, or leave what was there."""
        files.check_output(path)
        files.write_atomically(path, self.to_json().encode())

    def codebook(self, leave_out: Collection[str] = ()) -> Codebook:
        """All that a mechanism needs to know of the columns, from the schema alone.

        Args:
            leave_out: The client columns, which are no features.
        """
        entries = self.entries(leave_out)
        texts = [entry["name"] for entry in entries if _is_free_text(entry)]
        if texts and len(texts) < len(entries):
            warn(
                f"Left out {listed(texts)}, as free text. To keep a field, add its levels, as in "
                '"type": "string", "categories": ["a", "b"].',
                UtilityWarning,
            )
            entries = [entry for entry in entries if not _is_free_text(entry)]
        check_limit("The schema", len(entries), MAX_FEATURES, "features", "Remove some fields.")
        return codebook_of(without_lost_parents(entries))

    def entries(
        self, leave_out: Collection[str] = (), chosen: Collection[str] | None = None
    ) -> list[Entry]:
        """A copy of each field that can be released, with the schema's `missingValues` in it.

        Args:
            leave_out: The client columns.
            chosen: The names of the fields to take. By default all, but for keys.
        """
        ids = {name_key(part) for name in leave_out for part in (name, *name.split(","))}
        wanted = None if chosen is None else set(map(name_key, chosen))
        keys = several(self._document.get("primaryKey"))
        kept, reasons = [], []
        for entry in copy.deepcopy(self._document["fields"]):
            own = properties(entry)
            key, is_unique = name_key(own.name), own.constraints.unique or keys == [own.name]
            if key in ids or (wanted is not None and key not in wanted):
                continue
            if own.type not in TYPES:
                reasons.append(f"{own.name!r:.80} (of the type {own.type!r:.40})")
            elif is_unique and wanted is None:
                reasons.append(f"{own.name!r:.80} (unique)")
            else:
                if "missingValues" in self._document:
                    entry.setdefault("missingValues", self._document["missingValues"])
                kept.append(entry)
        if not kept:
            raise ValueError(
                f"Expected a field that can be released; got {', '.join(reasons[:20]) or 'none'}."
            )
        if reasons:
            more = f" and {len(reasons) - 20:,} more" if len(reasons) > 20 else ""
            warn(f"Left out {', '.join(reasons[:20])}{more}.", UtilityWarning)
        return kept

    def has_own_codes(self, name: str) -> bool:
        """Whether a field has `missingValues` apart from the schema's."""
        entries = self._document["fields"]
        return any(entry["name"] == name and "missingValues" in entry for entry in entries)

    def with_entries(self, entries: list[Entry]) -> Self:
        """This schema, with these entries in place of those that have their names."""
        edited, new = copy.copy(self), {name_key(entry["name"]): entry for entry in entries}
        old = [new.pop(name_key(entry["name"]), entry) for entry in self._document["fields"]]
        edited._document = self._document | {"fields": [*old, *new.values()]}
        return edited

    def __repr__(self) -> str:
        return f"Schema([{listed([entry['name'] for entry in self._document['fields']])}])"


def _checked(descriptor: Any) -> dict[str, Any]:
    """A copy of a schema's JSON object, once its properties have been checked."""
    if not isinstance(descriptor, Mapping):
        raise TypeError(
            f'Expected an object with "fields"; got {descriptor!r:.80}. For a file, use `load`.'
        )
    document = _unpacked(descriptor)
    entries = document.get("fields")
    if not isinstance(entries, list) or not entries:
        raise ValueError('Expected "fields", with a list of at least one field.')
    check_limit("The schema", len(entries), MAX_WIDTH, "fields", "Remove some.")
    try:
        text = json.dumps(document, allow_nan=False, ensure_ascii=False).encode()
    except (TypeError, ValueError):
        raise ValueError("Expected only texts, finite numbers, lists and objects.") from None
    check_limit("The schema", len(text), MAX_BYTES, "bytes", "Remove some fields.")
    document = json.loads(text)
    if not all(isinstance(entry, dict) for entry in document["fields"]):
        raise ValueError('Expected each field to be an object, as in {"name": "age"}.')
    properties({"name": "the schema", "missingValues": document.get("missingValues")})
    given = [properties(entry) for entry in document["fields"]]
    counts = Counter(own.name.strip() for own in given)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"Expected each field to have a name of its own; got {listed(repeated)}.")
    for own in given:
        if own.asked_if and own.asked_if.field.strip() not in counts:
            raise ValueError(
                f"Expected the askedIf of {own.name!r:.80} to name a field; got "
                f"{own.asked_if.field!r:.80}."
            )
    return document


def _unpacked(document: Mapping[str, Any]) -> dict[str, Any]:
    """The schema itself, also from within a resource or a data package."""
    if "fields" in document:
        return dict(document)
    resources = several(document.get("resources", document))
    schemas = [each["schema"] for each in resources if isinstance(each, dict) and "schema" in each]
    if any(each != schemas[0] for each in schemas):
        raise ValueError(
            f"Expected one schema; got a data package of {len(schemas)}. Save the one that you "
            "need as a file of its own."
        )
    if schemas and not isinstance(schemas[0], dict):
        raise ValueError(
            f"Expected a schema; got a link to {schemas[0]!r:.200}, which is not followed. Name "
            "that file, after downloading it if need be."
        )
    return schemas[0] if schemas else {}


def _is_free_text(entry: Entry) -> bool:
    own = properties(entry)
    return own.type in ("any", "string") and own.levels is None


def _lines(pairs: Mapping[str, Any], indent: int) -> list[str]:
    dumped = json.JSONEncoder(ensure_ascii=False).encode
    return [f"{' ' * indent}{dumped(key)}: {dumped(each)}" for key, each in pairs.items()]
