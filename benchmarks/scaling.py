"""Time and memory as dimensions, clients and rows grow. Each size runs in a new process."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import privsample_ppl as ps
from benchmarks.problems import clip, normal, shifted
from benchmarks.timing import duration, header, in_new_process, peak_gigabytes, row, side_by_side

DIMS, CLIENTS, ROWS = (10, 100, 1000, 10_000), (100, 1000, 10_000, 100_000), (10**5, 10**6)
_FEATURES, _ROWS_A_CLIENT = 16, 100


def by_dimension(method: str, dim: int) -> tuple[float, float]:
    release = partial(clip(dim, 4, 20).release, shifted(dim, 3), method)
    return side_by_side(release, repeats=5)[1][0], peak_gigabytes()


def by_clients(count: int) -> tuple[float, float]:
    clients = normal(np.random.default_rng(0).normal(0, 0.5, (count, 20)))
    release = partial(clip(20, 4, 20).release, clients)
    return side_by_side(release, repeats=1 if count > 10_000 else 3)[1][0], peak_gigabytes()


def write_rows(path: Path, count: int) -> None:
    random, subjects = np.random.default_rng(count), np.arange(count) // _ROWS_A_CLIENT
    means = random.normal(size=(subjects[-1] + 1, _FEATURES))
    cells = 10 + means[subjects] + random.normal(size=(count, _FEATURES))
    pd.DataFrame(cells.round(4), pd.Index(subjects, name="id")).add_prefix("x").to_csv(path)


def by_rows(folder: Path, count: int) -> tuple[float, float]:
    mechanism = ps.tables.fit(folder / "public.csv", ps.PureLDP(4), client_column="id", gamma=20)
    release = partial(mechanism.release, folder / f"{count}.csv", client_column="id")
    return side_by_side(release, repeats=3)[1][0], peak_gigabytes()


def series(work: str, measure: partial, sizes: tuple[int, ...]) -> None:
    results = [in_new_process(measure, size) for size in sizes]
    cells = (
        f"{n:,}: {duration(t)}, {gb:.2f} GB" for n, (t, gb) in zip(sizes, results, strict=True)
    )
    row(work, "<br>".join(cells), f"{results[-1][0] / results[-2][0]:.1f}")


def main() -> None:
    header("work", "size: warm time, peak memory", "time for the last tenfold step")
    for method in ("pool", "nuts"):
        series(f"one {method} release, by dimension", partial(by_dimension, method), DIMS)
    series("pool releases in 20 dimensions, by clients", partial(by_clients), CLIENTS)
    with tempfile.TemporaryDirectory() as name:
        for label, count in (("public", 5000), *zip(ROWS, ROWS, strict=True)):
            in_new_process(write_rows, Path(name, f"{label}.csv"), count)
        series(f"a CSV file of {_FEATURES} features, by rows", partial(by_rows, Path(name)), ROWS)


if __name__ == "__main__":
    main()
