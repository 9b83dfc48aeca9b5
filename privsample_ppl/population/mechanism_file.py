"""The file of a `PopulationMechanism` (docs/population.md). It holds numbers and names, no code.

It may come from an analyst that the device does not trust. It states a budget, never a band.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from msgspec import Meta
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.adapters.points import ListedReference
from privsample_ppl.clients.points.axes import Axis
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import Variable
from privsample_ppl.errors import whole_number
from privsample_ppl.population.kernel import MAX_CANDIDATES, Kernel
from privsample_ppl.population.space import Space
from privsample_ppl.privacy.calibration import MAX_GAMMA, MAX_SAMPLES
from privsample_ppl.privacy.notions import Notion
from privsample_ppl.records import (
    FileFormat,
    Indices,
    Numbers,
    PrivacyRecord,
    Record,
    privacy_record,
)

MAX_COLUMNS = 4096
MAX_POINTS = 2**15  # An estimate reweights no more rows than this.

_MAX_LIST_CELLS = 2**23
_POINT_CELLS = 2**20  # Fewer points are written where they would have more cells than this.

DType = Literal[
    "bool",
    "int8",
    "int16",
    "int32",
    "int64",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
    "float16",
    "float32",
    "float64",
]
Shape = Annotated[tuple[Annotated[int, Meta(ge=0, le=MAX_COLUMNS)], ...], Meta(max_length=16)]
Text = Annotated[str, Meta(max_length=1000)]
Share = Annotated[float, Meta(ge=0, le=1)]


class AxisRecord(Record):
    """An `Axis` of a value or of a variable."""

    name: Text | None
    labels: tuple[Text, ...] | None


AxisRecords = tuple[AxisRecord, ...] | None


def _as_records(axes: tuple[Axis, ...] | None) -> AxisRecords:
    return tuple(map(AxisRecord.copied_from, axes or ())) or None


def _as_axes(records: AxisRecords) -> tuple[Axis, ...] | None:
    return tuple(Axis(each.name, each.labels) for each in records or ()) or None


def _check_axes(axes: AxisRecords, shape: tuple[int, ...]) -> None:
    if axes is not None and (
        len(axes) != len(shape)
        or any(
            axis.labels is not None and len(axis.labels) != length
            for axis, length in zip(axes, shape, strict=True)
        )
    ):
        raise ValueError(f"Expected the axes and their labels to fit the shape {shape}.")


class VariableRecord(Record):
    """A `Variable`: a name for some coordinates of a value."""

    name: Text
    shape: Shape
    dtype: DType | None
    axes: AxisRecords

    def __post_init__(self) -> None:
        _check_axes(self.axes, self.shape)

    @classmethod
    def of(cls, variable: Variable) -> Self:
        """The record of a variable."""
        dtype = None if variable.dtype is None else _name(variable.dtype)
        return cls(variable.name, variable.shape, dtype, _as_records(variable.axes))

    def to_variable(self) -> Variable:
        """The variable that it states."""
        dtype = None if self.dtype is None else np.dtype(self.dtype)
        return Variable(self.name, self.shape, dtype, _as_axes(self.axes))


class ReferenceRecord(Record):
    """What a value looks like, and the rows that an estimate reweights.

    Attributes:
        is_list: Whether the reference was a list of points. If not, `points` are draws from it.
        points: One flat value a row.
    """

    event_shape: Shape
    dtype: DType
    axes: AxisRecords
    variables: Annotated[tuple[VariableRecord, ...], Meta(max_length=MAX_COLUMNS)] | None
    public_clients: Annotated[int, Meta(ge=1, le=10**9)]
    is_list: bool
    points: Numbers
    weights: Numbers | None

    def __post_init__(self) -> None:
        width = whole_number("the size of a value", math.prod(self.event_shape), 1, MAX_COLUMNS)
        count = whole_number("the number of points", len(self.points), 1, MAX_POINTS)
        self.check_array("points", (count, width))
        _check_axes(self.axes, self.event_shape)
        if self.variables is not None:
            if (sum(math.prod(each.shape) for each in self.variables),) != self.event_shape:
                raise ValueError(f"Expected the variables to fill the shape {self.event_shape}.")
            if len({each.name for each in self.variables}) < len(self.variables):
                raise ValueError("Expected each variable to have a name of its own.")


class PopulationFile(Record):
    """Version 1 of the file.

    Attributes:
        whitening, pull, candidates: Those of the `Kernel`.
        index: Each candidate's index in the reference's list, if that was one.
    """

    privacy: PrivacyRecord
    num_samples: Annotated[int, Meta(ge=1, le=MAX_SAMPLES)] | None
    gamma: Annotated[float, Meta(ge=1, le=MAX_GAMMA)]
    whitening: Share
    pull: Share
    candidates: Numbers
    index: Indices | None
    reference: ReferenceRecord

    def __post_init__(self) -> None:
        width, dtype = self.reference.points.shape[1], self.reference.dtype
        most = min(MAX_CANDIDATES, _MAX_LIST_CELLS // width)
        count = whole_number("the number of candidates", len(self.candidates), 2, most)
        self.check_array("candidates", (count, width))
        if self.index is not None:
            self.check_array("index", (count,))
        with np.errstate(all="ignore"):
            if (self.candidates.astype(dtype) != self.candidates).any():
                raise ValueError(f"Expected candidates that the dtype {dtype} holds exactly.")


FORMAT = FileFormat(
    name="privsample population mechanism",
    noun="population mechanism file",
    versions={1: PopulationFile},
    max_bytes=2**26,
    remedy="Get a fresh copy, or make one with `PopulationMechanism.save`. A table's mechanism "
    "file opens with `tables.load`.",
)


def as_file(
    privacy: Notion, num_samples: int | None, gamma: float, space: Space, kernel: Kernel
) -> PopulationFile:
    """The file of a mechanism with these parts."""
    samples, is_list = space.as_samples(min(MAX_POINTS, _POINT_CELLS // len(space.columns)))
    reference = ReferenceRecord(
        event_shape=space.event_shape,
        dtype=_name(space.dtype),
        axes=_as_records(space.axes),
        variables=tuple(map(VariableRecord.of, space.variables or ())) or None,
        public_clients=space.public_clients,
        is_list=is_list,
        points=samples.points.astype(float),
        weights=samples.weights,
    )
    return PopulationFile(
        privacy=privacy_record(privacy),
        num_samples=num_samples,
        gamma=gamma,
        whitening=kernel.whitening,
        pull=kernel.pull,
        candidates=kernel.candidates,
        index=space.candidate_index(len(kernel.candidates)),
        reference=reference,
    )


def _name(dtype: np.dtype) -> DType:
    """The name of a type. Candidates are float64, so no wider float is needed."""
    return dtype.name if dtype.itemsize <= 8 else "float64"  # type: ignore[return-value]


class StoredSpace(Space):
    """The reference and the kernel that a file holds."""

    def __init__(self, record: PopulationFile) -> None:
        self._record, stored = record, record.reference
        points = stored.points.reshape(-1, *stored.event_shape)
        source = ListedReference(Samples(points, stored.weights))
        source.variables = tuple(each.to_variable() for each in stored.variables or ()) or None
        source.axes = _as_axes(stored.axes)
        super().__init__(source)
        self.public_clients, self.dtype = stored.public_clients, np.dtype(stored.dtype)
        self.kernel = Kernel(record.candidates, self.nominal, record.whitening, record.pull)
        _ = self.kernel.coordinates  # It refuses too many of them.

    def candidate_index(self, count: int) -> NDArray | None:
        return self._record.index

    def as_samples(self, most: int) -> tuple[Samples, bool]:
        stored = self._record.reference
        return Samples(stored.points, stored.weights), stored.is_list

    def support(self, random: Generator, count: int) -> NDArray:
        if self._record.reference.is_list:
            return super().support(random, count)
        return self.rows(random, count)  # Smoothed draws could leave the reference's support.
