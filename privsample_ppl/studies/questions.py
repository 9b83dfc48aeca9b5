"""What a round may ask, the band in which it is answered, and the sum of its answers."""

import bisect
import functools
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.curve import Curve
from privsample_ppl.privacy.notions import Notion, PureLDP
from privsample_ppl.records import Numbers, PrivacyRecord, Record

Count = Annotated[int, Meta(ge=0, le=2**62)]
QuestionName = Annotated[str, Meta(min_length=1, max_length=64)]

_MAX_CANDIDATES = 2**14
_MAX_EPSILON = 40  # No pool can use more: the lottery's floor is 1 in about 2⁵².
_STEPS_PER_EPSILON = 2**12  # A calibrated ε lies on this grid, and so is the same on all devices.


class Question(Record):
    """One thing that a round may ask, and how it is released.

    Attributes:
        name: What is asked.
        weight: A client gets this question with a chance in proportion to it.
        privacy: The budget, from which the device computes the band.
        pool_size: The number of candidates.
        top: How many of them sit at the top of the band.
    """

    name: QuestionName
    weight: Annotated[int, Meta(ge=1, le=10**6)]
    privacy: PrivacyRecord
    pool_size: Annotated[int, Meta(ge=2, le=_MAX_CANDIDATES)]
    top: Annotated[int, Meta(ge=1)]

    def __post_init__(self) -> None:
        if self.top >= self.pool_size:
            raise ValueError(f"Expected top to be less than pool_size; got {self.top}.")


class Tally(Record):
    """All that is kept of the answers to one question of one round.

    Attributes:
        total: The sum of the answers that are vectors, or the count of each index.
        products: The sum of the vectors' outer products, or empty where that is not needed.
    """

    count: Count
    total: Numbers
    products: Numbers

    def plus(self, values: NDArray) -> "Tally":
        """The tally with more answers: a row for each vector, or a flat array of indices."""
        count = self.count + len(values)
        if values.ndim == 1:
            counts = np.bincount(values, minlength=len(self.total))
            return Tally(count, self.total + counts, self.products)
        products = self.products + values.T @ values if self.products.size else self.products
        return Tally(count, self.total + values.sum(0), products)


@functools.lru_cache(maxsize=1024)
def widest_band(privacy: Notion, alpha: float) -> Band:
    """The widest band within the budget that has this share of the candidates at its top."""
    if type(privacy) is PureLDP:
        return Band(alpha, min(privacy.epsilon, _MAX_EPSILON))

    def is_too_wide(steps: int) -> bool:
        return not privacy.allows(Curve(alpha, steps / _STEPS_PER_EPSILON))

    # The last step that is allowed has been tested, unless it is 0.
    steps = bisect.bisect(range(1, _MAX_EPSILON * _STEPS_PER_EPSILON + 1), False, key=is_too_wide)
    return Band(alpha, steps / _STEPS_PER_EPSILON)


def band_of(question: Question) -> Band:
    """The band of a question, from its budget."""
    return widest_band(question.privacy.to_notion(), question.top / question.pool_size)
