"""How much the answers so far say about each column and pair, and so what is best asked next.

This is a rough account, which only steers the trees. It keeps Fisher's information for each column
by itself, and one number for each pair. The aim is the least sum of the standard errors of shares,
in single columns and in two-way tables.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, csr_array
from scipy.special import ndtri

from privsample_ppl.privacy.band import Band

_PAIR_WEIGHT = 0.5  # of the mean error of two-way tables, beside that of single columns
_UNSEEN_DEPENDENCE = 0.05  # χ²/n that a pair may have beyond what the estimate shows
_RARE = 0.01  # A level with a smaller share counts for less in pairs.
# Those of the logarithm of a share: around an equal one, and at least around the public one.
_FLAT_VARIANCE, _PUBLIC_VARIANCE = 2.0, 0.1
_NUMBER_WEIGHT = 1.3  # of a mean in standard deviations, and of all quantiles, beside a share
_FAR_TAIL = 0.002
_NUMBER_SIZE = 5**0.5  # In a two-way table, a number counts as five equal bins.
_TRUST = 0.7  # in the dependence that the rows show, which keeps a regression on them stable
_STATES_PER_REFRESH = 32  # A column with more states has its weights computed less often.


@dataclass(frozen=True)
class ColumnAim:
    """What is wanted of one column. Each matrix has a row for each state.

    Attributes:
        targets: Functions of the state, whose means are to be estimated.
        contrasts: Centred functions of variance about 1, through which it depends on others.
        size: The sum of the square roots of its shares, by which two-way errors grow.
    """

    targets: NDArray
    contrasts: NDArray
    size: float

    @classmethod
    def of_levels(cls, shares: NDArray) -> "ColumnAim":
        """The share of each level."""
        identity = np.eye(len(shares))
        return cls(identity, (identity - shares) / np.sqrt(shares + _RARE), np.sqrt(shares).sum())

    @classmethod
    def of_number(cls, shares: NDArray, values: NDArray) -> "ColumnAim":
        """The quantiles and mean of a number with these typical values, and the share of blanks."""
        own = shares[:-1] / shares[:-1].sum()
        steps = np.tri(len(own), k=-1)[:, :-1] * (own[:-1] + own[1:]) / 2
        # No question can resolve what lies further out, so that must not drown the rest.
        ends = values[np.cumsum(own)[:-1].searchsorted([_FAR_TAIL, 1 - _FAR_TAIL])]
        centred = values.clip(*ends) - own @ values.clip(*ends)
        standard = centred / max(np.sqrt(own @ centred**2), 1e-100)
        scores = ndtri((np.cumsum(own) - own / 2).clip(1e-3, 1 - 1e-3))

        def with_blank(matrix: NDArray, scale: float) -> NDArray:
            known = np.vstack([matrix - own @ matrix, np.zeros(matrix.shape[1])])
            return np.c_[known, scale * (np.eye(len(shares))[-1] - shares[-1])]

        return cls(
            with_blank(_NUMBER_WEIGHT * np.c_[steps, standard], 1),
            with_blank(np.c_[scores, scores**2 / 3], (shares[-1] + _RARE) ** -0.5),
            _NUMBER_SIZE,
        )


def leaf_weights(masses: NDArray, band: Band) -> NDArray:
    """What leaves with these masses count for in one answer's information, noise allowed for."""
    signals = (1 - band.lower) * masses
    return signals**2 / (band.lower * band.alpha + signals)


def _prior_variance(shares: NDArray, public: NDArray) -> float:
    """That of the logarithms of a column's shares. It is less if its public states prove near."""
    if not len(public):
        return _FLAT_VARIANCE
    others = np.bincount(public, minlength=len(shares)) / len(public)
    gaps = np.log((shares + _RARE) / (others + _RARE))
    return min(
        _FLAT_VARIANCE, _PUBLIC_VARIANCE + shares @ gaps**2 / max(1 - shares @ shares, _RARE)
    )


