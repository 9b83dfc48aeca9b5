"""Where a table's bytes come from: a local file, a compressed one, a pipe or standard input."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from privsample_ppl.tables.reading import limits

# How each kind of compressed file starts. A header could well begin with bzip2's "BZh" alone.
_UNPACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ\x00": lzma}


@dataclass(frozen=True, repr=False)
class TableFile:
    """Bytes that can be read more than once, or a folder.

    Attributes:
        name: What messages call it.
        content: A path, or what came from a stream. Private rows are never copied to a disk.
    """

    name: str
    content: Path | bytes

    @property
    def is_folder(self) -> bool:
        """Whether it is a folder, which cannot be opened."""
        return isinstance(self.content, Path) and self.content.is_dir()

    def open(self) -> IO[bytes]:
        """The bytes, from their start."""
        if isinstance(self.content, Path):
            return self.content.open("rb")
        return io.BytesIO(self.content)

    def start(self) -> bytes:
        """The first bytes, by which formats are known."""
        with self.open() as stream:
            return stream.read(64)


def locate(given: str | os.PathLike[str]) -> TableFile:
    """The unpacked file at a path, or standard input for "-"."""
    name, path = os.fspath(given), Path(given)
    if given == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("Expected a table on standard input for '-'. Pipe one in.")
        return _unpacked(_in_memory("standard input", sys.stdin.buffer))
    if name and path.is_dir():
        return TableFile(name, path)
    if path.is_fifo():
        with path.open("rb") as pipe:
            return _unpacked(_in_memory(name, pipe))
    return _unpacked(TableFile(name, limits.local_file(given, limits.MAX_BYTES)))


def _unpacked(file: TableFile) -> TableFile:
    start = file.start()
    library = next((each for mark, each in _UNPACKERS.items() if re.match(mark, start)), None)
    if library is None:
        return file
    try:
        with file.open() as packed, library.open(packed) as stream:
            return _in_memory(file.name, stream)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"{file.name} cannot be unpacked ({error}). Get a new copy.") from None


def _in_memory(name: str, stream: IO[bytes]) -> TableFile:
    content = io.BytesIO()
    while chunk := stream.read(2**20):
        content.write(chunk)
        limits.check_limit(name, content.tell(), limits.MAX_BYTES, "bytes", "Make it smaller.")
    return TableFile(name, content.getvalue())
