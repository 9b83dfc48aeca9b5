"""A table under the energy mechanism: a client is its rows, and candidates are possible rows."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.adapters.points import RowBatch
from privsample_ppl.clients.reference import Reference
from privsample_ppl.mechanisms.energy import EnergyMechanism
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.pools.energy import wanted_pool_size
from privsample_ppl.pools.sizes import most_held, pool_size
from privsample_ppl.tables.model.fitted import Budget, Fitted, ReleaseOptions
from privsample_ppl.tables.model.rows.description import rules_in_words
from privsample_ppl.tables.model.rows.metric import Metric
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.model.student_t.density import FittedDensity
from privsample_ppl.tables.model.student_t.model import StudentT
from privsample_ppl.tables.values import ClientRows
from privsample_ppl.universes import Neighborhood


class RowReference(Reference):
    """Possible rows with their metric, as the reference of an ordinary mechanism."""

    clients_per_pool = 128

    def __init__(self, sampler: RowSampler, metric: Metric) -> None:
        self.sampler, self.metric, self.event_shape = sampler, metric, (len(sampler.features),)

    def draw(self, random: Generator, count: int) -> NDArray:
        return self.sampler.sample(count, random)

    def embed(self, values: NDArray) -> NDArray:
        return self.metric(values)


class FittedEnergy(Fitted):
    """The energy mechanism around possible rows.

    Attributes:
        student_t: The model for NUTS and slice, if the columns allow those.
    """

    def __init__(
        self, budget: Budget, gamma: float, reference: RowReference, student_t: StudentT | None
    ) -> None:
        super().__init__(budget, gamma, reference.sampler.codebook)
        self.reference, self.student_t = reference, student_t

    @cached_property
    def mechanism(self) -> EnergyMechanism:
        universe = Neighborhood(self.reference, self.gamma)
        return EnergyMechanism(self.budget.privacy, universe, num_samples=self.budget.num_samples)

    @cached_property
    def pool_size(self) -> int:
        """The usual number of candidates, as far as memory can hold their rows and embeddings."""
        width = self.reference.metric.dim + 2 * len(self.features)
        return pool_size(None, wanted_pool_size(self.budget.band(self.gamma)), most_held((width,)))

    def release(self, private: ClientRows, options: ReleaseOptions) -> Release:
        rows, is_known = private.values, np.isfinite(private.values).any(axis=1, keepdims=True)
        if not is_known.all():  # A row of unknown levels alone counts as empty.
            rows = np.where(is_known, rows, np.nan)
        clients = RowBatch(rows, private.counts)
        return self.mechanism.release(clients, pool_size=self.pool_size, **vars(options))

    def for_mcmc(self, method: str) -> Fitted:
        if self.student_t is None:
            return super().for_mcmc(method)
        return FittedDensity(replace(self.budget, kind="clip"), self.gamma, self.student_t)

    def rules_in_words(self) -> Iterable[str]:
        return rules_in_words(self.reference.sampler)
