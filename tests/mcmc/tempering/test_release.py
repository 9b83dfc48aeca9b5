"""Tempered releases stay inside the band, and go as far as it allows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from scipy import stats

import privsample_ppl as ps
from benchmarks.tempering import ideal_mean
from privsample_ppl.mcmc import routes
from privsample_ppl.mcmc.tempering import pilot, release, swarm

pytestmark = pytest.mark.filterwarnings("ignore:Floating point limits the guarantee")
UNIVERSE = ps.Neighborhood(dist.Normal())


def log_density(settings, x):
    mean, scale, low, high, outside = settings
    return jnp.where((low < x) & (x < high), -(((x - mean) / scale) ** 2) / 2, outside)


def client(mean, scale=1.0, low=-99.0, high=99.0, outside=-np.inf):
    """All of these share one compiled program."""
    return Partial(log_density, np.array([mean, scale, low, high, outside]))


def released(client, epsilon, count, method="nuts", kind=ps.ClipMechanism, universe=UNIVERSE):
    mechanism = kind(ps.PureLDP(epsilon * count), universe, num_samples=count)
    return mechanism.release(client, method, insecure_seed=0)


@pytest.mark.parametrize(
    ("epsilon", "method"), [pytest.param(64, "nuts", marks=pytest.mark.slow), (16, "slice")]
)
def test_an_audit_never_passes_its_cap_and_comes_near_it(epsilon, method):
    """No client may put more than 0.3 of its releases in a set of reference mass 0.3/upper."""
    count, found = 200, released(client(16.0), epsilon, 200, method)
    assert found.route == "tempered"
    assert found.band.epsilon == pytest.approx(epsilon)
    hits = np.sum(found.value > stats.norm.isf(0.3 / found.band.upper))
    assert 0.2 * count <= hits <= stats.binom.isf(0.001, count, 0.3)
    # The same count would catch a release that spent one nat more.
    looser = np.sum(found.value > stats.norm.isf(0.3 * np.e / found.band.upper))
    assert looser > stats.binom.isf(0.001, count, 0.3)


HOSTILE = {
    "NaN": client(np.nan),
    "+inf on a half line": client(0.0, high=1.0, outside=np.inf),
    "1e30 on a half line": client(0.0, high=1.0, outside=1e30),
    "spike": client(0.1, 1e-15),
    "narrow support": client(2.0, low=1.4),
    "no support in common": client(60.0, low=55.0),
}


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
@pytest.mark.parametrize("name", HOSTILE)
def test_hostile_clients_stay_inside_the_band(name, monkeypatch):
    """The band is made narrow, so that a few hundred releases can show a breach."""
    monkeypatch.setattr(routes, "prefers_tempering", lambda band: True)
    found = released(HOSTILE[name], 2, 240, universe=UNIVERSE.with_gamma(5))
    assert np.isfinite(found.value).all()
    cells = np.bincount((12 * stats.norm.cdf(found.value)).astype(int), minlength=12)
    assert cells.min() >= stats.binom.ppf(1e-5, 240, found.band.lower / 12)
    assert cells.max() <= stats.binom.isf(1e-5, 240, found.band.upper / 12)
    assert np.sum(found.value > 2) <= stats.binom.isf(
        1e-5, 240, found.band.upper * stats.norm.sf(2)
    )


def test_each_sample_has_a_run_of_its_own_under_the_pilots_frozen_plan(monkeypatch):
    plans, runs, moves, real_move = [], [], [], swarm.Swarm.move

    def spy_pilot(*args):
        plans.append(pilot.pilot(*args))
        moves.clear()
        return plans[-1]

    def spy_run(*args, real=release.run):
        runs.append(list(real(*args)))
        return runs[-1]

    def spy_move(self, particles, stage, randomness):
        moves.append(stage)
        return real_move(self, particles, stage, randomness)

    monkeypatch.setattr(release, "pilot", spy_pilot)
    monkeypatch.setattr(release, "run", spy_run)
    monkeypatch.setattr(swarm.Swarm, "move", spy_move)
    values = released(client(16.0), 16, 5).value
    (piloted,) = plans
    planned = [stage for stage in piloted.plan.stages for _ in range(stage.num_moves)]
    assert list(map(id, moves)) == list(map(id, planned)) * 5
    assert len({steps[-1].log_z for steps in runs}) == 5
    for value, steps in zip(values, runs, strict=True):
        assert value < 4 or np.abs(steps[-1].particles.values - value).min() < 1e-5


def test_samples_that_shared_a_run_would_repeat(monkeypatch):
    def repeats():
        return 60 - len(set(released(client(16.0), 16, 60).value))

    assert repeats() == 0
    once = functools.cache(lambda real=release.run: list(real(*seen[0])))
    seen = []
    monkeypatch.setattr(release, "run", lambda *args: seen.append(args) or once())
    assert repeats() > 10


@pytest.mark.parametrize("kind", [ps.ClipMechanism, ps.MixtureMechanism])
@pytest.mark.slow
def test_a_client_within_reach_is_released_as_it_is(kind):
    values = released(client(15.0, 0.5), 200, 60, kind=kind).value
    far = values[values > 7]
    assert len(far) >= 52
    assert stats.kstest(far, stats.norm(15, 0.5).cdf).pvalue > 0.001


@pytest.mark.slow
def test_a_support_that_few_draws_find_is_reached():
    values = released(client(3.0, low=3.0, high=3.1), 16, 20).value
    assert np.mean((values > 3) & (values < 3.1)) > 0.7


@pytest.mark.parametrize(
    ("privacy", "gamma", "route"),
    [
        (ps.PureLDP(8), None, "chain"),
        (ps.PureLDP(12), None, "tempered"),
        (ps.GaussianLDP(8), None, "tempered"),
        (ps.ApproxLDP(20, 1e-6), 1e5, "tempered"),
    ],
)
def test_public_numbers_choose_the_route_and_the_default_spends_the_budget(privacy, gamma, route):
    mechanism = ps.ClipMechanism(privacy, ps.Neighborhood(dist.Normal(), gamma))
    assert mechanism._route("nuts").name == route
    assert gamma or mechanism.band.lower == pytest.approx(0.05, abs=1e-3)


def test_where_the_pool_cannot_use_the_budget_its_one_warning_names_nuts():
    mechanism = ps.ClipMechanism(ps.PureLDP(200), UNIVERSE)
    with pytest.warns(ps.UtilityWarning, match='method="nuts"') as caught:
        found = mechanism.release(client(2.0, 0.01), insecure_seed=0)
    assert len(caught) == 1
    assert (found.route, found.guarantee.epsilon) == ("pool", 200)
    assert found.value == pytest.approx(2, abs=0.05)


def test_a_cap_on_work_costs_utility_with_a_warning(monkeypatch):
    monkeypatch.setattr(pilot, "MAX_STAGES", 2)
    with pytest.warns(ps.ClientWarning, match="cap on temperatures. Privacy holds"):
        values = released(client(16.0), 64, 10).value
    assert np.all(values < stats.norm.isf(1e-15))


def test_a_client_whose_density_is_nowhere_found_warns():
    with pytest.warns(ps.ClientWarning, match="no density"):
        released(HOSTILE["no support in common"], 16, 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "slice"])
def test_in_100_dimensions_releases_go_as_far_as_the_ideal_clip(method):
    universe = ps.Neighborhood(dist.Normal(np.zeros(100)).to_event(1))
    values = released(
        dist.Normal(np.full(100, 2.0)).to_event(1), 32, 60, method, universe=universe
    ).value
    along = values.sum(1) / 10
    ideal = [ideal_mean("shift", 100, epsilon) for epsilon in (31, 33)]
    assert ideal[0] < along[along > 4].mean() < ideal[1]
    assert np.var(values - along[:, None] / 10) == pytest.approx(0.99, abs=0.06)


@pytest.mark.slow
def test_separated_modes_keep_their_weights():
    universe = ps.Neighborhood(dist.Normal(np.zeros(10)).to_event(1))
    parts = dist.Normal(5 * np.eye(10)[:3] * [[1], [-1], [1]], np.array([[0.5], [0.5], [0.7]]))
    modes = dist.MixtureSameFamily(dist.Categorical(np.array([0.6, 0.3, 0.1])), parts.to_event(1))
    values = np.abs(released(modes, 40, 300, universe=universe).value[:, :3])
    counts = np.bincount(values.argmax(1)[values.max(1) > 3.3], minlength=3)
    assert stats.chisquare(counts, counts.sum() * np.array([0.6, 0.3, 0.1])).pvalue > 0.001
    assert stats.chisquare(counts).pvalue < 1e-9


@pytest.mark.slow
def test_a_batch_of_posteriors_compiles_once_and_each_keeps_its_data():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 0.01), obs=y)

    bayes, traces = ps.bayes.Model(model, np.zeros(4)), []
    mechanism = ps.ClipMechanism(ps.PureLDP(40), ps.Neighborhood(bayes.prior(), 1e12))
    means = np.array([-2.0, 0.5, 3.0])
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: traces.append(name))
    for sign in (1, -1):
        clients = jax.vmap(bayes.posterior)(np.tile(sign * means[:, None], 4))
        traces.clear()
        values = mechanism.release(clients, "nuts").value
        np.testing.assert_allclose(bayes.sites(values)["mean"], sign * means, atol=0.05)
    assert not [name for name in traces if "backend_compile" in name]


@pytest.mark.slow
def test_slice_moves_that_fall_far_short_warn_and_name_nuts():
    """The benchmark measures a loss of over 20 nats here. Good runs in this file are silent."""
    universe = ps.Neighborhood(dist.Normal(np.zeros(1000)).to_event(1))
    far = dist.Normal(np.full(1000, 20 / 1000**0.5)).to_event(1)
    with pytest.warns(ps.ClientWarning, match='mixed too slowly.*method="nuts"'):
        released(far, 128, 1, "slice", universe=universe)
