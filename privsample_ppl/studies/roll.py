"""Which clients `Study.run` has asked. The database holds hashes of their public ids."""

import hashlib
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from privsample_ppl.files import PathLike
from privsample_ppl.privacy.accounts import account_of, accounts_of
from privsample_ppl.studies.database.store import StudyStore
from privsample_ppl.studies.subjects import Respondents

_INSECURE = "an insecure seed was used"


def hash_of(study: str, text: str) -> bytes:
    """The SHA-256 of a text, salted by the study's name."""
    return hashlib.sha256(f"{study}{text}".encode(errors="backslashreplace")).digest()


def numbered(path: PathLike, count: int) -> list[tuple[str, int]]:
    """Ids for clients that have none: their file's name, and their number in it."""
    name = Path(path).name
    return [(name, number) for number in range(count)]


class Roll:
    """The clients who have answered one study, and a few facts on how they were asked."""

    def __init__(self, store: StudyStore, study: str) -> None:
        self._store, self._study = store, study

    def hashes(
        self, source: Any, read: Respondents, ids: Sequence[Any] | None, reading: Mapping[str, Any]
    ) -> list[bytes]:
        """What each client is known by, or nothing if these cannot be known again."""
        count, columns = len(read.each), _id_columns(reading)
        if ids is not None and read.ids is not None:
            raise ValueError("Expected `ids` or a client column; got both. Leave `ids` out.")
        way = "the column " + ", ".join(sorted(columns)) if columns else "the given ids"
        if read.ids is not None:
            ids = [_as_in_any_file(each, columns) for each in read.ids]
        if isinstance(source, str | os.PathLike):
            if ids is None:
                ids, way = numbered(source, count), "their rows"
            self._keep_to_one_way(Path(source).name, way)
        if ids is None:
            return []
        hashes = [hash_of(self._study, f"client {each}") for each in accounts_of(ids, count)]
        if len(set(hashes)) != count:
            raise ValueError(
                f"Expected a different id for each of the {count:,} clients; got only "
                f"{len(set(hashes)):,} different ones."
            )
        return hashes

    def not_yet_asked(self, indices: list[int], hashes: Sequence[bytes]) -> list[int]:
        """Those of the clients at these indices who have not answered."""
        asked = self._store.already_asked(hashes)
        return [index for index in indices if hashes[index] not in asked] if asked else indices

    def mark_insecure(self) -> None:
        """Remember that some answers are not private."""
        self._note(_INSECURE)

    @property
    def is_insecure(self) -> bool:
        """Whether `mark_insecure` was ever called."""
        return self._knows(_INSECURE)

    def _keep_to_one_way(self, name: str, way: str) -> None:
        """Under other ids, the clients of a file would all look new."""
        file, file_and_way = f"the file {name!r}", f"the file {name!r} by {way}"
        if self._knows(file) and not self._knows(file_and_way):
            raise ValueError(
                f"The clients of a file called {name!r} were told apart in another way before, so "
                f"by {way} they would be asked twice. Use the same flags, or for other people "
                "give the file another name."
            )
        self._note(file_and_way)
        self._note(file)

    def _note(self, fact: str) -> None:
        self._store.put_batch(0, [], [hash_of(self._study, f"fact {fact}")])

    def _knows(self, fact: str) -> bool:
        return bool(self._store.already_asked([hash_of(self._study, f"fact {fact}")]))


def _id_columns(reading: Mapping[str, Any]) -> list[str]:
    given = reading.get("client_column")
    names = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [part.strip().casefold() for name in names for part in str(name).split(",")]


def _as_in_any_file(client_id: Any, columns: Sequence[str]) -> tuple[str, ...]:
    """A table's id, whatever the order of its columns, and whether a file writes 7 or 7.0."""
    parts = client_id if isinstance(client_id, tuple) else (client_id,)
    if len(parts) == len(columns):
        parts = tuple(parts[at] for at in sorted(range(len(parts)), key=columns.__getitem__))
    texts = (account_of(part) if _is_whole(part) else str(part) for part in parts)
    return tuple(re.sub(r"\A(-?[0-9]+)\.0\Z", r"\1", text) for text in texts)


def _is_whole(part: Any) -> bool:
    return isinstance(part, numbers.Real) and not isinstance(part, bool) and part % 1 == 0
