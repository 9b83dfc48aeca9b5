"""The columns, the sampler, the metric and the kernel in a mechanism file (docs/table-files.md).

Only the columns and the metric ever meet a client's cells. Their bounds keep that arithmetic
finite. The bounds on the sampler keep its draws quick, and inside the stated columns.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from msgspec import Meta, structs

from privsample_ppl.errors import whole_number
from privsample_ppl.population.kernel import MAX_CANDIDATES, Kernel
from privsample_ppl.records import Indices, Numbers, Record
from privsample_ppl.tables.model.columns.features import (
    KINDS,
    MAX_LABEL_LENGTH,
    MAX_LEVELS,
    MAX_MAGNITUDE,
    MAX_TOTAL_LEVELS,
    SECONDS,
    Cell,
    Decimals,
    Feature,
    check_names,
)
from privsample_ppl.tables.model.rows.metric import BLANK, MIN_SCALE
from privsample_ppl.tables.model.rows.sampler import MAX_RULES
from privsample_ppl.tables.model.rows.steps import MAX_WIDTH, Step
from privsample_ppl.tables.reading.cells.text import check_decoded
from privsample_ppl.tables.reading.limits import MAX_FEATURES, MAX_ROWS

_FIRST_SECOND, _LAST_SECOND = -62_135_596_800, 253_402_300_799  # of the years 1 to 9999
_NUM_LEVELS = {"boolean": (2, 2), "category": (1, MAX_LEVELS), "ordered": (1, MAX_LEVELS)}

Label = Annotated[str, Meta(min_length=1, max_length=MAX_LABEL_LENGTH)]


class FeatureRecord(Record):
    """A `Feature`, none of whose fields may be left out."""

    name: str
    kind: str
    low: Cell
    high: Cell
    decimals: Decimals
    levels: tuple[Label | Cell, ...]
    day_first: bool | None
    blank: bool

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(
                f"Expected the kind of {self.name!r} to be one of {KINDS}; got {self.kind!r}."
            )
        if self.low > self.high:
            raise ValueError(f"Expected low and high of {self.name!r} to ascend.")
        seconds = SECONDS.get(self.kind, 0)
        if self.low * seconds < _FIRST_SECOND or self.high * seconds > _LAST_SECOND:
            raise ValueError(f"Expected the dates of {self.name!r} to lie in the years 1 to 9999.")
        self._check_levels()

    def to_feature(self) -> Feature:
        """The feature that it states."""
        return Feature(**structs.asdict(self))

    def _check_levels(self) -> None:
        name, levels, codes = self.name, self.levels, self.to_feature().codes
        least, most = _NUM_LEVELS.get(self.kind, (0, 0))
        whole_number(f"the number of levels of {name!r}", len(levels), least, most)
        labels = [level for level in levels if isinstance(level, str)]
        check_decoded(f"column {name!r}", "".join(labels))
        if 0 < len(labels) < len(levels) or codes != sorted(codes):
            raise ValueError(
                f"Expected the levels of {name!r} to be texts, or numbers that ascend."
            )
        spans_range = not codes or (codes[0], codes[-1]) == (self.low, self.high)
        if len(set(levels)) < len(levels) or not spans_range:
            raise ValueError(f"Expected distinct levels of {name!r}, from its low to its high.")


FeatureRecords = Annotated[tuple[FeatureRecord, ...], Meta(min_length=1, max_length=MAX_FEATURES)]


def checked_features(columns: Sequence[FeatureRecord]) -> tuple[Feature, ...]:
    """The features of a file, if they can stand together."""
    check_names([column.name for column in columns])
    num_levels = sum(len(column.levels) for column in columns)
    whole_number("the number of levels in all", num_levels, 0, MAX_TOTAL_LEVELS)
    return tuple(column.to_feature() for column in columns)


class SamplerRecord(Record):
    """A `RowSampler` without its features."""

    steps: Annotated[tuple[Step, ...], Meta(min_length=1, max_length=MAX_WIDTH)]
    blanks: Indices
    orders: Indices
    clashes: Indices
    clash_cells: Numbers

    def check(self, features: Sequence[Feature]) -> None:
        """Refuse a sampler that does not draw rows of these features."""
        filled = set[int]()
        for index, step in enumerate(self.steps):
            try:
                step.check(features)
            except ValueError as error:
                raise ValueError(f"at reference.steps[{index}]: {error}") from None
            new = set(step.targets.tolist()) - filled
            if len(new) < len(step.targets) or not filled >= set(step.sources.tolist()):
                raise ValueError(f"Expected steps[{index}] to fill new columns from earlier ones.")
            filled |= new
        if filled != set(range(max(len(filled), len(features)))):
            raise ValueError("Expected the steps to fill every column.")
        for pairs in ("blanks", "orders", "clashes"):
            self.check_array(pairs, (range(MAX_RULES + 1), 2), len(filled) - 1)
        self.check_array("clash_cells", self.clashes.shape, MAX_MAGNITUDE)
        if not all(each < len(features) and features[each].blank for each in self.blanks[:, 0]):
            raise ValueError("Expected blanks to name only columns that can be blank.")


class MetricRecord(Record):
    """A `Metric` without its features."""

    numbers: Indices
    bounds: Numbers
    centres: Numbers
    scales: Numbers
    correlation: Numbers
    columns: Indices
    codes: Numbers
    shares: Numbers

    def __post_init__(self) -> None:
        dim, num_one_hot = len(self.numbers), len(self.columns)
        whole_number("the number of coordinates", dim + num_one_hot, 1)
        self.check_array("numbers", (range(MAX_FEATURES + 1),))
        self.check_array("bounds", (dim, 2), MAX_MAGNITUDE)
        self.check_array("centres", (dim,), MAX_MAGNITUDE)
        self.check_array("scales", (dim,), 2 * MAX_MAGNITUDE)
        self.check_array("correlation", (dim, dim), 1)
        self.check_array("codes", (num_one_hot,), BLANK)
        self.check_array("shares", (num_one_hot,), 1)
        least = np.maximum(MIN_SCALE / 2 * np.abs(self.bounds.T - self.centres).max(axis=0), 1e-200)
        if (np.diff(self.bounds) < 0).any() or (self.scales < least).any():
            raise ValueError("Expected the bounds to ascend, and the scales to suit them.")
        matrix = self.correlation
        if (matrix != matrix.T).any() or (np.linalg.eigvalsh(matrix) < -1e-9).any():
            raise ValueError("Expected correlation to be symmetric, with no negative variance.")

    def check(self, features: Sequence[Feature]) -> None:
        """Refuse a metric of other columns than these."""
        count = len(features)
        self.check_array("numbers", (range(count + 1),), count - 1)
        self.check_array("columns", (range(MAX_TOTAL_LEVELS + count + 1),), count - 1)


class KernelRecord(Record):
    """A population mechanism's `Kernel`. The candidates are held by column, with null for a gap."""

    whitening: Annotated[float, Meta(ge=0, le=1)]
    pull: Annotated[float, Meta(ge=0, le=1)]
    public_clients: Annotated[int, Meta(ge=1, le=MAX_ROWS)]
    candidates: list[Annotated[list[Cell | None], Meta(min_length=2, max_length=MAX_CANDIDATES)]]

    @classmethod
    def of(cls, kernel: Kernel, public_clients: int) -> Self:
        """The record of a kernel."""
        columns = [list(map(_shortest, cells)) for cells in kernel.candidates.T.tolist()]
        return cls(kernel.whitening, kernel.pull, public_clients, columns)

    def to_kernel(self, features: Sequence[Feature]) -> Kernel:
        """The kernel, if its candidates are rows of these features."""
        if len(self.candidates) != len(features) or len(set(map(len, self.candidates))) > 1:
            raise ValueError(
                f"Expected kernel.candidates to be a list of {len(features)} columns of one length."
            )
        columns = np.array(self.candidates, float) + 0.0  # no negative zero
        for feature, cells in zip(features, columns, strict=True):
            if not (feature.holds(cells) | (np.isnan(cells) & feature.blank)).all():
                raise ValueError(
                    f"Expected the candidates' {feature.name!r} to be cells that it can hold."
                )
        nominal = np.array([feature.is_nominal for feature in features])
        kernel = Kernel(columns.T.copy(), nominal, self.whitening, self.pull)
        _ = kernel.coordinates  # It refuses too many of them.
        return kernel


def _shortest(cell: float) -> float | None:
    """The cell as JSON writes it most briefly."""
    if math.isnan(cell):
        return None
    return int(cell) if cell.is_integer() and abs(cell) < 1e15 else cell
