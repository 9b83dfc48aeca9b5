"""What a study keeps in place of invitations and ids. Each hash is salted by the study's name."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from privsample_ppl.files import PathLike


def hash_of(study: str, text: str) -> bytes:
    """The SHA-256 of an invitation, or of an id as text."""
    return hashlib.sha256(f"{study}{text}".encode(errors="backslashreplace")).digest()


def client_hashes(study: str, ids: Sequence[Any], count: int) -> list[bytes]:
    """What each of so many clients is known by."""
    hashes = [hash_of(study, _spelled(each)) for each in ids]
    if len(hashes) != count or len(set(hashes)) != count:
        raise ValueError(
            f"Expected a different id for each of the {count:,} clients; got {len(hashes):,}, of "
            f"which {len(set(hashes)):,} differ."
        )
    return hashes


def numbered(path: PathLike, count: int) -> list[tuple[str, int]]:
    """Ids for clients that have none: their file's name, and their number in it."""
    name = Path(path).name
    return [(name, number) for number in range(count)]


def _spelled(client_id: Any) -> str:
    """An id as text, in which the number 7 of one file is the cell "7" of another."""
    parts = client_id if isinstance(client_id, tuple) else (client_id,)
    return repr([str(part) for part in parts])
