"""Saying what is happening, in plain lines on standard error, once a wait has begun.

A thread does the saying, since an import, a compiler or a solver reports nothing for long. Time
spent on compiling is named, and kept out of the estimate of what is left.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

DELAY = 1.5  # seconds before the first line, and between any two
_REPEAT = 5.0  # seconds between lines about one stage, or a fifth of the wait if that is more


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


@contextlib.contextmanager
def status(action: str, show: bool | None = True, total: float | None = None) -> Iterator[Task]:
    """Report on a task for as long as it runs. Of nested ones, the innermost is reported."""
    task = Task(action, total)
    if not show:
        yield task
        return
    with _reporting() as tasks:
        tasks.append(task)
        try:
            yield task
        finally:
            tasks.pop()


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
def _reporting() -> Iterator[list[Task]]:
    if (tasks := _tasks.get()) is not None:
        yield tasks
        return
    tasks, ended = [], threading.Event()
    token = _tasks.set(tasks)
    thread = threading.Thread(target=_report, args=(tasks, ended), daemon=True)
    thread.start()
    try:
        yield tasks
    finally:
        ended.set()
        thread.join()
        _tasks.reset(token)


def _report(tasks: list[Task], ended: threading.Event) -> None:
    start = last = time.monotonic()
    said = None
    while not ended.wait(DELAY):
        for task in tasks[-1:]:
            now, topic = time.monotonic(), (task.action, task.stage)
            if topic != said or now - last > max(_REPEAT, (now - start) / 5):
                said, last = topic, now
                with contextlib.suppress(AttributeError, OSError, ValueError):  # It may be closed.
                    sys.stderr.write(f"{task.line()}\n")
                    sys.stderr.flush()
