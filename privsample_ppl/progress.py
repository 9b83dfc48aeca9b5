"""Saying what is happening, in plain lines on standard error, once a wait has begun.

A thread does the saying, since an import, a compiler or a solver reports nothing for long. Time
spent on compiling is named, and kept out of the estimate of what is left.

Progress can reveal a client. So by default it is shown only to someone who is watching: at a
terminal, or in a notebook, where it is one line that is erased at the end.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

DELAY = 1.5  # seconds before the first line, and between any two
_REPEAT = 5.0  # seconds between lines about one stage, or a fifth of the wait if that is more
_SETTING = "PRIVSAMPLE_PROGRESS"  # "0" or "1" here replaces the default


@dataclass
class Task:
    """Some work that may take long.

    Attributes:
        total: Its size, if that is known.
        stage: What it is doing now.
    """

    action: str
    total: float | None = None
    stage: str = ""
    done: float = 0.0
    start: float = field(default_factory=time.monotonic)

    def advance(self, amount: float = 1) -> None:
        """Count so much more as done."""
        self.done += amount

    def enter(self, stage: str) -> None:
        """Begin a stage."""
        self.stage = stage

    def line(self) -> str:
        """What is happening, and how long it may go on."""
        if self.stage:
            return f"{self.action}: {self.stage}..."
        if not self.total or not self.done:
            return f"{self.action}..."
        share, worked = min(1, self.done / self.total), time.monotonic() - self.start
        left = worked * (1 - share) / share
        amount = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
        estimate = f", about {amount} left" if worked > 1 and left > 1 else ""
        return f"{self.action}: {share:.0%}{estimate}..."


_tasks: ContextVar[list[Task] | None] = ContextVar("tasks", default=None)
_is_silenced: ContextVar[bool] = ContextVar("is_silenced", default=False)


@contextlib.contextmanager
def status(action: str, show: bool | None = None, total: float | None = None) -> Iterator[Task]:
    """Report on a task for as long as it runs. Of nested ones, the innermost is reported.

    It also serves as a decorator.

    Args:
        action: What the task does, such as "Reading".
        show: True always reports, and False never. None follows the task that this one is part
            of, and without one reports only at a terminal or in a notebook.
        total: The size of the work, if that is known.
    """
    task = Task(action, total)
    is_shown = _shows_by_default() if show is None else bool(show)
    token = _is_silenced.set(_is_silenced.get() if show is None else not show)
    try:
        if not is_shown:
            yield task
            return
        with _reporting(in_notebook=show is None and _in_live_notebook()) as tasks:
            tasks.append(task)
            try:
                yield task
            finally:
                tasks.pop()
    finally:
        _is_silenced.reset(token)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Mark a call that compiles a program."""
    tasks = _tasks.get()
    if not tasks or tasks[-1].stage == "compiling":
        yield
        return
    task, stage, start = tasks[-1], tasks[-1].stage, time.monotonic()
    task.enter("compiling")
    try:
        yield
    finally:
        for each in tasks:
            each.start += time.monotonic() - start
        task.enter(stage)


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Report nothing for a while, as when a person is asked a question."""
    tasks = _tasks.get() or []
    hidden = tasks.copy()
    tasks.clear()
    try:
        yield
    finally:
        tasks.extend(hidden)


def _shows_by_default() -> bool:
    if _is_silenced.get():
        return False
    if (tasks := _tasks.get()) is not None:
        # A task that counts its work says more than any of its many small steps could.
        return not any(task.total for task in tasks)
    if (setting := os.environ.get(_SETTING)) in ("0", "1"):
        return setting == "1"
    return _at_terminal() or _in_live_notebook()


def _at_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # It may be missing or closed.
        return False


def _in_live_notebook() -> bool:
    """Whether a person runs this cell. Tools that execute a notebook allow it no input."""
    ipython: Any = sys.modules.get("IPython")
    try:
        return bool(ipython.get_ipython().kernel.get_parent()["content"]["allow_stdin"])
    except (AttributeError, LookupError, TypeError):  # There is no kernel, or no request.
        return False


@contextlib.contextmanager
def _reporting(*, in_notebook: bool) -> Iterator[list[Task]]:
    if (tasks := _tasks.get()) is not None:
        yield tasks
        return
    tasks, ended = [], threading.Event()
    with _notebook_line() if in_notebook else contextlib.nullcontext(_write) as say:
        token = _tasks.set(tasks)
        thread = threading.Thread(target=_report, args=(tasks, ended, say), daemon=True)
        thread.start()
        try:
            yield tasks
        finally:
            ended.set()
            thread.join()
            _tasks.reset(token)


def _report(tasks: list[Task], ended: threading.Event, say: Callable[[str], None]) -> None:
    start = last = time.monotonic()
    said = None
    while not ended.wait(DELAY):
        for task in tasks[-1:]:
            now, topic = time.monotonic(), (task.action, task.stage)
            if topic != said or now - last > max(_REPEAT, (now - start) / 5):
                said, last = topic, now
                say(task.line())


def _write(line: str) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # It may be closed.
        sys.stderr.write(f"{line}\n")
        sys.stderr.flush()


@contextlib.contextmanager
def _notebook_line() -> Iterator[Callable[[str], None]]:
    """A way to show one line under the cell. It is erased at the end, and so is never saved."""
    handle, is_displayed = sys.modules["IPython"].display.DisplayHandle(), False

    def say(line: str) -> None:
        nonlocal is_displayed
        show = handle.update if is_displayed else handle.display
        is_displayed = True
        show({"text/plain": line}, raw=True)

    try:
        yield say
    finally:
        if is_displayed:
            say("")
