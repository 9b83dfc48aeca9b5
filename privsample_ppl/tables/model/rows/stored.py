"""The sampler, the metric and the kernel in a mechanism file (docs/mechanism-files.md).

Only the columns and the metric ever meet a client's cells. Their bounds keep that arithmetic
finite. The bounds on the sampler keep its draws quick, and inside the stated columns.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from msgspec import Meta

from privsample_ppl.errors import whole_number
from privsample_ppl.population.kernel import MAX_CANDIDATES, Kernel
from privsample_ppl.records import Indices, Numbers, Record
from privsample_ppl.tables.model.columns.features import (
    MAX_MAGNITUDE,
    MAX_TOTAL_LEVELS,
    Cell,
    Feature,
)
from privsample_ppl.tables.model.rows.metric import BLANK, MIN_SCALE
from privsample_ppl.tables.model.rows.sampler import MAX_RULES
from privsample_ppl.tables.model.rows.steps import MAX_WIDTH, Step
from privsample_ppl.tables.reading.limits import MAX_FEATURES, MAX_ROWS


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
