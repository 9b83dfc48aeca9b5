"""PyMC's and Bambi's models, against PyMC's own densities and against the same in NumPyro."""

import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.clients.in_jax.densities import log_density

slow = pytest.mark.slow
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=30)
Y = 2 * X + 0.5 * RANDOM.normal(size=30)


@pytest.fixture
def pm(x64):
    """PyMC. Its JAX interface turns float64 on, which `x64` undoes afterwards."""
    import pymc
    import pytensor

    with pytensor.config.change_flags(cxx=""):  # PyMC's own answers need no C compiler.
        yield pymc


def pymc_density(pm, model):
    """PyMC's own joint log-density, as a function of constrained sites."""
    from pymc.model.transform.conditioning import remove_value_transforms

    plain = remove_value_transforms(model)
    return plain.compile_fn(plain.logp(), inputs=plain.value_vars, mode="FAST_COMPILE")


def line_in_pymc(pm, x, y):
    with pm.Model(coords={"row": range(len(x))}) as model:
        slope, noise = pm.Normal("slope", 0, 2), pm.HalfNormal("noise", 1)
        mean = pm.Deterministic("mean", slope * pm.Data("x", x, dims="row"), dims="row")
        pm.Normal("y", mean, noise, observed=pm.Data("y_data", y, dims="row"), dims="row")
    return model


def line_in_numpyro(x, y):
    slope = numpyro.sample("slope", dist.Normal(0.0, 2.0))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    numpyro.sample("y", dist.Normal(slope * x, noise), obs=y)


def test_a_missing_pymc_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymc", None)
    with pytest.raises(ImportError, match=r"privsample-ppl\[pymc\]"):
        ps.bayes.from_pymc(object())


