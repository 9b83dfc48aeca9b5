"""Running the owner's model file, a local Python script."""

import contextlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def running(path: Path) -> Iterator[None]:
    """Let the script import the modules beside it, and name the line at which it fails."""
    if not path.is_file():
        raise ValueError(f"The model file {str(path)!r} does not exist. Check its name and folder.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise ValueError(
            f"The model file {str(path)!r} failed{where} with {type(error).__name__}: {error}. "
            "Run it with python to see the traceback."
        ) from error
    finally:
        sys.path.pop(0)
