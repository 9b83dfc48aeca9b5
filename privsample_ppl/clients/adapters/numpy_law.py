"""What all adapters for laws outside JAX share. Each gives only a log-density and a sampler."""

import contextlib
import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.adapters.samplers import RepeatableSampler, Sampler
from privsample_ppl.clients.law import NUM_DRAWS, Density, Generators, Law, PointSets
from privsample_ppl.clients.points.variables import Variables, flat, matching_columns, numbers
from privsample_ppl.clients.reference import Reference


class NumPyLaw(Law):
    """One distribution that is scored and sampled in NumPy, as a client or as a reference.

    A subclass defines `log_density`, `sampler` or both. The rest is optional.

    Attributes:
        given: The caller's object.
        variables: The names of its coordinates, by which they are matched with the reference's.
        dimension: The number of its coordinates, if it says so.
        is_discrete: Whether its density is a probability mass, if it says so.
        is_vectorized: Whether `log_density` is worth trying on many points at once.
    """

    has_density = True
    variables: Variables | None = None
    dimension: int | None = None
    is_discrete: bool | None = None
    is_vectorized = True

    def __init__(self, given: Any) -> None:
        self.given, self.name = given, type(given).__name__

    def log_density(self, points: NDArray) -> ArrayLike:
        """One number for each point, along the first axis. The points are a copy."""
        raise NotImplementedError

    def log_density_of_one(self, point: NDArray) -> ArrayLike:
        """One number for one point. It is asked where many points at once have failed."""
        return self.log_density(point[None])

    def sampler(self) -> Sampler | None:
        """A function from a generator and a count to that many draws, if there is one."""
        return None

    def point_sets(self, reference: Reference) -> PointSets:
        sampler = self.sampler()
        if sampler is None:
            return super().point_sets(reference)
        draw = _ShapedSampler(sampler, self.name)
        reference.aligned(np.zeros((1, *draw.event_shape)), self.variables)

        def points(index: int, generators: Generators) -> tuple[NDArray, None]:
            return reference.aligned(draw(generators(index), NUM_DRAWS), self.variables), None

        return points

    def densities(self, reference: Reference) -> Callable[[int], Density]:
        if not self.has_density:
            return super().densities(reference)
        self._check_space(reference)
        columns = None
        if self.variables is not None and reference.variables is not None:
            columns = matching_columns(reference.variables, self.variables)

        def at(points: NDArray) -> NDArray:
            return self._score(points if columns is None else flat(points)[:, columns], density)

        density = Density(at)
        return lambda index: density

    def as_reference(self) -> Reference:
        # A copy, since the caller may go on to fit the same object to private rows.
        return NumPyReference(copy.deepcopy(self))

    def _score(self, points: NDArray, density: Density) -> NDArray:
        """One number for each point. An error costs only its own point, which gets NaN."""
        with np.errstate(all="ignore"):
            if self.is_vectorized:
                with contextlib.suppress(Exception):
                    return one_for_each(self.log_density(_copied(points)), points.shape)
            scores = np.full(len(points), np.nan)
            for index, point in enumerate(points):
                try:
                    score = _floats(self.log_density_of_one(_copied(point)))
                    scores[index] = one_for_each(score[None], (1,))[0]
                except Exception as error:
                    density.failure = f"{type(error).__name__}: {error}"
            return scores

    def _check_space(self, reference: Reference) -> None:
        """Refuse a law that says of itself that it lies in another space."""
        if self.is_discrete is not None and self.is_discrete != reference.is_discrete:
            kinds = ("continuous", "discrete")
            raise ValueError(
                f"Expected a {kinds[reference.is_discrete]} client, as the reference is; got a "
                f"{kinds[self.is_discrete]} {self.name}. Choose a reference on the client's space."
            )
        shape = reference.event_shape
        is_by_name = self.variables is not None and reference.variables is not None
        if not is_by_name and self.dimension not in (None, math.prod(shape), *shape):
            raise ValueError(
                f"Expected a client on the reference's points, of shape {shape}; got a "
                f"{self.name} in {self.dimension} dimensions. Fit both on the same columns."
            )


class NumPyReference(Reference):
    """A `NumPyLaw` as a reference."""

    def __init__(self, law: NumPyLaw) -> None:
        sampler = law.sampler()
        if sampler is None:
            raise TypeError(
                f"Expected a law that can be sampled from a given generator; got a {law.name}. "
                "Pass its draws as Samples(points), or use NumPyDensity(function, sampler=...)."
            )
        shaped = _ShapedSampler(sampler, law.name)
        self.event_shape, self.variables = shaped.event_shape, law.variables
        self._sampler = RepeatableSampler(shaped, law.name, math.prod(self.event_shape))
        self._law, self.has_density = law, law.has_density
        if law.is_discrete is not None:
            self.is_discrete = law.is_discrete

    def draw(self, random: Generator, count: int) -> NDArray:
        return self._sampler(random, count)

    def log_density(self, values: NDArray) -> NDArray:
        return self._density.at(values)

    @cached_property
    def _density(self) -> Density:
        return self._law.densities(self)(0)


class _ShapedSampler:
    """A sampler whose draws are known to be numbers of one shape."""

    def __init__(self, sampler: Sampler, name: str) -> None:
        self._sampler = sampler
        try:
            trial = numbers("its draws", sampler(np.random.default_rng(0), 2))
        except Exception as error:
            raise ValueError(
                f"The {name} failed to draw, with {type(error).__name__}: {error}. "
                "Fit it or give it its parameters first, or pass draws as Samples(points)."
            ) from error
        self.event_shape = trial.shape[1:]
        self._check(trial, 2)

    def __call__(self, random: Generator, count: int) -> NDArray:
        wanted = max(count, 2)  # SciPy drops the first axis of a single draw.
        draws = np.array(self._sampler(random, wanted))
        self._check(draws, wanted)
        return draws[:count]

    def _check(self, draws: NDArray, count: int) -> None:
        if draws.shape != (count, *self.event_shape):
            raise ValueError(
                f"Expected the sampler to give {count:,} draws of one shape, one a row; "
                f"got shape {draws.shape}."
            )


def one_for_each(log_densities: ArrayLike, shape: tuple[int, ...]) -> NDArray:
    """One number for each of points of this shape. One for each coordinate is summed."""
    result, count = _floats(log_densities), shape[0]
    if result.shape != shape and not (result.size == count and result.shape[:1] == (count,)):
        raise ValueError(f"Expected one log-density for a point; got shape {result.shape[1:]}.")
    return result.reshape(count, -1).sum(axis=1)


def _floats(log_densities: ArrayLike | None) -> NDArray:
    if log_densities is None:
        raise TypeError("Expected a log-density; got None.")
    return np.asarray(log_densities, dtype=float)


def _copied(points: NDArray) -> NDArray:
    """A client's code gets a copy: were it to write to a candidate, it would write its release."""
    return np.array(points, float if points.dtype.kind == "f" else None)
