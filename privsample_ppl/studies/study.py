"""The analyst's side of a study: it opens rounds, counts answers, and asks for the estimate."""

import os
import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from privsample_ppl import files
from privsample_ppl.errors import whole_number
from privsample_ppl.privacy.guarantee import Guarantee, rounded_up
from privsample_ppl.privacy.notions import FunctionalLDP, Notion, ShuffledDP, check_notion
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.progress import status
from privsample_ppl.records import ShuffledRecord, privacy_record
from privsample_ppl.studies import formats
from privsample_ppl.studies.budgets import StudyBudget
from privsample_ppl.studies.formats import AnswerRecord, RoundRecord, RoundState, Tally
from privsample_ppl.studies.rounds import CLIENTS_AT_ONCE, Answer, Round, warn_of_problems
from privsample_ppl.studies.sphere import band_of
from privsample_ppl.studies.subjects import as_subject

if TYPE_CHECKING:
    import pandas as pd

_UNFAIR_COIN = 1e-7  # the chance, under fair coins, of a question's count that raises a doubt


class Study:
    """Learns what many clients share, from one private answer of each.

    Clients are asked in rounds, and each round is built from the answers to earlier ones.

    Args:
        subject: A `ps.bayes.Hierarchy`.
        privacy: What each client spends on its one answer.
        num_clients: How many are expected. An estimate can be had from fewer, and more may come.

    Attributes:
        left_out: How many answers were not counted: malformed, repeated, or foreign to this study.
    """

    def __init__(self, subject: Any, privacy: Notion, *, num_clients: int) -> None:
        self._begin(subject, privacy, num_clients)
        self._subject.check_size(self._budget)
        self._open_round(secrets.token_hex(16))

    def _begin(self, subject: Any, privacy: Notion, num_clients: int) -> None:
        count = whole_number("num_clients", num_clients, 1, formats.MAX_CLIENTS)
        self._budget = StudyBudget(check_notion(privacy), count)
        self._subject = as_subject(subject)
        self._states: list[RoundState] = []
        self._indices: dict[str, int] = {}  # of each round, by its digest
        self._identifiers: set[str] = set()
        self.left_out: Counter[Any] = Counter()

    @property
    def num_answers(self) -> int:
        """How many answers have been counted."""
        return sum(state.num_answers for state in self._states)

    @property
    def round(self) -> Round:
        """The round for the next client. Once one is full, this builds the next."""
        last = self._states[-1]
        if last.num_answers >= last.round.num_clients and not self._is_last_round():
            self._open_round(last.round.study)
        return self._round

    def add(self, answers: Any) -> int:
        """Count answers to this round or to earlier ones, and say how many were not left out.

        Args:
            answers: An answer, its JSON text or bytes, a `Path` of its file, or a list of those.
        """
        is_one = isinstance(answers, str | bytes | bytearray | Mapping) or not isinstance(
            answers, Iterable
        )
        return sum(map(self._add_one, [answers] if is_one else answers))

    def run(
        self,
        clients: Iterable[Any],
        *,
        insecure_seed: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Ask these clients, in random order and once each, and return the estimate.

        Args:
            clients: For each, a dict of the model's arguments.
            insecure_seed: Makes the releases repeatable, and so not private. For tests only.
            progress: Say what is happening, on standard error, if it takes long.
        """
        if isinstance(clients, Mapping | str) or hasattr(clients, "columns"):
            raise TypeError(
                f"Expected a list with a dict for each client; got {type(clients).__name__}."
            )
        listed = clients if isinstance(clients, Sequence) else list(clients)
        self._check_enough(self.num_answers + len(listed))
        randomness = Randomness(insecure_seed)
        waiting, problems = randomness.order(len(listed)), []
        with status("Running the study", progress, len(listed)) as task:
            while len(waiting):
                current, count = self.round, CLIENTS_AT_ONCE
                if not self._is_last_round():
                    count = min(count, current.record.num_clients - self._states[-1].num_answers)
                turn, waiting = waiting[:count], waiting[count:]
                released = current.draw(
                    [listed[index] for index in turn], randomness, is_batch=True
                )
                for question, values in enumerate(released.values):
                    self._count(current.record.index, question, values)
                problems += released.problems
                task.advance(len(turn))
            warn_of_problems(problems)
            return self.estimate()

    def estimate(self) -> Any:
        """The posterior of the shared sites, from the answers so far. It spends no budget."""
        return self._subject.estimate(self._states, list(self._doubts()))

    def forecast(
        self, truth: Mapping[str, Any] | None = None, level: float = 0.9
    ) -> "pd.DataFrame":
        """How wide the intervals will be, if the clients are like the stand-ins. It asks nobody.

        Args:
            truth: A guess at the values of shared sites. The others are where the study starts.
            level: The intervals' probability.
        """
        return self._subject.forecast(self._budget, truth, level)

    def status(self) -> "pd.DataFrame":
        """For each round and question: its answers, and the local ε that each of them spent.

        Under a `ShuffledDP` budget, also the ε after shuffling, for the answers that came.
        """
        import pandas as pd

        return pd.DataFrame(self._status_rows()).set_index(["round", "question"])

    def save(self, path: files.PathLike) -> None:
        """Write the study as a JSON file. It holds sums of answers, and no code."""
        privacy = self._budget.privacy
        record = formats.StudyRecord(
            privacy=None if isinstance(privacy, FunctionalLDP) else privacy_record(privacy),
            num_clients=self._budget.num_clients,
            rounds=tuple(self._states),
            identifiers=tuple(sorted(self._identifiers)),
            left_out=dict(self.left_out),
        )
        files.write_atomically(path, formats.STUDY.to_json(record).encode())

    @classmethod
    def load(
        cls, path: files.PathLike, subject: Any, privacy: FunctionalLDP | None = None
    ) -> "Study":
        """Resume a saved study.

        Args:
            path: The study's file.
            subject: The `Hierarchy` that it was made with.
            privacy: Its budget, only if that is a `FunctionalLDP`, which a file cannot hold.
        """
        record = formats.STUDY.read(path)
        budget = privacy if record.privacy is None else record.privacy.to_notion()
        if budget is None:
            raise ValueError(
                f"Expected the FunctionalLDP that {path} was made with; got none. A file holds no "
                "code, so pass it as `privacy`."
            )
        if privacy not in (None, budget):
            raise ValueError(f"Expected the budget of {path}, {budget!r}; got {privacy!r}.")
        study = cls.__new__(cls)
        study._begin(subject, budget, record.num_clients)
        for index, state in enumerate(record.rounds):
            with formats.STUDY.blaming(path):
                whole_number("the index of a round", state.round.index, index, index)
            study._append(state)
        study._identifiers.update(record.identifiers)
        study.left_out.update(record.left_out)
        return study

    def _is_last_round(self) -> bool:
        """Whether the open round takes all who are still expected. It then never closes."""
        earlier = self.num_answers - self._states[-1].num_answers
        return earlier + self._round.record.num_clients >= self._budget.num_clients

    def _open_round(self, name: str) -> None:
        plan = self._subject.plan(self._budget, self._states)
        record = RoundRecord(
            name,
            len(self._states),
            plan.num_clients,
            self._subject.record,
            plan.settings,
            plan.questions,
        )
        tallies = []
        for question in plan.questions:
            dimension = plan.settings.dimension(question.name)
            kept = dimension if question.name == "score" else 0
            tallies.append(Tally(0, np.zeros(dimension), np.zeros((kept, kept))))
        self._append(RoundState(record, plan.notes, tuple(tallies)))

    def _append(self, state: RoundState) -> None:
        self._round = Round(state.round, self._subject)
        self._indices[self._round.digest] = len(self._states)
        self._states.append(state)

    def _add_one(self, answer: Any) -> bool:
        record = _read_answer(answer)
        if record is None:
            return self._leave_out("malformed")
        if record.round not in self._indices:
            return self._leave_out("foreign")
        asked = self._states[self._indices[record.round]].round
        names = [question.name for question in asked.questions]
        if record.question not in names or len(record.value) != asked.settings.dimension(
            record.question
        ):
            return self._leave_out("malformed")
        if record.identifier in self._identifiers:
            return self._leave_out("repeated")
        self._identifiers.add(record.identifier)
        self._count(asked.index, names.index(record.question), record.value[None])
        return True

    def _leave_out(self, reason: str) -> bool:
        self.left_out[reason] += 1
        return False

    def _count(self, index: int, question: int, values: NDArray) -> None:
        tallies = list(self._states[index].tallies)
        count, total, products = msgspec.structs.astuple(tallies[question])
        if products.size:
            products = products + values.T @ values
        tallies[question] = Tally(count + len(values), total + values.sum(0), products)
        self._states[index] = msgspec.structs.replace(self._states[index], tallies=tuple(tallies))

    def _check_enough(self, count: int) -> None:
        """Refuse to spend budgets if so few answers would be of no use, or would stand out."""
        planned = self._budget.num_clients
        if count >= planned:
            return
        if isinstance(self._budget.privacy, ShuffledDP):
            raise ValueError(
                f"Expected the {planned:,} clients that the shuffled budget is calibrated to; got "
                f"{count:,}, who would have less privacy. Make a study with num_clients={count}."
            )
        if not self.num_answers:
            self._subject.check_size(replace(self._budget, num_clients=count))

    def _status_rows(self) -> Iterator[dict[str, Any]]:
        privacy = self._budget.privacy
        for state in self._states:
            for question, tally in zip(state.round.questions, state.tallies, strict=True):
                guarantee = Guarantee(band_of(question))
                row: dict[str, Any] = {"round": state.round.index, "question": question.name}
                row |= {"answers": tally.count, "epsilon": guarantee.epsilon}
                if isinstance(privacy, ShuffledDP):
                    count = max(1, self._budget.honest(tally.count))
                    row["shuffled_epsilon"] = guarantee.shuffled(count, privacy.delta)
                yield row

    def _doubts(self) -> Iterator[str]:
        if self.left_out:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
            if self.left_out["malformed"] + self.left_out["foreign"] > 0.01 * self.num_answers:
                yield f"Many answers were left out ({reasons}). Their clients may differ."
        for state in self._states:
            total_weight = sum(question.weight for question in state.round.questions)
            for question, tally in zip(state.round.questions, state.tallies, strict=True):
                name = f"the question {question.name!r} of round {state.round.index}"
                coins = (state.num_answers, question.weight / total_weight)
                if tally.count and bdtrc(tally.count - 1, *coins) < _UNFAIR_COIN:
                    yield (
                        f"More answers came to {name} than fair coins would give. Some devices do "
                        "not follow the protocol."
                    )
                if isinstance(question.privacy, ShuffledRecord):
                    count, needed = self._budget.honest(tally.count), question.privacy.num_clients
                    if tally.count and max(1, count) < needed:
                        spent = Guarantee(band_of(question)).shuffled(
                            max(1, count), question.privacy.delta
                        )
                        yield (
                            f"Only {tally.count:,} answers came to {name}. After shuffling they "
                            f"have ε = {rounded_up(spent)}, where "
                            f"{question.privacy.epsilon:g} was planned."
                        )

    def __repr__(self) -> str:
        return (
            f"Study({self._budget.privacy!r}, {self.num_answers:,} of {self._budget.num_clients:,} "
            f"answers, round {len(self._states) - 1})"
        )


def _read_answer(answer: Any) -> AnswerRecord | None:
    """The checked content of an answer, or None if it is malformed."""
    try:
        if isinstance(answer, os.PathLike):
            return formats.ANSWER.read(answer)
        if isinstance(answer, Answer):
            answer = answer.to_json()  # Whatever was done to it, it is checked like any other.
        elif isinstance(answer, Mapping):
            answer = msgspec.json.encode(answer)
        return formats.ANSWER.parse(answer, "The answer")
    except (TypeError, ValueError, RecursionError):
        return None
