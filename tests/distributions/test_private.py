"""The private densities as NumPyro distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import integrate, stats

import privsample_ppl as ps
from tests.exact import Shift

KINDS = [ps.ClipMechanism, ps.MixtureMechanism]
# (epsilon, gamma, shift, lower, upper, log_scale, mean along the shift), from 1-D integrals.
SHIFTS = [
    (1, 3, 1.0, 0.6995108, 1.9014675, -0.0240917, 0.366878),
    (1, 3, 4.0, 0.6995108, 1.9014675, -5.5200002, 0.3809994),
    (4, 20, 3.0, 0.2815083, 15.3698336, -1.0889848, 1.4204859),
    (8, 200, 4.0, 0.0631885, 188.3622977, -1.493332, 2.5399013),
]


def mechanism_on(reference, epsilon=1, gamma=3, kind=ps.ClipMechanism):
    return kind(ps.PureLDP(epsilon), ps.Neighborhood(reference, gamma))


def two(first, second):
    return dist.MixtureGeneral(
        dist.Categorical(np.array([0.5, 0.5])), [first, second], support=dist.constraints.real
    )


@pytest.mark.parametrize("case", SHIFTS)
def test_gaussian_shifts(x64, case):
    epsilon, gamma, shift, lower, upper, log_scale, mean = case
    mechanism = mechanism_on(dist.Normal(), epsilon, gamma)
    assert (mechanism.band.lower, mechanism.band.upper) == pytest.approx((lower, upper), abs=1e-7)
    exact = Shift(shift, mechanism.band.lower, mechanism.band.upper)
    assert exact.log_scale == pytest.approx(log_scale, abs=1e-6)

    q, points = mechanism.distribution(dist.Normal(shift)), np.linspace(-12, 12, 48_001)
    assert q.log_scale == pytest.approx(log_scale, abs=1e-6)
    error = np.abs(q.log_prob(points) - exact.log_phi(points) - stats.norm.logpdf(points)).max()
    assert error < 1e-6
    assert error < 5 * q.log_prob_error < 1e-4
    assert np.trapezoid(points * np.exp(q.log_prob(points)), points) == pytest.approx(
        mean, abs=1e-5
    )


@pytest.mark.slow
def test_the_reported_error_covers_the_truth_in_100_dimensions_and_falls_with_more_points():
    mechanism = mechanism_on(dist.Normal(np.zeros(100)).to_event(1), 4, 20)
    client = dist.Normal(np.full(100, 0.3)).to_event(1)
    few, many = (mechanism.distribution(client, num_points=count) for count in (2**12, 2**18))
    for q in (few, many):
        assert abs(q.log_scale - SHIFTS[2][5]) < 3.5 * q.log_prob_error
    assert many.log_prob_error < few.log_prob_error / 3


@pytest.mark.parametrize(
    "privacy",
    [
        ps.PureLDP(1),
        ps.ApproxLDP(0.5, 0.05),
        ps.GaussianLDP(1),
        ps.FunctionalLDP(lambda x: (1 - x**0.5) ** 2),
    ],
)
def test_the_mixture_is_exact_inside_the_universe(x64, privacy):
    mechanism = ps.MixtureMechanism(privacy, ps.Universe.laplace_mixtures(20, radius=2))
    mean, points = np.full(20, 0.09), np.random.default_rng(0).laplace(size=(50, 20))
    q = mechanism.distribution(dist.Laplace(mean).to_event(1), num_points=4096)
    weight = mechanism.mixing_weight
    p, h = (stats.laplace.pdf(points, centre).prod(axis=1) for centre in (mean, 0))
    np.testing.assert_allclose(q.log_prob(points), np.log(weight * p + (1 - weight) * h), atol=1e-9)


CASES = {
    "far outside the universe": (dist.Normal(), dist.Normal(3.0), (-12, 12)),
    "half line": (dist.Normal(), dist.Exponential(), (-12, 12)),
    "too narrow for any scale": (dist.Normal(), dist.Uniform(0, 0.25), (-12, 12)),
    "split support": (dist.Normal(), two(dist.Uniform(0, 1), dist.Uniform(2, 3)), (-12, 12)),
    "positive": (dist.Weibull(2.0, 2.0), dist.LogNormal(1.0, 0.3), (0, 12)),
    "interval": (dist.Uniform(0.0, 1.0), dist.Normal(0.8, 0.2), (0, 1)),
    "function": (dist.Normal(), lambda x: 500 - (x - 1) ** 4, (-12, 12)),
}


@pytest.mark.parametrize("name", CASES)
def test_densities_are_normalised_lie_in_the_band_and_match_their_draws(x64, name):
    reference, client, (low, high) = CASES[name]
    mechanism = mechanism_on(reference, 2, 4, KINDS[list(CASES).index(name) % 2])
    q = mechanism.distribution(client)
    edges = np.linspace(low, high, 96_001)
    points = (edges[1:] + edges[:-1]) / 2
    density = np.exp(q.log_prob(points))
    cdf = np.r_[0, np.cumsum(density * np.diff(edges))]
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    ratios = density / np.exp(reference.log_prob(points))
    assert mechanism.band.lower - 1e-9 <= ratios.min() < 1 < ratios.max()
    assert ratios.max() <= mechanism.band.upper + 1e-9

    draws = q.sample(jax.random.key(0), (2000,))
    assert stats.kstest(draws, lambda x: np.interp(x, edges, cdf)).pvalue > 0.001
    assert stats.kstest(draws, lambda x: np.asarray(reference.cdf(x))).pvalue < 1e-6


def test_an_unnormalised_function_equals_its_distribution():
    mechanism, points = mechanism_on(dist.Normal()), np.linspace(-3, 3, 7)
    by_function = mechanism.distribution(lambda x: 7 - (x - 1) ** 2 / 2).log_prob(points)
    np.testing.assert_allclose(
        by_function, mechanism.distribution(dist.Normal(1.0)).log_prob(points), atol=1e-5
    )


def test_a_mixture_counts_the_support_of_every_part_and_nothing_else():
    first = dist.Uniform(0.0, 1.0)
    client = dist.MixtureGeneral(dist.Categorical(np.full(2, 0.5)), [first, dist.Uniform(2.0, 3.0)])
    mechanism = mechanism_on(dist.Uniform(0.0, 8.0), 2, 5)
    ratios = 8 * np.exp(mechanism.distribution(client).log_prob(np.array([0.5, 1.5, 2.5, 9.0])))
    lower = mechanism.band.lower
    np.testing.assert_allclose(ratios, [4 - 3 * lower, lower, 4 - 3 * lower, 0], atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_the_exact_density(x64, kind):
    mechanism, points = mechanism_on(dist.Normal(), 2, 4, kind), np.array([-3.0, 0.9, 1.3, 4.0])
    band, weight = mechanism.band, mechanism.mixing_weight if kind is KINDS[1] else 1.0

    def exact(shift):
        return Shift(shift, band.lower, band.upper, 1 - weight, weight).log_phi(points)

    slope = jax.jit(jax.jacrev(lambda m: mechanism.distribution(dist.Normal(m)).log_prob(points)))
    np.testing.assert_allclose(slope(1.5), (exact(1.5001) - exact(1.4999)) / 2e-4, atol=1e-3)


@pytest.mark.parametrize(
    "family",
    [
        dist.LogNormal,
        lambda m: dist.MixtureSameFamily(
            dist.Categorical(np.array([1.0, 0.0])), dist.Normal(m * np.array([1.0, 2.0]))
        ),
        lambda m: lambda x: jnp.log(jnp.maximum(x, 0)) - m * x,
    ],
    ids=["off the support", "zero weight", "function at log 0"],
)
@pytest.mark.slow
def test_gradients_are_finite(family):
    mechanism = mechanism_on(dist.Normal())

    def log_prob(parameter, x):
        return mechanism.distribution(family(parameter), num_points=256).log_prob(x).sum()

    slopes = jax.jit(jax.grad(log_prob, (0, 1)))(0.5, np.array([-1.0, 0.7]))
    assert np.isfinite(slopes[0])
    assert slopes[1][0] == pytest.approx(1)  # On the floor of the band, the reference's slope.


def test_shapes_and_transformations():
    mechanism = mechanism_on(dist.Normal(np.zeros(3)).to_event(1))
    means = np.linspace(-1, 1, 12).reshape(4, 3)

    def private(mean):
        return mechanism.distribution(dist.Normal(mean).to_event(1), num_points=256)

    q, value = private(means), np.full((5, 4, 3), 0.3)
    assert (q.batch_shape, q.event_shape) == ((4,), (3,))
    assert q.support(value).shape == q.log_prob(value).shape == (5, 4)
    assert "not for release" in repr(q)
    mapped = jax.vmap(private)(means)
    each = jax.vmap(lambda one: one.log_prob(value[0, 0]))(mapped)
    np.testing.assert_allclose(each, q.log_prob(value)[0], rtol=1e-5)
    carried, _ = jax.lax.scan(
        lambda q, _: (q, q.log_prob(value)), jax.jit(private)(means), length=2
    )
    np.testing.assert_allclose(carried.log_prob(value), q.log_prob(value), rtol=1e-5)

    assert q.expand((5, 4)).log_prob(value).shape == (5, 4)
    assert q.to_event(1).log_prob(value).shape == (5,)
    assert not q.mask(False).log_prob(value).any()
    with numpyro.handlers.seed(rng_seed=jax.random.PRNGKey(0)), numpyro.plate("n", 2, dim=-2):
        draws = numpyro.sample("z", q)
    assert draws.shape == (2, 4, 3)
    assert len(np.unique(draws)) == draws.size
    with pytest.raises(ValueError, match=r"event shape \(3,\); got shape \(2,\)"):
        q.log_prob(np.zeros(2))


@pytest.mark.slow
def test_the_grid_in_two_dimensions(x64):
    mechanism = mechanism_on(dist.Normal(np.zeros(2)).to_event(1), 4, 20)
    q = mechanism.distribution(dist.MultivariateNormal(np.array([1.8, 2.4]), np.eye(2)))
    assert q.log_scale == pytest.approx(SHIFTS[2][5], abs=1e-4)


@pytest.mark.slow
def test_a_heavy_tailed_reference(x64):
    q = mechanism_on(dist.Cauchy()).distribution(dist.Normal(2.0))
    angles = np.linspace(-np.pi / 2, np.pi / 2, 96_001)[1:-1]
    density = np.exp(q.log_prob(np.tan(angles))) / np.cos(angles) ** 2
    assert integrate.trapezoid(density, angles) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_stock_nuts_samples_it():
    mechanism = mechanism_on(dist.LogNormal(), 2, 4)
    q = mechanism.distribution(dist.LogNormal(1.0))
    kernel = NUTS(lambda: numpyro.sample("x", q))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=10_000, thinning=10, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = np.log(mcmc.get_samples()["x"])
    exact = Shift(1, mechanism.band.lower, mechanism.band.upper)
    assert stats.kstest(draws, exact.cdf).pvalue > 0.001
    assert stats.kstest(draws, stats.norm(1).cdf).pvalue < 1e-6


def test_a_nan_density_counts_as_zero_with_a_warning():
    mechanism = mechanism_on(dist.Normal())
    with pytest.warns(ps.ClientWarning, match="NaN"):
        q = mechanism.distribution(lambda x: jnp.log(x) - x)
    assert q.log_prob(-1.0) == pytest.approx(mechanism.band.log_lower + stats.norm.logpdf(-1))


@pytest.mark.slow
def test_sample_picks_among_the_fixed_points_where_rejection_would_take_for_ever():
    q = mechanism_on(dist.Normal(), 30, 1e9).distribution(dist.Normal(1.0), num_points=65_536)
    draws = q.sample(jax.random.key(0), (2000,))
    assert stats.kstest(draws, stats.norm(1).cdf).pvalue > 0.001
    assert stats.kstest(draws, stats.norm.cdf).pvalue < 1e-9


def test_a_stacked_law_scores_each_datum_by_its_own_client():
    mechanism = mechanism_on(dist.Normal(), 2, 5)
    levels, seen = np.array([-1.0, 0.5, 1.0]), np.array([[-1.2, 0.3], [0.1, 2.0], [0.9, -1.0]])
    band = mechanism.band
    exact = stats.norm.logpdf(seen) + [
        Shift(abs(level), band.lower, band.upper).log_phi(np.sign(level) * row)
        for level, row in zip(levels, seen, strict=True)
    ]

    def law(level):
        return mechanism.distribution(dist.Normal(level), num_points=1024)

    def step(_, row):
        numpyro.sample("one", law(row[0]), obs=row[1][0])
        with numpyro.plate("pair", 2):
            numpyro.sample("two", law(row[0]), obs=row[1])
        return None, None

    total, _ = log_density(lambda: scan(step, None, (levels, seen)), (), {}, {})
    assert total == pytest.approx(exact.sum() + exact[:, 0].sum(), abs=1e-3)
    mapped = jax.vmap(law)(levels)
    assert mapped.batch_shape == (3,)
    np.testing.assert_allclose(mapped.log_prob(seen.T), exact.T, atol=1e-3)
    draws = mapped.sample(jax.random.key(0), (2000,))
    np.testing.assert_allclose(draws.mean(0), mapped.mean, atol=0.08)
    assert mapped.mean[0] < -0.5


def test_moments_and_quantiles_match_the_closed_form():
    mechanism = mechanism_on(dist.Normal(), 4, 20)
    q = mechanism.distribution(dist.Normal(np.array([3.0, -3.0])))
    exact, points = Shift(3, mechanism.band.lower, mechanism.band.upper), np.linspace(-9, 9, 9001)
    mean = SHIFTS[2][6]
    variance = np.diff(exact.cdf(points)) @ (points[1:] - 0.001 - mean) ** 2
    np.testing.assert_allclose(q.mean, [mean, -mean], atol=1e-4)
    np.testing.assert_allclose(q.variance, variance, atol=1e-3)
    at = np.array([[-1.0], [0.5], [2.5]])
    np.testing.assert_allclose(q.cdf(at), np.c_[exact.cdf(at), 1 - exact.cdf(-at)], atol=1e-4)
    np.testing.assert_allclose(q.icdf(exact.cdf(at))[:, :1], at, atol=2e-3)


@pytest.mark.slow
def test_moments_in_many_dimensions_where_the_points_are_not_kept():
    mechanism = mechanism_on(dist.Normal(np.zeros(200)).to_event(1), 4, 20)
    q = mechanism.distribution(dist.Normal(3 * np.eye(200)[0]).to_event(1))
    np.testing.assert_allclose(q.mean, SHIFTS[2][6] * np.eye(200)[0], atol=0.06)
    with pytest.raises(NotImplementedError, match="scalar law"):
        q.cdf(np.zeros(200))


def test_moments_and_quantiles_are_exact_on_a_finite_space():
    mechanism = ps.ClipMechanism(ps.PureLDP(np.log(3)), ps.Universe.finite(4))
    q = mechanism.distribution(dist.Categorical(np.eye(4)[2]))  # 1/6, 1/6, 1/2, 1/6
    assert (q.mean, q.variance) == pytest.approx((5 / 3, 8 / 9), abs=1e-6)
    np.testing.assert_allclose(
        q.cdf(np.array([-1, 0, 1.5, 2, 3])), np.array([0, 1, 2, 5, 6]) / 6, atol=1e-6
    )
    assert q.icdf(np.array([0, 0.2, 0.5, 0.9, 1])).tolist() == [0, 1, 2, 3, 3]
    assert q.icdf(q.cdf(np.arange(4))).tolist() == [0, 1, 2, 3]
