"""References as the energy mechanism sees them: a sampler and a metric, in NumPy."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.points.metric import Whitening
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import Variables

_METRIC_DRAWS = 8192
_METRIC_NUMBERS = 2**23


class Source(ABC):
    """A public reference that can be sampled. A subclass may bring a metric of its own.

    Attributes:
        event_shape: The shape of one value.
        variables: The names in a value, if it has any.
        clients_per_pool: How many clients of a large batch may share one pool. That is several
            times as fast, and leaves each client's law and guarantee as they were. But releases
            from one pool are independent only given the pool, and two of them may be equal.
    """

    event_shape: tuple[int, ...]
    variables: Variables | None = None
    clients_per_pool: int = 1

    @abstractmethod
    def draw(self, random: Generator, count: int) -> NDArray:
        """`count` values along the first axis, made from `random` and nothing private."""

    def embed(self, values: NDArray) -> NDArray:
        """The values' places in the public metric, one a row.

        Distances between places are Euclidean, and draws should lie about 0 with a spread near 1.
        """
        return self._whitening(flat(values))

    def listed(self) -> Samples | None:
        """All values with their weights, if they are a public list that an index can refer to."""
        return None

    def typical(self) -> tuple[NDArray, NDArray | None]:
        """Finite values that stand for the reference, always the same, with their shares."""
        count = max(64, min(_METRIC_DRAWS, _METRIC_NUMBERS // math.prod(self.event_shape)))
        listed = self.listed()
        if listed is not None and len(listed.points) <= count:
            return listed.points, shares_of(listed)
        values = self.draw(np.random.default_rng(0), count)
        finite = np.isfinite(flat(values)).all(axis=1)
        if not finite.any():
            raise ValueError(
                "Expected finite draws from the reference; got NaN or inf in each. "
                "Check its parameters, or the fit that it came from."
            )
        return values[finite], None

    @functools.cached_property
    def _whitening(self) -> Whitening:
        values, shares = self.typical()
        return Whitening(flat(values), shares)


class ListedSource(Source):
    """`Samples` as a reference: every release is one of its points."""

    def __init__(self, samples: Samples) -> None:
        self._samples = check_public(samples, "reference")
        self.event_shape, self.variables = samples.event_shape, samples.variables
        shares = shares_of(samples)
        self._ends = None if shares is None else np.cumsum(shares)

    def draw_places(self, random: Generator, count: int) -> NDArray:
        """The places in the list of `count` independent draws."""
        if self._ends is None:
            return random.integers(len(self._samples.points), size=count)
        return self._ends.searchsorted((1 - random.random(count)) * self._ends[-1])

    def draw(self, random: Generator, count: int) -> NDArray:
        return self._samples.points[self.draw_places(random, count)]

    def listed(self) -> Samples:
        return self._samples


@dataclass(frozen=True, eq=False, repr=False)
class Embedded:
    """A batch of clients whose rows are already as the mechanism needs them.

    For the energy mechanism that is in the reference's metric, where rows that are not finite are
    left out. Each row's place must depend on its own client alone.

    Attributes:
        places: All clients' rows, each client's together.
        counts: How many rows each client has, which may be 0.
    """

    places: NDArray
    counts: NDArray


def check_public(samples: Samples, role: str) -> Samples:
    """Return `samples` if they can serve as a reference or a pool."""
    if not len(samples.points) or (samples.weights is not None and not samples.weights.any()):
        raise ValueError(
            f"Expected a {role} with at least one point of positive weight; got none. "
            "Releases are chosen among its points."
        )
    bad = np.flatnonzero(~np.isfinite(flat(samples.points)).all(axis=1))
    if bad.size:
        raise ValueError(
            f"Expected finite points in the {role}; got NaN or inf in row {bad[0]}. "
            "Releases are chosen among its points, so drop or complete such rows."
        )
    return samples


def shares_of(samples: Samples) -> NDArray | None:
    """A reference's weights, scaled to add up to 1, or None for equal ones."""
    if samples.weights is None:
        return None
    scaled = samples.weights / samples.weights.max()
    return scaled / scaled.sum()


def flat(values: NDArray) -> NDArray:
    """One row for each value."""
    return values.reshape(len(values), math.prod(values.shape[1:]))
