"""Slow work on a study, done in other processes so that it holds up no request."""

import contextlib
import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from privsample_ppl.errors import UtilityWarning
from privsample_ppl.studies.study import Study

_POLL_SECONDS = 0.2  # between two looks at whether the round is full
_MAX_PAUSE_SECONDS = 30.0  # after repeated failures

ResultT = TypeVar("ResultT")
log = logging.getLogger(__name__)


class WorkFailed(Exception):
    """A worker raised an error, or died. The message is for the analyst."""


class Worker:
    """A process that opens the study and runs functions on it, one at a time.

    It starts at the first call, starts again if it has died, and never outlives this process.

    Args:
        open_study: Opens the study. It is pickled, as the functions and their results are.
    """

    def __init__(self, open_study: Callable[[], Study]) -> None:
        self._open_study = open_study
        self._running: tuple[multiprocessing.process.BaseProcess, Any] | None = None
        self._is_stopped = False
        self._lock = threading.Lock()  # A process must not start while `stop` is looking for it.

    def call(self, function: Callable[[Study], ResultT]) -> ResultT:
        """Wait for `function(study)`. Raises `WorkFailed`."""
        process, pipe = self._started()
        try:
            pipe.send(function)
            result = pipe.recv()
        except (EOFError, OSError):
            process.join()
            pipe.close()
            self._running = None
            raise WorkFailed(
                f"The worker process ended with status {process.exitcode}. It may lack memory."
            ) from None
        if isinstance(result, WorkFailed):
            raise result
        return result

    def stop(self) -> None:
        """End the process at once. The database drops whatever it had not committed."""
        with self._lock:
            self._is_stopped, running = True, self._running
        if running is not None:
            running[0].kill()
            running[0].join()

    def _started(self) -> tuple[multiprocessing.process.BaseProcess, Any]:
        with self._lock:
            if self._is_stopped:
                raise WorkFailed("The server is stopping.")
            if self._running is None:
                context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
                ours, theirs = context.Pipe()
                process = context.Process(
                    target=_work, args=(self._open_study, theirs), daemon=True
                )
                process.start()
                theirs.close()
                self._running = process, ours
            return self._running


class RoundBuilder:
    """Keeps calling `Study.advance` in a worker, so that a full round closes by itself.

    Attributes:
        problem: Why the last call failed, or None.
    """

    def __init__(self, open_study: Callable[[], Study]) -> None:
        self.problem: str | None = None
        self._worker, self._stopped = Worker(open_study), threading.Event()

    def check(self) -> None:
        """Wait for the worker to open the study, and raise a `ValueError` if it cannot."""
        try:
            self._worker.call(repr)
        except WorkFailed as error:
            self.stop()
            raise ValueError(str(error)) from None

    def start(self) -> None:
        """Begin, in the background."""
        threading.Thread(target=self._run, daemon=True).start()

    def stop(self) -> None:
        """End at once. A round that was being built is built again by the next server."""
        self._stopped.set()
        self._worker.stop()

    def _run(self) -> None:
        pause = 0.0
        while not self._stopped.wait(pause):
            try:
                self._worker.call(Study.advance)
                self.problem, pause = None, _POLL_SECONDS
            except (WorkFailed, OSError) as error:
                if str(error) != self.problem and not self._stopped.is_set():
                    log.error("Rounds cannot advance for now, and it is tried again: %s", error)
                self.problem, pause = str(error), min(1 + 2 * pause, _MAX_PAUSE_SECONDS)


def _work(open_study: Callable[[], Study], pipe: Connection) -> None:
    """The worker's main function."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the server's to handle.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    warnings.simplefilter("ignore", UtilityWarning)  # The page shows them, as doubts.
    study = None
    with contextlib.suppress(EOFError, OSError):  # The server has gone.
        while True:
            function = pipe.recv()
            try:
                if study is None:
                    study = open_study()
                result = function(study)
            except (ImportError, OSError, ValueError) as error:
                result = WorkFailed(str(error))
            except Exception as error:
                result = WorkFailed(f"{type(error).__name__}: {error}")
            pipe.send(result)


def _exit_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()  # This returns however the parent ends, also if it is killed.
        os._exit(0)
