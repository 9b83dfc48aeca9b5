"""`diagnose` passes right chains and fails wrong ones. Most are made in NumPy, from exact laws."""

import copy
import math
import re
from functools import cache

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import privsample_ppl as ps
from benchmarks.verdict import SHIFT, private_shift, shift_chains
from tests.exact import Shift

MECHANISM = ps.ClipMechanism(ps.PureLDP(1), ps.Neighborhood(dist.Normal(0.0, 1.0), 3))
EXACT = Shift(SHIFT, MECHANISM.band.lower, MECHANISM.band.upper)
MODES = 8 * np.r_[np.eye(2, 100), -np.eye(2, 100)]


@cache
def private(dim=1):
    return MECHANISM.distribution(dist.Normal(SHIFT, 1.0)) if dim == 1 else private_shift(dim)


def chains_on(log_phi=EXACT.log_phi, dim=1, correlation=0.0, seed=0):
    chains = shift_chains(log_phi, (4, 1000, dim), correlation, seed)
    return chains[..., 0] if dim == 1 else chains


def only_reason(report):
    assert not report.ok
    (reason,) = report.reasons
    return reason


@pytest.fixture(scope="module")
def report():
    return ps.diagnose(private(), "slice")


@pytest.fixture(scope="module")
def four_modes():
    universe = ps.Neighborhood(dist.Normal(np.zeros(100), 1.0).to_event(1), 200)
    client = dist.MixtureSameFamily(
        dist.Categorical(np.full(4, 0.25)), dist.Normal(MODES, 1.0).to_event(1)
    )
    return ps.ClipMechanism(ps.PureLDP(8), universe).distribution(client)


def test_its_own_chains_pass_and_follow_the_exact_law(report):
    assert report.ok
    assert report.reasons == ()
    draws = report.data.posterior["x"].to_numpy()
    assert draws.shape == (4, 1000)
    assert stats.kstest(draws[:, ::2].ravel(), EXACT.cdf).pvalue > 0.01
    assert "z against the exact grid" in repr(report)


def test_each_draw_is_placed_in_its_part_of_the_clip(report):
    draws, facts = report.data.posterior["x"].to_numpy(), report.data.sample_stats
    np.testing.assert_allclose(facts["log_ratio"], SHIFT * draws - SHIFT**2 / 2, atol=1e-5)
    ratio = np.exp(SHIFT * draws - SHIFT**2 / 2 - EXACT.log_scale)
    expected = (ratio > EXACT.upper).astype(int) - (ratio < EXACT.lower)
    np.testing.assert_array_equal(facts["clip"], expected)
    assert not facts["diverging"].any()

    # An independence move from h is accepted with chance E min(φ(x), φ(y)), for x and y from h.
    phi = np.exp(EXACT.log_phi(stats.norm.ppf((np.arange(1000) + 0.5) / 1000)))
    acceptance = np.minimum.outer(phi, phi).mean()
    assert float(facts["refresh_acceptance"].mean()) == pytest.approx(acceptance, abs=0.02)


def test_arviz_reads_the_data_and_agrees_with_the_summary(report):
    row = report.summary.loc["x"]
    assert row["r_hat"] == pytest.approx(float(az.rhat(report.data)["x"]), rel=1e-5)
    assert row["ess_bulk"] == pytest.approx(float(az.ess(report.data)["x"]), rel=1e-4)
    tail = az.ess(report.data, method="tail", prob=(0.05, 0.95))
    assert row["ess_tail"] == pytest.approx(float(tail["x"]), rel=1e-3)
    assert row["mcse_mean"] == pytest.approx(float(az.mcse(report.data)["x"]), rel=1e-4)
    assert list(az.summary(report.data).index) == ["x"]


def test_the_seed_fixes_the_chains(report):
    same, other = (ps.diagnose(private(), "slice", seed=seed) for seed in (0, 1))
    assert same.summary.equals(report.summary)
    assert not np.array_equal(other.data.posterior["x"], report.data.posterior["x"])


def test_every_form_says_that_it_is_not_for_release(report, tmp_path):
    report.save(tmp_path / "chains.nc")
    with xr.open_datatree(tmp_path / "chains.nc") as saved:
        np.testing.assert_array_equal(saved.posterior["x"], report.data.posterior["x"])
        np.testing.assert_array_equal(saved.sample_stats["clip"], report.data.sample_stats["clip"])
        assert saved.attrs["verdict"] == "passed"
        notice = saved.attrs["notice"]
    title = report.plot(figure=Figure()).axes[0].get_title()
    for text in (repr(report), report._repr_html_(), notice, title):
        assert "not for release" in text


