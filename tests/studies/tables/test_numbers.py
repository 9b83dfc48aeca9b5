"""Closing in on a number, given exact shares of each round's bins."""

import numpy as np
import pytest
from scipy import stats

from privsample_ppl.studies.tables import numbers
from privsample_ppl.studies.tables.base import NumberStates
from privsample_ppl.studies.tables.numbers import NumberLattice
from privsample_ppl.studies.tables.tails import ParetoTail
from privsample_ppl.tables.model.columns.features import Feature

LEVELS = (np.arange(20_000) + 0.5) / 20_000


def closed_in(cells, low, high, decimals, noise=0.0):
    lattice = NumberLattice.of(Feature("x", "number", low, high, decimals))
    column = NumberStates(lattice, numbers.vague_law(lattice))
    for is_wary in [True] * 5 + [False]:  # as in a study of six rounds
        states = column.cuts.searchsorted(cells, "right")
        shares = np.bincount(states, minlength=len(column.masses)) / len(cells)
        shares[-1] += noise
        errors = np.full(len(shares), 0.008)
        column = NumberStates(lattice, column.closed_in(shares / shares.sum(), errors, is_wary))
    return lattice.cells(numbers.quantiles(column.law, LEVELS))


@pytest.mark.parametrize(
    "law", [stats.norm(-3000, 5), stats.lognorm(0.8, scale=20), stats.t(5, 700, 30)]
)
def test_a_range_that_is_far_too_wide_does_no_harm(law):
    found = closed_in(law.ppf(LEVELS), -1e4, 1e5, 2)
    assert abs(found.mean() - law.mean()) < 0.02 * law.std()
    assert abs(np.median(found) - law.median()) < 0.02 * law.std()
    assert found.std() == pytest.approx(law.std(), rel=0.15)


@pytest.mark.parametrize("bend", [-0.5, 0.0, 0.4])
def test_a_tail_is_continued_from_the_body(bend):
    law = stats.genpareto(bend, scale=7)
    distances = np.r_[law.ppf([0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9]), 1e4]
    tail = ParetoTail.fitted(distances, law.sf(distances) / 2, error=0.001)
    assert tail.reach(0.005) == pytest.approx(law.isf(0.01), rel=0.15)


def test_noise_does_not_reach_the_mean_of_a_count_that_is_mostly_zero():
    law = stats.nbinom(0.15, 0.5)
    found = closed_in(law.ppf(LEVELS), 0, 500, 0, noise=0.015)
    assert abs(found.mean() - law.mean()) < 0.15 * law.std()  # The noise alone would add over 1.


def test_noise_all_over_the_range_leaves_a_narrow_bin_beside_a_heavy_spike():
    lattice = NumberLattice.of(Feature("x", "number", 0, 500, 0))
    column = NumberStates(lattice, numbers.vague_law(lattice))
    shares = 0.1 * np.diff(column.edges) / 501 + 0.9 * (column.values == 0)
    law = column.closed_in(shares, np.full(len(shares), 0.03), is_wary=True)
    assert NumberStates(lattice, law).edges[2] < 30  # The noise alone would put it past 150.


def test_noise_in_the_empty_range_does_not_reach_the_mean():
    found = closed_in(stats.norm(50, 10).ppf(LEVELS), 0, 1e4, 2, noise=0.005)
    assert found.mean() == pytest.approx(50, abs=0.5)  # The noise alone would add over 20.


@pytest.mark.parametrize("value", [0.0, 40.0, 37.5, 1000.0])
def test_a_spike_gets_a_state_of_its_own(value):
    cells = np.r_[np.full(10_000, value), stats.gamma(6, scale=5).ppf(LEVELS)]
    assert np.mean(closed_in(cells, 0, 1000, 3) == value) == pytest.approx(1 / 3, abs=0.01)


@pytest.mark.parametrize(
    ("low", "high", "decimals"), [(5, 5, 0), (0, 1, 0), (-1e100, 1e100, 0), (0, 1e-30, 36)]
)
def test_any_range_gives_cells_within_it(low, high, decimals):
    for cell in (low, high):
        found = closed_in(np.full(10, float(cell)), low, high, decimals)
        assert np.median(found) == pytest.approx(cell, rel=1e-9, abs=0)
        assert low <= found.min() <= found.max() <= high
