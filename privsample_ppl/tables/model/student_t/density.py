"""A table under the clip or the mixture: each client is a Student-t density of scores."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.mechanisms.base import check_shuffled_method
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.privacy.curve import Curve
from privsample_ppl.privacy.notions import Notion, ShuffledDP
from privsample_ppl.progress import status
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.fields import Field
from privsample_ppl.tables.model.fitted import Budget, Fitted, ReleaseOptions
from privsample_ppl.tables.model.student_t.model import StudentT
from privsample_ppl.tables.reading import ClientCells
from privsample_ppl.tables.reading.limits import MAX_RELEASES
from privsample_ppl.tables.values import ClientRows, pick_numbers
from privsample_ppl.universes import Neighborhood

if TYPE_CHECKING:
    from privsample_ppl.mechanisms.density import DensityMechanism

_CLIENTS_AT_ONCE = 256  # Each has a covariance matrix of its own.


class FittedDensity(Fitted):
    """The clip or the mixture around the Student-t model. Its mechanism brings in JAX."""

    needs = "complete row"

    def __init__(self, budget: Budget, gamma: float, model: StudentT) -> None:
        fields = (
            Field(each.name, "number", each.low, each.high, 0, (), None, False)
            for each in model.columns
        )
        super().__init__(budget, gamma, Codebook(tuple(fields)))
        self.model = model

    @cached_property
    def mechanism(self) -> "DensityMechanism":
        return self._mechanism_for(self.budget.privacy)

    def pick(self, table: ClientCells) -> ClientRows:
        return pick_numbers(table, self.model.names)

    def for_mcmc(self, method: str) -> Fitted:
        return self

    def release(self, private: ClientRows, options: ReleaseOptions) -> Release:
        count, mechanism, privacy = len(private.counts), self.mechanism, self.budget.privacy
        if isinstance(privacy, ShuffledDP) and options.method != "pool":
            check_shuffled_method(privacy, options.method, count if options.shuffle else 0)
            mechanism = self._mechanism_for(_ShuffledByTable(privacy))
        # The chunks have one size, which the number of clients decides, so one compilation serves.
        size = math.ceil(count / math.ceil(count / _CLIENTS_AT_ONCE))
        seed, chunks = options.insecure_seed, []
        with status("Releasing", options.progress, count) as task:
            for start in range(0, count, size):
                groups = private.groups[start : start + size]
                clients = self.model.clients(groups + [private.values[:0]] * (size - len(groups)))
                own_seed = None if seed is None else seed * MAX_RELEASES + start
                release = mechanism.release(clients, options.method, insecure_seed=own_seed)
                chunks.append(release.value[:, : len(groups)])
                task.advance(len(groups))
        scores = np.concatenate(chunks, axis=1)
        rows = self.model.rows(scores.reshape(-1, scores.shape[2]))
        return replace(release, value=rows.reshape(len(scores), count, -1))

    def _mechanism_for(self, privacy: Notion) -> "DensityMechanism":
        from privsample_ppl.mechanisms.density import ClipMechanism, MixtureMechanism

        kind = MixtureMechanism if self.budget.kind == "mixture" else ClipMechanism
        universe = Neighborhood(self.model.reference(), self.gamma)
        return kind(privacy, universe, num_samples=self.budget.num_samples)


@dataclass(frozen=True)
class _ShuffledByTable(Notion):
    """A shuffled budget's band, for a chunk of a batch that is shuffled as a whole.

    The mechanism sees one chunk, which it would find too small to hide a release by MCMC.
    """

    budget: ShuffledDP

    def tradeoff(self, false_alarm: ArrayLike) -> NDArray:
        return self.budget.tradeoff(false_alarm)

    def allows(self, curve: Curve) -> bool:
        return self.budget.allows(curve)
