"""Learning the sampler and the metric from the public rows.

Columns that a rule decides are computed. The others are drawn in turn, each given the earlier
ones, as in sequential synthesis with trees (Reiter, 2005). Numbers come first, since a leaf that
rules a level out keeps a hard limit, such as an age for marriage.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from privsample_ppl.progress import status
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import Feature
from privsample_ppl.tables.model.learning import rules
from privsample_ppl.tables.model.learning.formulas import find_formulas
from privsample_ppl.tables.model.learning.step_fitting import StepFitter
from privsample_ppl.tables.model.learning.working_columns import WorkingColumns
from privsample_ppl.tables.model.rows.metric import Metric, fit_metric
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.model.rows.steps import Formula, Lookup, Number, Step

# A subsample has about this many cells, but keeps to the range of rows.
_SAMPLE_CELLS, _SAMPLE_ROWS = 400_000, (5000, 20_000)
_CALIBRATION_ROUNDS = 4  # Each moves one column's shares, and so disturbs those of later ones.
_MIN_SUCCESS_RATE = 0.2  # Rules that fewer drawn rows meet together would make every release slow.


def learn(
    codebook: Codebook,
    rows: NDArray,
    owners: NDArray,
    extended: set[int],
    *,
    reach: float,
    is_survey: bool,
    progress: bool | None,
) -> tuple[RowSampler, Metric]:
    """The sampler and the metric of these rows of cells.

    Args:
        owners: The client of each row, counted from 0.
        extended: The columns to which the caller added levels or range.
        reach: From 0 to 1: how much of the budget can go to clients unlike the public ones.
        is_survey: Whether the reference must leave room for what the public rows lack by chance.
    """
    chosen = _subsample(codebook.features, rows)
    for has_rules in (True, False):
        working = WorkingColumns(codebook, rows[chosen], owners[chosen], extended, is_survey)
        with status("Learning", progress) as task:
            sampler, success_rate = _fit_sampler(working, has_rules, task.advance)
        if success_rate >= _MIN_SUCCESS_RATE:
            break
    return _widened(sampler, reach, len(np.unique(owners))), _metric_for(sampler, rows[chosen])


def extended_columns(features: Sequence[Feature], rows: NDArray) -> set[int]:
    """The columns that can hold more than the public rows show, so that no rule can cover them."""
    return {
        column
        for column, (feature, cells) in enumerate(zip(features, rows.T, strict=True))
        if not np.isin([feature.low, feature.high, *feature.codes], cells).all()
    }


def _subsample(features: Sequence[Feature], rows: NDArray) -> NDArray:
    """Indices of a subsample that keeps every level, and each column's minimum and maximum."""
    most = int(np.clip(_SAMPLE_CELLS // len(features), *_SAMPLE_ROWS))
    if len(rows) <= most:
        return np.arange(len(rows))
    chosen = [np.random.default_rng(0).choice(len(rows), most, replace=False)]
    for feature, cells in zip(features, rows.T, strict=True):
        firsts = np.unique(np.where(np.isfinite(cells), cells, feature.low), return_index=True)[1]
        chosen.append(firsts if feature.levels else firsts[[0, -1]])
    return np.unique(np.concatenate(chosen))


def _fit_sampler(
    working: WorkingColumns, has_rules: bool, report: Callable[[], object]
) -> tuple[RowSampler, float]:
    """The calibrated sampler, and the share of its drawn rows that break no rule.

    Without `has_rules` it has no formulas, orders or clashes.
    """
    computed, one_hots = _computed_steps(working, has_rules)
    numbers, groups = _drawn_columns(working, computed, one_hots)
    gates = _add_gates(working, numbers)
    numbers.sort(key=working.is_follow_up)
    fitter = StepFitter(working, numbers, gates, np.random.default_rng(0))

    # Follow-ups come last. They are drawn for everyone, so no other column may depend on them.
    sequence = _StepSequence(computed, report)
    for is_late in (False, True):
        for column in (each for each in numbers if working.is_follow_up(each) == is_late):
            if column in gates:
                sequence.add(fitter.choice([gates[column]], sequence.filled))
            sequence.add(fitter.number(column, sequence.filled))
        for group in (each for each in groups if working.is_follow_up(each[0]) == is_late):
            sequence.add(fitter.choice(group, sequence.filled))

    quantities = [column for column, each in enumerate(working.features) if _is_quantity(each)]
    groups += [[gate] for gate in gates.values()]
    sampler = RowSampler(
        working.codebook,
        tuple(sequence.steps),
        np.array(working.blanks, np.intp).reshape(-1, 2),
        rules.find_orders(
            working.cells, working.owners, quantities if has_rules else [], working.bar
        ),
        *rules.find_clashes(
            working.cells, working.owners, groups if has_rules else [], working.bar
        ),
    )
    for _ in range(_CALIBRATION_ROUNDS):
        sampler, success_rate = fitter.calibrated(sampler)
    return sampler, success_rate


class _StepSequence:
    """Steps in the order in which they run. A computed one joins once its sources are filled."""

    def __init__(self, computed: Sequence[Step], report: Callable[[], object]) -> None:
        self._computed, self._report = computed, report
        self.steps: list[Step] = []
        self.filled: list[int] = []

    def add(self, step: Step) -> None:
        self._report()
        self.steps.append(step)
        self.filled.extend(step.targets.tolist())
        for waiting in self._computed:
            if waiting.targets[0] not in self.filled and set(waiting.sources) <= set(self.filled):
                self.add(waiting)


def _computed_steps(
    working: WorkingColumns, has_formulas: bool
) -> tuple[list[Lookup | Formula], list[list[int]]]:
    """The steps of the columns that others decide, and the one-hot groups."""
    features, cells = working.features, working.cells
    targets = [column for column in range(len(cells)) if column not in working.extended]
    # Of two columns that decide each other, the text is kept as the source.
    sources = sorted(
        (at for at in working.closed if not working.is_follow_up(at)),
        key=lambda at: working.is_hidden(at) or features[at].is_numeric,
    )
    lookups = rules.find_lookups(cells, working.owners, sources, targets, working.bar)
    needs = {int(each.targets[0]): {int(each.sources[0])} for each in lookups}

    kinds = {at: features[at].kind for at in targets if not working.is_hidden(at)}
    flags = [at for at in kinds if kinds[at] == "boolean" and at not in needs]
    one_hots = rules.find_one_hots(
        cells, [at for at in flags if not working.is_follow_up(at)], working.bar
    )
    if not has_formulas:
        return [*lookups], one_hots

    terms = [
        at for at in kinds if at in flags or not (features[at].is_text or kinds[at] == "boolean")
    ]
    only_sources = {at for at in terms if kinds[at] == "category"}.union(*one_hots)
    return [*lookups, *find_formulas(features, cells, terms, only_sources, needs)], one_hots


def _drawn_columns(
    working: WorkingColumns, computed: Sequence[Step], one_hots: list[list[int]]
) -> tuple[list[int], list[list[int]]]:
    """The columns to draw as numbers, and the groups to draw as states, with most states first."""
    taken = {int(step.targets[0]) for step in computed}.union(*one_hots)
    free = [column for column in range(len(working.cells)) if column not in taken]
    groups = one_hots + [[column] for column in free if working.has_levels(column)]
    groups.sort(key=lambda group: -len(working.states(group)[0]))
    return [column for column in free if not working.has_levels(column)], groups


def _add_gates(working: WorkingColumns, numbers: list[int]) -> dict[int, int]:
    """Add a hidden column for each number whose being zero is a matter apart from its size."""
    gates = {}
    for column in numbers:
        cells = working.cells[column]
        least = {"amount": 0, "count": 0.2}.get(working.features[column].kind, 1)
        if least < np.mean(cells[~np.isnan(cells)] == 0) < 1:
            gates[column] = working.add_hidden(
                np.where(np.isnan(cells), np.nan, cells != 0), column
            )
    return gates


def _is_quantity(feature: Feature) -> bool:
    return not feature.is_text and not feature.is_nominal


def _widened(sampler: RowSampler, reach: float, num_clients: int) -> RowSampler:
    """The sampler, with its numbers spread as far as those of new clients are."""
    num_numbers = sum(isinstance(step, Number) for step in sampler.steps)
    # A fit to n clients in d dimensions predicts a new one with about 1 + d/n times the variance.
    width = np.sqrt(1 + reach * min(1, num_numbers / num_clients))
    steps = (
        structs.replace(step, scores=step.scores / width) if isinstance(step, Number) else step
        for step in sampler.steps
    )
    return replace(sampler, steps=tuple(steps))


def _metric_for(sampler: RowSampler, rows: NDArray) -> Metric:
    """The metric, in which a column that only repeats another does not count twice."""
    features, repeats, grouped = sampler.features, set(), set()
    for step in sampler.steps:
        target = int(step.targets[0])
        if len(step.targets) > 1:
            grouped.update(step.targets.tolist())
        elif isinstance(step, Lookup) and target < len(features):
            is_one_to_one = len(set(step.values)) == len(step.keys)
            if is_one_to_one or features[target].kind != "category":
                repeats.add(target)
    return fit_metric(features, rows, repeats, grouped)
