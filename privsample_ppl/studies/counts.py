"""How a study's rounds are doing, from their counts alone: a table, and doubts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from scipy.special import bdtrc

from privsample_ppl.privacy.guarantee import Guarantee, rounded_up
from privsample_ppl.privacy.notions import ShuffledDP
from privsample_ppl.records import ShuffledRecord
from privsample_ppl.studies.budgets import StudyBudget
from privsample_ppl.studies.formats import RoundRecord, RoundState
from privsample_ppl.studies.questions import band_of

_UNFAIR_COIN = 1e-7  # the chance, under fair coins, of a question's count that raises a doubt


def status_rows(
    budget: StudyBudget, round: RoundRecord, counts: Sequence[int]
) -> Iterator[dict[str, Any]]:
    """For each question of a round, its answers and the ε that they have."""
    for question, count in zip(round.questions, counts, strict=True):
        guarantee = Guarantee(band_of(question))
        row: dict[str, Any] = {"round": round.index, "question": question.name}
        row |= {"answers": count, "epsilon": guarantee.epsilon}
        if isinstance(budget.privacy, ShuffledDP):
            hiding = max(1, budget.honest(count))
            row["shuffled_epsilon"] = guarantee.shuffled(hiding, budget.privacy.delta)
        yield row


def doubts_of_counts(
    budget: StudyBudget, states: Sequence[RoundState], left_out: Mapping[str, int]
) -> Iterator[str]:
    """What the numbers of answers give reason to doubt, whatever the subject."""
    num_answers = sum(state.num_answers for state in states)
    if left_out.get("malformed", 0) + left_out.get("foreign", 0) > 0.01 * num_answers:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        yield f"Many answers were left out ({reasons}). Their clients may differ."
    for state in states:
        total_weight = sum(question.weight for question in state.round.questions)
        for question, tally in zip(state.round.questions, state.tallies, strict=True):
            if not tally.count:
                continue
            name = f"the question {question.name!r} of round {state.round.index}"
            chance = question.weight / total_weight
            if bdtrc(tally.count - 1, state.num_answers, chance) < _UNFAIR_COIN:
                yield (
                    f"More answers came to {name} than fair coins would give. Some devices do "
                    "not follow the protocol."
                )
            planned, hiding = question.privacy, max(1, budget.honest(tally.count))
            if isinstance(planned, ShuffledRecord) and hiding < planned.num_clients:
                spent = Guarantee(band_of(question)).shuffled(hiding, planned.delta)
                yield (
                    f"Only {tally.count:,} answers came to {name}. After shuffling they have "
                    f"ε = {rounded_up(spent)}, where {planned.epsilon:g} was planned."
                )
