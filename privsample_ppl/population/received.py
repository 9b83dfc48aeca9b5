"""The releases that reached the analyst, and the rows that were left out."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.population.kernel import Kernel

NOT_A_CANDIDATE = "this mechanism cannot have released"
OF_ANOTHER = "came in a file or an array that another mechanism made"

_FEW = 20  # Fewer rows than this that miss the list never show another mechanism.
_REMEDY = "Use the very mechanism that made them, and leave their cells as they were written."


@dataclass(frozen=True, eq=False)
class Received:
    """What came from the devices.

    Attributes:
        indices: Each usable release's index in the list of candidates.
        left_out: For each reason, such as "are malformed", the number of rows.
        notes: Other things that the analyst should know.
    """

    indices: NDArray
    left_out: Counter[str] = field(default_factory=Counter)
    notes: Sequence[str] = ()

    def check_any(self) -> None:
        """Refuse releases of which none can be used."""
        if not len(self.indices):
            got = "; ".join(f"{count:,} rows that {why}" for why, count in (+self.left_out).items())
            raise ValueError(f"Expected releases of this mechanism; got {got or 'none'}. {_REMEDY}")

    def warn(self) -> None:
        """Refuse releases of which none can be used, and else warn of each doubt."""
        self.check_any()
        for doubt in self.doubts():
            warn(doubt, UtilityWarning)

    def doubts(self) -> Iterator[str]:
        """What was left out, and why."""
        total = len(self.indices) + self.left_out.total()
        for why, count in (+self.left_out).items():
            yield f"Left out {count:,} of {total:,} rows that {why}."
        if 10 * self.left_out[NOT_A_CANDIDATE] > total:
            yield (
                "So many rows do not fit this mechanism that the rest may be another's too. Use "
                "the very mechanism that made them."
            )
        yield from self.notes


def look_up(kernel: Kernel, parts: Sequence[NDArray]) -> tuple[NDArray, Counter[str]]:
    """The index in the list of each row of all parts, or −1, and why those rows are left out.

    A part is one file or array. One that another mechanism made is left out whole, since its rows
    that are in the list by chance follow another law. It cannot stop the estimate of the others.
    If all the others together show another mechanism, they are refused.
    """
    rows = np.concatenate([kernel.candidates[:0], *parts])
    indices, is_familiar = kernel.match(rows)
    part_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    is_kept = ~_show_another(part_of, indices < 0, is_familiar)[part_of]
    judged = is_kept if is_kept.any() else ~is_kept
    misses = indices[judged] < 0
    if _show_another(np.zeros(len(misses), np.intp), misses, is_familiar[judged]).any():
        raise ValueError(
            f"Expected releases of this mechanism; got {misses.sum():,} rows that "
            f"{NOT_A_CANDIDATE} among {len(misses):,}, so another one made them. {_REMEDY}"
        )
    left_out = Counter({NOT_A_CANDIDATE: int((is_kept & (indices < 0)).sum())})
    left_out[OF_ANOTHER] = int((~is_kept).sum())
    return np.where(is_kept, indices, -1), left_out


def _show_another(group_of: NDArray, misses: NDArray, is_familiar: NDArray) -> NDArray:
    """For each group of rows, whether so many miss the list that another mechanism made them.

    Another list of numbers shares next to no row with this one. Another list of levels may share
    most, and its other rows are new combinations of familiar cells, which damage seldom gives.
    """
    sizes, missed = np.bincount(group_of), np.bincount(group_of, misses)
    recombined = np.bincount(group_of, misses & is_familiar)
    return (missed >= _FEW) & ((2 * missed > sizes) | (10 * recombined > sizes))
