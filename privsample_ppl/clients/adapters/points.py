"""Clients and references that are given by their points: `Samples`, and the rows of a table."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.law import Generators, Law, PointSets, has_a_number
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.reference import Reference, check_public


class SamplesLaw(Law):
    """The adapter for `Samples`."""

    def __init__(self, samples: Samples) -> None:
        self._samples, self.name = samples, type(samples).__name__

    def point_sets(self, reference: Reference) -> PointSets:
        points = reference.aligned_samples(self._samples)
        return lambda index, generators: (points, self._samples.weights)

    def as_reference(self) -> Reference:
        return ListedReference(self._samples)


class ListedReference(Reference):
    """`Samples` as a reference: every release is one of its points."""

    def __init__(self, samples: Samples) -> None:
        self._samples = check_public(samples, "reference")
        self.event_shape, self.variables = samples.event_shape, samples.variables
        self.axes = samples.axes
        self.is_device_specific = getattr(samples, "is_device_specific", False)

    def draw(self, random: Generator, count: int) -> NDArray:
        return self._samples.points[self.draw_indices(random, count)]

    def listed(self) -> Samples:
        return self._samples


class RowBatch(Law):
    """Many clients' rows in one array, which is far quicker than a list of as many `Samples`.

    Whoever makes one tells the owner of any clients without rows, since they know their ids.

    Args:
        rows: All clients' rows, laid out as the reference's, with each client's together.
        counts: How many rows each client has, which may be 0.
    """

    name = "table"
    is_checked = True

    def __init__(self, rows: NDArray, counts: NDArray) -> None:
        self._rows, self._ends = rows, np.cumsum(counts)
        self._starts, self.batch_shape = self._ends - counts, (len(counts),)

    def point_sets(self, reference: Reference) -> PointSets:
        return lambda index, generators: (self._rows[self._starts[index] : self._ends[index]], None)

    def pick(self, reference: Reference, uniforms: NDArray, generators: Generators) -> NDArray:
        usable = np.flatnonzero(has_a_number(self._rows))
        ends = usable.searchsorted(self._ends)[:, None]
        counts = np.diff(ends, axis=0, prepend=0)
        chosen, has_rows = ends - 1 - (uniforms * counts).astype(int), counts[:, 0] > 0
        picked = np.full((*uniforms.shape, self._rows.shape[1]), np.nan)
        picked[has_rows] = self._rows[usable[chosen[has_rows]]]
        return picked
