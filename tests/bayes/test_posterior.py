"""Private posterior draws, against the exact clipped posterior of a conjugate model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import privsample_ppl as ps
from privsample_ppl.clients.in_jax.ratios import log_ratio

PUBLIC, PRIVATE = np.array([1, 0, 2]), np.array([3, 1, 4, 2, 3])
GRID = (np.arange(40_000) + 0.5) / 2000


def counts(y=None):
    rate = numpyro.sample("rate", dist.Exponential(1.0))
    numpyro.sample("y", dist.Poisson(rate), obs=y)


def exact(*data):
    """The posterior of the rate: Exponential(1) is Gamma(1, 1)."""
    y = np.concatenate([[], *data])
    return stats.gamma(1 + y.sum(), scale=1 / (1 + len(y)))


def clipped_cdf(posterior, reference, band):
    p, h = posterior.pdf(GRID), reference.pdf(GRID)

    def mass(log_scale):
        return np.clip(p / np.exp(log_scale), band.lower * h, band.upper * h) / h.sum()

    cumulative = np.cumsum(mass(optimize.brentq(lambda s: mass(s).sum() - 1, -30, 30)))
    return lambda x: np.interp(x, GRID + GRID[0], cumulative)


def clip(reference):
    return ps.ClipMechanism(ps.PureLDP(2.0), ps.Neighborhood(reference, 4.0))


def assert_follows(draws, posterior, reference, band):
    """The draws fit the clipped posterior, and the same test rejects both of its ingredients."""
    assert stats.kstest(draws, clipped_cdf(posterior, reference, band)).pvalue > 0.01
    for wrong in (posterior, reference):
        assert stats.kstest(draws, wrong.cdf).pvalue < 1e-4


@pytest.fixture(scope="module")
def model():
    return ps.bayes.Model(counts, PUBLIC)


@pytest.mark.parametrize(
    "method", ["pool", *(pytest.param(each, marks=pytest.mark.slow) for each in ("slice", "nuts"))]
)
def test_releases_follow_the_clipped_posterior(model, method):
    clients = model.posterior(PRIVATE).expand((1024,))
    release = clip(model.prior()).release(clients, method, insecure_seed=0)
    assert_follows(model.sites(release)["rate"], exact(PRIVATE), exact(), release.band)


@pytest.mark.slow
def test_another_reference(model):
    mechanism = clip(model.reference({"rate": dist.LogNormal(0.0, 0.7)}))
    release = mechanism.release(model.posterior(PRIVATE).expand((1024,)), insecure_seed=1)
    assert_follows(model.sites(release)["rate"], exact(PRIVATE), stats.lognorm(0.7), release.band)


@pytest.mark.slow
def test_a_public_posterior_is_updated_by_the_likelihood(model):
    reference = model.public_posterior()
    assert reference.pool.shape == (4096, 1)
    clients = model.likelihood(PRIVATE).expand((1024,))
    release = clip(reference).release(clients, insecure_seed=2)
    assert np.isin(release.value, reference.pool).all()
    assert_follows(release.value[:, 0], exact(PUBLIC, PRIVATE), exact(PUBLIC), release.band)


def test_the_guarantee_holds_for_a_pool_that_never_converged(model):
    reference = model.public_posterior(pool={"rate": np.array([1e-3, 40.0, 41.0, 500.0])})
    mechanism, repeats = clip(reference), 20_000
    shares = []
    for y in (np.zeros(5, int), np.full(5, 500)):
        clients = model.likelihood(y).expand((repeats,))
        values = mechanism.release(clients, pool=reference.pool, insecure_seed=3).value
        shares.append((values == np.asarray(reference.pool).T).mean(0))
    # Each client pushes the other three candidates to the floor of the band, and no further.
    band, error = mechanism.band, 4 * 0.5 / np.sqrt(repeats)
    assert np.min(shares) > band.lower / 4 - error
    assert [shares[0][0], shares[1][3]] == pytest.approx([1 - 0.75 * band.lower] * 2, abs=error)


def test_mcmc_refuses_a_public_posterior(model):
    mechanism = clip(model.public_posterior(pool=np.ones((4, 1))))
    with pytest.raises(ValueError, match=r"exact independent draws.*PublicPosterior.*pool"):
        mechanism.release(model.likelihood(PRIVATE), "slice")


def test_mcmc_refuses_a_prior_that_is_itself_a_public_posterior(model):
    earlier = model.public_posterior(pool=np.ones((4, 1)))
    later = ps.bayes.Model(lambda: numpyro.sample("rate", earlier))
    with pytest.raises(ValueError, match="exact independent draws"):
        clip(later.prior()).release(later.posterior(), "nuts")


def test_new_data_compile_nothing_and_are_not_mistaken_for_old(model, caplog):
    mechanism = clip(model.prior())
    high = mechanism.release(model.posterior(PRIVATE).expand((1024,)), insecure_seed=4)
    with jax.log_compiles():
        low = mechanism.release(model.posterior(0 * PRIVATE).expand((1024,)), insecure_seed=4)
    assert "Compiling" not in caplog.text
    assert_follows(low.value[:, 0], exact(0 * PRIVATE), exact(), low.band)
    assert high.value.mean() > 2 * low.value.mean()


def test_a_model_that_needs_the_values_of_its_data():
    def summarised(y):
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        numpyro.sample("total", dist.Poisson(len(y) * rate), obs=int(np.sum(y)))

    model = ps.bayes.Model(summarised, PUBLIC)
    log_prob = jax.jit(lambda client: client.log_prob(np.array([[0.5], [2.0]])))
    for y in (PRIVATE, PRIVATE + 1):
        got = np.diff(log_prob(model.posterior(y)))
        assert got == pytest.approx(np.diff(exact(y).logpdf([0.5, 2.0])), rel=1e-5)


def test_only_the_released_value_depends_on_the_client():
    """At ε = 0 the value does not either, so any difference would be a leak."""

    def leaky(y):
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        numpyro.deterministic("total", y.sum() + 0 * rate)
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Poisson(rate), obs=y)

    model = ps.bayes.Model(leaky, PUBLIC)
    mechanism = ps.ClipMechanism(ps.PureLDP(0.0), ps.Neighborhood(model.prior(), 2.0))
    state, seen = dict(vars(model)), []
    for y in (PRIVATE, np.full(9, 7.0)):
        release = mechanism.release(model.posterior(y), insecure_seed=5)
        sites, row = model.sites(release), model.predictive(jax.random.key(0), release)
        seen.append(repr((dataclasses.asdict(release), sites, row, model)))
    assert seen[0] == seen[1]
    assert list(sites) == ["rate"]
    assert (row["total"], row["y"].shape) == (PUBLIC.sum(), PUBLIC.shape)
    assert all(vars(model)[name] is state[name] for name in vars(model))


def test_predictive_rows_are_new_draws_given_each_release():
    def regression(x, y=None):
        slope = numpyro.sample("slope", dist.Normal())
        numpyro.factor("penalty", -(slope**2))
        with numpyro.plate("rows", len(x)):
            numpyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)

    model = ps.bayes.Model(regression, np.ones(1), np.zeros(1))
    slopes, x = np.linspace(-3, 3, 1000).reshape(2, 500), np.array([1.0, -2.0])
    for args in ((x,), (x, np.zeros(2))):
        rows = model.predictive(jax.random.key(0), {"slope": slopes}, *args)
        assert list(rows) == ["y"]
        residuals = (rows["y"] - slopes[..., None] * x).ravel()
        assert stats.kstest(residuals, stats.norm(0, 0.5).cdf).pvalue > 0.01
        assert stats.kstest(residuals, stats.norm(0, 0.7).cdf).pvalue < 1e-4


def test_a_posterior_of_traced_data_works_under_jit_and_grad():
    def located(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1.0), obs=y)

    model = ps.bayes.Model(located, 0.0)
    mechanism, seen = clip(model.prior()), np.array([0.4])

    def through_model(y):
        return mechanism.distribution(model.posterior(y), num_points=1024).log_prob(seen)

    def by_hand(y):
        posterior = dist.Normal(y[None] / 2, 0.5**0.5).to_event(1)
        return mechanism.distribution(posterior, num_points=1024).log_prob(seen)

    ours, exact = (jax.jit(jax.value_and_grad(each))(1.5) for each in (through_model, by_hand))
    np.testing.assert_allclose(ours, exact, atol=1e-4)
    assert jax.jit(jax.grad(lambda point: 3 * model.sites(point)["mean"]))(seen) == 3


@pytest.mark.parametrize(
    "prior",
    [dist.TransformedDistribution(dist.Normal(np.zeros(2)), dist.transforms.OrderedTransform()),
     dist.HalfNormal(np.ones(2))],
    ids=["ordered", "positive"],
)  # fmt: skip
def test_a_reference_must_keep_to_the_support_of_its_site(prior):
    model = ps.bayes.Model(lambda: numpyro.sample("x", prior))
    with pytest.raises(ValueError, match=r"reference for 'x' on .* lie outside"):
        model.reference({"x": dist.Normal(2.0)})
    assert model.reference({"x": prior}).event_shape == (2,)


def test_mapped_posteriors_keep_their_own_data_when_expanded():
    def located(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 0.01), obs=y)

    model, means = ps.bayes.Model(located, 0.0), np.array([-1.0, 3.0])
    mechanism = ps.ClipMechanism(ps.PureLDP(16), ps.Neighborhood(model.prior(), 3000))
    clients = jax.vmap(model.posterior)(means).expand((3, 2))
    values = mechanism.release(clients, pool=np.array([[-1.0], [0], [3]]), insecure_seed=0).value
    assert values[..., 0].tolist() == [[-1, 3]] * 3
    each = mechanism.distribution(clients, num_points=64).target(jnp.array(5))
    ratio = log_ratio(each.client, each.reference, jnp.array([3.0]))
    assert ratio == pytest.approx(stats.norm.logpdf(0, scale=0.01), abs=1e-3)
