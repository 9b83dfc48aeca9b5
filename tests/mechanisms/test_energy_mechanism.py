import subprocess
import sys

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

import privsample_ppl as ps
from privsample_ppl.clients.adapters.points import RowBatch
from privsample_ppl.clients.reference import Reference
from privsample_ppl.pools.energy import EnergySolver

PUBLIC = np.random.default_rng(0).normal(size=(3000, 2))
LINE = np.linspace(-2, 2, 9)


def energy(reference, epsilon=4, gamma=None, **options):
    reference = ps.Samples(reference) if isinstance(reference, np.ndarray) else reference
    return ps.EnergyMechanism(ps.PureLDP(epsilon), ps.Neighborhood(reference, gamma), **options)


def within_band(index, shares, band):
    """Whether no outcome is significantly rarer or commoner than the band allows."""
    counts = np.bincount(np.ravel(index), minlength=len(shares))
    least = stats.binom.ppf(1e-5, counts.sum(), band.lower * shares)
    most = stats.binom.isf(1e-5, counts.sum(), np.minimum(band.upper * shares, 1))
    return bool(((least <= counts) & (counts <= most)).all())


class Shared(Reference):
    event_shape, clients_per_pool = (2,), 64

    def __init__(self):
        self.pools = 0

    def draw(self, random, count):
        self.pools += 1
        return random.normal(size=(count, 2))

    def embed(self, values):
        return values


@pytest.mark.parametrize(
    "privacy", [ps.PureLDP(2), ps.ApproxLDP(1, 0.01), ps.GaussianLDP(1)], ids=repr
)
def test_the_guarantee_is_the_clip_s(privacy):
    universe = ps.Neighborhood(dist.Normal(0.0, 1.0), 5)
    ours, clip = (
        kind(privacy, universe, num_samples=3) for kind in (ps.EnergyMechanism, ps.ClipMechanism)
    )
    assert ours.release(ps.Samples([1.0])).guarantee == clip.guarantee


@pytest.mark.parametrize("epsilon", [0.01, 1, 4, 12, 30, 200])
def test_the_default_gamma_spends_the_budget(epsilon):
    assert energy(LINE, epsilon).release(ps.Samples([0.4])).guarantee.epsilon == pytest.approx(
        epsilon
    )


def test_releases_follow_the_closest_law():
    # On a line the distance is 2∫(F − G)², so a point draws all that it can to its neighbours.
    mechanism = energy(LINE, 2, 3.5)
    lower, upper = mechanism.band.lower, mechanism.band.upper
    expected = np.array([lower] * 6 + [9 - 2 * upper - 6 * lower, upper, upper]) / 9
    assert lower < 9 * expected[6] + 1e-9
    release = mechanism.release([ps.Samples([5.0])] * 3000, insecure_seed=0)
    counts = np.bincount(release.index)
    assert stats.chisquare(counts, 3000 * expected).pvalue > 1e-3
    assert stats.chisquare(counts).pvalue < 1e-9


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
@pytest.mark.parametrize("pool_size", [None, 4])
@pytest.mark.parametrize(
    "points", [[np.nan], [np.inf, -np.inf], [1e300], [], [2.0] * 50], ids=lambda x: str(x[:2])
)
def test_hostile_points_release_inside_the_band(points, pool_size):
    shares = np.arange(1, 10) / 45
    mechanism = energy(ps.Samples(LINE, shares), 1)
    release = mechanism.release([ps.Samples(points)] * 600, insecure_seed=1, pool_size=pool_size)
    np.testing.assert_array_equal(release.value, LINE[release.index])
    assert within_band(release.index, shares, mechanism.band)
    greedy = energy(ps.Samples(LINE, shares), 3).release([ps.Samples([9])] * 100, insecure_seed=1)
    assert not within_band(np.tile(greedy.index, 6), shares, mechanism.band)


@pytest.mark.parametrize("suggestion", [np.nan, -1e300, np.inf])
def test_no_error_of_the_solver_can_leave_the_band(suggestion, monkeypatch):
    wrong = np.r_[suggestion, np.zeros(8)]
    monkeypatch.setattr(EnergySolver, "positions", lambda *_: wrong)
    mechanism = energy(LINE, 1)
    index = mechanism.release([ps.Samples([0.0])] * 5000, insecure_seed=2).index
    assert within_band(index, np.full(9, 1 / 9), mechanism.band)


@pytest.mark.parametrize("reference", [PUBLIC, PUBLIC[:40], stats.norm([0, 0])], ids=type)
def test_one_client_changes_nothing_in_another_s_release(reference):
    mechanism, own = energy(reference, num_samples=4), ps.Samples(PUBLIC[:7])
    others = [ps.Samples(PUBLIC), ps.Samples([[1e300, np.nan]]), stats.gamma([0.1, 9])]
    releases = [
        mechanism.release([other, own, stats.t([3, 3])], insecure_seed=3).value for other in others
    ]
    for release in releases[1:]:
        np.testing.assert_array_equal(release[:, 1:], releases[0][:, 1:])


