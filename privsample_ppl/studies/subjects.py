"""What a study can be about: the statistics of each kind of subject, behind one interface."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from numpy.typing import NDArray

from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.studies.formats import RoundRecord, RoundState
from privsample_ppl.studies.questions import Question
from privsample_ppl.studies.tables.records import TableRecord

if TYPE_CHECKING:
    from privsample_ppl.studies.budgets import StudyBudget


class RoundPlan(NamedTuple):
    """A subject's choice of the next round. `settings` and `notes` are records of its kind."""

    num_clients: int
    settings: Any
    questions: tuple[Question, ...]
    notes: Any


class Respondents(NamedTuple):
    """The clients that a caller gave. No cell changes their number or their ids.

    Attributes:
        each: For each client, its data as `Subject.suggest` takes them.
        is_batch: Whether the caller gave many clients, and so expects a list of answers.
        ids: Their public ids, if they have any.
        problems: Sentences on data that could not be used. For the data's owner only.
        absent: The columns that a table lacks.
    """

    each: Sequence[Any]
    is_batch: bool
    ids: Sequence[Any] | None = None
    problems: Sequence[str] = ()
    absent: Sequence[str] = ()


class Subject(Protocol):
    """The methods up to `release` serve a device, and the rest the analyst.

    The guarantee rests on `release` alone, and on `read` and `suggest` not raising.

    Attributes:
        record: What rounds say of the subject.
    """

    record: Any

    def check_round(self, round: RoundRecord) -> None:
        """Refuse a round about something else."""

    def describe(self) -> str:
        """What is asked about, in lines of printable text, for a client's consent."""

    def read(self, clients: Any, reading: Mapping[str, Any]) -> Respondents:
        """One client or many, under the caller's options for reading a table."""

    def suggest(
        self,
        round: RoundRecord,
        clients: Sequence[Any],
        asked: NDArray,
        words: NDArray,
        is_batch: bool,
    ) -> tuple[list[NDArray], list[str]]:
        """For each question, a private row of floats for each client who got it; and problems.

        Args:
            asked: The index of each client's question.
            words: Random words for each client.
        """

    def flat(self, round: RoundRecord, question: int) -> NDArray:
        """The suggestion of a client who says nothing."""

    def release(
        self, round: RoundRecord, question: int, suggestions: NDArray, randomness: Randomness
    ) -> NDArray:
        """For each row, whatever it holds, a vector or an index from the question's band."""

    def check_size(self, budget: "StudyBudget") -> None:
        """Refuse a study with too few clients."""

    def plan(self, budget: "StudyBudget", rounds: Sequence[RoundState]) -> RoundPlan:
        """The round that follows these."""

    def estimate(self, rounds: Sequence[RoundState], doubts: Sequence[str]) -> Any:
        """What these rounds say, with the study's own doubts and the subject's."""

    def forecast(self, budget: "StudyBudget", truth: Mapping[str, Any] | None, level: float) -> Any:
        """How accurate the estimate will be."""


def as_subject(subject: Any, public: Any = None, **reading: Any) -> Subject:
    """The statistics for what the user wants to study, with any public rows."""
    # Each is imported only where it is needed, so that a table's device runs without JAX.
    from privsample_ppl.tables.schema import Schema

    if isinstance(subject, Schema):
        from privsample_ppl.studies.tables.subject import TableSubject

        return TableSubject.of_schema(subject, public, reading)

    from privsample_ppl.bayes import Hierarchy
    from privsample_ppl.studies.hierarchies.subject import HierarchySubject

    if not isinstance(subject, Hierarchy):
        raise TypeError(
            "Expected ps.tables.Schema.load(path), or ps.bayes.Hierarchy(model, shared, observed, "
            f"stand_ins); got {type(subject).__name__}."
        )
    if public is not None or reading:
        raise TypeError(
            "Expected public rows, and options for reading them, only with a Schema. A Hierarchy "
            "takes public covariates as its stand-ins."
        )
    return HierarchySubject(subject)


def subject_of(round: RoundRecord, subject: Any) -> Subject:
    """The subject of a round, which must agree with the caller's own if there is one."""
    if isinstance(round.subject, TableRecord):
        from privsample_ppl.studies.tables.subject import TableSubject

        return TableSubject.of_round(round.subject, subject)
    from privsample_ppl.studies.hierarchies.sites import SitesSubject

    return SitesSubject(round.subject) if subject is None else as_subject(subject)
