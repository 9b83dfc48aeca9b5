"""What a release follows, and what it hides."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.mcmc import certified_chain as chains
from privsample_ppl.pools import sizes
from tests.exact import Shift

DIRECTION = np.full(100, 0.1)
KINDS = [ps.ClipMechanism, ps.MixtureMechanism]


def normal(mean):
    return dist.Normal(mean, 1.0).to_event(1)


def mechanism_on(reference, epsilon=1, gamma=3, kind=ps.ClipMechanism, **options):
    return kind(ps.PureLDP(epsilon), ps.Neighborhood(reference, gamma), **options)


@pytest.mark.parametrize(
    "method", ["pool", *(pytest.param(each, marks=pytest.mark.slow) for each in ("nuts", "slice"))]
)
@pytest.mark.parametrize("kind", KINDS)
def test_releases_follow_the_exact_law_in_100_dimensions(kind, method):
    mechanism = mechanism_on(normal(np.zeros(100)), 2, 3, kind)
    clients = normal(np.tile(1.5 * DIRECTION, (600, 1)))
    release = mechanism.release(clients, method, insecure_seed=0)
    assert release.value.shape == (600, 100)
    assert release.guarantee.epsilon == 2
    assert (release.band == mechanism.band) == (method == "pool")

    weight = mechanism.mixing_weight if kind is ps.MixtureMechanism else 1.0
    exact = Shift(1.5, release.band.lower, release.band.upper, 1 - weight, weight)
    along = release.value @ DIRECTION
    across = np.sum(release.value**2, axis=1) - along**2
    assert stats.kstest(along, exact.cdf).pvalue > 0.001
    assert stats.kstest(across, stats.chi2(99).cdf).pvalue > 0.001
    for wrong in (stats.norm(0), stats.norm(1.5)):  # the reference, and the unclipped client
        assert stats.kstest(along, wrong.cdf).pvalue < 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_the_pool_tells_the_two_mechanisms_apart(kind):
    mechanism = mechanism_on(dist.Normal(), 1, 3, kind)
    values = mechanism.release(dist.Normal(0.5).expand((20_000,)), insecure_seed=0).value
    band, weight = mechanism.band, mechanism.mixing_weight
    laws = (
        Shift(0.5, band.lower, band.upper),
        Shift(0.5, band.lower, band.upper, 1 - weight, weight),
    )
    right, wrong = laws if kind is ps.ClipMechanism else laws[::-1]
    assert stats.kstest(values, right.cdf).pvalue > 0.001
    assert stats.kstest(values, wrong.cdf).pvalue < 1e-9


# Each is (mean, scale, low, high) of a truncated normal, with the cell that it pushes toward.
HOSTILE = {
    "spike": ((0.1, 1e-20, -50, 50), None),
    "disjoint support": ((60, 1, 55, 65), None),
    "40 deviations away": ((40, 1, -50, 50), 7),
    "NaN density": ((np.nan, 1, -50, 50), None),
    "half the line": ((-3, 1, -50, -1.2), 0),
}


class Hostile(dist.Distribution):
    arg_constraints = {"settings": dist.constraints.real_vector}
    support = dist.constraints.real

    def __init__(self, settings):
        self.settings = settings
        super().__init__(settings.shape[:-1], validate_args=False)

    def log_prob(self, value):
        mean, scale, low, high = jnp.moveaxis(self.settings, -1, 0)
        return jnp.where((low < value) & (value < high), -(((value - mean) / scale) ** 2), -jnp.inf)


# A slice chain differs from this one of NUTS only in its local move, which has tests of its own.
@pytest.mark.parametrize("method", ["pool", "nuts", pytest.param("slice", marks=pytest.mark.slow)])
def test_hostile_clients_release_inside_the_band(method):
    mechanism, count = mechanism_on(dist.Normal()), 1500
    settings = np.array([np.tile(row, (count, 1)) for row, _ in HOSTILE.values()])
    with pytest.warns(ps.ClientWarning) as caught:
        values = mechanism.release(Hostile(settings), method, insecure_seed=0).value
    assert ["NaN" in str(each.message) for each in caught] == [True, False]
    assert "no density at any point" in str(caught[1].message)
    assert np.isfinite(values).all()
    lower, upper = mechanism.band.lower / 8, mechanism.band.upper / 8
    for own, (name, (_, favoured)) in zip(values, HOSTILE.items(), strict=True):
        cells = np.bincount((8 * stats.norm.cdf(own)).astype(int), minlength=8)
        assert cells.min() >= stats.binom.ppf(1e-5, count, lower), name
        assert cells.max() <= stats.binom.isf(1e-5, count, upper), name
        if favoured is not None:  # It gets all that the band allows.
            assert cells[favoured] >= stats.binom.ppf(1e-5, count, 0.9 * upper), name


def test_the_release_chain_keeps_to_its_certificate(monkeypatch):
    """It starts from the reference, never adapts, refreshes enough and reuses no key."""
    mechanism, seen = mechanism_on(dist.Normal(), 4, 20), {"prepare": [], "advance": []}

    def spy(name, function):
        def call(*args):
            seen[name].append((*args, function(*args)))
            return seen[name][-1][-1]

        monkeypatch.setattr(chains, f"_{name}", call)

    spy("prepare", chains._prepare)
    spy("advance", chains._advance)
    for mean in (-3.0, 3.0):
        release = mechanism.release(dist.Normal(mean), "slice", insecure_seed=0)
    certificate = mechanism._route("slice").certificate
    _, ((problem, _), own, _, points, _) = seen["prepare"]
    assert points == certificate.num_points
    assert problem[2].log_upper == certificate.band.log_upper
    warmup, *steps = seen["advance"][len(seen["advance"]) // 2 :]
    plans, owns, _, results = zip(*steps, strict=True)
    start = seen["advance"][1][1][3]  # the other client's, with this seed
    assert start != warmup[1][3]
    assert not any(cycles.adapt for _, cycles in plans)
    refreshes = sum(each.number * each.blocks * chains._REFRESH_BLOCK for _, each in plans)
    assert refreshes >= certificate.num_refreshes
    assert [own[3] for own in owns] == [start] + [result[0] for result in results[:-1]]
    assert release.value == pytest.approx(np.asarray(results[-1][0])[0], abs=1e-5)  # once rounded
    keys = [row[1].tobytes() for row in (own, warmup[1], *owns)]
    assert len(set(keys)) == len(keys)


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_a_pool_release_is_a_candidate_that_owes_nothing_to_the_client():
    mechanism = mechanism_on(dist.Normal())
    clients = [dist.Normal(-2.0), dist.Laplace(2.0), dist.Uniform(), lambda x: -(x**4)]
    values = {float(mechanism.release(c, pool_size=1, insecure_seed=5).value) for c in clients}
    assert len(values) == 1


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_one_clients_data_never_change_anothers_release():
    mechanism = mechanism_on(dist.Normal())
    means = np.linspace(-2, 2, 40)
    before = mechanism.release(dist.Normal(means), insecure_seed=0).value
    means[::2] = 1e30
    after = mechanism.release(dist.Normal(means), insecure_seed=0).value
    np.testing.assert_array_equal(before[1::2], after[1::2])
    assert len(set(before)) == 40  # Each has a pool of its own.


def test_a_release_holds_the_value_and_public_facts_only():
    mechanism = mechanism_on(dist.Normal())
    one, other = (mechanism.release(client) for client in (dist.Normal(1.0), lambda x: -abs(x)))
    assert one.value != other.value
    assert one.value.base is None  # It is no view of the pool.
    assert pickle.dumps(dataclasses.replace(one, value=other.value)) == pickle.dumps(other)
    assert not one.insecure
    assert "INSECURE" in repr(mechanism.release(dist.Normal(1.0), insecure_seed=1))


def test_a_function_sees_data_that_changed_since_its_last_release():
    mechanism, data = mechanism_on(dist.Normal(), 8, 60, num_samples=1), {}

    def client(x):
        return -1e4 * (x - data["mean"]) ** 2

    for mean in (np.array(1.0), np.array(-1.0), 0.5):
        data["mean"] = mean
        value = mechanism.release(client, pool=np.array([-1, 0.5, 1.0]), insecure_seed=3).value
        assert value == mean


@pytest.mark.filterwarnings("ignore::privsample_ppl.UtilityWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("epsilon", "kept"), [(0, 0.25), (1e-9, 0.25), (1, 0.4754), (1000, 1)])
def test_randomised_response_at_any_budget(kind, epsilon, kept):
    mechanism = kind(ps.PureLDP(epsilon), ps.Universe.finite(4))
    client = dist.Categorical(np.eye(4)[2])
    values = mechanism.release(client.expand((5000,)), insecure_seed=0).value
    assert stats.binomtest(int((values == 2).sum()), 5000, kept).pvalue > 0.001
    assert np.exp(mechanism.distribution(client).log_prob(2)) == pytest.approx(kept, abs=1e-4)


@pytest.mark.filterwarnings("ignore::privsample_ppl.UtilityWarning")
@pytest.mark.parametrize("epsilon", [0, 1e-9, 1000])
def test_extreme_budgets_on_the_line(epsilon):
    mechanism = mechanism_on(dist.Normal(), epsilon)
    values = mechanism.release(dist.Normal(0.5).expand((20_000,)), insecure_seed=0).value
    law = Shift(0.5, 1 / 3, 3) if epsilon > 1 else stats.norm
    assert stats.kstest(values, law.cdf).pvalue > 0.001
    assert mechanism.guarantee.epsilon == pytest.approx(min(epsilon, np.log(9)))


@pytest.mark.slow
def test_a_poisson_reference():
    mechanism = mechanism_on(dist.Poisson(3.0))
    values = mechanism.release(dist.Poisson(3.2).expand((3000,)), insecure_seed=0).value
    assert values.dtype.kind == "i"
    assert values.mean() == pytest.approx(3.2, abs=0.12)


@pytest.mark.slow
def test_mcmc_on_a_simplex_in_float64(x64):
    reference = dist.TransformedDistribution(PLANE, dist.transforms.StickBreakingTransform())
    mechanism = mechanism_on(reference, 2, 3, num_samples=1)
    client = dist.Dirichlet(np.array([9.0, 1, 1]))
    values = mechanism.release(client.expand((400,)), "slice", insecure_seed=0).value[0]
    assert values.dtype == np.float64
    np.testing.assert_allclose(values.sum(axis=1), 1)
    exact = mechanism.distribution(client, method="slice").sample(jax.random.key(0), (5000,))
    assert stats.ks_2samp(values[:, 0], exact[:, 0]).pvalue > 0.001
    plain = reference.sample(jax.random.key(0), (5000,))
    assert stats.ks_2samp(values[:, 0], plain[:, 0]).pvalue < 1e-9


@pytest.mark.parametrize("method", ["pool", "slice"])
def test_several_samples_share_the_budget_and_stay_with_their_client(method):
    mechanism = mechanism_on(dist.Normal(), 120, 3, num_samples=60)
    release = mechanism.release(dist.Normal(np.array([[-4.0, 4.0]])), method, insecure_seed=0)
    assert release.value.shape == (60, 1, 2)
    assert release.guarantee.epsilon == 120
    assert release.value[..., 0].mean() < -0.3
    assert release.value[..., 1].mean() > 0.3
    # Composition needs independent draws. A few in a pool of 1,024 repeat by chance.
    assert len(np.unique(release.value)) > 100


def test_a_pool_in_several_blocks_returns_the_candidate_that_won():
    dimension = 3000
    mechanism = mechanism_on(normal(np.zeros(dimension)), 10, 150)
    direction = np.full(dimension, dimension**-0.5)
    client = normal(30 * direction).expand((6,))
    values = mechanism.release(client, pool_size=1000, insecure_seed=0).value
    assert np.sum(values @ direction > 2.2) >= 2  # Only 1.4% of the candidates lie there.


def test_a_capped_pool_warns_of_utility(monkeypatch):
    monkeypatch.setattr(sizes, "MAX_POOL_SIZE", 1024)
    with pytest.warns(ps.UtilityWarning, match="Privacy holds, but utility suffers"):
        release = mechanism_on(dist.Normal(), 12, 1000).release(dist.Normal(1.0))
    assert release.guarantee.epsilon == 12


def test_a_gamma_that_leaves_little_but_the_reference_warns():
    with pytest.warns(ps.UtilityWarning, match=r"92\.9% of releases are plain draws.*near 14\.8"):
        mechanism_on(dist.Normal(), 4, 700)
    for epsilon, gamma in ((4, 55), (0.1, 3), (1, 9), (20, 2e7)):
        mechanism_on(dist.Normal(), epsilon, gamma)


def test_point_masses_warn_wherever_they_are_ignored():
    mechanism = mechanism_on(dist.Normal())
    draws = dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), dist.Delta(np.ones(2)))
    with pytest.warns(ps.ClientWarning, match="no density"):
        mechanism.release(draws)
    with pytest.warns(ps.ClientWarning, match="no density"):
        mechanism.distribution(dist.Delta(2.0), num_points=64)


def test_a_model_or_guide_in_place_of_a_client_is_told_the_way():
    def model(y):
        numpyro.sample("mean", dist.Normal())

    for client in (model, AutoNormal(model), lambda x, y: x):
        with pytest.raises(TypeError, match=r"ps\.bayes\.Model.*from_guide"):
            mechanism_on(dist.Normal()).release(client)


def test_a_client_outside_its_support_raises_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = mechanism_on(dist.Normal()).release(dist.Exponential().expand((500,))).value
    assert np.isfinite(values).all()


PLANE = normal(np.zeros(2))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: m.release(PLANE, "hmc"), ValueError, "'pool', 'nuts', 'slice'.*'hmc'"),
        (lambda m: m.release(dist.Normal(np.zeros(2))), ValueError, r"\(2,\).*to_event"),
        (lambda m: m.release(normal(np.zeros(3))), ValueError, r"got event shape \(3,\)"),
        (lambda m: m.release(dist.Poisson(np.ones(2)).to_event(1)), ValueError, "discrete"),
        (lambda m: m.release([1.0, 2.0]), TypeError, "type list"),
        (lambda m: m.release(lambda x: x), ValueError, "Sum over"),
        (lambda m: m.release(lambda x: 0.0 if x[0] else 1.0), TypeError, "jnp.where"),
        (lambda m: m.release(normal(np.zeros((0, 2)))), ValueError, "at least one client"),
        (lambda m: m.release(PLANE, insecure_seed=-1), ValueError, "insecure_seed.*-1"),
        (lambda m: m.release(PLANE, pool_size=2**30), ValueError, "pool_size.*1,048,576"),
        (lambda m: m.release(PLANE, "nuts", pool_size=8), ValueError, 'need method="pool"'),
        (lambda m: m.release(PLANE, pool=np.zeros((5, 3))), ValueError, r"got shape \(5, 3\)"),
        (lambda m: m.release(PLANE, pool=np.full((5, 2), np.nan)), ValueError, "finite"),
        (lambda m: m.distribution(PLANE, num_points=1), ValueError, "num_points.*got 1"),
        (lambda m: type(m)(1.0, m.universe), TypeError, r"PureLDP\(epsilon\).*got 1.0"),
        (lambda m: type(m)(m.privacy, PLANE), TypeError, "Neighborhood"),
        (lambda m: mechanism_on(dist.Poisson(1.0)).release(PLANE, "nuts"), ValueError, "pool"),
    ],
)
def test_bad_public_input(call, error, message):
    with pytest.raises(error, match=message):
        call(mechanism_on(PLANE))
