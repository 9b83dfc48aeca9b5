"""A `Hierarchy` as the subject of a study."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.bayes import Hierarchy
from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.studies.budgets import StudyBudget, moments_of
from privsample_ppl.studies.formats import RoundRecord, RoundState
from privsample_ppl.studies.hierarchies import planning, vectors
from privsample_ppl.studies.hierarchies.doubts import doubts_of
from privsample_ppl.studies.hierarchies.estimate import SharedEstimate
from privsample_ppl.studies.hierarchies.pooling import (
    NormalLikelihood,
    pool_rounds,
    posterior_draws,
)
from privsample_ppl.studies.hierarchies.records import SiteRecord, SitesRecord
from privsample_ppl.studies.hierarchies.rehearsal import Rehearsal, usual_radius
from privsample_ppl.studies.hierarchies.sites import SitesSubject
from privsample_ppl.studies.subjects import Respondents, RoundPlan

if TYPE_CHECKING:
    import pandas as pd


class HierarchySubject(SitesSubject):
    """The methods are those of `Subject`."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, layout = hierarchy, hierarchy.layout
        shared = zip(layout.shared, layout.shared_supports, strict=True)
        self.record = SitesRecord(
            shared=tuple(SiteRecord(name, shape, support) for (name, shape), support in shared),
            own=tuple(sorted(name for name, _ in (*layout.own_free, *layout.discrete))),
            observed=tuple(sorted(hierarchy.joint.observed)),
        )

    def check_round(self, round: RoundRecord) -> None:
        super().check_round(round)
        if len(round.settings.centre) != self._hierarchy.dimension:
            raise ValueError(
                f"Expected a round about this model, in {self._hierarchy.dimension} numbers; got "
                f"one in {len(round.settings.centre)}. Use the study's own model."
            )

    def read(self, clients: Any, reading: Mapping[str, Any]) -> Respondents:
        if reading:
            raise TypeError(
                f"Expected no options for reading a table; got {', '.join(reading)}. A client of a "
                "Hierarchy is a dict of the model's arguments."
            )
        is_batch = isinstance(clients, list | tuple)
        return Respondents(clients if is_batch else [clients], is_batch)

    def suggest(
        self,
        round: RoundRecord,
        clients: Sequence[Any],
        asked: NDArray,
        words: NDArray,
        is_batch: bool,
    ) -> tuple[list[NDArray], list[str]]:
        settings = round.settings
        scores, has_outcomes = self._hierarchy.client_scores(
            settings.centre, clients, words, is_batch
        )
        values, is_usable = vectors.whitened(scores.integrated, settings.whitening)
        # A client without a real score adds nothing to the mean, and so nothing to the slope.
        is_usable &= is_usable[:, :1].copy()
        found = []
        for index, question in enumerate(round.questions):
            own, usable = values[asked == index], is_usable[asked == index]
            if question.name == "score":
                found.append(vectors.bounded(own, usable, settings.radius)[:, 0])
                continue
            # Simulations alone: far from the truth, the real score would swamp them.
            clipped = vectors.bounded(own[:, 1:], usable[:, 1:], settings.radius)
            excess = vectors.slope_excess(
                vectors.slopes(clipped, own[:, 1:]), settings.expected_slope
            )
            found.append(vectors.clip(excess, settings.slope_radius))
        problems = [f"{type(error).__name__}: {error}" for error in scores.errors.values()]
        for client in np.flatnonzero(has_outcomes & ~is_usable[:, 0]):
            if client not in scores.errors:
                problems.append("The score is not finite: look for missing or impossible values.")
        return found, problems

    def check_size(self, budget: StudyBudget) -> None:
        size = self._hierarchy.dimension
        signal = budget.moments(size, max(1, budget.num_clients // 4)).first
        least = planning.least_clients(size, signal)
        if budget.num_clients < least:
            raise ValueError(
                f"Expected at least {math.ceil(least):,} clients for {size} shared numbers under "
                f"{budget.privacy!r}; got {budget.num_clients:,}. Ask more clients, raise the "
                "budget, or share fewer numbers."
            )

    def plan(self, budget: StudyBudget, rounds: Sequence[RoundState]) -> RoundPlan:
        if not rounds:
            return planning.first_round(self._hierarchy, budget)
        return planning.next_round(self._hierarchy, budget, rounds)

    def estimate(self, rounds: Sequence[RoundState], doubts: Sequence[str]) -> SharedEstimate:
        if not any(state.tallies[0].count for state in rounds):
            raise ValueError(
                "Expected answers to estimate from; got none. Call `add` or `run` first."
            )
        prior = self._hierarchy.prior
        pooled = pool_rounds(rounds, prior)
        draws = posterior_draws(pooled.likelihood, prior, pooled.mode)
        doubts = [*doubts, *doubts_of(self._hierarchy, rounds, pooled, draws)]
        for doubt in doubts:
            warn(doubt, UtilityWarning)
        return SharedEstimate(
            self._hierarchy, draws, sum(state.num_answers for state in rounds), doubts
        )

    def forecast(
        self, budget: StudyBudget, truth: Mapping[str, Any] | None, level: float
    ) -> "pd.DataFrame":
        hierarchy, size = self._hierarchy, self._hierarchy.dimension
        centre = hierarchy.prior.point(
            truth or {}, planning.starting_rehearsal(hierarchy, budget).centre
        )
        rehearsal = Rehearsal.at(hierarchy, centre, budget.num_clients)
        settings, notes = rehearsal.round(usual_radius(size), np.zeros((size, size)))
        answered, information = 0, 0.0
        while answered < budget.num_clients:
            count = planning.round_size(budget, size, answered, answered)
            share = planning.slope_share(budget, settings, notes, answered, is_suspect=False)
            signal = moments_of(planning.questions(budget, settings, count, share)[0], size).first
            if answered or count == budget.num_clients:  # The first round only finds the region.
                information += count * (1 - share) * size * signal**2
            answered += count
        slope = notes.slope @ np.linalg.inv(settings.whitening.T)
        likelihood = NormalLikelihood(centre, np.zeros(size), information * slope.T @ slope)
        draws = posterior_draws(likelihood, hierarchy.prior, centre)
        summary = SharedEstimate(hierarchy, draws, 0, ()).summary(level)
        return summary.assign(width=summary.high - summary.low)[["mean", "sd", "width"]]
