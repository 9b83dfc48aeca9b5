"""The scores, the baselines, and the simulation that stands in for real releases."""

import numpy as np
import pytest
from scipy import stats

import privsample_ppl as ps
from benchmarks import parkinsons
from models.make_example_tables import readings
from privsample_ppl.diagnostics import audit_releases
from privsample_ppl.tables import baselines
from privsample_ppl.tables.scoring import StandIn, Whitener

PUBLIC, TEST = readings(range(1, 61), 1), readings(range(61, 77), 2)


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


def test_the_baselines_get_the_whole_budget_and_no_more():
    random, far = np.random.default_rng(0), np.array([[50.0, 0.0]])
    sides = (baselines.laplace(sign * far, 1.0, 2.0, 20_000, random) for sign in (1, -1))
    assert 0.9 < audit_releases(*sides).epsilon <= 1

    public = np.r_[far, np.tile(-far, (999, 1))]
    one, other = (baselines.exponential(sign * far, public, 1.0, [3.0])[0] for sign in (1, -1))
    assert 0.99 < np.abs(np.log(one / other)).max() <= 1


@pytest.mark.slow
def test_scores_fall_with_the_budget_and_equal_those_of_real_releases():
    scores = ps.tables.evaluate(PUBLIC, TEST, epsilons=[4, 1], client_column="subject")
    assert scores.index.tolist() == [1, 4]
    assert 0 < scores["privsample"][4] < scores["privsample"][1] < 1
    assert (scores["privsample"] < scores[["laplace", "exponential"]].min(axis=1)).all()
    gamma = scores["gamma"][1]
    mechanism = ps.tables.fit(PUBLIC, ps.PureLDP(1), client_column="subject", gamma=gamma)
    real = parkinsons.score(mechanism, PUBLIC, TEST, "subject")
    assert real == pytest.approx(scores["privsample"][1], abs=0.05)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (PUBLIC, {"columns": ["steps"]}, "at least two clients"),
        (PUBLIC, {"client_column": "subject", "epsilons": [0]}, "above 0"),
        (PUBLIC.groupby("subject").head(2), {"client_column": "subject"}, "at least 4 complete"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(ValueError, match=message):
        ps.tables.evaluate(rows, **options)
