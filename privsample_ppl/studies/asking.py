"""Asking clients whose data are all in this process, round by round and once each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.privacy.notions import ShuffledDP
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.progress import status
from privsample_ppl.studies.roll import Roll
from privsample_ppl.studies.rounds import CLIENTS_AT_ONCE, warn_of_problems
from privsample_ppl.studies.schedule import Schedule
from privsample_ppl.studies.subjects import Respondents, Subject


def ask_clients(
    schedule: Schedule,
    clients: Any,
    ids: Sequence[Any] | None,
    insecure_seed: int | None,
    progress: bool | None,
    reading: Mapping[str, Any],
) -> int:
    """Count an answer of each client who has given none, and say how many those were."""
    randomness, roll = Randomness(insecure_seed), Roll(schedule.store, schedule.name)
    read = _read_many(schedule.subject, clients, reading)
    hashes = roll.hashes(clients, read, ids, reading)
    waiting = roll.not_yet_asked(randomness.order(len(read.each)).tolist(), hashes)
    if len(waiting) < len(read.each):
        warn(
            f"{len(read.each) - len(waiting):,} of these {len(read.each):,} clients have answered "
            "before, and are not asked again. Without ids, clients are known by their file's name "
            "and their order in it. If these are other people, rename the file.",
            UtilityWarning,
        )
    _check_enough(schedule, len(waiting))
    if insecure_seed is not None:
        roll.mark_insecure()

    problems, answered = [], 0
    with status("Running the study", progress, len(waiting)) as task:
        while waiting:
            schedule.advance()
            current, (_, room) = schedule.open_round(), schedule.room()
            count = max(1, min(CLIENTS_AT_ONCE, room, len(waiting)))
            turn = [waiting.pop() for _ in range(count)]
            released = current.draw([read.each[index] for index in turn], randomness, True)
            own = [hashes[index] for index in turn] if hashes else []
            if not schedule.store.put_batch(current.record.index, released.values, own):
                # Another process asked some of them. Nobody has seen these releases.
                waiting = roll.not_yet_asked(waiting + turn, hashes)
                continue
            problems += released.problems
            answered += count
            task.advance(count)
    warn_of_problems((), problems)
    return answered


def _read_many(subject: Subject, clients: Any, reading: Mapping[str, Any]) -> Respondents:
    is_iterator = hasattr(clients, "__next__") and not hasattr(clients, "read")
    read = subject.read(list(clients) if is_iterator else clients, reading)
    if not read.is_batch:
        raise TypeError(
            "Expected many clients; got one. For a schema, add --client-column or --row-per-client "
            "(client_column= or row_per_client= in Python). For a model, give a list with a dict "
            "for each client."
        )
    if read.absent:
        raise ValueError(
            f"Expected a column for each field; got none for {read.absent!r:.300}. Nobody has been "
            "asked. Check the names, or add an empty column."
        )
    warn_of_problems(read.problems, ())  # now, while the caller can still stop
    return read


def _check_enough(schedule: Schedule, new: int) -> None:
    """Refuse to spend budgets if so few answers would be of no use, or would stand out."""
    budget, before = schedule.budget, sum(count for count, _ in schedule.sizes())
    count = before + new
    if count >= budget.num_clients:
        return
    if isinstance(budget.privacy, ShuffledDP):
        raise ValueError(
            f"Expected the {budget.num_clients:,} clients that the shuffled budget is calibrated "
            f"to; got {count:,}, who would have less privacy. Make a study with "
            f"num_clients={count}."
        )
    if not before:
        schedule.subject.check_size(replace(budget, num_clients=count))
