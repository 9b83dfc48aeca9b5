"""The records of a study of a table: its columns, a round's trees, and the analyst's notes."""

from collections.abc import Sequence
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from privsample_ppl.records import Indices, Numbers, Record
from privsample_ppl.studies.questions import Question, Tally
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import MAX_LEVELS, MAX_MAGNITUDE
from privsample_ppl.tables.reading.limits import MAX_FEATURES

QUESTION = "leaf"
MAX_TREES = 1024
MAX_CANDIDATES = 2**14  # leaves of all trees together, and shortcuts. It bounds a device's work.
MAX_PUBLIC_ROWS = 5000

_MAX_KNOTS = 10_000


class TableRecord(Record, tag="table", tag_field="kind"):
    """The columns that a study asks about.

    Attributes:
        codebook: Their names, what they can hold, and how their cells are read.
    """

    codebook: Codebook


class Ranking(Record):
    """An order of one feature's states, which a tree can split at any point.

    Attributes:
        feature: The feature's index in the codebook.
        ranks: The rank of each of its states.
    """

    feature: Annotated[int, Meta(ge=0, lt=MAX_FEATURES)]
    ranks: Indices


class TreeSettings(Record, tag="table", tag_field="kind", omit_defaults=True):
    """A round's decision trees. Each puts every row in exactly one of its leaves.

    Attributes:
        cuts: For each feature, ascending numbers. A cell's *state* is how many of them it reaches.
            A blank cell has the state after the last of those, which is their number plus 1.
        rankings: The orders that the trees use.
        splits: For each tree, its splits in order, each as (leaf, ranking, threshold). A row starts
            in leaf 0. At split number s, counted from 1, it moves to leaf s if it is in that
            split's leaf and the rank of its state is above the threshold.
        shortcuts: For each tree or for none, a list of (feature, state, leaf). The first whose
            feature has that state in a row gives the row's leaf, in place of the splits.
    """

    takes_indices: ClassVar[bool] = True

    cuts: Annotated[tuple[Numbers, ...], Meta(min_length=1, max_length=MAX_FEATURES)]
    rankings: Annotated[tuple[Ranking, ...], Meta(min_length=1, max_length=MAX_CANDIDATES)]
    splits: Indices
    shortcuts: Annotated[tuple[Indices, ...], Meta(max_length=MAX_TREES)] = ()

    def __post_init__(self) -> None:
        for own in self.cuts:
            if own.ndim != 1 or len(own) > MAX_LEVELS or (own[1:] <= own[:-1]).any():
                raise ValueError(f"Expected at most {MAX_LEVELS:,} ascending cuts for a feature.")
        for ranking in self.rankings:
            if ranking.feature >= len(self.cuts):
                raise ValueError(f"Expected a feature that has cuts; got {ranking.feature}.")
            ranking.check_array("ranks", (len(self.cuts[ranking.feature]) + 2,))
        self.check_array("splits", (range(1, MAX_TREES + 1), range(1, MAX_CANDIDATES), 3))
        leaves, rankings = self.splits[..., 0], self.splits[..., 1]
        if (leaves > np.arange(self.num_leaves - 1)).any() or rankings.max() >= len(self.rankings):
            raise ValueError("Expected each split to name an earlier leaf, and a listed ranking.")
        self._check_shortcuts()

    def _check_shortcuts(self) -> None:
        given = [own for own in self.shortcuts if own.shape != (0,)]
        if len(self.shortcuts) not in (0, self.num_trees) or any(
            own.shape[1:] != (3,) for own in given
        ):
            raise ValueError("Expected shortcuts of three numbers, in a list for each tree.")
        features, states, leaves = np.concatenate([np.empty((0, 3), np.intp), *given]).T
        if len(leaves) > MAX_CANDIDATES:
            raise ValueError(f"Expected at most {MAX_CANDIDATES:,} shortcuts; got {len(leaves):,}.")
        blanks = np.array([len(own) + 1 for own in self.cuts])
        if (
            (features >= len(blanks)).any()
            or (states > blanks[features]).any()
            or (leaves >= self.num_leaves).any()
        ):
            raise ValueError("Expected each shortcut to name a feature, a state of it and a leaf.")

    @property
    def num_trees(self) -> int:
        """How many trees there are."""
        return self.splits.shape[0]

    @property
    def num_leaves(self) -> int:
        """How many leaves each tree has. No row need reach all of them."""
        return self.splits.shape[1] + 1

    def check(self, subject: TableRecord, questions: Sequence[Question]) -> None:
        """Refuse columns and questions that do not suit these trees."""
        if len(self.cuts) != len(subject.codebook.features):
            raise ValueError("Expected a list of cuts for each feature.")
        expected = [(QUESTION, self.num_trees * self.num_leaves, self.num_trees)]
        if [(each.name, each.pool_size, each.top) for each in questions] != expected:
            raise ValueError(
                f"Expected the one question {QUESTION!r}, with a candidate for each leaf, and as "
                "many at the top as there are trees."
            )

    def empty_tally(self, question: Question) -> Tally:
        """The count of each leaf of each tree, before any answer."""
        return Tally(0, np.zeros(question.pool_size), np.zeros((0, 0)))


class Knots(Record):
    """A distribution function that is linear between knots.

    Attributes:
        points: The knots, ascending.
        below: The mass below each, from 0 at the first to 1 at the last.
    """

    points: Numbers
    below: Numbers

    def __post_init__(self) -> None:
        self.check_array("points", (range(2, _MAX_KNOTS + 1),), MAX_MAGNITUDE)
        self.check_array("below", self.points.shape, 1)
        if (np.diff(self.points) <= 0).any() or (np.diff(self.below) < 0).any():
            raise ValueError("Expected the knots of a distribution function to ascend.")


class Start(Record):
    """What the analyst began with.

    Attributes:
        schema: The text of the schema, as any public rows completed it.
        cells: Those of the public rows, with 0 for a blank.
        blanks: Has a 1 where such a cell is blank.
    """

    schema: str
    cells: Numbers
    blanks: Indices

    @property
    def public(self) -> NDArray:
        """The public rows, of which there may be none."""
        return np.where(self.blanks, np.nan, self.cells)


class TableNotes(Record, tag="table", tag_field="kind"):
    """What the analyst believed when a round was planned. No device sees it.

    Attributes:
        numbers: The law of each feature that is a number, and None for those that have levels.
        blanks: For each feature, the share of blanks among those who are asked.
        start: Only the first round's notes hold it.
    """

    numbers: tuple[Knots | None, ...]
    blanks: Numbers
    start: Start | None

    def check(self, settings: TreeSettings) -> None:
        """Refuse notes that do not suit these settings."""
        count = len(settings.cuts)
        if len(self.numbers) != count:
            raise ValueError("Expected a note on each feature.")
        self.check_array("blanks", (count,), 1)
        if self.start:
            self.start.check_array("cells", (range(MAX_PUBLIC_ROWS + 1), count), MAX_MAGNITUDE)
            self.start.check_array("blanks", self.start.cells.shape, 1)
