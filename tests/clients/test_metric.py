import numpy as np
import pytest
from scipy.spatial.distance import pdist

from privsample_ppl.clients.points.metric import Whitening

COVARIANCE = np.array([[4.0, 1.8, 0], [1.8, 1, 0], [0, 0, 1e-8]])


@pytest.fixture
def rows():
    return np.random.default_rng(0).multivariate_normal([1e6, 0, 3], COVARIANCE, 4000)


def test_distances_are_mahalanobis(rows):
    expected = pdist(rows[:20], "mahalanobis", VI=np.linalg.inv(np.cov(rows.T)))
    np.testing.assert_allclose(pdist(Whitening(rows)(rows[:20])), expected, rtol=1e-3)


def test_a_gap_is_predicted_from_its_row(rows):
    whiten = Whitening(rows)
    places = whiten(np.array([[1e6 + 2, np.nan, 3], [1e6 + 2, 0.9, 3], [np.nan] * 3]))
    np.testing.assert_allclose(places[0], places[1], atol=0.05)
    assert np.isnan(places[2]).all()


def test_constant_and_repeated_coordinates_count_for_nothing(rows):
    wide = np.c_[rows, np.ones(len(rows)), 2 * rows[:, 1]]
    expected = pdist(Whitening(rows)(rows[:20]))
    np.testing.assert_allclose(pdist(Whitening(wide)(wide[:20])), expected, rtol=1e-3)


def test_few_points_in_many_dimensions_keep_their_clusters():
    random = np.random.default_rng(1)
    rows = np.repeat(random.normal(size=(2, 300)), 50, axis=0) + random.normal(size=(100, 300)) / 9
    places = Whitening(rows)(rows)
    assert pdist(places[:50]).mean() < 0.5 * np.linalg.norm(places[0] - places[-1])


def test_heavy_tails_do_not_set_the_scale():
    rows = np.random.default_rng(2).standard_cauchy((8192, 6))
    spreads = np.linalg.norm(Whitening(rows)(np.eye(6)) - Whitening(rows)(np.zeros((1, 6))), axis=1)
    assert spreads.max() < 1.5 * spreads.min()
