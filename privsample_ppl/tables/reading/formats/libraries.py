"""Calling the libraries that read binary formats, some of which may not be installed."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def reporting_damage(name: str, kind: str) -> Iterator[None]:
    """Turn the many errors that a reader raises on a damaged file into one."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{name} is not a readable {kind} ({error}). Save it again.") from None


def import_extra(module: str, extra: str, name: str) -> Any:
    """Import a module, or say which extra the file called `name` needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading {name} needs the extra {extra!r}: pip install {module.partition('.')[0]}."
        ) from None
