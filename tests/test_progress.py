"""Reports of progress, on a clock of the test's own."""

import sys
import threading
from types import SimpleNamespace

import pytest

from privsample_ppl import progress
from privsample_ppl.compiling.programs import compiled


def test_compiling_is_named_and_kept_out_of_the_estimate(monkeypatch):
    clock, lines = [0.0], []
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock[0]))

    @compiled()
    def slow_to_compile(x):
        clock[0] += 30
        lines.append(task.line())
        return x

    with progress.status("Sampling", True, total=100) as task:
        task.start = 0.0
        for _ in range(20):
            slow_to_compile(1.0)
            clock[0] += 0.1
            task.advance()
        lines.append(task.line())
    assert lines == ["Sampling: compiling...", "Sampling: 20%, about 8 s left..."]


def test_work_that_reports_nothing_is_still_announced(monkeypatch):
    said, lines = threading.Event(), []
    monkeypatch.setattr(progress, "DELAY", 0.01)
    stream = SimpleNamespace(write=lines.append, flush=lambda: "Inner" in lines[-1] and said.set())
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.status("Outer", True), progress.status("Inner"), progress.status("Hidden", False):
        assert said.wait(60)
    assert "Inner...\n" in lines
    assert "Hidden...\n" not in lines


@pytest.fixture
def reported(monkeypatch):
    """The innermost task that would be reported now, with standard error as a terminal or not."""
    monkeypatch.delenv("PRIVSAMPLE_PROGRESS", raising=False)

    def setting(is_terminal):
        monkeypatch.setattr(sys, "stderr", SimpleNamespace(isatty=lambda: is_terminal))
        return lambda: next((task.action for task in reversed(progress._tasks.get() or [])), None)

    return setting


@pytest.mark.parametrize(
    ("is_terminal", "variable", "show", "speaks"),
    [
        (True, "", None, True),
        (False, "", None, False),
        (True, "", False, False),
        (False, "", True, True),
        (True, "0", None, False),
        (False, "1", None, True),
        (False, "1", False, False),
        (True, "0", True, True),
    ],
)
def test_the_default_speaks_only_to_a_watcher(
    reported, monkeypatch, is_terminal, variable, show, speaks
):
    innermost = reported(is_terminal)
    monkeypatch.setenv("PRIVSAMPLE_PROGRESS", variable)
    with progress.status("Outer", show):
        assert innermost() == ("Outer" if speaks else None)
        with progress.status("Step"):
            assert innermost() == ("Step" if speaks else None)
    with progress.status("Later"):
        assert (innermost() == "Later") == (variable == "1" or (is_terminal and variable != "0"))


def test_small_steps_do_not_hide_a_task_that_counts(reported):
    innermost = reported(True)
    with progress.status("Running", total=10), progress.status("One client", total=1):
        with progress.paused():
            assert innermost() is None
        assert innermost() == "Running"


@pytest.mark.parametrize("is_live", [True, False])
def test_a_notebook_keeps_no_progress(reported, monkeypatch, is_live):
    innermost, said, shown = reported(False), threading.Event(), []
    monkeypatch.setattr(progress, "DELAY", 0.01)

    def show(bundle, raw):
        shown.append(bundle["text/plain"])
        said.set()

    kernel = SimpleNamespace(get_parent=lambda: {"content": {"allow_stdin": is_live}})
    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=kernel),
        display=SimpleNamespace(DisplayHandle=lambda: SimpleNamespace(display=show, update=show)),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    with progress.status("Working"):
        assert said.wait(60) if is_live else innermost() is None
    assert shown == (["Working...", ""] if is_live else [])
