"""Statistics against NumPy's, and their slopes against finite differences."""

import numpy as np
import pytest

from privsample_ppl.population import statistics

RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal(20_000)
Y = np.where(RANDOM.random(len(X)) < 0.1, np.nan, X + RANDOM.standard_normal(len(X)))
WEIGHTS = RANDOM.dirichlet(np.full(len(X), 5))
KNOWN = ~np.isnan(Y)


def correlation(w):
    matrix = np.cov(X[KNOWN], Y[KNOWN], aweights=w[KNOWN])
    return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])


@pytest.mark.parametrize(
    ("statistic", "plain"),
    [
        (statistics.mean(WEIGHTS, Y), lambda w: np.average(Y[KNOWN], weights=w[KNOWN])),
        (statistics.mean(WEIGHTS, 1.0 * (X > 1)), lambda w: np.average(X > 1, weights=w)),
        (statistics.spread(WEIGHTS, X), lambda w: np.cov(X, aweights=w, bias=True) ** 0.5),
        (statistics.correlation(WEIGHTS, X, Y), correlation),
        (
            statistics.quantile(WEIGHTS, Y, 0.8),
            lambda w: np.quantile(Y[KNOWN], 0.8, weights=w[KNOWN], method="inverted_cdf"),
        ),
    ],
)
def test_a_statistic_and_its_change(statistic, plain):
    assert statistic.value == pytest.approx(plain(WEIGHTS))
    change = 0.02 * WEIGHTS * (X + X**2 - WEIGHTS @ (X + X**2))
    moved = statistic.at(statistic.influence @ change) - statistic.value
    assert moved == pytest.approx(plain(WEIGHTS + change) - plain(WEIGHTS), rel=0.1)


def test_a_constant_has_no_error_and_no_correlation():
    constant = np.full(len(X), 0.1)
    assert not statistics.mean(WEIGHTS, constant).influence.any()
    assert statistics.spread(WEIGHTS, constant).value == 0
    assert np.isnan(statistics.correlation(WEIGHTS, constant, X).value)


def test_the_allowance_beyond_a_samples_range_is_near_what_lies_there():
    cells = RANDOM.lognormal(size=len(X))
    end = np.quantile(cells, 0.99)
    found = statistics.mean(WEIGHTS, np.minimum(cells, end), statistics.Unseen(0.01))
    assert 0.5 < found.beyond[1] / np.maximum(cells - end, 0).mean() < 3
    assert found.beyond[0] < found.beyond[1] / 50
    counts = RANDOM.poisson(1, len(X)) * 1.0
    assert statistics.mean(WEIGHTS, counts, statistics.Unseen(0.01)).beyond[0] == 0
    assert statistics.spread(WEIGHTS, counts, statistics.Unseen(0.01)).beyond[1] > 0


def test_a_wider_declared_range_leaves_more_room_beyond_the_values():
    cells = RANDOM.uniform(size=len(X))
    tight, wide, wider = (
        statistics.spread(WEIGHTS, cells, statistics.Unseen(0.002, (0, high))).beyond[1]
        for high in (1, 10, 1000)
    )
    assert 0 <= tight < 1e-3 < wide < wider / 5


def test_loose_tails_widen_a_correlation_away_from_zero_as_far_as_they_matter():
    one, noise = RANDOM.normal(size=(2, len(X)))
    other = (one + noise) / np.sqrt(2)

    def beyond(first, second):
        return statistics.correlation(WEIGHTS, first, second, has_loose_tails=True).beyond

    light, heavy = beyond(one, other), beyond(np.exp(one), -np.exp(other))
    assert light[0] == heavy[1] == 0 < 4 * light[1] < heavy[0]
    assert beyond(1.0 * (one > 2), other) == (0, 0)
