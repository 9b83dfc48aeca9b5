"""From the answers so far to the next round, and to the base of an estimate."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.population.fitting import Fit, fit_population
from privsample_ppl.studies.budgets import StudyBudget
from privsample_ppl.studies.formats import RoundState
from privsample_ppl.studies.questions import band_of
from privsample_ppl.studies.subjects import RoundPlan
from privsample_ppl.studies.tables import sizes
from privsample_ppl.studies.tables.answering import leaves_of, states_of
from privsample_ppl.studies.tables.base import TableBase
from privsample_ppl.studies.tables.evidence import StudySpace, polls_of
from privsample_ppl.studies.tables.growing import grow_trees
from privsample_ppl.studies.tables.information import Information
from privsample_ppl.studies.tables.records import QUESTION, Start, TableNotes, TreeSettings
from privsample_ppl.tables.model.columns.codebook import Codebook

_ROWS = 3000  # that trees are grown on, at least
_ROWS_PER_LEAF = 24
_FAINT_SHARES = 2.5e-4, 0.02  # The first is half of a number's last bin, whose shape is a guess.
_SELDOM = 0.2  # of the rows that would hold both of two columns by chance
# The shares of cells that are drawn from the base, so that trees allow for a wrong estimate.
_STRAY_CELLS, _FIRST_STRAY_CELLS = 0.03, 0.15


def first_round(codebook: Codebook, start: Start, budget: StudyBudget) -> RoundPlan:
    """The round that starts from the schema, and from public rows if there are any."""
    public = start.public
    base = TableBase.first(codebook, public)
    fit = fit_population(StudySpace(base, public), [], is_rough=True) if len(public) else None
    return _plan(base, fit, budget, [], start)


def next_round(budget: StudyBudget, rounds: Sequence[RoundState]) -> RoundPlan:
    """The round that follows these."""
    space = _last_space(rounds)
    fit = fit_population(space, polls_of(rounds), is_rough=True)
    base = _closed_in(space.base, fit, rounds, is_wary=True)
    return _plan(base, fit, budget, rounds, None)


def space_to_estimate(rounds: Sequence[RoundState]) -> StudySpace:
    """The base that all answers so far call for, with no mass where they show none."""
    space = _last_space(rounds)
    if not space.base.is_adaptive:
        return space
    fit = fit_population(space, polls_of(rounds), is_rough=True)
    base = _closed_in(space.base, fit, rounds, is_wary=False)
    space = StudySpace(base, rounds[0].notes.start.public)
    space.unseen_pairs, space.faintest = _seldom_together(fit), _faintest(rounds)
    return space


def _faintest(rounds: Sequence[RoundState]) -> float:
    """Half the standard error of a rare state's share, if it had a shortcut whenever it could."""
    information = 1.0
    for state in rounds:
        band, settings = band_of(state.round.questions[0]), state.round.settings
        asked = min(1, np.log2(settings.num_leaves) / len(settings.cuts))  # of the columns
        information += asked * state.num_answers * (1 - band.lower) ** 2 / band.alpha
    return float(np.clip(0.5 / np.sqrt(information), *_FAINT_SHARES))


def _seldom_together(fit: Fit) -> frozenset[tuple[int, int]]:
    """The pairs of columns that are often given, but hardly ever both, though no rule says so."""
    is_given = ~np.isnan(fit.rows)
    both = (fit.weights * is_given.T) @ is_given
    by_chance = np.outer(np.diag(both), np.diag(both))
    is_seldom = (both > 0) & (both < _SELDOM * by_chance) & (by_chance > _STRAY_CELLS)
    return frozenset((first, second) for first, second in np.argwhere(np.triu(is_seldom)).tolist())


def _plan(
    base: TableBase,
    fit: Fit | None,
    budget: StudyBudget,
    rounds: Sequence[RoundState],
    start: Start | None,
) -> RoundPlan:
    random, features = np.random.default_rng(len(rounds)), base.codebook.features
    has_numbers = any(not feature.levels for feature in features)
    answered = sum(state.num_answers for state in rounds)
    count = sizes.round_size(budget, answered, len(features), has_numbers)
    num_leaves = sizes.best_leaves(budget, count)[0]
    num_trees = sizes.num_trees(features, num_leaves)

    stray = _STRAY_CELLS if rounds else _FIRST_STRAY_CELLS
    rows = _rows_to_grow_on(base, fit, max(_ROWS, _ROWS_PER_LEAF * num_leaves), stray, random)
    band = band_of(budget.question_of_pool(QUESTION, num_leaves, 1, count))
    is_number = [not feature.levels for feature in features]
    information = _information(base, rows, rounds, (start or rounds[0].notes.start).public)
    trees = grow_trees(information, is_number, num_trees, band, count, random)

    settings = TreeSettings(base.cuts, *trees)
    question = budget.question_of_pool(QUESTION, num_trees * settings.num_leaves, num_trees, count)
    laws = tuple(column.law for column in base.columns)
    notes = TableNotes(laws, base.blanks, start)
    return RoundPlan(count, settings, (question,), notes)


def _rows_to_grow_on(
    base: TableBase, fit: Fit | None, count: int, stray: float, random: Generator
) -> NDArray:
    """Rows like the estimate's, whose numbers are spread as the new base says."""
    states = base.draw_states(count, random)
    if fit is None:
        return base.cells(states, random)
    rows = fit.draw(random, count)
    own = states_of(rows, base.cuts)
    for index, column in enumerate(base.columns):
        known = np.flatnonzero(~np.isnan(rows[:, index]))
        if column.law is not None:  # The cells keep their order.
            drawn = random.choice(len(column.masses), len(known), p=column.masses)
            own[known[np.argsort(rows[known, index], kind="stable")], index] = np.sort(drawn)
    is_kept = base.codebook.asked(rows) & (random.random(rows.shape) >= stray)
    return base.cells(np.where(is_kept, own, states), random)


def _closed_in(base: TableBase, fit: Fit, rounds: Sequence[RoundState], is_wary: bool) -> TableBase:
    if not base.is_adaptive:
        return base
    random = np.random.default_rng(0)
    strays = base.cells(base.draw_states(int(_STRAY_CELLS * _ROWS), random), random)
    rows = np.r_[fit.draw(random, _ROWS), strays]
    # What is noise in a tail must be judged without trust in public rows.
    information = _information(base, rows, rounds, rows[:0])
    return base.closed_in(fit.rows, fit.weights, information, is_wary)


def _information(
    base: TableBase, rows: NDArray, rounds: Sequence[RoundState], public: NDArray
) -> Information:
    information = base.information(rows, public)
    for state in rounds:
        leaves = leaves_of(rows, state.round.settings)
        information.add(leaves, band_of(state.round.questions[0]), state.num_answers)
    return information


def _last_space(rounds: Sequence[RoundState]) -> StudySpace:
    notes, codebook = rounds[-1].notes, rounds[-1].round.subject.codebook
    return StudySpace(
        TableBase(codebook, notes.numbers, notes.blanks), rounds[0].notes.start.public
    )