@slow
def test_a_model_gives_what_the_same_one_in_numpyro_gives(pm):
    public = line_in_pymc(pm, np.zeros(3), np.zeros(3))
    ours, theirs = ps.bayes.from_pymc(public), ps.bayes.Model(line_in_numpyro, X, Y)
    pm.set_data({"x": X[:5], "y_data": Y[:5]}, public, coords={"row": range(5)})  # too late
    points = np.array([[2.0, 0.5], [-1.0, 3.0], [0.0, -1.0]])
    expected = theirs.posterior(X, Y).log_prob(points)
    for client in (
        ours.posterior(x=X, y=Y),
        ours.posterior({"x": pd.Series(X), "y_data": list(Y)}),
        ours.posterior(line_in_pymc(pm, X, Y)),
    ):
        np.testing.assert_allclose(client.log_prob(points), expected, rtol=1e-7)

    client, universe = ours.posterior(x=X, y=Y), ps.Neighborhood(ours.prior())
    for method, epsilon in (("pool", 10), ("nuts", 16)):
        mechanism = ps.ClipMechanism(ps.PureLDP(epsilon), universe)
        sites = [mechanism.release(client, method, insecure_seed=seed).sites for seed in range(5)]
        assert np.median([each["slope"] for each in sites]) == pytest.approx(2.0, abs=0.3)
        assert np.median([each["noise"] for each in sites]) == pytest.approx(0.5, abs=0.2)

    predicted = ours.predictive(jax.random.key(0), np.tile([2.0, 0.5], (50, 1)), x=X[:7])
    np.testing.assert_allclose(predicted["mean"], np.tile(2 * X[:7], (50, 1)))
    assert stats.kstest((predicted["y"] - 2 * X[:7]).ravel(), stats.norm(0, 0.5).cdf).pvalue > 1e-3

    for data, words in [
        ({"x": X}, "observed variable 'y'"),
        ({"y": Y, "z": X}, "got 'z'"),
        ({"y": Y}, "every container"),
        ({"x": X[:, None], "y": Y}, "as many axes"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            ours.posterior(**data)


@slow
def test_every_translated_prior_has_pymcs_density(pm):
    with pm.Model(coords={"level": list("abc")}) as public:
        centre, spread = pm.Normal("centre", 1, 2), pm.HalfNormal("spread", 2)
        pm.StudentT("t", 5, mu=centre, sigma=spread, dims="level")
        pm.AsymmetricLaplace("asymmetric", kappa=3, mu=1, b=2)
        pm.HalfStudentT("half_t", 5, 2)
        pm.HalfCauchy("half_cauchy", 2)
        pm.Exponential("exponential", 2)
        for name in "Beta Cauchy Gamma Gumbel InverseGamma Kumaraswamy Laplace Logistic".split():  # noqa: SIM905
            getattr(pm, name)(name, 3, 2)
        for name in ("LogitNormal", "LogNormal", "Pareto", "Weibull"):
            getattr(pm, name)(name, 1.5, 2)
        pm.Uniform("uniform", -1, spread)
        pm.Triangular("triangular", 0, 2, 0.5)
        pm.TruncatedNormal("truncated_normal", 1, 2, lower=0)
        pm.Truncated("truncated", pm.Laplace.dist(1, 2), lower=0, upper=4)
        pm.Dirichlet("dirichlet", [1.0, 2, 3], shape=(2, 3))
        factor, _, _ = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.Gamma.dist(9, 9))
        pm.MvNormal("vector", np.ones(3), chol=factor)
        pm.MvStudentT("vector_t", 4, mu=np.ones(2), scale=[[2, 1], [1, 3]])
        pm.LKJCorr("correlation", n=3, eta=2)
        pm.ZeroSumNormal("zero_sum", 2, shape=(2, 3))
        pm.GaussianRandomWalk("walk", 1, 2, init_dist=pm.Normal.dist(3, 4), steps=3)
        pm.NormalMixture("normals", [0.3, 0.7], [0, 1], [1, 2], shape=2)
        pm.Mixture("mixture", [0.3, 0.7], [pm.Normal.dist(), pm.Laplace.dist(1, 2)])
    from pymc.logprob.basic import conditional_logp

    from privsample_ppl.bayes.pymc_models.priors import priors_of

    priors = priors_of(public)
    assert not any(prior.lacks_sampler for prior in priors.values())
    variables = public.free_RVs
    draws = pm.draw(variables, draws=3, random_seed=0, mode="FAST_COMPILE")
    points = dict(zip(priors, draws, strict=True))

    def ours(sites):
        return [log_density(priors[name].given(sites), sites[name]).sum() for name in priors]

    values = {each: each.type() for each in variables}
    terms = conditional_logp(values)
    theirs = pm.compile(
        list(values.values()),
        [terms[value].sum() for value in values.values()],
        mode="FAST_COMPILE",
    )
    expected = np.array([theirs(*point) for point in zip(*draws, strict=True)]).T
    gaps = dict(zip(priors, np.array(jax.jit(jax.vmap(ours))(points)) - expected, strict=True))
    for name, gap in gaps.items():  # PyMC leaves out some constants.
        np.testing.assert_allclose(gap, gap[0], atol=1e-5, err_msg=name, equal_nan=False)

    # The two samplers that are not NumPyro's own.
    for name in ("factor", "triangular"):
        law = priors[name].given({})
        own = jax.jit(jax.vmap(law.sample))(jax.random.split(jax.random.key(0), 1000))
        wanted = pm.draw(public[name], draws=300, random_seed=1, mode="FAST_COMPILE")
        assert np.min(stats.ks_2samp(own, wanted).pvalue) > 1e-3
        assert np.min(stats.ks_2samp(1.3 * own, wanted).pvalue) < 1e-3


@slow
@pytest.mark.parametrize("family", ["censored", "ordered"])
def test_a_likelihood_takes_another_number_of_rows_than_it_was_made_with(pm, family):
    def built(x, y):
        with pm.Model() as model:
            mean = pm.Normal("slope") * pm.Data("x", x)
            if family == "censored":
                pm.Censored("y", pm.Normal.dist(mean), 0, None, observed=y)
            else:
                pm.OrderedLogistic("y", mean, np.arange(2.0), observed=y, compute_p=False)
        return model

    x, y = X[:9], np.arange(9) % 3
    client = ps.bayes.from_pymc(built(x[:4], y[:4])).posterior(x=x, y=y)
    expected = pymc_density(pm, built(x, y))({"slope": np.array(0.7)})
    assert client.log_prob(np.array([0.7])) == pytest.approx(expected)


@slow
def test_priors_that_read_a_container_keep_its_public_values(pm):
    with pm.Model() as public:
        data, width = pm.Data("data", [0.0, 2.0]), pm.Data("width", 3.0)
        pm.Normal("y", pm.Normal("mean", data.mean(), width), 1, observed=data)
    model = ps.bayes.from_pymc(public)
    pm.set_data({"data": [100.0], "width": 50.0}, public)
    point, prior = np.array([0.5]), stats.norm(1, 3).logpdf(0.5)
    assert model.prior().log_prob(point) == pytest.approx(prior)
    likelihood = stats.norm(0.5).logpdf([100, 101, 102]).sum()
    assert model.posterior(y=[100, 101, 102]).log_prob(point) == pytest.approx(prior + likelihood)
    with pytest.raises(ValueError, match="public model alone"):
        model.posterior(y=[1.0], width=2.0)


@slow
def test_what_has_no_exact_sampler_is_refused_as_a_reference_and_still_a_client(pm):
    ordered = {"shape": 2, "transform": pm.distributions.transforms.ordered}
    within = {"shape": 2, "default_transform": pm.distributions.transforms.Interval(0, 1)}
    for make, words in [
        (lambda: pm.Flat("a", shape=2), "'a', since it is flat"),
        (lambda: pm.Normal("a", **ordered), "ordered transform"),
        (lambda: pm.HalfNormal("a", 5, **within), "interval transform"),
        (lambda: pm.Uniform("a", -2, 2, **within), "interval transform"),
        (lambda: pm.SkewNormal("a", alpha=2, shape=2), "SkewNormal"),
        (lambda: pm.Potential("pull", -(pm.Normal("a", shape=2) ** 2)), "potential 'pull'"),
    ]:
        with pm.Model() as public:
            make()
            pm.Normal("y", public["a"].sum(), 1, observed=[0.0, 1.0])
        model = ps.bayes.from_pymc(public)
        with pytest.raises(ValueError, match=rf"{words}.*model\.reference"):
            model.prior()
        point = np.array([0.2, 0.9])
        expected = pymc_density(pm, public)({"a": point})
        assert model.posterior(y=[0.0, 1.0]).log_prob(point) == pytest.approx(expected)
    with pm.Model() as public:
        pm.Bernoulli("switch", 0.5)
    with pytest.raises(ValueError, match="discrete 'switch'"):
        ps.bayes.from_pymc(public)


@slow
def test_bambis_default_priors_are_the_public_models_alone(pm):
    import bambi

    def rows(level):
        return pd.DataFrame({"y": level + Y})

    model = ps.bayes.from_pymc(bambi.Model("y ~ 1", rows(0)))
    mechanism = ps.ClipMechanism(ps.PureLDP(0.1), ps.Neighborhood(model.prior()))
    far = [model.posterior(y=100 + Y[:7]), model.posterior(bambi.Model("y ~ 1", rows(100)[:7]))]
    point = np.array([1.0, 3.0])
    assert far[0].log_prob(point) == pytest.approx(far[1].log_prob(point))
    with pytest.warns(ps.ClientWarning, match="20 lie far beyond the budget"):
        release = mechanism.release(far * 10, insecure_seed=0)
    assert np.abs(release.sites["Intercept"]).max() < 30


@slow
def test_a_private_bambi_model_keeps_the_public_meaning_of_its_coefficients(pm):
    import bambi

    def regression(x, groups, formula="y ~ x + (1|g)"):
        table = pd.DataFrame({"y": Y[: len(x)], "x": x, "g": pd.Categorical(list(groups))})
        return bambi.Model(formula, table)

    model = ps.bayes.from_pymc(regression(X[:6] + 1, "ababab"))
    private = regression(X[:9] + 5, "aaabbbbbb")
    sites = {"sigma": 2.0, "Intercept": 0.3, "x": 0.7, "1|g_sigma": 0.5, "1|g_offset": [1.0, -2.0]}
    point = np.concatenate([np.ravel(sites[name]) for name in model.shapes])
    means = 0.3 + 0.7 * (X[:9] + 5 - np.mean(X[:6] + 1)) + np.repeat([0.5, -1.0], [3, 6])
    expected = stats.norm(means, 2).logpdf(Y[:9]).sum()
    assert model.likelihood(private).log_prob(point) == pytest.approx(expected)
    for other, words in [
        (private.backend.model, "centres its predictors"),
        (regression(X[:4], "aacc"), "all public levels"),
        (regression(X[:4], "aabb", "y ~ scale(x) + (1|g)"), "fitted to each model's own rows"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.posterior(other)


@slow
def test_a_private_bambi_model_must_code_its_levels_as_the_public_one_does(pm):
    import bambi

    def answers(y, g, formula="y ~ g"):
        table = pd.DataFrame({"y": pd.Categorical(y), "g": pd.Categorical(list(g))})
        return bambi.Model(formula, table, family="bernoulli")

    def on_both_levels(label):
        return pd.Categorical([label] * 4, ["no", "yes"], ordered=True)

    model = ps.bayes.from_pymc(answers(["no", "yes"] * 2, "bbcc"))
    for other in (answers(["yes"] * 4, "bbcc"), answers(["no", "yes"] * 2, "aacc")):
        with pytest.raises(ValueError, match="all public levels"):
            model.posterior(other)
    no, yes = (
        model.likelihood(answers(on_both_levels(label), "bbcc")).log_prob(np.array([3.0, 0.0]))
        for label in ("no", "yes")
    )
    assert abs(yes - no) == pytest.approx(4 * 3.0)  # four rows at log-odds 3
