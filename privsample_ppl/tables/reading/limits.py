"""The limits on what is read: local files, up to a size."""

import os
import re
from pathlib import Path

MAX_BYTES = 2**30
MAX_ROWS = 5_000_000
MAX_CELLS = 100_000_000
MAX_WIDTH = 2_000
MAX_HEADER_ROWS = 10
MAX_FEATURES = 100
MAX_RELEASES = 1_000_000


def check_limit(source: str, count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a source that has more than `limit` of something."""
    if count > limit:
        raise ValueError(f"{source} has more than the limit of {limit:,} {what}. {remedy}")


def check_size(source: str, rows: int, width: int) -> None:
    """Refuse a source that is too long or too wide."""
    split = "Split it, and keep the rows of each client together."
    check_limit(source, width, MAX_WIDTH, "columns", "Keep only those that you need.")
    check_limit(source, rows, MAX_ROWS, "rows", split)
    check_limit(source, rows * width, MAX_CELLS, "cells", split)


def local_file(source: str | os.PathLike[str], max_bytes: int) -> Path:
    """The path of a regular file of this machine that is within the limit."""
    name = os.fspath(source)
    if re.match(r"\w{2,}://", name):
        raise ValueError(f"Expected a local file; got {name!r}. Download it first.")
    path = Path(source)
    if not path.exists():
        raise ValueError(f"The file {name!r} does not exist. Check its name and folder.")
    if not path.is_file():
        raise ValueError(f"Expected {name!r} to be a file; got a folder, a pipe or a device.")
    check_limit(name, path.stat().st_size, max_bytes, "bytes", "Make it smaller.")
    return path
