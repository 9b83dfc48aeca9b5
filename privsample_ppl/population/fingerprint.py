"""A public hash that tells one population mechanism from another."""

import hashlib

import numpy as np

from privsample_ppl.population.kernel import Kernel
from privsample_ppl.population.space import Space
from privsample_ppl.privacy.guarantee import Guarantee


def fingerprint(space: Space, kernel: Kernel, guarantee: Guarantee) -> str:
    """A hash of the band, the number of samples, the columns, the kernel and the list.

    It guards against a mix-up, not against a forger. Two machines may differ in the last digits
    of a band or of a draw, and must still agree on it. So those enter with few digits.
    """
    candidates, band = np.nan_to_num(kernel.candidates + 0.0, nan=-0.5), guarantee.band
    is_listed = space.candidate_index(len(candidates)) is not None
    is_exact = is_listed | (candidates % 0.5 == 0).all(axis=0)
    sizes = np.log1p(np.abs(candidates[:, ~is_exact])).sum(axis=1)
    settings = (
        f"{band.alpha:.6g} {band.epsilon:.6g} {guarantee.num_samples}",
        f"{kernel.whitening:g} {kernel.pull:g} {candidates.shape}",
        f"{sizes[::2].sum():.3g} {sizes[1::2].sum():.3g}",
        *(ascii((each.name, *each.levels.values())) for each in space.columns),
        *(ascii(axis.labels) for each in space.variables or () for axis in each.axes or ()),
        *(ascii(axis.labels) for axis in space.axes or ()),
    )
    content = "\n".join(settings).encode() + candidates[:, is_exact].astype("<f8").tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
