"""Clocks and memory readings that the benchmarks share."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def side_by_side(*functions: Callable[[], object], repeats: int) -> tuple[list[float], list[float]]:
    """Each function's first call, which compiles, and its warm median. They take turns."""
    first = [seconds(function) for function in functions]
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return first, [statistics.median(times) for times in zip(*rounds, strict=True)]


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with nothing compiled yet and a peak of memory of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *args).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held, or NaN on Windows, which lacks `resource`."""
    if sys.platform == "win32":
        return float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def header(*names: str) -> None:
    """Begin a Markdown table."""
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
