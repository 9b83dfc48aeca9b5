"""The device's side of a study (docs/proofs.md, "Studies").

A round is hostile data. It is refused, if at all, before any client is looked at. From then on
every client gets one answer, whose question is chosen by a coin and whose value by the lottery.
"""

import math
import os
import secrets
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.errors import ClientWarning, real_number, warn_of_client
from privsample_ppl.privacy.guarantee import rounded_up
from privsample_ppl.privacy.ledger import Ledger, pending_charge
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.records import ShuffledRecord, digest
from privsample_ppl.studies.formats import ANSWER, ROUND, AnswerRecord, RoundRecord
from privsample_ppl.studies.questions import band_of
from privsample_ppl.studies.subjects import Subject, subject_of

CLIENTS_AT_ONCE = 2048  # Memory grows with this, and not with the size of a batch.


@dataclass(frozen=True)
class Answer:
    """One client's answer to a round. It may be shared, and goes to `Study.add`."""

    record: AnswerRecord

    def to_json(self) -> str:
        """The text to send."""
        return ANSWER.to_json(self.record)

    def save(self, path: files.PathLike) -> None:
        """Write that text to a file."""
        files.write_atomically(path, self.to_json().encode())


def read_answer(answer: Any) -> AnswerRecord | None:
    """The checked content of an answer, or None if it is malformed."""
    try:
        if isinstance(answer, os.PathLike):
            return ANSWER.read(answer)
        if isinstance(answer, Answer):
            answer = answer.to_json()  # Whatever was done to it, it is checked like any other.
        elif isinstance(answer, Mapping):
            answer = msgspec.json.encode(answer)
        return ANSWER.parse(answer, "The answer")
    except (TypeError, ValueError, RecursionError):
        return None


class Released(NamedTuple):
    """The releases of some clients.

    Attributes:
        asked: The index of each client's question.
        values: For each question, the releases of the clients who got it, in their order.
        problems: Why each client whose data could not be used failed. For the data's owner only.
    """

    asked: NDArray
    values: list[NDArray]
    problems: list[str]


