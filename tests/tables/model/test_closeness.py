"""The distance by which public clients judge a mechanism."""

import numpy as np
import pytest
from scipy import stats

from privsample_ppl.tables.model.closeness import StandIn, Whitener


def test_the_distance_is_scipys_energy_distance_squared():
    random = np.random.default_rng(0)
    rows, points = random.normal(size=(2000, 1)), random.normal(1, 2, (2000, 1))
    client = StandIn(rows, rows, np.abs(rows - rows.T).mean())
    expected = stats.energy_distance(rows.ravel(), points.ravel()) ** 2
    assert client.distance(points) == pytest.approx(expected, abs=2e-3)
    assert client.distance(points, np.full(2000, 3)) == pytest.approx(client.distance(points))


def test_whitening_drops_what_never_varies():
    free = np.random.default_rng(0).normal(size=(500, 2)) * [1e-6, 1e6]
    rows = np.column_stack([free, 3 * free[:, 0], np.ones(500)])
    np.testing.assert_allclose(np.cov(Whitener(rows)(rows).T), np.eye(2), atol=1e-9)
