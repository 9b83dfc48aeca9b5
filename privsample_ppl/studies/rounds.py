"""The device's side of a study (docs/proofs.md, "Studies").

A round is hostile data. It is refused, if at all, before any client is looked at. From then on
every client gets one answer, whose question is chosen by a coin and whose value by the lottery.
"""

import math
import secrets
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from privsample_ppl import files
from privsample_ppl.errors import ClientWarning, real_number, warn_of_client
from privsample_ppl.privacy.guarantee import rounded_up
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.records import ShuffledRecord, digest
from privsample_ppl.studies.formats import ANSWER, ROUND, AnswerRecord, RoundRecord
from privsample_ppl.studies.sphere import band_of, release_vectors
from privsample_ppl.studies.subjects import Subject, as_subject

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
        digest: The name by which answers refer to it.
    """

    def __init__(self, record: RoundRecord, subject: Subject) -> None:
        subject.check_round(record)
        self.record, self._subject = record, subject
        self.epsilon = max(band_of(question).epsilon for question in record.questions)
        self.digest = digest(record)

    @classmethod
    def load(
        cls, path: files.PathLike, subject: Any, *, max_epsilon: float | None = None
    ) -> "Round":
        """Read a round that the analyst sent.

        Args:
            path: The round's file.
            subject: The device's own copy of the `Hierarchy`. A round about other sites is refused.
            max_epsilon: Refuse a round whose answer would have a larger pure, local ε.
        """
        cap = math.inf if max_epsilon is None else real_number("max_epsilon", max_epsilon, 0)
        loaded = cls(ROUND.read(path), as_subject(subject))
        if loaded.epsilon > cap:
            raise ValueError(
                f"Expected a round with pure ε of at most {cap:g}; got {path}, which spends "
                f"ε = {rounded_up(loaded.epsilon)}. Ask for a smaller budget, or raise the cap."
            )
        return loaded

    def save(self, path: files.PathLike) -> None:
        """Write the round as a JSON file, for devices to load."""
        files.write_atomically(path, ROUND.to_json(self.record).encode())

    def release(self, client: Any, *, insecure_seed: int | None = None) -> Any:
        """An answer that may be shared. Every call spends the budget again.

        A client whose data cannot be used answers too, and its owner gets a `ClientWarning`.

        Args:
            client: A dict of the model's arguments. A list of them gets a list of independent
                answers, which under a `ShuffledDP` budget are in secret random order.
            insecure_seed: Makes the release repeatable, and so not private. For tests only.
        """
        randomness = Randomness(insecure_seed)
        is_batch = isinstance(client, list | tuple)
        clients = client if is_batch else [client]
        answers, problems = [], []
        for start in range(0, len(clients), CLIENTS_AT_ONCE):
            released = self.draw(clients[start : start + CLIENTS_AT_ONCE], randomness, is_batch)
            answers += self._answers(released)
            problems += released.problems
        if any(isinstance(each.privacy, ShuffledRecord) for each in self.record.questions):
            answers = [answers[index] for index in randomness.order(len(answers))]
        warn_of_problems(problems)
        return answers if is_batch else answers[0]

    def draw(self, clients: Sequence[Mapping], randomness: Randomness, is_batch: bool) -> Released:
        """Toss each client's coin, and release its vector for the question that came up."""
        questions = self.record.questions
        ends = np.cumsum([question.weight for question in questions])
        asked = ends.searchsorted(randomness.below(int(ends[-1]), len(clients)), side="right")
        words = randomness.key_data(len(clients))
        values = []
        with np.errstate(all="ignore"):
            vectors, problems = self._subject.vectors(self.record, clients, asked, words, is_batch)
            for question, own in zip(questions, vectors, strict=True):
                values.append(release_vectors(own, question, randomness) if len(own) else own)
        return Released(asked, values, problems)

    def _answers(self, released: Released) -> list[Answer]:
        names = [question.name for question in self.record.questions]
        rows = [iter(values) for values in released.values]
        # A copy, since a view would hold on to the releases of other clients.
        return [
            Answer(
                AnswerRecord(
                    self.digest, secrets.token_hex(16), names[each], next(rows[each]).copy()
                )
            )
            for each in released.asked
        ]

    def __repr__(self) -> str:
        return (
            f"Round({self.record.index}, for {self.record.num_clients:,} clients, "
            f"ε = {rounded_up(self.epsilon)})"
        )


def warn_of_problems(problems: Sequence[str]) -> None:
    """Tell the data's owner of clients that could not be used. This never raises."""
    if not problems:
        return
    whose = "A client's" if len(problems) == 1 else f"{len(problems):,} clients'"
    try:
        warn_of_client(
            f"{whose} data could not be used, so pure noise was released in their place. "
            f"{problems[0]}"
        )
    except ClientWarning as warning:
        # Where warnings are errors, raising it would withhold the answer because of the data.
        warnings.showwarning(warning, ClientWarning, __file__, 0)
