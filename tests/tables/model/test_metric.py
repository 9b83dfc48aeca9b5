"""The distance between rows, and what stands in for a missing cell."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from privsample_ppl.tables.model.columns.features import Feature
from privsample_ppl.tables.model.rows.metric import correlation, fit_metric

RANDOM = np.random.default_rng(0)
NUMBERS = RANDOM.multivariate_normal([0, 50], [[1, 8], [8, 100]], 5000)
ROWS = np.column_stack([NUMBERS, RANDOM.choice(3, 5000, p=[0.5, 0.3, 0.2])])
FEATURES = (
    Feature("x", "number", -10, 10),
    Feature("y", "number", -50, 150),
    Feature("c", "category", 0, 2, levels=("a", "b", "c")),
)
METRIC = fit_metric(FEATURES, ROWS, (), ())


def test_numbers_have_their_mahalanobis_distance_and_levels_are_equally_far_apart():
    numbers = pdist(NUMBERS[:30], "mahalanobis", VI=np.linalg.inv(np.cov(NUMBERS.T)))
    expected = np.sqrt(numbers**2 + 2 * pdist(ROWS[:30, 2:], "hamming"))
    np.testing.assert_allclose(pdist(METRIC(ROWS[:30])), expected, rtol=1e-3)


def test_a_gap_is_predicted_from_its_row_and_from_its_clients_other_rows():
    lone = METRIC(np.array([[1, np.nan, np.inf]]))[0]
    np.testing.assert_allclose(lone[:2], METRIC(np.array([[1, 58, 0]]))[0, :2], atol=0.05)
    np.testing.assert_allclose(lone[2:], [0.5, 0.3, 0.2], atol=0.02)
    first, second = METRIC(np.array([[1, np.nan, np.nan], [1, 20, 2]]))
    np.testing.assert_allclose(first, second)


def test_gaps_do_not_weaken_the_correlation():
    standard = np.where(RANDOM.random((5000, 2)) < 0.25, np.nan, (NUMBERS - [0, 50]) / [1, 10])
    assert correlation(standard)[0, 1] == pytest.approx(0.8, abs=0.03)


def test_one_wild_public_cell_does_not_flatten_its_column():
    wild = (Feature("x", "number", -10, 1e12), *FEATURES[1:])
    metric = fit_metric(wild, np.vstack([ROWS, [1e12, 50, 0]]), (), ())
    np.testing.assert_allclose(pdist(metric(ROWS[:9])), pdist(METRIC(ROWS[:9])), rtol=0.1)
