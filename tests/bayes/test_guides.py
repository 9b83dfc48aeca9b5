"""Fitted guides as clients and references, against NumPyro's own draws and against SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import autoguide
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.errors import UtilityWarning

KEY = jax.random.key(0)
X = np.linspace(-1, 1, 6, dtype=np.float32)
PUBLIC, PRIVATE = 0.5 * X + np.float32(0.3) * np.cos(9 * X), 2 * X + np.sin(7 * X)


def line(x, y):  # The sites are not in alphabetical order, as a guide's may be.
    slope = numpyro.sample("slope", dist.Normal(0.0, 2.0))
    noise = numpyro.sample("noise", dist.LogNormal(0.0, 1.0))
    numpyro.sample("y", dist.Normal(slope * x, noise), obs=y)


def shares(x, y):
    with numpyro.plate("groups", 2):
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(3)))
        level = numpyro.sample("level", dist.Uniform(1.0, 3.0))
    numpyro.sample("y", dist.Normal(weights[0, 0] * x, level[1]), obs=y)


@pytest.fixture(scope="module")
def model():
    return ps.bayes.Model(line, X, PUBLIC)


def first_run(guide, y=PRIVATE):
    """Run the guide once, as SVI would, and make up its parameters."""
    sites = handlers.trace(handlers.seed(guide, 0)).get_trace(X, y)
    random, params = np.random.default_rng(0), {}
    for name, site in sites.items():
        if site["type"] == "param":
            onto = dist.biject_to(site["kwargs"].get("constraint", dist.constraints.real))
            params[name] = jax.tree.map(
                lambda value, onto=onto: onto(
                    onto.inv(value) + 0.3 * random.normal(size=jnp.shape(onto.inv(value)))
                ),
                site["value"],
            )
    return params


def normal_and_lognormal(points, slope=(1.5, 0.3), log_noise=(0.4, 0.2)):
    noise = stats.lognorm(log_noise[1], scale=np.exp(log_noise[0]))
    return stats.norm(*slope).logpdf(points[:, 0]) + noise.logpdf(points[:, 1])


POINTS = np.array([[1.2, 1.5], [2.0, 0.9], [1.0, -1.0]], np.float32)
NORMAL_PARAMS = {
    "slope_auto_loc": 1.5,
    "slope_auto_scale": 0.3,
    "noise_auto_loc": 0.4,
    "noise_auto_scale": 0.2,
}


def by_site(x, y):
    numpyro.sample("noise", dist.LogNormal(numpyro.param("noise_auto_loc", 0.0), 0.2))
    numpyro.sample("slope", dist.Normal(numpyro.param("slope_auto_loc", 0.0), 0.3))


def with_auxiliary_site(x, y):
    z = numpyro.sample("z", dist.Normal(), infer={"is_auxiliary": True})
    numpyro.sample("noise", dist.LogNormal(0.4, 0.2))
    numpyro.sample("slope", dist.Delta(numpyro.param("slope_auto_loc", 0.0) + 0.3 * z))


@pytest.mark.parametrize("make", [autoguide.AutoNormal, by_site, with_auxiliary_site])
def test_a_guide_has_the_density_and_draws_of_the_constrained_sites(model, make):
    law = model.from_guide(make(line) if isinstance(make, type) else make, NORMAL_PARAMS)
    np.testing.assert_allclose(
        jax.jit(law.log_prob)(POINTS), normal_and_lognormal(POINTS), rtol=1e-4, atol=1e-5
    )
    slope, noise = np.array(jax.jit(lambda key: law.sample(key, (2000,)))(KEY)).T
    assert stats.kstest(slope, stats.norm(1.5, 0.3).cdf).pvalue > 1e-3
    assert stats.kstest(np.log(noise), stats.norm(0.4, 0.2).cdf).pvalue > 1e-3
    assert stats.kstest(noise, stats.norm(0.4, 0.2).cdf).pvalue < 1e-3


@pytest.mark.filterwarnings("ignore:This posterior lies far beyond")
def test_a_guide_is_released_on_the_models_scale_and_its_raw_posterior_is_warned_of(model):
    guide = autoguide.AutoMultivariateNormal(line)
    params = {**first_run(guide), "auto_loc": jnp.array([0.5, 0.5])}
    mechanism = ps.ClipMechanism(ps.PureLDP(8), ps.Neighborhood(model.prior()))
    client = model.from_guide(guide, params)
    noises = [mechanism.release(client, insecure_seed=i).sites["noise"] for i in range(21)]
    assert np.median(noises) == pytest.approx(np.exp(0.5), rel=0.15)
    with pytest.warns(UtilityWarning, match="from_guide"):
        mechanism.release(guide.get_posterior(params))
    mirrored = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(guide.get_posterior(params)))
    with pytest.warns(UtilityWarning, match="from_guide"):
        mirrored.release(model.posterior(X, PRIVATE))
    for attempt in (mechanism.release, ps.Neighborhood, mechanism.distribution):
        with pytest.raises(TypeError, match=r"from_guide\(guide, params\)"):
            attempt(guide)
    with pytest.raises(ValueError, match="from_guide"):
        model.reference(lambda: handlers.substitute(guide, params)(X, PUBLIC))


def test_a_reference_keeps_nothing_of_the_data_that_its_guide_has_seen(model):
    def reference_after(y):
        guide = autoguide.AutoNormal(line)
        first_run(guide, y)
        return model.from_guide(guide, NORMAL_PARAMS)

    assert pickle.dumps(reference_after(PRIVATE)) == pickle.dumps(reference_after(PUBLIC))

    def bounded(x, y):
        numpyro.sample("y", dist.Normal(numpyro.sample("top", dist.Uniform(0, y.max()))), obs=y)

    guide = autoguide.AutoNormal(bounded)
    params = first_run(guide)
    with pytest.raises(ValueError, match="bounds of 'top'"):
        ps.Neighborhood(ps.bayes.Model(bounded, X, PUBLIC).from_guide(guide, params))


def test_a_laplace_reference_takes_no_curvature_from_data_that_may_be_private():
    def mean(x, y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), x), obs=y)

    model, params = ps.bayes.Model(mean, np.ones(6), PUBLIC), {"auto_loc": jnp.zeros(1)}
    guide = autoguide.AutoLaplaceApproximation(mean)
    handlers.seed(guide, 0)(np.full(6, 0.5), PUBLIC)  # Only its covariates are private.
    client = model.from_guide(guide, params)
    assert client.log_prob(jnp.zeros(1)) == pytest.approx(stats.norm(0, 25**-0.5).logpdf(0))
    mixed = dist.MixtureGeneral(dist.Categorical(np.ones(2) / 2), [client, client])
    for reference in (client, mixed):
        with pytest.raises(ValueError, match=r"may be private.*from_guide\(guide, params, \*args"):
            ps.Neighborhood(reference)
    public = ps.Neighborhood(model.from_guide(guide, params, np.ones(6), PUBLIC)).reference
    assert public.log_prob(jnp.zeros(1)) == pytest.approx(stats.norm(0, 7**-0.5).logpdf(0), 1e-5)


def test_a_guide_that_reads_its_data_must_be_given_them(model):
    def amortised(x, y):
        numpyro.sample("slope", dist.Normal(x @ y / (x @ x), 0.3))
        numpyro.sample("noise", dist.LogNormal(0.4, 0.2))

    def narrowing(x, y):
        numpyro.sample("slope", dist.Normal(0.0, len(y) ** -0.5))
        numpyro.sample("noise", dist.LogNormal(0.4, 0.2))

    for guide in (amortised, narrowing):
        with pytest.raises(ValueError, match="its draws depend on them"):
            model.from_guide(guide, {})
    expected = normal_and_lognormal(POINTS, slope=(X @ PRIVATE / (X @ X), 0.3))
    law = model.from_guide(amortised, {}, X, y=PRIVATE)
    np.testing.assert_allclose(jax.jit(law.log_prob)(POINTS), expected, rtol=1e-4)


@pytest.mark.parametrize("whole", [int, np.int64, np.array])
def test_a_guide_that_reads_a_count_must_be_given_it(whole):
    def coin(trials, heads):
        bias = numpyro.sample("bias", dist.Beta(1.0, 1.0))
        numpyro.sample("heads", dist.Binomial(trials, bias), obs=heads)

    def conjugate(trials, heads):
        numpyro.sample("bias", dist.Beta(1.0 + heads, 1.0 + trials - heads))

    with pytest.raises(ValueError, match="its draws depend on them"):
        ps.bayes.Model(coin, whole(10), whole(0)).from_guide(conjugate, {})


def test_mistakes_are_named(model):
    for guide, params, error, words in [
        (by_site, {"noise_auto_loc": 0.0}, ValueError, "'slope_auto_loc'"),
        (by_site, (NORMAL_PARAMS, None), TypeError, "get_params"),
        (by_site, {**NORMAL_PARAMS, "noise_auto_loc": np.nan}, ValueError, "diverged"),
        (autoguide.AutoNormal, NORMAL_PARAMS, TypeError, "given to SVI"),
        (lambda x, y: None, {}, ValueError, "each of the sites"),
        (lambda x, y: numpyro.sample("slope", dist.Normal(x)), {}, ValueError, "shape"),
        (autoguide.AutoDAIS(line), {}, ValueError, "never run"),
    ]:
        with pytest.raises(error, match=words):
            model.from_guide(guide, params)


def listed(function):
    guide = autoguide.AutoGuideList(function)
    seeded = handlers.seed(function, 0)
    guide.append(autoguide.AutoNormal(handlers.block(seeded, hide=["weights"])))
    guide.append(autoguide.AutoDiagonalNormal(handlers.block(seeded, hide=["level"])))
    return guide


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        autoguide.AutoNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoBatchedMultivariateNormal,
        lambda function: autoguide.AutoIAFNormal(function, num_flows=2),
        listed,
    ],
)
def test_densities_are_those_that_the_guide_reports_for_its_own_draws(make):
    guide = make(shares)
    params, model = first_run(guide), ps.bayes.Model(shares, X, PUBLIC)

    def own_draw(key):
        seeded = handlers.seed(guide, key)
        density, sites = numpyro.infer.util.log_density(seeded, (X, PRIVATE), {}, params)
        return density, jnp.concatenate([sites[name]["value"].ravel() for name in model.shapes])

    densities, points = jax.jit(jax.vmap(own_draw))(jax.random.split(KEY, 5))
    law = ps.Neighborhood(model.from_guide(guide, params)).reference
    np.testing.assert_allclose(jax.jit(law.log_prob)(points), densities, atol=2e-3)


def hierarchical(x, y):
    spread = numpyro.sample("spread", dist.LogNormal(-2.0, 0.1), infer={"is_auxiliary": True})
    numpyro.sample("slope", dist.Normal(1.5, spread))
    numpyro.sample("noise", dist.LogNormal(0.4, 0.2))


def cubic(x, y):
    z = numpyro.sample("z", dist.Normal(), infer={"is_auxiliary": True})
    numpyro.sample("slope", dist.Delta(1.5 + 0.1 * z**3))
    numpyro.sample("noise", dist.LogNormal(0.4, 0.2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [autoguide.AutoDelta, autoguide.AutoDAIS, autoguide.AutoBNAFNormal, hierarchical, cubic]
)
def test_a_guide_without_a_density_serves_the_energy_mechanism(model, make):
    guide = make(line) if isinstance(make, type) else make
    params = first_run(guide, PUBLIC)
    draws, universe = model.from_guide(guide, params), ps.Neighborhood(model.prior())
    run = handlers.substitute(guide, params)
    own = jax.vmap(
        lambda key: handlers.trace(handlers.seed(run, key)).get_trace(X, PUBLIC)["noise"]["value"]
    )
    if make is autoguide.AutoDelta:
        assert model.sites(draws.points[0])["noise"] == pytest.approx(params["noise_auto_loc"])
        with pytest.raises(ValueError, match="single point"):
            ps.Neighborhood(draws)
    else:
        expected = jax.jit(own)(jax.random.split(jax.random.key(9), 500))
        assert stats.ks_2samp(model.sites(draws.points)["noise"], expected).pvalue > 1e-3
        release = ps.EnergyMechanism(ps.PureLDP(4), ps.Neighborhood(draws)).release(draws)
        assert list(release.sites) == ["slope", "noise"]
    assert ps.EnergyMechanism(ps.PureLDP(4), universe).release(draws).sites["noise"] > 0
    with pytest.raises(TypeError, match="EnergyMechanism"):
        ps.ClipMechanism(ps.PureLDP(4), universe).release(draws)


@pytest.mark.slow
def test_nuts_releases_a_guide_against_a_guide(model):
    reference = model.from_guide(with_auxiliary_site, {"slope_auto_loc": 0.0})
    client = model.from_guide(autoguide.AutoNormal(line), NORMAL_PARAMS)
    mechanism = ps.ClipMechanism(ps.PureLDP(20), ps.Neighborhood(reference))
    releases = [mechanism.release(client, "nuts", insecure_seed=seed) for seed in range(9)]
    assert np.median([each.sites["slope"] for each in releases]) == pytest.approx(1.5, abs=0.35)
