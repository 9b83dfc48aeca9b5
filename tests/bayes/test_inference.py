"""Private distributions inside other models, and inference from releases."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import special, stats

import privsample_ppl as ps
from benchmarks import calibration
from tests.exact import Shift

MECHANISM = ps.ClipMechanism(ps.PureLDP(2.0), ps.Neighborhood(dist.Normal(), 4.0))
BAND = MECHANISM.band


def law(shift):
    return MECHANISM.distribution(dist.Normal(shift), num_points=512)


def exact_log_phi(theta, values, mechanism=MECHANISM):
    band, weight, norm = mechanism.band, mechanism.mixing_weight, np.linalg.norm(theta)
    line = (1 - weight, weight) if isinstance(mechanism, ps.MixtureMechanism) else (0.0, 1.0)
    projections = np.reshape(values, (len(values), -1)) @ np.ravel(theta) / norm
    return Shift(norm, band.lower, band.upper, *line).log_phi(projections)


@pytest.mark.parametrize("kind", [ps.ClipMechanism, ps.MixtureMechanism])
@pytest.mark.parametrize(("dim", "tolerance"), [(1, 1e-3), (20, 0.03)])
def test_gradients_match_finite_differences_of_the_exact_answer(kind, dim, tolerance):
    random = np.random.default_rng(0)
    values = random.normal(size=(40, dim))
    universe = ps.Neighborhood(dist.Normal(np.zeros(dim)).to_event(1), 4.0)
    mechanism = kind(ps.PureLDP(2.0), universe)

    def log_prob(theta):
        return mechanism.distribution(dist.Normal(theta).to_event(1)).log_prob(values)

    jacobian = jax.jit(jax.jacrev(log_prob))
    for norm in (0.5, 1.0, 2.0):
        theta = random.normal(size=dim)
        theta *= norm / np.linalg.norm(theta)
        steps = 1e-6 * np.eye(dim)
        ahead, behind = (
            np.transpose([exact_log_phi(theta + step, values, mechanism) for step in side])
            for side in (steps, -steps)
        )
        expected = (ahead - behind) / 2e-6
        np.testing.assert_allclose(jacobian(theta), expected, atol=tolerance, rtol=0)
    # A gradient that held the scale fixed would be x − θ where it is not 0, and would fail.
    if kind is ps.ClipMechanism:
        assert np.abs(np.where(expected != 0, values - theta, 0) - expected).max() > 3 * tolerance


def both_roles(released=None):
    """A private law as the prior of `offsets`, and another as the likelihood of `shift`."""
    with numpyro.plate("groups", 2):
        numpyro.sample("offsets", law(1.0))
    shift = numpyro.sample("shift", dist.Normal())
    with numpyro.plate("clients", 300):
        numpyro.sample("released", law(shift), obs=released)


@pytest.fixture(scope="module")
def released():
    return MECHANISM.release(dist.Normal(np.full(300, 0.6)), insecure_seed=0).value


@pytest.fixture(scope="module")
def exact_posterior(released):
    """The mean and the deviation of `shift`."""
    grid = np.linspace(0.05, 2.0, 400)
    weights = special.softmax([exact_log_phi(s, released).sum() - s**2 / 2 for s in grid])
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


@pytest.mark.slow
def test_under_nuts_and_through_arviz(released, exact_posterior):
    chain = MCMC(NUTS(both_roles), num_warmup=200, num_samples=1500, progress_bar=False)
    chain.run(jax.random.key(0), released)
    data = az.from_numpyro(chain, log_likelihood=True)
    shift, offsets = (np.asarray(data.posterior[name])[0] for name in ("shift", "offsets"))
    mean, deviation = exact_posterior
    assert shift.mean() == pytest.approx(mean, abs=0.15 * deviation)
    assert shift.std() == pytest.approx(deviation, rel=0.15)

    thinned = offsets[::5].ravel()
    assert stats.kstest(thinned, Shift(1.0, BAND.lower, BAND.upper).cdf).pvalue > 0.01
    assert stats.kstest(thinned, stats.norm(1.0).cdf).pvalue < 1e-4
    expected = exact_log_phi(shift[0], released) + stats.norm.logpdf(released)
    np.testing.assert_allclose(data.log_likelihood["released"][0, 0], expected, atol=1e-3)


@pytest.mark.slow
def test_under_svi(released, exact_posterior):
    guide = AutoNormal(both_roles)
    svi = SVI(both_roles, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    fitted = svi.run(jax.random.key(0), 1000, released, progress_bar=False).params
    mean, deviation = exact_posterior
    assert fitted["shift_auto_loc"] == pytest.approx(mean, abs=deviation / 2)
    assert np.all(fitted["offsets_auto_loc"] > 0.3)


@pytest.mark.slow
def test_under_predictive():
    predictive = Predictive(both_roles, {"shift": np.full(10, 1.5)})
    draws = jax.jit(predictive)(jax.random.key(0))
    assert draws["offsets"].shape == (10, 2)
    values = np.ravel(draws["released"])
    assert stats.kstest(values, Shift(1.5, BAND.lower, BAND.upper).cdf).pvalue > 0.01
    assert stats.kstest(values, Shift(0.7, BAND.lower, BAND.upper).cdf).pvalue < 1e-4


def test_one_latent_for_each_client_in_a_plate():
    values, shifts = np.array([0.4, 0.9, 1.2]), np.array([0.5, 1.0, 2.0])

    def model():
        with numpyro.plate("clients", 3):
            own = numpyro.sample("shift", dist.Normal())
            numpyro.sample("z", MECHANISM.distribution(dist.Normal(own)), obs=values)

    def exact(at):
        own = [exact_log_phi(shift, [value])[0] for shift, value in zip(at, values, strict=True)]
        return own + stats.norm.logpdf(at) + stats.norm.logpdf(values)

    joint = jax.jit(jax.value_and_grad(lambda at: log_density(model, (), {}, {"shift": at})[0]))
    value, gradient = joint(jnp.asarray(shifts))
    assert value == pytest.approx(exact(shifts).sum(), abs=1e-4)
    expected = (exact(shifts + 1e-6) - exact(shifts - 1e-6)) / 2e-6
    np.testing.assert_allclose(gradient, expected, atol=1e-3)


@pytest.mark.slow
def test_intervals_cover_the_truth_where_naive_ones_do_not():
    study = calibration.study(num_populations=16, num_clients=500, num_draws=128)
    # 80 intervals at 90% cover 64 to 78 times, but for one run in 100.
    assert 64 <= study.covered("noise-aware").sum() <= 78
    assert study.covered("naive").sum() < 50
    assert np.abs(study.drift).max() < 0.25
    assert study.ess.min() > 32
