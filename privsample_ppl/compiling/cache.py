"""Compiled programs on disk, for later processes (docs/proofs.md, "The cache").

A compiled program holds the shapes of its inputs, and perhaps some constants. So the disk is read
and written only inside `public()`, which is entered only for work that no client's data shape.
"""

import contextlib
import hashlib
import os
import platform
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from privsample_ppl.files import write_atomically

OFF_SWITCH = "PRIVSAMPLE_NO_CACHE"  # a variable of the environment
MAX_BYTES = 2**28  # in all entries. The oldest make way for new ones.

_SUFFIX = "-cache"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_folder: ContextVar[Path | None] = ContextVar("folder", default=None)


@contextlib.contextmanager
def public() -> Iterator[None]:
    """Cache the programs that run here. They must be the same, whatever any client holds."""
    token = _folder.set(None if is_turned_off() else _safe_folder())
    try:
        yield
    finally:
        _folder.reset(token)


def is_turned_off() -> bool:
    """Whether the user wants no cache."""
    return os.environ.get(OFF_SWITCH, "") not in ("", "0")


def open_folder() -> Path | None:
    """The cache's folder inside `public()`, if there is a cache. Anywhere else, None."""
    return _folder.get()


def entry_path(folder: Path, name: str, description: bytes) -> Path:
    """Where the program with this description is kept. Each kind of machine has its own."""
    digest = hashlib.sha256(platform.machine().encode() + description).hexdigest()
    return folder / f"{name.strip('_')}-{digest}{_SUFFIX}"


def read(path: Path) -> bytes | None:
    """What `write` put there, or None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return data if checksum == _checksum(path, data) else None


def write(path: Path, data: bytes) -> None:
    """Store an entry. A full or read-only disk only leaves it out."""
    with contextlib.suppress(OSError):
        write_atomically(path, _checksum(path, data) + data)
        _drop_oldest(path.parent)


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def _drop_oldest(folder: Path) -> None:
    entries = {path: path.stat() for path in folder.glob(f"*{_SUFFIX}")}
    total = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        total += entries[path].st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


def _safe_folder() -> Path | None:
    """The cache's folder, unless it cannot be made or others could plant programs in it."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "privsample"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return folder if os.access(folder, os.W_OK) and not shared else None
