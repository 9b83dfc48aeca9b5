"""What a round and a study's database hold of a hierarchy. Reading them needs no JAX."""

from collections.abc import Sequence
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from privsample_ppl.records import Numbers, Record
from privsample_ppl.studies.questions import Question, Tally

MAX_POOL_SIZE = 4096
MAX_POOL_NUMBERS = 2**20  # candidates times coordinates, which bounds a device's work

_MAX_NUMBER = 1e30  # in a round. Float32 holds it.
_MAX_DIMENSION = 50

Positive = Annotated[float, Meta(ge=1 / _MAX_NUMBER, le=_MAX_NUMBER)]


class SiteRecord(Record):
    """A shared site: its name, its shape, and the kind of its support."""

    name: str
    shape: tuple[int, ...]
    support: str


class SitesRecord(Record, tag="hierarchy", tag_field="kind"):
    """The sites of a hierarchy, by which a device knows that a round is about its own model."""

    shared: tuple[SiteRecord, ...]
    own: tuple[str, ...]
    observed: tuple[str, ...]


class ScoreSettings(Record, tag="hierarchy", tag_field="kind"):
    """Where a round takes the score, and how it is bounded.

    Attributes:
        centre: The unconstrained shared sites.
        whitening: The matrix that a score is multiplied by.
        radius: The length at which a whitened score is clipped.
        expected_slope: The stand-ins' mean slope, which a client subtracts from its own.
        slope_radius: The length at which that difference is clipped.
    """

    takes_indices: ClassVar[bool] = False

    centre: Numbers
    whitening: Numbers
    radius: Positive
    expected_slope: Numbers
    slope_radius: Positive

    def __post_init__(self) -> None:
        size = min(max(1, self.centre.size), _MAX_DIMENSION)
        self.check_array("centre", (size,), _MAX_NUMBER)
        self.check_array("whitening", (size, size), _MAX_NUMBER)
        self.check_array("expected_slope", (size, size), _MAX_NUMBER)

    def dimension(self, question: str) -> int:
        """The number of coordinates in an answer."""
        size = len(self.centre)
        return size if question == "score" else size * (size + 1) // 2

    def check(self, subject: SitesRecord, questions: Sequence[Question]) -> None:
        """Refuse questions that cannot be asked under these settings."""
        if [question.name for question in questions] not in (["score"], ["score", "slope"]):
            raise ValueError("Expected the question 'score', and then at most 'slope'.")
        for question in questions:
            size = question.pool_size
            most = min(MAX_POOL_SIZE, MAX_POOL_NUMBERS // self.dimension(question.name))
            if size > most or size % 2 or 2 * question.top > size:
                raise ValueError(
                    f"Expected an even pool of at most {most:,} candidates, with at most half at "
                    f"the top; got {question.top:,} of {size:,} for {question.name!r}."
                )

    def empty_tally(self, question: Question) -> Tally:
        """The tally before any answer. Outer products are kept for scores only."""
        dimension = self.dimension(question.name)
        kept = dimension if question.name == "score" else 0
        return Tally(0, np.zeros(dimension), np.zeros((kept, kept)))


class StandInNotes(Record, tag="hierarchy", tag_field="kind"):
    """What the stand-ins led the analyst to expect of a round. No device sees it.

    Attributes:
        whitening: The one that suits the stand-ins.
        stretch: The logarithm of the map from their whitened scores to the clients', as then known.
        slope: Their slope, corrected for the error of the integral over own sites.
        slope_noise: The relative error that is left in that correction.
        directions: The mean outer product of their scores' directions.
        slope_answer: Their mean answer to the slope question, before its release.
        slope_gain: How much of a change in the slope gets through that answer's clipping.
    """

    whitening: Numbers
    stretch: Numbers
    slope: Numbers
    slope_noise: float
    directions: Numbers
    slope_answer: Numbers
    slope_gain: Positive

    def check(self, settings: ScoreSettings) -> None:
        """Refuse notes that do not suit these settings."""
        size = settings.dimension("score")
        for field in ("whitening", "stretch", "slope", "directions"):
            self.check_array(field, (size, size))
        self.check_array("slope_answer", (settings.dimension("slope"),))
