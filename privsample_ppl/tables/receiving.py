"""From files of releases to their indices in a population mechanism's list."""

import itertools
import os
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.population.received import Received, look_up
from privsample_ppl.tables.model.rows.population import FittedPopulation
from privsample_ppl.tables.reading.limits import MAX_BYTES, local_file
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import Options, several
from privsample_ppl.tables.release import TableRelease
from privsample_ppl.tables.values.untrusted import Untrusted, read_untrusted

_MAX_NAMED = 10  # files that cannot be read, each in a warning of its own


def receive(releases: Any, fitted: FittedPopulation, options: Options) -> Received:
    """The usable rows of some releases, files or DataFrames: each client's first `num_samples`."""
    sources = several(releases)
    for index, source in enumerate(sources):
        if isinstance(source, TableRelease):
            fitted.mechanism.check_made(source)
            sources[index] = source.table
    tables, notes = _read_all(sources, fitted, options)
    indices, left_out = look_up(fitted.kernel, [table.values for table in tables])
    left_out["are malformed"] = sum(table.num_malformed for table in tables)
    ids = [client for table in tables for client in table.ids or [()] * len(table.values)]
    left_out += _drop_repeats(indices, ids, fitted.budget.num_samples)
    others = list(dict.fromkeys(name for table in tables for name in table.others))
    if others and options.client_column is None:
        notes.append(
            f"Passed over {listed(others)}. If ids are there, name them with --client-column "
            "(client_column= in Python), so that no client counts twice."
        )
    return Received(indices[indices >= 0], left_out, notes)


def _read_all(
    sources: list[Any], fitted: FittedPopulation, options: Options
) -> tuple[list[Untrusted], list[str]]:
    """The rows of each source that can be read, and notes on the others."""
    _check_paths([each for each in sources if isinstance(each, str | os.PathLike)])
    codebook = fitted.codebook
    names = [field.name for field in codebook.fields]
    tables, failures = [], []
    for source in sources:
        try:
            tables.append(read_untrusted(source, names, codebook.read_released, options))
        except ValueError as error:  # One device's file must not stop the others'.
            failures.append(error)
    if failures and not tables:
        raise failures[0]
    notes = [f"Left out a file that cannot be read. {error}" for error in failures[:_MAX_NAMED]]
    if len(failures) > _MAX_NAMED:
        notes.append(f"Left out {len(failures) - _MAX_NAMED:,} more files that cannot be read.")
    return tables, notes


def _drop_repeats(indices: NDArray, ids: list[tuple[str, ...]], num_samples: int) -> Counter[str]:
    """Set to −1 the index of each row whose id is empty or used up, and count those by reason."""
    left_out, seen = Counter[str](), Counter[tuple[str, ...]]()
    for row in np.flatnonzero(indices >= 0).tolist():
        if not (client := ids[row]):  # Its table has no column of ids.
            continue
        seen[client] += 1
        if not all(client) or seen[client] > num_samples:
            left_out["repeat an earlier id" if all(client) else "have no id"] += 1
            indices[row] = -1
    return left_out


def _check_paths(paths: list[Any]) -> None:
    for path in paths:
        if path != "-" and not os.path.exists(path):
            local_file(path, MAX_BYTES)  # It refuses the name.
    real = sorted(paths, key=os.path.realpath)
    for one, other in itertools.pairwise(real):
        if files.overlap(one, other):
            raise ValueError(
                f"Expected each file of releases once; got {str(one)!r} and {str(other)!r}, which "
                "are the same. Leave one out."
            )
