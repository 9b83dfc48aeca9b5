"""The suggestions of the population mechanism: the kernel at a row that is picked in secret."""

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.law import Law
from privsample_ppl.clients.reference import Reference
from privsample_ppl.errors import warn_of_client
from privsample_ppl.pools.candidates import SharedCandidates
from privsample_ppl.pools.suggestions import Suggestions
from privsample_ppl.population.kernel import Kernel
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness


class KernelSuggestions(Suggestions):
    """Each sample of each client has a row of its own, and a uniform number that fills its gaps."""

    is_per_sample = True

    def __init__(
        self,
        client: Law,
        reference: Reference,
        kernel: Kernel,
        band: Band,
        num_samples: int,
        randomness: Randomness,
    ) -> None:
        self._kernel, self._band, self._is_checked = kernel, band, client.is_checked
        # One generator serves the picks, of which every client takes the same share. A client
        # that has to be sampled gets another, of its own.
        generators = randomness.generators()
        picks, fillers = generators().random((2, client.count, num_samples))
        rows = client.pick(reference, picks, lambda index: generators(index + 1))
        self._rows, self._fillers = rows.reshape(picks.size, -1), fillers.ravel()

    def positions(self, clients: NDArray, candidates: SharedCandidates) -> NDArray:
        rows = self._kernel.completed(self._rows[clients], self._fillers[clients])
        return self._kernel.positions(rows, self._band)

    def warn_owner(self) -> None:
        if not self._is_checked and np.isnan(self._rows).all(axis=1).any():
            warn_of_client(
                "A client has no points, or only NaN, so it counts as a draw from the reference."
            )
