"""Keeping standard output for the release alone, while a model file's code can run.

What that code prints may depend on the client. It can print through `sys.stdout`, or past it to
file descriptor 1, as C libraries and child processes do. So both are turned to standard error.
"""

import contextlib
import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from typing import TextIO

from privsample_ppl import files
from privsample_ppl.cli.output import write_to


@contextlib.contextmanager
def guarded_output(output: str | None, until_exit: bool) -> Iterator[Callable[[bytes], None]]:
    """Yield a function that writes to the file `output`, or to the true standard output.

    With `until_exit`, descriptor 1 is never turned back, since threads, finalizers and exit
    handlers can print after the command has returned.
    """
    stream = sys.stdout
    is_direct = _descriptor(stream) == 1
    if output is not None and is_direct and _names_stdout(output):
        output = None  # A name such as /dev/stdout is about to mean standard error.

    _flush(stream)
    # Where standard error is closed, this takes its number, which the copy below must not get.
    with open(os.devnull, "wb") as nowhere:
        saved = os.dup(1)
        os.dup2(nowhere.fileno() if sys.__stderr__ is None else 2, 1)

    def write(data: bytes) -> None:
        if output is not None:
            files.write_atomically(output, data)
        elif is_direct:
            with open(saved, "w", encoding="utf-8", closefd=False) as direct:
                write_to(direct, data)
        else:
            write_to(stream, data)

    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield write
    finally:
        _flush(stream)
        if not (until_exit and is_direct):
            os.dup2(saved, 1)
        os.close(saved)


def _descriptor(stream: TextIO) -> int | None:
    try:
        return stream.fileno()
    except (AttributeError, OSError, ValueError):
        return None


def _names_stdout(path: str) -> bool:
    if not os.path.exists(path):
        return False
    status = os.stat(path)
    # On Windows all pipes and devices have the file number 0, and so would look the same.
    return status.st_ino != 0 and os.path.samestat(status, os.fstat(1))


def _flush(stream: TextIO) -> None:
    """Send what Python and C have buffered to where descriptor 1 points now."""
    if "jax" in sys.modules:  # `jax.debug.print` may still be on its way.
        with contextlib.suppress(RuntimeError):
            sys.modules["jax"].effects_barrier()
    for each in (stream, sys.__stdout__):
        if each is not None:
            with contextlib.suppress(OSError, ValueError):
                each.flush()
    ctypes.CDLL(None if os.name == "posix" else "ucrtbase").fflush(None)
