"""The public law of possible rows, from which a release's candidates come. NumPy alone draws it.

Its working columns are the features, then hidden 0/1 columns that say whether an amount is
nonzero or a cell is present. A missing label is one more level, after the last.
"""

from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import Feature
from privsample_ppl.tables.model.rows.steps import Choice, Draft, Formula, Number, Step

MAX_RULES = 500  # orders, and clashes
_MAX_TRIES = 50  # for each possible row
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class RowSampler:
    """Draws rows step by step, and draws again those that break a rule.

    The steps draw an answer to every question. The codebook's declared rules are applied last.

    Attributes:
        steps: Together they fill each working column once.
        blanks: Pairs of a feature and the hidden column whose 0 makes it missing.
        orders: Pairs of columns of which the first never exceeds the second.
        clashes: Pairs of columns that never hold the two `clash_cells` together.
    """

    codebook: Codebook
    steps: tuple[Step, ...]
    blanks: NDArray
    orders: NDArray
    clashes: NDArray
    clash_cells: NDArray

    @property
    def features(self) -> tuple[Feature, ...]:
        """The working columns that are not hidden."""
        return self.codebook.features

    def sample(self, count: int, random: Generator) -> NDArray:
        """`count` independent rows of cells."""
        blocks, found, tried = [], 0, 0
        while found < count:
            if tried > _MAX_TRIES * (found + 100):
                raise ValueError(
                    "Hardly any row meets all of this mechanism's rules. Fit it again, on more "
                    "public rows or with fewer columns."
                )
            size = min(_BLOCK, int(1.1 * (count - found) * (tried + 1) / (found + 1)) + 16)
            draft, possible = self.draft(size, random)
            blocks.append(draft.cells[:, possible])
            found, tried = found + int(possible.sum()), tried + size
        cells = np.concatenate(blocks, axis=1)[:, :count]
        for feature, present in self.blanks:
            cells[feature, cells[present] == 0] = np.nan
        for feature, own in zip(self.features, cells, strict=False):
            own[own > feature.high] = np.nan
        return self.codebook.obeyed(cells[: len(self.features)].T, random) + 0.0  # no negative zero

    def smoothed(self, share: float) -> "RowSampler":
        """The sampler, with this share of each choice made as if by all leaves together.

        The rules still hold. So does a zero under a tree that tests numbers, which may be a limit.
        """
        numbers = [column for column, each in enumerate(self.features) if not each.is_nominal]
        cells = self.draft(_BLOCK, np.random.default_rng(0))[0].cells  # A large leaf counts more.

        def blurred(step: Choice) -> Choice:
            is_open = (step.weights > 0) | (not np.isin(step.sources, numbers).any())
            usual = is_open * step.weights[step.tree.leaves(cells)].mean(axis=0)
            return structs.replace(step, weights=(1 - share) * step.weights + share * usual)

        steps = (blurred(step) if isinstance(step, Choice) else step for step in self.steps)
        return replace(self, steps=tuple(steps))

    def draft(self, count: int, random: Generator) -> tuple[Draft, NDArray]:
        """`count` rows of working columns, and which of them are possible."""
        draft = Draft(sum(len(step.targets) for step in self.steps), count, random)
        cells = draft.cells
        with np.errstate(all="ignore"):
            for step in self.steps:
                step.fill(draft)
                if isinstance(step, Formula) or (isinstance(step, Number) and step.unit):
                    feature, own = self.features[step.targets[0]], cells[step.targets[0]]
                    own[:] = np.round(own, feature.decimals)
                    if isinstance(step, Number):
                        np.clip(own, feature.low, feature.high, out=own)
                    own[~feature.holds(own)] = np.nan
        possible = np.asarray(np.isfinite(cells).all(axis=0))
        for first, second in self.orders:
            possible &= cells[first] <= cells[second]
        for (first, second), (one, other) in zip(self.clashes, self.clash_cells, strict=True):
            possible &= (cells[first] != one) | (cells[second] != other)
        return draft, possible
