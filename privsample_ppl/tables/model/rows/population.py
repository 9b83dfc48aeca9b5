"""A table under the population mechanism, whose releases come from one list of possible rows."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.adapters.points import RowBatch
from privsample_ppl.mechanisms.population import PopulationMechanism
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.population.kernel import MAX_CANDIDATES, Kernel
from privsample_ppl.tables.model.fitted import Budget, Fitted, ReleaseOptions
from privsample_ppl.tables.model.rows.description import rules_in_words
from privsample_ppl.tables.model.rows.energy import RowReference
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.model.rows.space import CodebookSpace
from privsample_ppl.tables.values import UNKNOWN, ClientRows
from privsample_ppl.universes import Neighborhood

# Among few public rows, many a pair of levels is absent by chance. So the rows that an estimate
# reweights are smoothed as if by this many more clients, up to a share.
_SMOOTHING_CLIENTS, _MAX_SMOOTHING = 30, 0.2
_CANDIDATES_FOR_A_LEVEL = 4
_SPARE_ROWS = 20_000  # among which a rare level is looked for


@dataclass(frozen=True)
class PublicFacts:
    """What an estimate must know of the public rows, besides the reference.

    Attributes:
        unseen_pairs: The pairs of features that hardly any public row holds together.
    """

    num_clients: int
    unseen_pairs: frozenset[tuple[int, int]]


class FittedPopulation(Fitted):
    """The population mechanism, with the kernel that was tuned when it was fitted."""

    def __init__(
        self,
        budget: Budget,
        gamma: float,
        reference: RowReference,
        kernel: Kernel,
        facts: PublicFacts,
    ) -> None:
        super().__init__(budget, gamma, reference.sampler.codebook)
        self.reference, self.kernel, self.facts = reference, kernel, facts

    @cached_property
    def mechanism(self) -> PopulationMechanism:
        space = TableSpace(self.reference, self.facts, self.kernel)
        universe, samples = Neighborhood(space, self.gamma), self.budget.num_samples
        return PopulationMechanism(self.budget.privacy, universe, num_samples=samples)

    def release(self, private: ClientRows, options: ReleaseOptions) -> Release:
        clients = RowBatch(known_cells(private), private.counts)
        return self.mechanism.release(clients, **vars(options))

    def rules_in_words(self) -> Iterable[str]:
        return rules_in_words(self.reference.sampler)


class TableSpace(CodebookSpace):
    """The possible rows of a table, as the public rows suggest them."""

    def __init__(
        self, reference: RowReference, facts: PublicFacts, kernel: Kernel | None = None
    ) -> None:
        self._sampler: RowSampler = reference.sampler
        super().__init__(reference, self._sampler.codebook)
        self.public_clients, self.unseen_pairs = facts.num_clients, facts.unseen_pairs
        self.kernel = kernel

    def rows(self, random: Generator, count: int) -> NDArray:
        return self._sampler.sample(count, random)

    def support(self, random: Generator, count: int) -> NDArray:
        share = min(_MAX_SMOOTHING, _SMOOTHING_CLIENTS / self.public_clients)
        return self._sampler.smoothed(share).sample(count, random)


def with_every_level(kernel: Kernel, sampler: RowSampler) -> Kernel:
    """The kernel with a fresh list of candidates, in which even a rare level has a few.

    No estimate could tell that many clients hold a level, if no release ever had it. The list is
    seeded by the old one, so that two surveys with like public rows get lists that differ.
    """
    random = np.random.default_rng(zlib.crc32(kernel.candidates.tobytes()))
    count = len(kernel.candidates)
    rows = sampler.sample(count + _SPARE_ROWS, random)
    added: set[int] = set()
    for feature, cells in zip(sampler.features, rows.T, strict=True):
        for code in feature.codes:
            holders = np.flatnonzero(cells == code)[:_CANDIDATES_FOR_A_LEVEL]
            added.update(holders[holders >= count].tolist())
    chosen = [*range(count), *sorted(added)][-MAX_CANDIDATES:]
    return replace(kernel, candidates=rows[chosen])


def known_cells(table: ClientRows) -> NDArray:
    """The table's cells, with a gap for each level that the features lack."""
    return np.where(table.values == UNKNOWN, np.nan, table.values)
