import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from sklearn.neighbors import KernelDensity

import privsample_ppl as ps

POOL = np.linspace(-2, 2, 6)
STANDARD = ps.NumPyDensity(
    lambda x: 1e9 - x**2 / 2,
    vectorized=True,
    sampler=lambda random, count: random.normal(size=count),
)


def clip(reference, epsilon=2, gamma=4, kind=ps.ClipMechanism, **options):
    return kind(ps.PureLDP(epsilon), ps.Neighborhood(reference, gamma), **options)


@pytest.mark.parametrize("kind", [ps.ClipMechanism, ps.MixtureMechanism])
def test_every_form_of_one_law_gives_the_release_of_jax(kind):
    clients = [
        dist.Normal(1.0, 0.5),
        lambda x: -2 * (x - 1) ** 2,
        stats.norm(1, 0.5),
        KernelDensity(bandwidth=0.5).fit([[1.0]]),
        ps.NumPyDensity(lambda x: -2 * (x.item() - 1) ** 2 - 1e9),
    ]
    references = [dist.Normal(0.0, 1.0), stats.norm(), KernelDensity().fit([[0.0]]), STANDARD]
    releases = []
    for reference in references:
        mechanism = clip(reference, 200, kind=kind, num_samples=100)
        pool = POOL.reshape(-1, *mechanism.universe.reference_copy.event_shape)
        for client in clients[2:] if pool.ndim > 1 else clients:
            release = mechanism.release(client, pool=pool, insecure_seed=0)
            np.testing.assert_array_equal(release.value, pool[release.index])
            releases.append(release.index)
    assert POOL[releases[0]].mean() > 0.4
    for index in releases[1:]:
        np.testing.assert_array_equal(index, releases[0])


def test_fresh_pools_follow_the_exact_clip():
    mechanism = clip(STANDARD)
    values = mechanism.release([stats.norm(1, 0.5)] * 600, insecure_seed=1).value
    grid = np.linspace(-6, 6, 2001)
    exact = np.exp(clip(dist.Normal(0.0, 1.0)).distribution(dist.Normal(1.0, 0.5)).log_prob(grid))
    cumulative = np.cumsum(exact) / exact.sum()
    assert stats.kstest(values, lambda x: np.interp(x, grid, cumulative)).pvalue > 1e-3
    assert stats.kstest(values, stats.norm.cdf).pvalue < 1e-9
    assert len(set(values)) == 600


@pytest.mark.parametrize("client", [stats.randint(2, 3), dist.Categorical(np.eye(4)[2])], ids=type)
def test_a_finite_space_has_an_index(client):
    mechanism = clip(dist.Categorical(np.array([0.4, 0, 0.3, 0.3])), 200, num_samples=100)
    release = mechanism.release(client, insecure_seed=2)
    np.testing.assert_array_equal(release.index, release.value)
    assert np.bincount(release.index).argmax() == 2


def test_a_client_cannot_write_into_its_release():
    def marking(points):
        points[:] = 137.0
        return np.zeros(len(points))

    client = ps.NumPyDensity(marking, vectorized=True)
    assert abs(clip(stats.norm()).release(client, insecure_seed=3).value) < 6


def test_a_client_cannot_move_the_candidates_through_numpy_s_global_state():
    def values(seed):
        def reseeding(points):
            np.random.seed(seed)
            return -(points**2)

        client = ps.NumPyDensity(reseeding, vectorized=True)
        return clip(stats.norm()).release([client] * 3, insecure_seed=4).value

    np.testing.assert_array_equal(values(0), values(1))


def test_failures_count_as_zero_density():
    def failing(x):
        if x < 0:
            raise RuntimeError("negative")
        return 0.0

    mechanism, options = clip(stats.norm(), 200, num_samples=100), {"insecure_seed": 5}
    with pytest.warns(ps.ClientWarning, match="RuntimeError: negative"):
        found = mechanism.release(ps.NumPyDensity(failing), **options).value
    zero = ps.NumPyDensity(lambda x: -np.inf if x < 0 else 0.0)
    np.testing.assert_array_equal(found, mechanism.release(zero, **options).value)


def test_errors_name_what_applies():
    ours, theirs = clip(dist.Normal(0.0, 1.0)), clip(stats.norm())
    for call, message in [
        (lambda: ours.release(stats.norm(), "nuts"), 'method="pool"'),
        (lambda: theirs.release(dist.Normal(0.0, 1.0), "slice"), 'method="pool"'),
        (lambda: ours.distribution(stats.norm()), 'method="pool"'),
        (lambda: theirs.distribution(dist.Normal(0.0, 1.0)), "NumPyro distribution"),
        (lambda: ours.release(stats.poisson(2)), "continuous"),
        (lambda: ours.release(stats.multivariate_normal([0, 0])), "2 dimensions"),
        (lambda: ours.release(lambda x: np.exp(x)), "NumPyDensity"),
        (lambda: clip(ps.NumPyDensity(np.sum)), "sampler="),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


BINOMIALS = {
    "old": lambda chance: stats.binom(10, chance),
    "new": lambda chance: stats.Binomial(n=10, p=chance),
    "made": lambda chance: stats.make_distribution(stats.binom)(n=10, p=chance),
    "numpyro": lambda chance: dist.Binomial(10, chance),
}


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
@pytest.mark.parametrize(
    ("reference", "client"), [("new", "old"), ("old", "new"), ("made", "made"), ("numpyro", "new")]
)
def test_scipy_s_discrete_classes_old_and_new_give_one_law(reference, client):
    def mean(reference, client):
        mechanism = clip(BINOMIALS[reference](0.5), 800, 100, num_samples=100)
        values = mechanism.release([BINOMIALS[client](0.8)] * 10, insecure_seed=0).value
        assert values.dtype.kind == "i"
        return values.mean()

    assert mean(reference, client) == pytest.approx(7.9, abs=0.15)
    with pytest.raises(ValueError, match="Expected a discrete client"):
        clip(BINOMIALS[reference](0.5)).release(stats.Normal())
    with pytest.raises(ValueError, match="Expected a continuous client"):
        clip(stats.Normal()).release(BINOMIALS[client](0.5))
