"""Which round of a study is open, and when the next one is built."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from privsample_ppl.studies.budgets import StudyBudget
from privsample_ppl.studies.database.store import StudyStore
from privsample_ppl.studies.formats import MAX_CLIENTS, RoundRecord, RoundState
from privsample_ppl.studies.rounds import Round
from privsample_ppl.studies.subjects import Subject


class Schedule:
    """The rounds of one study. The store has all state, so other processes may move it on.

    Attributes:
        name: The study's random name.
    """

    def __init__(self, name: str, subject: Subject, budget: StudyBudget, store: StudyStore) -> None:
        self.name, self.subject, self.budget, self.store = name, subject, budget, store
        self._open: Round | None = None

    def open_round(self) -> Round:
        """The latest round, even if it is full."""
        index = self.store.last_index()
        if self._open is None or self._open.record.index != index:
            self._open = Round(self.store.round(index), self.subject)
        return self._open

    def sizes(self) -> list[tuple[int, int]]:
        """For each round so far, how many answers it has had and how many it is meant to get."""
        return [
            (sum(counts), self.store.round(index).num_clients)
            for index, counts in enumerate(self.store.counts())
        ]

    def room(self) -> tuple[int, int]:
        """The open round's index, and how many more answers it takes before it is full."""
        *earlier, (answers, planned) = self.sizes()
        # A round that is meant for all who are still expected never closes.
        is_last = sum(count for count, _ in earlier) + planned >= self.budget.num_clients
        return len(earlier), MAX_CLIENTS if is_last else planned - answers

    def advance(self) -> bool:
        """Build the next round if the open one is full, and say whether this call opened it."""
        self.store.fold()
        index, room = self.room()
        if room > 0:
            return False
        states = self.store.states()
        return len(states) == index + 1 and self.store.add_round(*self.planned(states))

    def planned(self, states: Sequence[RoundState]) -> tuple[Round, Any]:
        """The round that follows these, and the notes on it."""
        # While a round is being built, the full one may get all the answers that were expected.
        answered, budget = sum(state.num_answers for state in states), self.budget
        if answered >= budget.num_clients:
            budget = replace(budget, num_clients=min(2 * answered, MAX_CLIENTS))
        plan, subject = self.subject.plan(budget, states), self.subject.record
        record = RoundRecord(
            self.name, len(states), plan.num_clients, subject, plan.settings, plan.questions
        )
        return Round(record, self.subject), plan.notes
