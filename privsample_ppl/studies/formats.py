"""The three files of a study: a round, an answer, and the analyst's state. None holds code."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from privsample_ppl.records import FileFormat, Numbers, PrivacyRecord, Record

MAX_CLIENTS = 10**10
MAX_POOL_SIZE = 4096
MAX_POOL_NUMBERS = 2**20  # candidates times coordinates, which bounds a device's work
ANSWER_DECIMALS = 6

_MAX_NUMBER = 1e30  # in a round. Float32 holds it.
_MAX_DIMENSION = 50

Identifier = Annotated[str, Meta(pattern=r"\A[0-9a-f]{32}\Z")]
Digest = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Count = Annotated[int, Meta(ge=0, le=2**62)]
NumClients = Annotated[int, Meta(ge=1, le=MAX_CLIENTS)]
Positive = Annotated[float, Meta(ge=1 / _MAX_NUMBER, le=_MAX_NUMBER)]
QuestionName = Literal["score", "slope"]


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
    pool_size: Annotated[int, Meta(ge=2, le=MAX_POOL_SIZE, multiple_of=2)]
    top: Annotated[int, Meta(ge=1)]

    def __post_init__(self) -> None:
        if 2 * self.top > self.pool_size:
            raise ValueError(f"Expected top to be at most half of pool_size; got {self.top}.")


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

    def dimension(self, question: QuestionName) -> int:
        """The number of coordinates in an answer."""
        size = len(self.centre)
        return size if question == "score" else size * (size + 1) // 2


class RoundRecord(Record):
    """All that a device needs from the analyst.

    Attributes:
        study: A random name, which keeps two studies from having one round.
        index: The number of earlier rounds.
        num_clients: How many answers it is meant to get.
    """

    study: Identifier
    index: Count
    num_clients: NumClients
    subject: SitesRecord
    settings: ScoreSettings
    questions: Annotated[tuple[Question, ...], Meta(min_length=1)]

    def __post_init__(self) -> None:
        if len({question.name for question in self.questions}) < len(self.questions):
            raise ValueError("Expected each question to stand once.")
        for question in self.questions:
            if question.pool_size * self.settings.dimension(question.name) > MAX_POOL_NUMBERS:
                raise ValueError(
                    f"Expected a pool of at most {MAX_POOL_NUMBERS:,} numbers; got "
                    f"{question.pool_size:,} candidates for the question {question.name!r}."
                )


class AnswerRecord(Record):
    """All that a device sends.

    Attributes:
        round: The digest of the round that it answers.
        identifier: Random, so that an answer which is sent twice counts once.
        question: The one that the device's coin chose.
        value: The release, a vector of length 1.
    """

    round: Digest
    identifier: Identifier
    question: QuestionName
    value: Numbers

    def __post_init__(self) -> None:
        self.check_array("value", (self.value.size,), 1.0)
        # One answer can move an estimate only so far because its length is fixed.
        if abs(np.linalg.norm(self.value) - 1) > 1e-4:
            raise ValueError("Expected a value of length 1.")


class Tally(Record):
    """The answers to one question of one round: their number, their sum and their outer products.

    The outer products are kept for scores only.
    """

    count: Count
    total: Numbers
    products: Numbers


class StandInNotes(Record):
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


class RoundState(Record):
    """A round as the analyst keeps it, with a tally for each of its questions."""

    round: RoundRecord
    notes: StandInNotes
    tallies: tuple[Tally, ...]

    def __post_init__(self) -> None:
        settings = self.round.settings
        size = settings.dimension("score")
        for field in ("whitening", "stretch", "slope", "directions"):
            self.notes.check_array(field, (size, size))
        self.notes.check_array("slope_answer", (settings.dimension("slope"),))
        if self.round.questions[0].name != "score" or len(self.tallies) != len(
            self.round.questions
        ):
            raise ValueError("Expected a tally for each question, and the score to come first.")
        for question, tally in zip(self.round.questions, self.tallies, strict=True):
            bound, kept = 1.001 * tally.count, size if question.name == "score" else 0
            tally.check_array("total", (settings.dimension(question.name),), bound)
            tally.check_array("products", (kept, kept), bound)

    @property
    def num_answers(self) -> int:
        """How many answers it has had."""
        return sum(tally.count for tally in self.tallies)


class StudyRecord(Record):
    """The analyst's state.

    Attributes:
        privacy: The budget, or None for a `FunctionalLDP`, which is code.
        identifiers: Those of the answers that were counted, sorted.
        left_out: How many answers were not counted, for each reason.
    """

    privacy: PrivacyRecord | None
    num_clients: NumClients
    rounds: Annotated[tuple[RoundState, ...], Meta(min_length=1)]
    identifiers: tuple[Identifier, ...]
    left_out: dict[Literal["malformed", "repeated", "foreign"], Count]


ROUND = FileFormat(
    "privsample-round", "round file", {1: RoundRecord}, 2**20, "Ask the analyst for it again."
)
ANSWER = FileFormat("privsample-answer", "answer", {1: AnswerRecord}, 2**16, "Leave it out.")
STUDY = FileFormat(
    "privsample-study", "study file", {1: StudyRecord}, 2**32, "Load an earlier copy of it."
)
