"""The release of a model file, as CSV."""

import csv
import io
from typing import TYPE_CHECKING

from privsample_ppl import files

if TYPE_CHECKING:
    from privsample_ppl.mechanisms import Mechanism, Release


def as_csv(release: "Release", mechanism: "Mechanism", has_ids: bool, by_name: bool) -> bytes:
    """A row for each sample of each client, with `by_name` under the reference's names.

    Where the reference is `Samples`, each value follows its index among them.
    """
    import numpy as np

    from privsample_ppl.clients.points.samples import Samples

    samples, event_shape = (
        release.guarantee.num_samples,
        mechanism.universe.reference_copy.event_shape,
    )
    batch_shape = release.value.shape[: release.value.ndim - len(event_shape)]
    sites = release.sites if by_name else {"x": release.value}
    columns = [
        ("_".join(map(str, (name, *entry))), values[(..., *entry)].reshape(samples, -1).T.ravel())
        for name, values in sites.items()
        for entry in np.ndindex(values.shape[len(batch_shape) :])
    ]
    labels = []
    if (count := len(columns[0][1])) > samples and has_ids:
        labels.append(("client", np.arange(count) // samples))
    if release.index is not None and isinstance(mechanism.universe.reference, Samples):
        labels.append(("index", release.index.reshape(samples, -1).T.ravel()))
    names: dict[str, None] = {}
    for name, _ in columns + labels:
        name = files.as_text(name)
        while name in names:
            name += "_"
        names[name] = None
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*names][len(columns) :] + [*names][: len(columns)])
    writer.writerows(zip(*(map(str, cells) for _, cells in labels + columns), strict=True))
    return text.getvalue().encode()
