"""The estimate of a study of a table, which can also serve later clients as a reference."""

import json
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from privsample_ppl.errors import UtilityWarning
from privsample_ppl.population.estimate import Estimate
from privsample_ppl.privacy.notions import Notion
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.tables.base import NumberStates, TableBase
from privsample_ppl.studies.tables.evidence import polls_of
from privsample_ppl.studies.tables.planning import space_to_estimate
from privsample_ppl.tables.mechanism import TableMechanism, fit
from privsample_ppl.tables.schema import Schema

_REFERENCE_ROWS = 5000
_CROWDED = 0.05  # the share at one end of a number's range that raises a doubt
_PEAK = 3.0  # if it is so many times the share of each value next to it


class TableEstimate(Estimate):
    """What a study of a schema says of the population. Get one from `Study.estimate` or `run`."""

    def __init__(self, rounds: Sequence[RoundState], doubts: Sequence[str]) -> None:
        space = space_to_estimate(rounds)
        super().__init__(space, polls_of(rounds), doubts=[*doubts, *_doubts_of_ranges(space.base)])
        self._schema = rounds[0].notes.start.schema
        self._names = [field.name for field in rounds[0].round.subject.codebook.fields]

    def reference(self) -> pd.DataFrame:
        """Rows that can take the place of public ones, in `ps.tables.fit` or in another study.

        They are made from the answers alone, so publishing them spends no budget.
        """
        return self.synthetic(_REFERENCE_ROWS)

    def mechanism(self, privacy: Notion, *, num_samples: int = 1) -> TableMechanism:
        """The energy mechanism around `reference`, which gives later clients rows like their own.

        Args:
            privacy: Each later client's total budget for one release.
            num_samples: Rows to release for each client. They share the budget.
        """
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", UtilityWarning
            )  # It was warned of when the study began.
            schema = Schema(json.loads(self._schema))
        rows = self.reference()
        return fit(rows, privacy, schema=schema, columns=self._names, num_samples=num_samples)


def _doubts_of_ranges(base: TableBase) -> Iterator[str]:
    """Devices put a number from beyond its range at the end, so that is all that can be seen."""
    for column in base.columns:
        if not isinstance(column, NumberStates) or len(column.masses) < 2:
            continue
        feature, each = column.lattice.feature, column.masses / np.diff(column.edges)
        # Many a number is often 0, and nothing lies below that.
        ends = [("maximum", -1, -2), *([("minimum", 0, 1)] if feature.low else [])]
        for name, end, inner in ends:
            if each[end] > max(_CROWDED, _PEAK * each[inner]):
                yield (
                    f"About {each[end]:.0%} of {feature.name!r} lies at its {name}. Cells beyond "
                    "it count as that, so the mean and the spread may fall short. Unless the "
                    "column really ends there, declare a wider range."
                )
