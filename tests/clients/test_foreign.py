import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import KernelDensity

from privsample_ppl.clients.foreign import ForeignDensity, NumPyDensity
from privsample_ppl.clients.foreign_source import ForeignSource
from privsample_ppl.clients.points.samples import Samples

ROWS = np.random.default_rng(0).normal(size=(60, 2)) + np.repeat([[-4, 0], [4, 1]], 30, axis=0)
MIXTURE = GaussianMixture(2, random_state=0).fit(ROWS)
KERNELS = KernelDensity().fit(ROWS)


def normals(random, count):
    return random.normal(size=(count, 2))


# Each law, the shape of its points, and its log-density at one of them.
LAWS = {
    "gamma": (law := stats.gamma(3), (), law.logpdf),
    "poisson": (law := stats.poisson(3), (), law.logpmf),
    "array": (stats.norm([0, 1]), (2,), lambda x: stats.norm([0, 1]).logpdf(x).sum()),
    "normal": (law := stats.multivariate_normal([0, 1, 2]), (3,), law.logpdf),
    "dirichlet": (law := stats.dirichlet([1, 2, 3]), (3,), law.logpdf),
    "multinomial": (law := stats.multinomial(5, [0.2, 0.8]), (2,), law.logpmf),
    "wishart": (law := stats.wishart(4, np.eye(2)), (2, 2), law.logpdf),
    "kde": (law := stats.gaussian_kde(ROWS.T), (2,), law.logpdf),
    "kde-1": (law := stats.gaussian_kde(ROWS[:, 0]), (), law.logpdf),
    "variable": (stats.Normal(mu=1.0, sigma=2.0), (), stats.norm(1, 2).logpdf),
    "mixture": (MIXTURE, (2,), lambda x: MIXTURE.score_samples([x])),
    "kernels": (KERNELS, (2,), lambda x: KERNELS.score_samples([x])),
    "function": (NumPyDensity(lambda x: -x @ x, sampler=normals), (2,), lambda x: -x @ x),
    "vectorized": (
        NumPyDensity(lambda x: -x[:, 0], vectorized=True, sampler=normals),
        (2,),
        lambda x: -x[0],
    ),
}


@pytest.mark.parametrize("count", [1, 2, 3, 20])
@pytest.mark.parametrize("name", LAWS)
def test_laws_are_sampled_and_scored_one_point_a_row(name, count):
    law, shape, log_density = LAWS[name]
    source = ForeignSource(law)
    points, again, other = (source.draw(np.random.default_rng(seed), count) for seed in (1, 1, 2))
    assert (source.event_shape, points.shape) == (shape, (count, *shape))
    assert np.array_equal(points, again)
    assert count < 20 or not np.array_equal(points, other)
    expected = np.ravel([log_density(point) for point in points])
    np.testing.assert_allclose(ForeignDensity(law, shape, None)(points), expected)


def test_a_mixture_s_draws_come_in_no_order():
    draws = ForeignSource(MIXTURE).draw(np.random.default_rng(0), 1000)
    assert 0.4 < (draws[:500, 0] > 0).mean() < 0.6


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_failure_costs_only_its_point_and_no_point_is_written_to(vectorized):
    def function(x):
        x -= 1
        if (x < 0).any():
            raise ArithmeticError("below 1")
        return x.sum(axis=-1)

    density = ForeignDensity(NumPyDensity(function, vectorized=vectorized), (1,), None)
    points = np.array([[3.0], [0.0], [2.0]])
    np.testing.assert_array_equal(density(points), [2, np.nan, 1])
    np.testing.assert_array_equal(points.ravel(), [3, 0, 2])
    assert density.failure == "ArithmeticError: below 1"


def test_an_estimator_s_columns_are_matched_by_name():
    law = GaussianMixture(2, random_state=0).fit(pd.DataFrame(ROWS, columns=["a", "b"]))
    swapped = Samples({"b": ROWS[:, 1], "a": ROWS[:, 0]})
    found = ForeignDensity(law, (2,), swapped.variables)(swapped.points)
    np.testing.assert_allclose(found, MIXTURE.score_samples(ROWS))


def test_mistakes_are_named():
    for call, message in [
        (lambda: ForeignDensity(MIXTURE, (3,), None), "in 2 dimensions"),
        (lambda: ForeignSource(GaussianMixture()), "Fit it"),
        (lambda: ForeignSource(stats.gamma), "its parameters"),
        (lambda: ForeignSource(NumPyDensity(np.sum)), "sampler="),
        (lambda: ForeignSource(NumPyDensity(np.sum, sampler=lambda r, n: [1])), "one a row"),
        (lambda: NumPyDensity(3), "a function"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
