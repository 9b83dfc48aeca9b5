"""What the owner of a private table should know about it. It is outside the guarantee."""

import numpy as np

from privsample_ppl.errors import warn_of_client
from privsample_ppl.tables.model.fitted import Fitted
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.values import UNKNOWN, ClientRows


def warn_of_oddities(private: ClientRows, fitted: Fitted) -> None:
    """Warn of clients without data, of unknown levels, and of cells that seem in another unit."""
    if empty := _empty_clients(private):
        who = listed([private.clients[at] for at in empty]) if private.clients else "a client"
        warn_of_client(
            f"There is no {fitted.needs} for {who}; such a release follows the reference."
        )
    unknown, outside = [], []
    for feature, cells in zip(fitted.features, private.values.T, strict=True):
        if (cells == UNKNOWN).any():
            unknown.append(feature.name)
        known = cells[np.isfinite(cells)]
        if 2 * np.count_nonzero((known < feature.low) | (known > feature.high)) > len(known):
            outside.append(feature.name)
    if unknown:
        warn_of_client(
            f"Some cells of {listed(unknown)} hold levels that the public rows lack, or the schema "
            "does. They count as not known, and no release has such a level."
        )
    if outside:
        warn_of_client(
            f"Most cells of {listed(outside)} are outside the public range, which releases never "
            "leave. Check the units."
        )


def _empty_clients(private: ClientRows) -> list[int]:
    """The indices of the clients that have no known cell."""
    owners = np.repeat(np.arange(len(private.counts)), private.counts)
    has_cell = np.isfinite(private.values).any(axis=1)
    return np.flatnonzero(
        np.bincount(owners[has_cell], minlength=len(private.counts)) == 0
    ).tolist()
