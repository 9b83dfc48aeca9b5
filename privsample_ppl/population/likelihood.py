"""The exact likelihood of releases, for a model of one's own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from privsample_ppl.errors import whole_number
from privsample_ppl.population.kernel import Kernel
from privsample_ppl.population.received import Received
from privsample_ppl.population.space import Space
from privsample_ppl.privacy.band import Band

DEFAULT_ROWS = 2048

_MAX_ENTRIES = 2**26


class Likelihood:
    """The likelihood of a population that is given by weights on some rows.

    Get one from a population mechanism's `likelihood`. It takes all releases for independent, as
    they are if each client made one.

    Attributes:
        rows: The rows that weights refer to: the given ones, or else draws from the reference.
    """

    def __init__(
        self, space: Space, kernel: Kernel, band: Band, received: Received, rows: NDArray | None
    ) -> None:
        received.warn()
        random = np.random.default_rng(0)
        rows = space.support(random, DEFAULT_ROWS) if rows is None else rows
        whole_number("the number of rows", len(rows), 1, _MAX_ENTRIES // len(kernel.candidates))
        rows = kernel.completed(rows, random.random(len(rows)))
        law = kernel.law(rows, band)
        counts = law.counts(received.indices)
        seen = np.flatnonzero(counts)
        self.rows: Any = space.shown(rows)
        chances = law.tops[:, seen].toarray() + law.floors[seen]
        self._counts, self._changes = counts[seen], chances / chances.mean(axis=0) - 1

    def log_prob(self, weights: ArrayLike) -> jax.Array:
        """The log-likelihood, less that of equal weights, which keeps single precision enough.

        Args:
            weights: One for each row, along the last axis. They need not add up to 1.
        """
        weights = jnp.asarray(weights)
        if weights.shape[-1:] != self._changes.shape[:1]:
            raise ValueError(
                f"Expected one weight for each of {len(self._changes):,} rows; got shape "
                f"{weights.shape}. Compute them from `rows`."
            )
        shares = weights / weights.sum(axis=-1, keepdims=True)
        return jnp.log1p(shares @ self._changes) @ self._counts