def test_a_release_shows_nothing_of_the_client_s_size_type_or_names():
    mechanism = energy(PUBLIC)
    clients = ps.Samples(np.ones((137, 2), "int8")), ps.Samples({"a": [0.5], "b": [1]})
    first, second = (mechanism.release(client) for client in clients)
    assert repr(first) == repr(second)
    for name, value in vars(first).items():
        other = vars(second)[name]
        if isinstance(value, np.ndarray):
            assert (value.shape, value.dtype) == (other.shape, other.dtype)
            assert value.base is None
        else:
            assert value == other


@pytest.mark.parametrize(
    "reference",
    [
        PUBLIC,
        dist.Normal(0.0, 1.0).expand([2]).to_event(1),
        stats.multivariate_normal([0, 0]),
        GaussianMixture(2, random_state=0).fit(PUBLIC),
    ],
    ids=lambda law: type(law).__name__,
)
def test_any_reference_serves_any_client_that_can_be_sampled(reference):
    clients = [
        ps.Samples(PUBLIC[:30] / 4 + [1, 0]),
        ps.Samples([[9, 9], [1, 0]], weights=[0, 1e-300]),
        dist.Normal(np.array([1.0, 0.0]), 0.25).to_event(1),
        stats.multivariate_normal([1, 0], 0.06),
    ]
    values = energy(reference, 400, 20, num_samples=100).release(clients, insecure_seed=4).value
    assert values.shape == (100, 4, 2)
    np.testing.assert_allclose(np.median(values, axis=0), [[1, 0]] * 4, atol=0.2)


class Unlisted(dist.Normal):
    """A user's class, which is never compiled."""


@pytest.mark.parametrize("family", [dist.Normal, Unlisted])
def test_a_numpyro_batch_keeps_its_shape_and_order(family):
    means = np.array([[-1.5, 0.0, 1.0], [2.0, -0.5, 0.5]])
    release = energy(LINE, 40, 1e9).release(family(means, 0.001), insecure_seed=5)
    np.testing.assert_array_equal(release.value, means)


def test_a_client_without_points_gets_the_reference_and_a_warning():
    with pytest.warns(ps.ClientWarning, match="no points"):
        index = energy(LINE).release([ps.Samples([])] * 2000, insecure_seed=6).index
    assert stats.chisquare(np.bincount(index)).pvalue > 1e-3


def test_a_missing_coordinate_costs_only_itself():
    client = ps.Samples([[1.5, np.nan]])
    values = energy(PUBLIC, 400, 20, num_samples=100).release(client, insecure_seed=7).value
    assert np.median(values[:, 0]) == pytest.approx(1.5, abs=0.3)


def test_categories_have_no_order():
    mechanism = ps.EnergyMechanism(ps.PureLDP(2), ps.Universe.finite(5))
    counts = np.bincount(mechanism.release([ps.Samples([0, 4])] * 1500, insecure_seed=8).value)
    low = mechanism.band.lower / 5
    expected = np.array([(1 - 3 * low) / 2, low, low, low, (1 - 3 * low) / 2])
    assert stats.chisquare(counts, 1500 * expected).pvalue > 1e-3


def test_a_metric_says_what_counts_and_cannot_alter_a_candidate():
    def second_only(points):
        points[:, 0] = 0
        return 1e9 * points

    mechanism = energy(PUBLIC[:500], 400, 20, num_samples=100, metric=second_only)
    release = mechanism.release(ps.Samples([[2.0, 0.0]]), insecure_seed=9)
    np.testing.assert_array_equal(release.value, PUBLIC[release.index])
    assert np.median(np.abs(release.value[:, 1])) < 0.1
    assert release.value[:, 0].mean() < 1


def test_the_index_counts_along_the_list_as_it_was_given():
    reference = ps.Samples(PUBLIC, np.arange(3000) % 2)
    for options in ({}, {"pool_size": 50}):
        release = energy(reference, num_samples=5).release([ps.Samples(PUBLIC[:1])] * 3, **options)
        assert release.index.shape == (5, 3)
        assert (release.index % 2 == 1).all()
        np.testing.assert_array_equal(release.value, PUBLIC[release.index])
    mechanism = energy(stats.norm())
    release = mechanism.release(ps.Samples([1]), pool=LINE)
    assert release.value == LINE[release.index]
    assert mechanism.release(ps.Samples([1])).index is None


