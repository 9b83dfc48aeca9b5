"""The one interface through which mechanisms see a reference: draws, a metric and a density."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.points.axes import Axis, aligned_with
from privsample_ppl.clients.points.metric import Whitening
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import Variables, flat, matching_columns

if TYPE_CHECKING:
    from privsample_ppl.compiling.packing import Packed

# The default metric is fitted to this many draws, or to as many as hold this many numbers.
_METRIC_DRAWS = 8192
_METRIC_NUMBERS = 2**23


class Reference(ABC):
    """A public distribution that can be sampled, as it was when its universe was made.

    Attributes:
        given: The caller's own object. It may have changed since, so releases never draw from it.
        event_shape: The shape of one value.
        variables: The names in a value, if it has any.
        axes: The names and labels of a value's axes, if it is one labelled array.
        has_density: Whether it can serve the clip and the mixture.
        is_in_jax: Whether it can enter compiled code.
        is_device_specific: Whether the same code gives another one on another device.
        clients_per_pool: How many clients of a large batch may share one pool. That is several
            times as fast, and leaves each client's law and guarantee as they were. But releases
            from one pool are independent only given the pool, and two of them may be equal.
    """

    given: Any = None
    event_shape: tuple[int, ...]
    variables: Variables | None = None
    axes: tuple[Axis, ...] | None = None
    has_density = False
    is_in_jax = False
    is_device_specific = False
    clients_per_pool = 1

    @abstractmethod
    def draw(self, random: Generator, count: int) -> NDArray:
        """`count` values along the first axis, made from `random` and nothing private."""

    def listed(self) -> Samples | None:
        """All values with their weights, if they are a public list that an index can refer to."""
        return None

    def embed(self, values: NDArray) -> NDArray:
        """The values' embeddings in the public metric, one a row. By default they are whitened.

        Distances between embeddings are Euclidean. Draws should lie about 0, with a spread near 1.
        """
        return self._whitening(flat(values))

    def log_density(self, values: NDArray) -> NDArray:
        """A float64 for each value, if it `has_density`. It need not be normalised."""
        raise NotImplementedError

    @property
    def packed(self) -> "Packed":
        """The reference for compiled code, if it `is_in_jax`."""
        raise TypeError(
            "This needs a NumPyro distribution as the reference; got a "
            f'{type(self.given).__name__}. With that, use release(client, method="pool").'
        )

    def for_shuffling(self) -> "Reference":
        """This reference, with draws of one law and one type at any precision of JAX."""
        return self

    @cached_property
    def is_discrete(self) -> bool:
        """Whether its density is a probability mass."""
        return self.draw(np.random.default_rng(0), 1).dtype.kind != "f"

    def draw_indices(self, random: Generator, count: int) -> NDArray:
        """The indices of `count` independent draws from its list, if it has one."""
        if self._cumulative_shares is None:
            return random.integers(len(self._list.points), size=count)
        ends = self._cumulative_shares
        return ends.searchsorted((1 - random.random(count)) * ends[-1])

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

    def aligned_samples(self, samples: Samples) -> NDArray:
        """Their points, laid out as the reference's, by whatever names and labels both have."""
        points = samples.points
        if samples.axes and self.axes and len(samples.axes) == len(self.axes):
            draws = (Axis("", None),)
            points = aligned_with(points, draws + samples.axes, draws + self.axes, "points")
        return self.aligned(points, samples.variables)

    def aligned(self, points: NDArray, variables: Variables | None = None) -> NDArray:
        """Points laid out as the reference's: by name if both have names, and else as they are."""
        if variables is not None and self.variables is not None:
            points = flat(points)[:, matching_columns(variables, self.variables)]
        shape, wanted = points.shape[1:], self.event_shape
        # Named points lie flat, and have lost their shape.
        expected = wanted if variables is None else (math.prod(wanted),)
        if len(points) and not is_same_shape(shape, expected):
            hint = "For several clients, pass a list of Samples."
            if points.shape == wanted:
                hint = "For one point, use Samples([point])."
            raise ValueError(
                f"Expected points of the reference's shape {wanted}, one along the first axis; got "
                f"shape {points.shape}. {hint}"
            )
        return points.reshape(len(points), *wanted)

    @property
    def _list(self) -> Samples:
        listed = self.listed()
        if listed is None:
            raise TypeError("Expected a reference that lists its values.")
        return listed

    @cached_property
    def _cumulative_shares(self) -> NDArray | None:
        shares = shares_of(self._list)
        return None if shares is None else np.cumsum(shares)

    @cached_property
    def _whitening(self) -> Whitening:
        values, shares = self.typical()
        return Whitening(flat(values), shares)


def is_same_shape(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Whether points of these shapes are alike. A number and a row of one number are."""
    return shape == other or math.prod(shape) == 1 == math.prod(other)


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
