"""Questions with public laws and counts of their answers, and their pooled likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.kernel import Kernel, ReleaseLaw
from privsample_ppl.privacy.band import Band

_DENSE = 0.07  # Above this share of nonzero entries, a dense product is the quicker.


@dataclass(frozen=True, eq=False)
class Poll:
    """One question, and how often each answer to it came. A one-off survey is a single poll.

    Attributes:
        law: The chance of each answer, given each of some rows.
        counts: For each answer, by the index that the law's `outcomes` hold.
        round: The round in which it was asked.
    """

    law: Callable[[NDArray], ReleaseLaw]
    counts: NDArray
    round: int = 0

    @classmethod
    def of_kernel(cls, kernel: Kernel, band: Band, indices: NDArray) -> "Poll":
        """The poll of a population mechanism, whose releases have these indices in its list."""

        def law(rows: NDArray) -> ReleaseLaw:
            fillers = np.random.default_rng(0).random(len(rows))
            return kernel.law(kernel.completed(rows, fillers), band)

        return cls(law, np.bincount(indices, minlength=len(kernel.candidates)))


class PooledLaw:
    """The outcomes of several polls, end to end, for a population of weighted rows.

    Attributes:
        counts: How often each outcome came.
        totals, rounds: For each outcome, the number of answers to its poll, and that poll's round.
    """

    def __init__(self, polls: Sequence[Poll], rows: NDArray) -> None:
        self._tops: list[Any] = []
        counts, floors = [], []
        for poll in polls:
            law = poll.law(rows)
            counts.append(np.asarray(poll.counts, float)[law.outcomes])
            floors.append(law.floors)
            tops = law.tops.astype(np.float32, copy=False)
            self._tops.append(tops.toarray() if tops.nnz > _DENSE * np.prod(tops.shape) else tops)
        sizes = [len(each) for each in counts]
        self._ends = np.cumsum(sizes)[:-1]
        self.counts, self._floors = np.concatenate(counts), np.concatenate(floors)
        self.totals = np.repeat([each.sum() for each in counts], sizes)
        self.rounds = np.repeat([poll.round for poll in polls], sizes)

    def expected(self, weights: NDArray) -> NDArray:
        """The expected count of each outcome, where the rows have these weights."""
        return self.totals * (self._floors + self._forward(weights.astype(np.float32)))

    def residuals(self, weights: NDArray) -> NDArray:
        """By how many standard deviations each count exceeds its expectation."""
        expected = self.expected(weights)
        return (self.counts - expected) / np.sqrt(expected)

    def changes(self, moves: NDArray, expected: NDArray) -> NDArray:
        """How each column of changes to the rows' weights moves the counts, in deviations."""
        changes = self._forward(moves)
        changes *= (self.totals / np.sqrt(expected)).astype(np.float32)[:, None]
        return changes

    def log_likelihood(self, weights: NDArray) -> tuple[float, NDArray]:
        """The log-likelihood up to a constant, and its slope in the log-weight of each row."""
        expected = self.expected(weights)
        # Each poll's expected counts have a fixed sum. Taking it off cancels their rounding errors.
        value = self.counts @ np.log(expected / np.maximum(self.counts, 1)) - expected.sum()
        pulls = self.backward(self.totals * (self.counts / expected - 1))
        return value, weights * (pulls - weights @ pulls)

    def backward(self, numbers: NDArray) -> NDArray:
        """For each row, the sum of the outcomes' numbers times their chances above the floor."""
        parts = zip(self._tops, np.split(numbers.astype(np.float32), self._ends), strict=True)
        return np.asarray(sum(tops @ own for tops, own in parts))

    def sharpness(self, weights: NDArray) -> float:
        """The mean χ² divergence of an answer's law, given its row, from its law over all rows."""
        expected = self.expected(weights)
        squares = np.concatenate([weights.astype(np.float32) @ (t * t) for t in self._tops])
        variances = squares - (expected / self.totals - self._floors) ** 2
        return max(0.0, float((self.totals**2 * variances / expected).sum() / self.counts.sum()))

    def _forward(self, moves: NDArray) -> NDArray:
        return np.concatenate([tops.T @ moves for tops in self._tops])
