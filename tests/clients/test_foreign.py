import random as standard_random

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from sklearn.covariance import EllipticEnvelope
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity, LocalOutlierFactor
from sklearn.neural_network import BernoulliRBM
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, StandardScaler
from sklearn.svm import OneClassSVM

from privsample_ppl import NumPyDensity, Samples
from privsample_ppl.clients.kinds import as_law, as_reference

ROWS = np.random.default_rng(0).normal(size=(60, 2)) + np.repeat([[-4, 0], [4, 1]], 30, axis=0)
MIXTURE = GaussianMixture(2, random_state=0).fit(ROWS)
KERNELS = KernelDensity().fit(ROWS)


def normals(random, count):
    return random.normal(size=(count, 2))


def density_of(client, reference):
    return as_law(client).densities(as_reference(reference))(0)


# Each law, the shape of its points, and its log-density at one of them.
LAWS = {
    "gamma": (law := stats.gamma(3), (), law.logpdf),
    "poisson": (law := stats.poisson(3), (), law.logpmf),
    "halves": (law := stats.rv_discrete(values=(np.arange(9) / 2, [1 / 9] * 9)), (), law.logpmf),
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
    reference = as_reference(law)
    points, again, other = (
        reference.draw(np.random.default_rng(seed), count) for seed in (1, 1, 2)
    )
    assert (reference.event_shape, points.shape) == (shape, (count, *shape))
    assert np.array_equal(points, again)
    assert count < 20 or not np.array_equal(points, other)
    expected = np.ravel([log_density(point) for point in points])
    np.testing.assert_allclose(density_of(law, reference).at(points), expected)


def test_a_mixture_s_draws_come_in_no_order():
    draws = as_reference(MIXTURE).draw(np.random.default_rng(0), 1000)
    assert 0.4 < (draws[:500, 0] > 0).mean() < 0.6


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_failure_costs_only_its_point_and_no_point_is_written_to(vectorized):
    def function(x):
        x -= 1
        if (x < 0).any():
            raise ArithmeticError("below 1")
        return x.sum(axis=-1)

    density = density_of(NumPyDensity(function, vectorized=vectorized), Samples([[0.0]]))
    points = np.array([[3.0], [0.0], [2.0]])
    np.testing.assert_array_equal(density.at(points), [2, np.nan, 1])
    np.testing.assert_array_equal(points.ravel(), [3, 0, 2])
    assert density.failure == "ArithmeticError: below 1"


def test_an_estimator_s_columns_are_matched_by_name():
    law = GaussianMixture(2, random_state=0).fit(pd.DataFrame(ROWS, columns=["a", "b"]))
    swapped = Samples({"b": ROWS[:, 1], "a": ROWS[:, 0]})
    found = density_of(law, swapped).at(swapped.points)
    np.testing.assert_allclose(found, MIXTURE.score_samples(ROWS))


def test_mistakes_are_named():
    for call, message in [
        (lambda: density_of(MIXTURE, Samples(np.ones((1, 3)))), "in 2 dimensions"),
        (lambda: as_reference(GaussianMixture()), "Fit it"),
        (lambda: as_reference(stats.gamma), "its parameters"),
        (lambda: as_reference(NumPyDensity(np.sum)), "sampler="),
        (lambda: as_reference(NumPyDensity(np.sum, sampler=lambda r, n: [1])), "one a row"),
        (lambda: NumPyDensity(3), "a function"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize(
    "estimator",
    [
        IsolationForest(n_estimators=2),
        OneClassSVM(),
        LocalOutlierFactor(novelty=True),
        EllipticEnvelope(),
        BernoulliRBM(2),
        make_pipeline(StandardScaler(), OneClassSVM()),
        make_pipeline(PowerTransformer(), KernelDensity()),
        make_pipeline(StandardScaler(), make_pipeline(PowerTransformer(), KernelDensity())),
        make_pipeline(PCA(1), KernelDensity()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_score_that_is_no_density_is_refused(estimator):
    with pytest.raises(TypeError, match=r"score_samples .*Samples\(rows\)"):
        density_of(estimator.fit(ROWS), MIXTURE)


def test_searches_and_affine_pipelines_are_densities():
    scaled = make_pipeline(StandardScaler(), GaussianMixture()).fit(ROWS)
    exact = stats.multivariate_normal(ROWS.mean(axis=0), np.cov(ROWS.T, bias=True)).logpdf(ROWS)
    assert np.ptp(density_of(scaled, MIXTURE).at(ROWS) - exact) < 1e-3
    search = as_reference(GridSearchCV(KernelDensity(), {"bandwidth": [1.0]}, cv=2).fit(ROWS))
    np.testing.assert_allclose(search.log_density(ROWS), KERNELS.score_samples(ROWS))


def test_a_kernel_without_a_sampler_serves_only_as_a_density():
    law = KernelDensity(kernel="exponential").fit(ROWS)
    np.testing.assert_allclose(density_of(law, MIXTURE).at(ROWS), law.score_samples(ROWS))
    for call in (as_reference, lambda law: as_law(law).point_sets(as_reference(MIXTURE))):
        with pytest.raises(ValueError, match=r"'exponential'.*'gaussian' or 'tophat'"):
            call(law)


OWN = np.random.default_rng(0)


class Careless(stats.rv_continuous):
    def _pdf(self, x):
        return stats.norm.pdf(x)

    def _rvs(self, size, random_state):
        return np.random.normal(size=size)


@pytest.mark.parametrize(
    "sampler",
    [
        lambda random, count: np.random.normal(size=count),
        lambda random, count: [standard_random.random() for _ in range(count)],
        lambda random, count: OWN.normal(size=count),
        lambda random, count: np.random.default_rng(0).normal(size=count),
        lambda random, count: np.c_[random.normal(size=count), OWN.normal(size=count)],
        lambda random, count: np.where(random.random(count) < 0.005, OWN.random(count), 0.0),
        lambda random, count: (OWN if count == 5000 else random).normal(size=count),
        lambda random, count: Careless()().rvs(count, random),
    ],
    ids=["numpy", "python", "own", "constant", "one column", "rarely", "one size", "scipy"],
)
def test_a_reference_must_draw_from_our_generator_alone(sampler):
    with pytest.raises(ValueError, match="all of its randomness from the generator"):
        as_reference(NumPyDensity(np.sum, sampler=sampler)).draw(np.random.default_rng(1), 5000)


def test_a_sampler_that_turns_to_the_global_generator_later_is_refused():
    turned = []
    law = NumPyDensity(np.sum, sampler=lambda own, n: (np.random if turned else own).random(n))
    reference = as_reference(law)
    reference.draw(np.random.default_rng(1), 10)
    turned.append(True)
    with pytest.raises(ValueError, match="all of its randomness"):
        reference.draw(np.random.default_rng(2), 10)


@pytest.mark.parametrize(
    "sampler",
    [
        lambda random, count: random.spawn(1)[0].random(count),
        lambda random, count: np.random.RandomState(random.integers(2**32)).random(count),
        lambda random, count: random.random(count) + 0 * np.random.random(),  # as if by a thread
    ],
)
def test_a_sampler_may_derive_its_randomness_from_our_generator(sampler):
    reference = as_reference(NumPyDensity(np.sum, sampler=sampler))
    draws = [reference.draw(np.random.default_rng(seed), 100) for seed in range(3)]
    assert len(np.unique(draws)) == 300


class Wrapped(dist.Normal):
    """A NumPyro class that draws in NumPy, from the generator that `source` makes of its key."""

    def __init__(self, source, has_callback=True):
        self.source, self.has_callback = source, has_callback
        super().__init__()

    def sample(self, key, sample_shape=()):
        def draw(words):
            return np.float32(self.source(words).normal(size=sample_shape))

        if not self.has_callback:
            return jnp.asarray(draw(None))
        result = jax.ShapeDtypeStruct(sample_shape, "float32")
        return jax.pure_callback(draw, result, jax.random.key_data(key), vmap_method="sequential")


@pytest.mark.parametrize("has_callback", [True, False])
def test_a_numpyro_reference_must_draw_from_its_key_alone(has_callback):
    with pytest.raises(ValueError, match="all of its randomness"):
        as_reference(Wrapped(lambda words: np.random, has_callback))


def test_a_callback_may_draw_from_its_key_and_is_checked_each_time():
    turned = []
    law = Wrapped(lambda words: OWN if turned else np.random.default_rng(np.asarray(words)))
    reference = as_reference(law)
    assert len(set(reference.draw(np.random.default_rng(0), 8))) == 8
    turned.append(True)
    with pytest.raises(ValueError, match="all of its randomness"):
        reference.draw(np.random.default_rng(0), 8)
