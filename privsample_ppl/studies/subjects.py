"""What a study can be about. A subject supplies the statistics, and no guarantee rests on it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from privsample_ppl.studies.budgets import StudyBudget
from privsample_ppl.studies.formats import (
    Question,
    RoundRecord,
    RoundState,
    ScoreSettings,
    SitesRecord,
    StandInNotes,
)


class RoundPlan(NamedTuple):
    """A subject's choice of the next round."""

    num_clients: int
    settings: ScoreSettings
    questions: tuple[Question, ...]
    notes: StandInNotes


class Subject(Protocol):
    """The first two methods serve a device, and the rest the analyst.

    Attributes:
        record: What rounds say of the subject.
    """

    record: SitesRecord

    def check_round(self, round: RoundRecord) -> None:
        """Refuse a round about something else."""

    def vectors(
        self,
        round: RoundRecord,
        clients: Sequence[Any],
        asked: NDArray,
        words: NDArray,
        is_batch: bool,
    ) -> tuple[list[NDArray], list[str]]:
        """Each question's vectors, and why any client failed. No client's data raise here."""

    def check_size(self, budget: StudyBudget) -> None:
        """Refuse a study with too few clients."""

    def plan(self, budget: StudyBudget, rounds: Sequence[RoundState]) -> RoundPlan:
        """The round that follows these."""

    def estimate(self, rounds: Sequence[RoundState], doubts: Sequence[str]) -> Any:
        """What these rounds say, with the study's own doubts and the subject's."""

    def forecast(self, budget: StudyBudget, truth: Mapping[str, Any] | None, level: float) -> Any:
        """How accurate the estimate will be."""


def as_subject(subject: Any) -> Subject:
    """The statistics for what the user wants to study."""
    # Imported here, so that rounds and answers can be read and counted without JAX.
    from privsample_ppl.bayes import Hierarchy
    from privsample_ppl.studies.hierarchies.subject import HierarchySubject

    if not isinstance(subject, Hierarchy):
        raise TypeError(
            "Expected ps.bayes.Hierarchy(model, shared, observed, stand_ins); got "
            f"{type(subject).__name__}."
        )
    return HierarchySubject(subject)
