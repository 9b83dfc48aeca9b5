"""The child process that alone reads a client's data, and the parent's handle on it.

A process can be killed whatever it is doing, and its crash leaves the parent whole. The two
exchange three pickled messages, each with one reply. Only the last exchange depends on the client.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, Self, cast

from privsample_ppl.device.model_file import DeviceModel
from privsample_ppl.errors import ClientWarning

_MAX_WARNINGS = 50
_MAX_WARNING_LENGTH = 1000
_ENDED = "The process that was to read your data has ended."
_LIBRARIES = (  # for files with these suffixes: the module that reads them, and its extra
    ((".xlsx", ".xlsm"), "openpyxl", "xlsx"),
    ((".parquet", ".pq"), "pyarrow.parquet", "parquet"),
    ((".sav", ".zsav", ".por"), "pyreadstat", "spss"),
)


class PrivateResult(NamedTuple):
    """What came of the child's work.

    Attributes:
        suggestion: An array, or None if there is none.
        failure: Why there is none, unless a warning says so.
        warnings: The texts of its `ClientWarning`s.
    """

    suggestion: Any = None
    failure: str | None = None
    warnings: tuple[str, ...] = ()


class DataProcess:
    """A child process. Call `prepare`, `check_round` and `suggest`, once each and in that order."""

    def __init__(self) -> None:
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(os.path.abspath(each) for each in sys.path),
            "JAX_ENABLE_COMPILATION_CACHE": "false",  # A compiled program shows the data's shape.
            "PRIVSAMPLE_PROGRESS": "0",
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__}; {__name__}.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # so that whatever it starts can be killed with it
        )
        self._messages = cast(IO[bytes], self._process.stdin)
        self._replies = _Inbox(cast(IO[bytes], self._process.stdout), at_end=lambda: _ENDED)

    def prepare(self, source: Any, is_model: bool, reading: Mapping[str, Any]) -> bool:
        """Refuse bad options or a bad model. Return whether it defines its client too early."""
        self._source = source
        return self._ask((source if isinstance(source, Path) else None, is_model, dict(reading)))

    def check_round(self, text: bytes) -> None:
        """Hand over the round, and refuse one that is about another model."""
        self._ask(text)

    def suggest(self, question: int, deadline: float) -> PrivateResult:
        """Let the child read the data until the deadline, then kill it. This never raises."""
        self._send((question, _packed(self._source)))  # Only now, since it takes time.
        try:
            reply = self._replies.get(timeout=max(0.0, deadline - time.monotonic()))
        except queue.Empty:
            reply = "They were not ready in time. Give a longer --delay (delay= in Python)."
        self._kill()
        return reply if isinstance(reply, PrivateResult) else PrivateResult(failure=reply)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._kill()
        self._process.wait()  # Not earlier: a process that holds much memory is slow to end.
        with contextlib.suppress(OSError):
            self._messages.close()

    def _ask(self, message: object) -> Any:
        self._send(message)
        reply = self._replies.get()
        if isinstance(reply, str):
            raise ValueError(reply)
        return reply

    def _send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # If the child has ended, its next reply says so.
            _write(self._messages, message)

    def _kill(self) -> None:
        with contextlib.suppress(OSError):
            if sys.platform == "win32":
                self._process.kill()
            else:
                os.killpg(self._process.pid, signal.SIGKILL)


class _Inbox(queue.SimpleQueue):
    """The messages from a pipe, which a thread reads so that a wait for them can have a limit.

    When the pipe ends, `at_end` gives the last one.
    """

    def __init__(self, pipe: IO[bytes], at_end: Callable[[], object]) -> None:
        threading.Thread(target=self._fill, args=(pipe, at_end), daemon=True).start()

    def _fill(self, pipe: IO[bytes], at_end: Callable[[], object]) -> None:
        with pipe, contextlib.suppress(Exception):  # A kill may cut a message off anywhere.
            while True:
                self.put(pickle.load(pipe))
        self.put(at_end())


def _packed(source: Any) -> bytes | str:
    """A path or a table in memory as bytes, or else why one of its cells prevents that."""
    try:
        return pickle.dumps(source)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _unpacked(packed: bytes | str) -> Any:
    if isinstance(packed, str):
        raise ValueError(packed)
    return pickle.loads(packed)


def _write(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """The child's program. A text as a reply is an error."""
    incoming, replies = _take_pipes()
    messages = _Inbox(incoming, at_end=lambda: os._exit(1))  # The parent is gone.
    with contextlib.suppress(OSError):  # If memory runs out, Linux is to kill this process first.
        Path("/proc/self/oom_score_adj").write_text("1000")

    from privsample_ppl.studies.rounds import Round
    from privsample_ppl.studies.subjects import as_subject

    try:
        path, is_model, reading = messages.get()
        model = DeviceModel(path) if is_model else None
        if model is None:
            _check_table(path, reading)
        else:
            as_subject(model.hierarchy)  # It refuses anything else.
        _write(replies, model is not None and model.has_early_client)
        asked = Round.parse(messages.get(), None if model is None else model.hierarchy)
        _write(replies, None)
    except (ImportError, TypeError, ValueError) as error:
        _write(replies, str(error))
        os._exit(1)

    question, packed = messages.get()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ClientWarning)
        suggestion, failure = None, None
        try:
            client = _unpacked(packed) if model is None else model.client()
            suggestion = asked.suggest(client, question, **reading)
        except Exception as error:
            failure = str(error)[:_MAX_WARNING_LENGTH]
    texts = [str(each.message) for each in caught if each.category is ClientWarning]
    shown = tuple(text[:_MAX_WARNING_LENGTH] for text in texts[:_MAX_WARNINGS])
    _write(replies, PrivateResult(suggestion, failure, shown))
    os._exit(0)


def _check_table(path: Path | None, reading: Mapping[str, Any]) -> None:
    """Refuse what would fail whatever the table holds: its options, or a missing library."""
    from privsample_ppl.tables.reading import Options
    from privsample_ppl.tables.reading.formats.libraries import import_extra

    Options(**reading)
    for suffixes, module, extra in _LIBRARIES:
        if path is not None and path.suffix.lower() in suffixes:
            import_extra(module, extra, path.name)


def _take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Move the pipes off standard input and output, where a model file could use them."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "r+b") as nowhere:
        os.dup2(nowhere.fileno(), 0)
        os.dup2(nowhere.fileno() if sys.stderr is None else 2, 1)
    sys.stdout = sys.stderr  # which is not buffered, and so loses nothing in a kill
    return pipes
