"""From files of releases to their places in a population mechanism's list."""

import itertools
import os
from collections import Counter
from typing import Any

import numpy as np

from privsample_ppl import files
from privsample_ppl.population.received import NOT_A_CANDIDATE, Received
from privsample_ppl.tables.model.table_space import TableSpace
from privsample_ppl.tables.reading.limits import MAX_BYTES, local_file
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import Options
from privsample_ppl.tables.values.untrusted import read_untrusted


def receive(sources: list[Any], space: TableSpace, num_samples: int, options: Options) -> Received:
    """The usable rows of some files or DataFrames: each client's first `num_samples`."""
    assert space.kernel is not None
    _check_paths([each for each in sources if isinstance(each, str | os.PathLike)])
    types = {feature.name: feature.type for feature in space.features}
    kept, others = [np.empty(0, np.intp)], dict[str, None]()
    left_out, seen = Counter[str](), Counter[tuple[str, ...]]()
    failures: list[ValueError] = []
    for source in sources:
        try:
            rows = read_untrusted(source, types, options)
        except ValueError as error:  # One device's file must not stop the others'.
            failures.append(error)
            continue
        places = space.kernel.match(rows.values)[0]
        left_out["are malformed"] += rows.num_malformed
        left_out[NOT_A_CANDIDATE] += int((places < 0).sum())
        for at in np.flatnonzero(places >= 0).tolist() if rows.ids else ():
            client = rows.ids[at]
            seen[client] += 1
            if not all(client) or seen[client] > num_samples:
                left_out["repeat an earlier id" if all(client) else "have no id"] += 1
                places[at] = -1
        kept.append(places[places >= 0])
        others |= dict.fromkeys(rows.others)
    if failures and len(failures) == len(sources):
        raise failures[0]
    notes = [f"Left out a file that cannot be read. {error}" for error in failures[:10]]
    if len(failures) > 10:
        notes.append(f"Left out {len(failures) - 10:,} more files that cannot be read.")
    if others and options.client_column is None:
        notes.append(
            f"Passed over {listed(list(others))}. If ids are there, name them with --client-column "
            "(client_column= in Python), so that no client counts twice."
        )
    return Received(np.concatenate(kept), left_out, notes)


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