@pytest.mark.parametrize("dim", [1, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("correlation", [0.0, 0.65])
def test_right_chains_pass_however_correlated(dim, correlation):
    report = ps.diagnose(private(dim), chains=chains_on(dim=dim, correlation=correlation))
    assert report.ok, report
    ess = 4000 * (1 - correlation) / (1 + correlation)
    assert report.summary["ess_bulk"].median() == pytest.approx(ess, rel=0.35)


@pytest.mark.slow
def test_distances_are_standard_errors_whatever_the_correlation():
    # Read as independent draws, these chains would have distances twice as large.
    distances = [
        ps.diagnose(private(), chains=chains_on(correlation=0.7, seed=seed)).summary["z"]["x"]
        for seed in range(12)
    ]
    assert 1 < np.mean(distances) < 2


@pytest.mark.parametrize("dim", [1, 100])
@pytest.mark.parametrize(
    "log_phi",
    [lambda t: SHIFT * t, lambda t: EXACT.log_phi(t - math.log(1.5) / SHIFT)],
    ids=["unclipped client", "wrong scale"],
)
def test_wrong_samplers_fail_though_they_have_converged(dim, log_phi):
    report = ps.diagnose(private(dim), chains=chains_on(log_phi, dim))
    assert not report.ok
    assert all(reason.startswith("The chains do not follow q") for reason in report.reasons)
    assert "log_ratio" in report.reasons[-1]
    assert "FAILED" in repr(report)
    assert report.reasons[0] in report._repr_html_()


@pytest.mark.parametrize("dim", [1, 100])
def test_a_wrong_scale_inside_q_fails_though_its_draws_agree(dim):
    q = copy.copy(private(dim))
    q._scale = q._scale._replace(log_level=q._scale.log_level - math.log(1.5))
    report = ps.diagnose(q, chains=chains_on(lambda t: EXACT.log_phi(t - math.log(1.5)), dim))
    mass = float(re.match(r"q integrates to (0\.\d+)", report.reasons[-1])[1])
    assert mass == pytest.approx(EXACT._mass(np.inf, EXACT.log_scale + math.log(1.5)), abs=0.005)
    assert len(report.reasons) == (2 if dim == 1 else 1)
    assert ("the exact grid" in report.reasons[0]) == (dim == 1)


def test_the_stated_error_of_the_scale_is_allowed_for():
    q, chains = copy.copy(private()), chains_on(lambda t: EXACT.log_phi(t - math.log(1.5)))
    q._error = q._error + 0.2
    assert ps.diagnose(q, chains=chains).ok


@pytest.mark.parametrize("method", ["nuts", "slice"])
@pytest.mark.slow
def test_both_kernels_mix_over_four_far_modes(four_modes, method):
    report = ps.diagnose(four_modes, method, num_samples=500, num_warmup=50)
    assert report.ok, report
    assert report.summary["r_hat"].max() < 1.01
    modes = np.argmax(report.data.posterior["x"].to_numpy() @ MODES.T, -1)
    shares = np.bincount(modes.ravel()) / modes.size
    np.testing.assert_allclose(shares, 0.25, atol=0.035)
    assert ("tree_depth" in report.data.sample_stats) == (method == "nuts")


@pytest.mark.slow
def test_chains_stuck_in_one_mode_fail_though_they_agree(four_modes):
    draws = np.array(four_modes.sample(jax.random.key(0), (2048,)))[:2000]
    # By symmetry, this leaves an exact sample of the first mode.
    draws[:, :2] = np.sort(np.abs(draws[:, :2]))[:, ::-1]
    draws[::2, 1] *= -1
    chains = np.random.default_rng(0).permutation(draws).reshape(4, 500, 100)
    report = ps.diagnose(four_modes, chains=chains)
    assert report.summary["r_hat"].max() < 1.01
    assert "x[0]" in only_reason(report)


def test_one_stuck_chain_shows_in_r_hat():
    chains = chains_on()
    chains[2] = np.abs(chains[2])
    assert "The chains disagree" in ps.diagnose(private(), chains=chains).reasons[0]


@pytest.mark.slow
def test_the_plot_shows_the_coordinate_that_failed():
    reference = dist.Normal(np.zeros(12)).to_event(1)
    q = ps.ClipMechanism(ps.PureLDP(1), ps.Neighborhood(reference, 3)).distribution(reference)
    chains = np.random.default_rng(0).normal(size=(4, 1000, 12))
    chains[..., 7] = np.sort(chains[..., 7])  # The right draws, in an order that never mixes.
    report = ps.diagnose(q, chains=chains)
    assert report.summary["z"].idxmax() != "x[7]"
    assert "x[7]" in [axes.get_ylabel() for axes in report.plot(figure=Figure()).axes]


def test_what_cannot_be_judged_does_not_pass():
    q, chains = private(), chains_on()
    assert "one chain" in only_reason(ps.diagnose(q, chains=chains.reshape(1, -1)))
    assert "never moves" in ps.diagnose(q, chains=np.zeros_like(chains)).reasons[0]
    assert "Too few effective" in ps.diagnose(q, chains=chains_on(correlation=0.9)).reasons[0]
    for bad in (np.nan, np.inf):
        chains[1, 5] = bad
        report = ps.diagnose(q, chains=chains)
        assert "1 of 4,000 draws are NaN" in only_reason(report)
        assert "FAILED" in repr(report)
        assert report.plot(figure=Figure()).axes


@pytest.mark.slow
def test_finite_spaces_with_zeros_and_a_constant_statistic():
    mechanism = ps.ClipMechanism(ps.PureLDP(1), ps.Universe.finite(4))
    q = mechanism.distribution(dist.Categorical(np.array([0.0, 1.0, 0.0, 0.0])))
    exact, rng = np.array([1, math.e, 1, 1]) / (3 + math.e), np.random.default_rng(0)
    chains = rng.choice(4, (4, 1000), p=exact)
    report = ps.diagnose(q, chains=chains)
    assert report.ok, report
    assert list(report.summary.index) == ["x", "log_ratio"]
    assert np.isneginf(report.data.sample_stats["log_ratio"].to_numpy()[chains != 1]).all()
    assert not ps.diagnose(q, chains=rng.choice(4, (4, 1000))).ok
    chains[0, 0] = 4
    assert "off the reference's support" in ps.diagnose(q, chains=chains).reasons[0]
    with pytest.raises(ValueError, match="needs a continuous reference"):
        ps.diagnose(q)
    with pytest.raises(TypeError, match="whole numbers"):
        ps.diagnose(q, chains=chains / 2)


def test_chains_are_read_from_arviz_data_and_mappings(report):
    draws = report.data.posterior["x"]
    for chains in (report.data, report.data.posterior, draws.T, {"theta": draws.to_numpy()}):
        assert ps.diagnose(private(), chains=chains).summary.equals(report.summary)
    data = {"posterior": {"x": draws}, "sample_stats": {"diverging": draws > 2}}
    assert "moves diverged" in only_reason(ps.diagnose(private(), chains=data))


@pytest.mark.slow
def test_chains_are_read_from_numpyro():
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    kernel = ps.RefreshSlice(private())
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=1000, **options)
    with pytest.raises(ValueError, match="Call its `run` first"):
        ps.diagnose(private(), chains=mcmc)
    mcmc.run(jax.random.key(0))
    report = ps.diagnose(private(), chains=mcmc)
    assert report.ok
    assert report.data.sample_stats["diverging"].shape == (4, 1000)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "pool"}, ValueError, "Expected method to be one of"),
        ({"num_chains": 0}, ValueError, "Expected num_chains"),
        ({"num_samples": 3}, ValueError, "Expected num_samples"),
        ({"num_samples": 10**9}, ValueError, "Keep fewer draws"),
        ({"num_warmup": -1}, ValueError, "Expected num_warmup"),
        ({"route": "pool"}, ValueError, "Expected route"),
        ({"seed": 1.5}, TypeError, "Expected seed"),
        ({"chains": np.zeros(100)}, ValueError, "Keep the chains apart"),
        ({"chains": np.zeros((100, 4))}, ValueError, "at least 8 draws"),
        ({"chains": np.zeros((4, 100, 2))}, ValueError, r"got shape \(4, 100, 2\)"),
        ({"chains": "chains.nc"}, TypeError, "Pass an array"),
        ({"chains": {"a": 0, "b": 0}}, ValueError, "one variable"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        ps.diagnose(private(), **options)


def test_what_is_not_a_private_distribution_is_refused():
    with pytest.raises(TypeError, match=r"mechanism\.distribution"):
        ps.diagnose(dist.Normal())


@pytest.mark.slow
def test_arviz_finds_the_usual_statistics_whatever_its_settings():
    settings = {"data.sample_dims": ["sample"]} if "data.sample_dims" in az.rcParams else {}
    with az.rc_context(settings):
        data = ps.diagnose(private(), "nuts", num_samples=300).data
    found, draws = data.sample_stats, data.posterior["x"].to_numpy()
    exact = EXACT.log_phi(draws) + stats.norm.logpdf(draws)
    np.testing.assert_allclose(found["lp"], exact, atol=1e-3)
    assert np.ptp(found["step_size"].to_numpy(), axis=1).max() == 0 < found["step_size"].min()
    assert (found["reached_max_tree_depth"] == (found["tree_depth"] == 8)).all()
    # The energy is −log q and a constant, plus the kinetic energy, whose variance is 1/2.
    assert (found["energy"] + found["lp"]).var("draw").mean() == pytest.approx(0.5, abs=0.15)
    bfmi = az.bfmi(data)
    assert np.min(np.asarray(bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"])) > 0.3