def test_sites_are_matched_by_name_and_keep_their_shapes_and_types():
    reference = ps.Samples({"theta": PUBLIC[:400], "z": np.arange(400) % 2})
    client = ps.Samples({"nuisance": np.ones((1, 9)), "z": [1], "theta": PUBLIC[7:8]})
    sites = energy(reference, 60, 1e14).release([client] * 3, insecure_seed=10).sites
    assert list(sites) == ["theta", "z"]
    np.testing.assert_array_equal(sites["z"], np.ones(3, int), strict=True)
    np.testing.assert_array_equal(sites["theta"], PUBLIC[[7] * 3])


def test_a_model_s_prior_names_its_sites():
    def model():
        numpyro.sample("b", dist.Normal(0.0, 1.0))
        numpyro.sample("a", dist.Normal(0.0, 1.0))

    mechanism = energy(ps.bayes.Model(model).prior(), 400, 20, num_samples=100)
    sites = mechanism.release(
        ps.Samples(pd.DataFrame({"a": [1], "b": [-1]})), insecure_seed=0
    ).sites
    assert np.median(sites["a"]) > 0.7 > -0.7 > np.median(sites["b"])


def test_a_large_batch_shares_pools_only_where_the_reference_allows_it():
    reference, rows = Shared(), np.tile([[1.5, 0.0], [-1.5, 0.0]], (512, 1))
    batch = RowBatch(rows, np.tile([1, 0, 1], 512))
    values = energy(reference).release(batch, insecure_seed=11, pool_size=300).value[:, 0]
    assert reference.pools == 256
    assert values[::3].mean() > 1 > 0.2 > abs(values[1::3].mean()) > -1 > values[2::3].mean()
    energy(reference).release([ps.Samples(rows)] * 10)
    assert reference.pools == 266
    energy(reference).release(RowBatch(rows, np.ones(300, int)), pool_size=300, shuffle=True)
    assert reference.pools == 566


def test_a_refitted_reference_changes_no_release():
    law = GaussianMixture(random_state=0).fit(PUBLIC)
    mechanism, client = energy(law), ps.Samples(PUBLIC[:3])
    before = mechanism.release(client, insecure_seed=12).value
    law.fit(PUBLIC + 100)
    np.testing.assert_array_equal(mechanism.release(client, insecure_seed=12).value, before)


def test_samples_alone_import_no_jax():
    code = """
import sys
import privsample_ppl as ps
mechanism = ps.EnergyMechanism(ps.PureLDP(4), ps.Neighborhood(ps.Samples(range(5000))))
str(mechanism.release([ps.Samples([1, 2]), ps.Samples([3])], progress=True).guarantee)
assert not {"jax", "numpyro", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_errors_name_what_applies():
    mechanism, client = energy(PUBLIC), ps.Samples(PUBLIC)
    clip = ps.ClipMechanism(ps.PureLDP(1), ps.Neighborhood(dist.Normal(0.0, 1.0)))
    named = energy(ps.Samples({"a": LINE, "b": PUBLIC[:9]}))
    for call, message in [
        (lambda: mechanism.release(client, "nuts"), 'method="pool" alone'),
        (lambda: mechanism.distribution(client), "ClipMechanism"),
        (lambda: mechanism.worst_case_risk("kl"), "ClipMechanism"),
        (lambda: mechanism.release(lambda x: -x @ x), "ClipMechanism"),
        (lambda: mechanism.release(dist.ImproperUniform(dist.constraints.real, (), (2,))), "Clip"),
        (lambda: mechanism.release(PUBLIC), r"Samples\(rows\)"),
        (lambda: mechanism.release([]), "at least one client"),
        (lambda: mechanism.release(ps.Samples([1, 2])), r"Samples\(\[point\]\)"),
        (lambda: mechanism.release(ps.Samples(np.ones((4, 5, 2)))), "list of Samples"),
        (lambda: mechanism.release(dist.Normal(np.zeros(2))), "to_event"),
        (lambda: mechanism.release(client, pool=[[np.nan, 1]]), "finite points in the pool"),
        (lambda: named.release(ps.Samples({"a": [1]})), "variable 'b'"),
        (lambda: named.release(ps.Samples({"a": [1], "b": [1]})), r"shape \(2,\)"),
        (lambda: energy(ps.Samples([1, np.nan])), "row 1"),
        (lambda: energy(ps.Samples([])), "at least one point"),
        (lambda: energy(PUBLIC, metric="manhattan"), "a function"),
        (lambda: energy(PUBLIC, metric=np.log), "finite"),
        (lambda: clip.release(ps.Samples([1.0])), "EnergyMechanism"),
        (lambda: clip.release(ps.Samples([1.0]), "nuts"), "EnergyMechanism"),
        (lambda: clip.distribution(ps.Samples([1.0])), "EnergyMechanism"),
        (lambda: ps.ClipMechanism(ps.PureLDP(4), mechanism.universe), "EnergyMechanism"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    with pytest.raises(AttributeError, match="reference has no names"):
        _ = mechanism.release(client).sites
    with pytest.raises(AttributeError, match="MixtureMechanism"):
        _ = mechanism.mixing_weight
