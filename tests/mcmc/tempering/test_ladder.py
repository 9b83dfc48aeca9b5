"""Densities, divergences, forecasts and diagnoses at budgets that fixed points cannot serve."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

import privsample_ppl as ps

SHIFT, SIZE = 10.0, 5
DIRECTION = np.ones(SIZE) / SIZE**0.5
REFERENCE = dist.Normal(np.zeros(SIZE)).to_event(1)
CLIENT = dist.Normal(SHIFT * DIRECTION).to_event(1)
ALONG = np.linspace(-10, 20, 300_001)
LOG_H = stats.norm.logpdf(ALONG) + np.log(1e-4)
LOG_W = SHIFT * ALONG - SHIFT**2 / 2


def unnormalised(x):
    return -((x - SHIFT * DIRECTION) ** 2).sum() / 2


def mechanism_at(epsilon, reference=REFERENCE):
    return ps.ClipMechanism(ps.PureLDP(epsilon), ps.Neighborhood(reference))


def exact(band):
    """log s, and log φ along the shift, by quadrature."""

    def log_phi(log_scale):
        return np.clip(LOG_W - log_scale, band.log_lower, band.log_upper)

    log_scale = optimize.brentq(lambda s: logsumexp(LOG_H + log_phi(s)), -200, 200)
    return log_scale, log_phi(log_scale)


@pytest.mark.parametrize("epsilon", [30, 200])
@pytest.mark.slow
def test_the_density_is_right_to_within_its_reported_error(epsilon):
    mechanism = mechanism_at(epsilon)
    q, (log_scale, log_phi) = mechanism.distribution(CLIENT), exact(mechanism.band)
    assert abs(q.log_scale - log_scale) < 4 * q.log_prob_error < 1
    mean = np.exp(LOG_H + log_phi) @ ALONG
    assert q.mean @ DIRECTION == pytest.approx(mean, abs=0.15)
    draws = q.sample(jax.random.key(0), (2000,))
    assert np.mean(draws @ DIRECTION) == pytest.approx(mean, abs=0.2)


def test_under_jit_the_error_admits_that_the_client_was_not_reached():
    mechanism = mechanism_at(30)

    @jax.jit
    def solved(mean):
        q = mechanism.distribution(dist.Normal(mean).to_event(1), num_points=4096)
        return q.log_scale, q.log_prob_error

    log_scale, error = solved(SHIFT * DIRECTION)
    assert 5 < abs(log_scale - exact(mechanism.band)[0]) < error


@pytest.mark.slow
@pytest.mark.parametrize("client", [CLIENT, unnormalised])
def test_a_divergence_is_right_to_within_its_reported_error(client):
    mechanism = mechanism_at(30)
    found = ps.divergence(client, mechanism.distribution(client))
    truth = np.exp(LOG_H + LOG_W) @ (LOG_W - exact(mechanism.band)[1])
    assert not found.heavy_tails
    assert abs(found.value - truth) < 4 * found.error < 2


@pytest.mark.slow
def test_a_forecast_matches_quadrature():
    found = ps.diagnostics.forecast(CLIENT, REFERENCE, [4, 30, 64, 100])
    assert found.reliable
    assert found.nats == pytest.approx(SHIFT**2 / 2, abs=4 * found.error)
    assert found.table["method"].tolist() == ["pool", "nuts", "nuts", "nuts"]
    for epsilon, row in found.table.iterrows():
        log_phi = exact(mechanism_at(epsilon).band)[1]
        masses = np.exp(LOG_H + log_phi)
        tv = np.abs(masses - np.exp(LOG_H + LOG_W)).sum() / 2
        assert row["nats"] == pytest.approx(masses @ log_phi, abs=0.5)
        assert row["tv"] == pytest.approx(tv, abs=0.03)
        assert row["typical"] == pytest.approx(masses[ALONG > SHIFT - 2.326].sum(), abs=0.03)
    assert "not for release" in repr(found)


def test_a_forecast_on_a_finite_space():
    uniform, client = dist.Categorical(np.full(4, 0.25)), dist.Categorical(np.eye(4)[2])
    found = ps.diagnostics.forecast(client, uniform, [np.log(3)], gamma=3)
    assert found.nats == pytest.approx(np.log(4), abs=0.02)
    assert found.table["typical"].item() == pytest.approx(0.5, abs=0.01)  # randomised response


@pytest.mark.slow
def test_diagnose_shows_the_tempering_to_arviz_and_compares_with_the_grid(tmp_path):
    mechanism = mechanism_at(30, dist.Normal())
    q = mechanism.distribution(dist.Normal(SHIFT))
    report = ps.diagnose(q, num_samples=2000)  # 200 runs, for an error of 0.02 in Z below
    assert report.ok, report.reasons
    assert "z against the exact grid" in repr(report)
    stages = report.data.tempering
    assert stages["beta"].dims == ("chain", "draw", "stage")
    truth = SHIFT**2 * stages["beta"] * (stages["beta"] - 1) / 2  # log of the mean of w^β
    assert abs(np.exp(stages["log_z"] - truth).mean() - 1) < 0.1  # Z is unbiased, and log Z is not.
    assert 0.3 < (stages["ess"] / 128).mean() < 0.8
    assert len(report.plot().subfigs) == 2
    report.save(tmp_path / "runs.nc")

    draws = report.data.posterior["x"].to_numpy()
    assert not ps.diagnose(q, chains=draws + 0.4).ok  # about three nats too far