class Information:
    """The account, for a population that some rows stand for.

    Args:
        states: The rows' states.
        values: For each number, a typical value of each state but the blank one. Else None.
        num_states: Those of each column.
        public: The states of any public rows. Where they prove near, less is left to ask.

    Attributes:
        shares: For each column, the share of each state.
        worth: For each column, how much the errors would fall if one more answer showed it whole.
    """

    def __init__(
        self,
        states: NDArray,
        values: Sequence[NDArray | None],
        num_states: Sequence[int],
        public: NDArray,
    ) -> None:
        self.states, self._ends = states, np.cumsum([0, *num_states])
        self._indices = states + self._ends[:-1]
        counts = np.bincount(self._indices.ravel(), minlength=self._ends[-1]) + 1e-3
        self.shares = [own / own.sum() for own in np.split(counts, self._ends[1:-1])]
        self.aims = [
            ColumnAim.of_levels(shares) if own is None else ColumnAim.of_number(shares, own)
            for shares, own in zip(self.shares, values, strict=True)
        ]
        self._precisions = [
            np.eye(len(shares)) / _prior_variance(shares, own)
            for shares, own in zip(self.shares, public.T, strict=True)
        ]
        self._freedom = np.array(
            [
                own @ (aim.contrasts**2).sum(axis=1)
                for own, aim in zip(self.shares, self.aims, strict=True)
            ]
        ).clip(min=0.1)
        together = self._shares_of_pairs()
        self._pair_precisions = np.outer(self._freedom, self._freedom) / self._dependence(together)
        self._own_parts = self._unmixing(together)
        self._directions: dict[int, NDArray] = {}
        self._waits = np.zeros(len(num_states), int)
        self.worth = np.zeros(len(num_states))

    def add(self, leaves: NDArray, band: Band, num_answers: float) -> None:
        """Count so many answers, spread evenly over trees that put the rows in these leaves."""
        masses, own_shifts = self.own_shifts(leaves, round(1 / band.alpha))
        weights = leaf_weights(masses[:, None], band) * num_answers / leaves.shape[1]
        for column, shifts in enumerate(own_shifts):
            self._precisions[column] += shifts.T @ (weights * shifts)
        resolved = self.resolved(own_shifts) / self._freedom
        self._pair_precisions += resolved.T @ (weights * resolved)

    def own_shifts(self, leaves: NDArray, size: int) -> tuple[NDArray, list[NDArray]]:
        """The mass of each leaf of some trees, and how it shifts each column's shares by itself."""
        width = self._ends[-1]
        counts = np.vstack(
            [
                np.bincount((own[:, None] * width + self._indices).ravel(), minlength=size * width)
                .reshape(size, width)
                .astype(np.float32)
                for own in leaves.T
            ]
        )
        held = counts[:, : self._ends[1]].sum(axis=1, keepdims=True)
        plain = counts / held.clip(min=1) - np.concatenate(self.shares, dtype=np.float32)
        shifts = np.split((held > 0) * plain @ self._own_parts, self._ends[1:-1], axis=1)
        return held[:, 0] / len(leaves), shifts

    def resolved(self, own_shifts: Sequence[NDArray]) -> NDArray:
        """The squared length of each column's mean contrasts (across) in each leaf (down)."""
        means = (own @ aim.contrasts for own, aim in zip(own_shifts, self.aims, strict=True))
        return np.column_stack([(each**2).sum(axis=1) for each in means])

    def refresh(self, columns: Sequence[int]) -> None:
        """Compute anew the `directions` and the `worth` of these columns."""
        for column in columns:
            self._waits[column] -= 1
            if self._waits[column] >= 0:
                continue
            shares = self.shares[column]
            self._waits[column] = len(shares) // _STATES_PER_REFRESH
            responses, variances = self._errors(column, self.aims[column].targets)
            directions = responses * (variances + 1e-30) ** -0.25
            self._directions[column] = directions = directions - shares @ directions
            self.worth[column] = shares @ (directions**2).sum(axis=1)

    def directions(self, column: int) -> NDArray:
        """Functions of the state. A leaf lowers the errors by their squared means in it."""
        return self._directions[column]

    def pair_worth(self) -> NDArray:
        """For each pair, the fall in the errors for each unit of a leaf's product of contrasts."""
        sizes = np.array([aim.size for aim in self.aims]) / self._freedom
        worth = np.outer(sizes, sizes) * self._pair_precisions**-1.5
        np.fill_diagonal(worth, 0)
        return worth * 2 * _PAIR_WEIGHT / max(1, len(sizes) - 1)

    def standard_errors(self, column: int, functions: NDArray) -> NDArray:
        """Those of the means of some functions, which have a row for each state of the column."""
        return np.sqrt(self._errors(column, functions)[1])

    def _errors(self, column: int, targets: NDArray) -> tuple[NDArray, NDArray]:
        """The covariance of the log shares with the targets' means, and the variances of those."""
        shares = self.shares[column]
        slopes = shares[:, None] * (targets - shares @ targets)
        responses = np.linalg.solve(self._precisions[column], slopes)
        return responses, (responses * slopes).sum(axis=0).clip(min=0)

    def _shares_of_pairs(self) -> NDArray:
        """For each two states, the share of the rows that have both."""
        count, width = self.states.shape
        starts = np.arange(0, count * width + 1, width)
        ones = csr_array(
            (np.ones(count * width), self._indices.ravel(), starts), (count, self._ends[-1])
        )
        return (ones.T @ ones).toarray() / count

    def _unmixing(self, together: NDArray) -> NDArray:
        """A matrix that leaves, of the shift in each column's shares in a leaf, its own part.

        A split on one column also shifts those that go with it, yet says nothing of their shares.
        So the leaf is regressed on all columns' states at once.
        """
        shares = np.concatenate(self.shares)
        owners = np.repeat(np.arange(len(self.shares)), np.diff(self._ends))
        between = (together - np.outer(shares, shares)) * np.not_equal.outer(owners, owners)
        trust = _TRUST * len(self.states) / (len(self.states) + len(shares))
        return np.linalg.solve(np.diag(shares) + trust * between, np.diag(shares)).astype("f4")

    def _dependence(self, together: NDArray) -> NDArray:
        """For each pair of columns, the χ²/n that it is expected to have."""
        contrasts = block_diag([csr_array(aim.contrasts) for aim in self.aims], "csr")
        squares = (contrasts.T @ (together @ contrasts)) ** 2
        firsts = np.cumsum([0, *(aim.contrasts.shape[1] for aim in self.aims)])[:-1]
        found = np.add.reduceat(np.add.reduceat(squares, firsts), firsts, axis=1)
        by_chance = np.outer(self._freedom, self._freedom) / len(self.states)
        return (found - by_chance).clip(min=0) + _UNSEEN_DEPENDENCE
