"""What passes between analyst and device, and what the analyst keeps. None of it holds code.

Each kind of subject has three records, tagged by "kind": the subject, a round's settings, and the
analyst's notes on a round. `hierarchies/records.py` shows the methods that they have.
"""

from typing import Annotated, Any, Generic, TypeVar, cast

import numpy as np
from msgspec import UNSET, Meta, UnsetType

from privsample_ppl.records import FileFormat, Numbers, PrivacyRecord, Record
from privsample_ppl.studies.hierarchies.records import ScoreSettings, SitesRecord, StandInNotes
from privsample_ppl.studies.questions import Count, Question, QuestionName, Tally
from privsample_ppl.studies.tables.records import TableNotes, TableRecord, TreeSettings

MAX_CLIENTS = 10**10

_MAX_QUESTIONS = 2048

Identifier = Annotated[str, Meta(pattern=r"\A[0-9a-f]{32}\Z")]
Digest = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
NumClients = Annotated[int, Meta(ge=1, le=MAX_CLIENTS)]

SubjectT = TypeVar("SubjectT", bound=SitesRecord | TableRecord)
SettingsT = TypeVar("SettingsT", bound=ScoreSettings | TreeSettings)
NotesT = TypeVar("NotesT", bound=StandInNotes | TableNotes)


class AnswerRecord(Record):
    """All that a device sends.

    Attributes:
        round: The digest of the round that it answers.
        identifier: Random, so that an answer which is sent twice counts once.
        question: The one that the device's coin chose.
        value: The release for a hierarchy: a vector of length 1.
        index: The release for a table: a tree's index times the leaves in a tree, plus a leaf.
    """

    round: Digest
    identifier: Identifier
    question: QuestionName
    value: Numbers | UnsetType = UNSET
    index: Count | UnsetType = UNSET

    def __post_init__(self) -> None:
        if (self.value is UNSET) == (self.index is UNSET):
            raise ValueError("Expected either a value or an index.")
        if self.value is not UNSET:
            self.check_array("value", (self.value.size,), 1.0)
            # One answer can move an estimate only so far because its length is fixed.
            if abs(np.linalg.norm(self.value) - 1) > 1e-4:
                raise ValueError("Expected a value of length 1.")

    @property
    def release(self) -> Any:
        """The value or the index, whichever it has."""
        return self.index if self.value is UNSET else self.value


class RoundRecord(Record, Generic[SubjectT, SettingsT]):
    """All that a device needs from the analyst.

    Attributes:
        study: A random name, which keeps two studies from having one round.
        index: The number of earlier rounds.
        num_clients: How many answers it is meant to get.
    """

    study: Identifier
    index: Count
    num_clients: NumClients
    subject: SubjectT
    settings: SettingsT
    questions: Annotated[tuple[Question, ...], Meta(min_length=1, max_length=_MAX_QUESTIONS)]

    def __post_init__(self) -> None:
        if len({question.name for question in self.questions}) < len(self.questions):
            raise ValueError("Expected each question to stand once.")
        _check_one_kind(self.subject, self.settings)
        self.settings.check(cast(Any, self.subject), self.questions)

    def question_of(self, answer: AnswerRecord) -> int | None:
        """The index of the answer's question, or None if no device could have answered so."""
        for at, question in enumerate(self.questions):
            if question.name != answer.question:
                continue
            if self.settings.takes_indices:
                fits = answer.index is not UNSET and answer.index < question.pool_size
            else:
                length = len(self.settings.empty_tally(question).total)
                fits = answer.value is not UNSET and len(answer.value) == length
            return at if fits else None
        return None


class RoundState(Record, Generic[SubjectT, SettingsT, NotesT]):
    """A round as the analyst has it, with a tally for each of its questions."""

    round: RoundRecord[SubjectT, SettingsT]
    notes: NotesT
    tallies: tuple[Tally, ...]

    def __post_init__(self) -> None:
        _check_one_kind(self.notes, self.round.settings)
        self.notes.check(cast(Any, self.round.settings))
        if len(self.tallies) != len(self.round.questions):
            raise ValueError("Expected a tally for each question.")
        for question, tally in zip(self.round.questions, self.tallies, strict=True):
            empty = self.round.settings.empty_tally(question)
            tally.check_array("total", empty.total.shape, 1.001 * tally.count)
            tally.check_array("products", empty.products.shape, 1.001 * tally.count)

    @property
    def num_answers(self) -> int:
        """How many answers it has had."""
        return sum(tally.count for tally in self.tallies)


class NotesRecord(Record, Generic[NotesT]):
    """The analyst's notes on a round, as the database holds them."""

    notes: NotesT


class StudyRecord(Record):
    """What is fixed for a whole study. Its version is that of the database's layout.

    Attributes:
        name: The random name in its rounds.
        privacy: The budget, or None for a `FunctionalLDP`, which is code.
    """

    name: Identifier
    privacy: PrivacyRecord | None
    num_clients: NumClients


def _check_one_kind(first: Record, second: Record) -> None:
    kinds = [each.__struct_config__.tag for each in (first, second)]
    if kinds[0] != kinds[1]:
        raise ValueError(f"Expected all parts of a round to be of one kind; got {kinds}.")


_RESTORE = "Open an earlier copy of it."

ROUND: FileFormat[RoundRecord] = FileFormat(
    "privsample-round", "round file", {1: RoundRecord}, 2**23, "Ask the analyst for it again."
)
ANSWER = FileFormat("privsample-answer", "answer", {1: AnswerRecord}, 2**16, "Leave it out.")
STUDY = FileFormat("privsample-study", "study", {1: StudyRecord}, 2**16, _RESTORE)
NOTES: FileFormat[NotesRecord] = FileFormat(
    "privsample-notes", "study", {1: NotesRecord}, 2**28, _RESTORE
)