class Round:
    """What a study asks of its next clients. It is public. Get one from `Study.round` or `load`.

    Attributes:
        epsilon: The pure, local ε that one answer spends at most.
    """

    def __init__(self, record: RoundRecord, subject: Subject) -> None:
        subject.check_round(record)
        self.record, self._subject = record, subject
        self.epsilon = max(band_of(question).epsilon for question in record.questions)

    @classmethod
    def load(
        cls, path: files.PathLike, subject: Any = None, *, max_epsilon: float | None = None
    ) -> "Round":
        """Read a round that the analyst sent.

        Args:
            path: The round's file.
            subject: The device's own copy of the `Hierarchy` or the `Schema`. A round about
                anything else is refused. A table's round holds its schema, and so needs none.
            max_epsilon: Refuse a round whose answer would have a larger pure, local ε.
        """
        return cls._capped(ROUND.read(path), subject, max_epsilon, str(path))

    @classmethod
    def parse(
        cls, text: str | bytes, subject: Any = None, *, max_epsilon: float | None = None
    ) -> "Round":
        """As `load`, from the text of the file."""
        return cls._capped(ROUND.parse(text, "The round"), subject, max_epsilon, "one")

    @classmethod
    def _capped(
        cls, record: RoundRecord, subject: Any, max_epsilon: float | None, origin: str
    ) -> "Round":
        cap = math.inf if max_epsilon is None else real_number("max_epsilon", max_epsilon, 0)
        loaded = cls(record, subject_of(record, subject))
        if loaded.epsilon > cap:
            raise ValueError(
                f"Expected a round with pure ε of at most {cap:g}; got {origin}, which spends "
                f"ε = {rounded_up(loaded.epsilon)}. Ask for a smaller budget, or raise the cap."
            )
        return loaded

    @cached_property
    def digest(self) -> str:
        """The name by which answers refer to it."""
        return digest(self.record)

    def describe(self) -> str:
        """What it asks about, in words."""
        return self._subject.describe()

    def to_json(self) -> str:
        """The text of the round's file."""
        return self._text

    @cached_property
    def _text(self) -> str:
        return ROUND.to_json(self.record)

    def save(self, path: files.PathLike) -> None:
        """Write the round as a JSON file, for devices to load."""
        files.write_atomically(path, self.to_json().encode())

    def release(
        self,
        client: Any,
        *,
        insecure_seed: int | None = None,
        ledger: Ledger | None = None,
        client_ids: Any = None,
        **reading: Any,
    ) -> Any:
        """An answer that may be shared. Every call spends the budget again.

        A client whose data cannot be used answers too, and its owner gets a `ClientWarning`.

        Args:
            client: A dict of the model's arguments, or one client's rows of a table. For a model a
                list of such dicts, and for a table `client_column` or `row_per_client`, gets a list
                of independent answers. Under `ShuffledDP` those are in secret random order.
            insecure_seed: Makes the release repeatable, and so not private. For tests only.
            ledger: It is charged the pure ε before anything is drawn, or refuses the whole call.
            client_ids: For the ledger: each client's public id, unless a table has a client column.
            reading: For a table, `client_column`, `row_per_client` and the other options for
                reading, as in `TableMechanism.release`.
        """
        randomness = Randomness(insecure_seed)
        clients = self._subject.read(client, reading)
        if client_ids is not None and clients.ids is not None:
            raise ValueError("Expected client_ids or a client column; got both. Leave one out.")
        ids = client_ids if clients.ids is None else clients.ids
        purpose = f"round {self.record.index} of study {self.record.study}"
        charge = pending_charge(ledger, ids, len(clients.each), self.epsilon, purpose)
        charge()
        answers, problems = [], []
        for start in range(0, len(clients.each), CLIENTS_AT_ONCE):
            turn = clients.each[start : start + CLIENTS_AT_ONCE]
            released = self.draw(turn, randomness, clients.is_batch)
            values = [iter(each) for each in released.values]
            answers += [self._written(each, next(values[each])) for each in released.asked]
            problems += released.problems
        if any(isinstance(each.privacy, ShuffledRecord) for each in self.record.questions):
            answers = [answers[index] for index in randomness.order(len(answers))]
        warn_of_problems(clients.problems, problems)
        return answers if clients.is_batch else answers[0]

    def draw(self, clients: Sequence[Any], randomness: Randomness, is_batch: bool) -> Released:
        """Toss each client's coin, and release its suggestion for the question that came up."""
        asked = self._tosses(len(clients), randomness)
        suggestions, problems = self._suggestions(clients, asked, randomness, is_batch)
        values = [self._released(at, own, randomness) for at, own in enumerate(suggestions)]
        return Released(asked, values, problems)

    # The steps of `draw` for one client, apart, for a device that must answer on time.

    def toss(self) -> int:
        """The index of a question, by a coin that knows no client."""
        return int(self._tosses(1, Randomness())[0])

    def suggest(self, client: Any, question: int, **reading: Any) -> NDArray | None:
        """One client's private suggestion for a question. It must not leave the device.

        This never raises. If the client cannot be read, its owner is warned and it gives None.
        """
        try:
            clients = self._subject.read(client, reading)
            if len(clients.each) != 1:
                raise ValueError(f"Expected one client; got {len(clients.each):,}.")
            asked = np.array([question])
            suggestions, problems = self._suggestions(clients.each, asked, Randomness(), False)
        except Exception as error:
            warn_of_problems((), [f"{type(error).__name__}: {error}"])
            return None
        warn_of_problems(clients.problems, problems)
        return suggestions[question][0]

    def answer(self, question: int, suggestion: NDArray | None) -> Answer:
        """The lottery's draw for a suggestion. Without a usable one, the answer is pure noise."""
        flat = self._subject.flat(self.record, question)
        if suggestion is None or np.shape(suggestion) != flat.shape:
            suggestion = flat
        rows = np.array([suggestion], float)
        return self._written(question, self._released(question, rows, Randomness())[0])

    def _tosses(self, count: int, randomness: Randomness) -> NDArray:
        ends = np.cumsum([question.weight for question in self.record.questions])
        return ends.searchsorted(randomness.below(int(ends[-1]), count), side="right")

    def _suggestions(
        self, clients: Sequence[Any], asked: NDArray, randomness: Randomness, is_batch: bool
    ) -> tuple[list[NDArray], list[str]]:
        words = randomness.key_data(len(clients))
        with np.errstate(all="ignore"):
            return self._subject.suggest(self.record, clients, asked, words, is_batch)

    def _released(self, question: int, suggestions: NDArray, randomness: Randomness) -> NDArray:
        if not len(suggestions):
            return np.zeros(0, int)
        with np.errstate(all="ignore"):
            return self._subject.release(self.record, question, suggestions, randomness)

    def _written(self, question: int, value: NDArray) -> Answer:
        heading = (self.digest, secrets.token_hex(16), self.record.questions[question].name)
        if self.record.settings.takes_indices:
            return Answer(AnswerRecord(*heading, index=int(value)))
        # A copy, since a view would hold on to the releases of other clients.
        return Answer(AnswerRecord(*heading, value=value.copy()))

    def __repr__(self) -> str:
        return (
            f"Round({self.record.index}, for {self.record.num_clients:,} clients, "
            f"ε = {rounded_up(self.epsilon)})"
        )


def warn_of_problems(of_cells: Sequence[str], of_clients: Sequence[str]) -> None:
    """Tell the data's owner of cells and of whole clients that were not used. This never raises."""
    messages = list(of_cells)
    if of_clients:
        whose = "A client's" if len(of_clients) == 1 else f"{len(of_clients):,} clients'"
        messages.append(
            f"{whose} data could not be used, so pure noise was released in their place. "
            f"{of_clients[0]}"
        )
    for message in messages:
        try:
            warn_of_client(message)
        except ClientWarning as warning:
            # Where warnings are errors, raising it would withhold the answer because of the data.
            warnings.showwarning(warning, ClientWarning, __file__, 0)
