"""Under a shuffled budget, no device's releases can be told from another's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import privsample_ppl as ps

BUDGET = ps.ShuffledDP(0.5, 1e-6, 1000)


class Own(dist.Normal):
    """A user's class, which is recorded."""


# Each is made anew on each device, so that its parameters have that device's precision.
REFERENCES = {
    "normal": lambda: dist.Normal(jnp.asarray(0.1), 0.7),
    "gamma": lambda: dist.Gamma(jnp.asarray(2.3), 1.1),
    "own class": lambda: Own(jnp.asarray(0.1), jnp.asarray(0.7)),
    "finite": lambda: dist.Categorical(logits=jnp.asarray([0.1, 0.2, 0.7])),
    "counts": lambda: dist.Poisson(jnp.asarray(3.3)),
}


def values_on_a_device(x64, kind, make_reference, budget=BUDGET):
    """With one seed and a pool of one, devices whose candidates have one law agree bit for bit."""
    with jax.enable_x64(x64):
        reference = make_reference()
        is_finite = reference.has_enumerate_support
        client = ps.Samples([1.0]) if kind is ps.EnergyMechanism else reference
        mechanism = kind(budget, ps.Neighborhood(reference))
        clients = [client] * 50 if kind is ps.EnergyMechanism else client.expand((50,))
        return mechanism.release(clients, pool_size=None if is_finite else 1, insecure_seed=0).value


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (ps.EnergyMechanism, "normal"),
        *((ps.ClipMechanism, name) for name in ("normal", "own class", "finite")),
        pytest.param(ps.ClipMechanism, "gamma", marks=pytest.mark.slow),
        pytest.param(ps.ClipMechanism, "counts", marks=pytest.mark.slow),
    ],
)
def test_devices_of_either_precision_release_alike(kind, name):
    narrow, wide = (values_on_a_device(x64, kind, REFERENCES[name]) for x64 in (False, True))
    np.testing.assert_array_equal(narrow, wide, strict=True)
    assert narrow.dtype.itemsize == 4
    assert len(set(narrow)) > 2


def test_without_that_budget_a_device_in_float64_stands_out():
    wide = values_on_a_device(True, ps.ClipMechanism, REFERENCES["normal"], ps.PureLDP(1))
    assert (wide != wide.astype(np.float32)).all()


@pytest.mark.parametrize("client", [dist.Normal(0.1, 0.7), stats.norm(0.1, 0.7)], ids=type)
def test_releases_follow_the_reference_and_lie_on_no_coarse_lattice(client):
    mechanism = ps.ClipMechanism(BUDGET, ps.Neighborhood(dist.Normal(0.0, 1.0)))
    values = mechanism.release([client] * 300, pool_size=1, insecure_seed=1).value
    assert stats.kstest(values, stats.norm.cdf).pvalue > 1e-3
    assert stats.kstest(values, client.cdf).pvalue < 1e-2

    # A normal draw in float32 is a function of one of 2²³ equal steps of the uniform law.
    def off_lattice(draws):
        steps = stats.norm.cdf(draws[np.abs(draws) < 0.2].astype(float)) * 2**23
        return np.abs(np.exp(2j * np.pi * steps).mean())

    assert off_lattice(values) < 0.5
    with jax.enable_x64(False):
        assert off_lattice(np.asarray(jax.random.normal(jax.random.key(0), (300,)))) > 0.8


@pytest.mark.parametrize("kind", [ps.ClipMechanism, ps.MixtureMechanism])
@pytest.mark.parametrize("method", ["nuts", "slice"])
@pytest.mark.parametrize(("count", "shuffle"), [(1, False), (1000, False), (999, True)])
def test_mcmc_is_refused_where_it_would_stand_out(kind, method, count, shuffle):
    mechanism = kind(BUDGET, ps.Neighborhood(dist.Normal(0.0, 1.0)))
    with pytest.raises(ValueError, match=r"stand out.*all 1,000 clients"):
        mechanism.release(dist.Normal(np.zeros(count)), method, shuffle=shuffle)


@pytest.mark.slow
def test_a_whole_shuffled_batch_may_use_mcmc():
    mechanism = ps.ClipMechanism(ps.ShuffledDP(1, 1e-3, 8), ps.Neighborhood(dist.Normal()))
    release = mechanism.release(dist.Normal(np.zeros(8)), "slice", shuffle=True)
    assert (release.route, release.value.shape) == ("chain", (8,))


def test_a_reference_that_float32_cannot_resolve_is_warned_of(x64):
    with pytest.warns(ps.UtilityWarning, match="Centre and scale"):
        ps.ClipMechanism(BUDGET, ps.Neighborhood(dist.Normal(1.7e9, 10.0)))


def test_a_public_posterior_needs_the_same_draws_on_every_device(monkeypatch):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)

    draws, public = np.linspace(-1, 1, 50)[:, None], ps.bayes.Model(model, 0.5)
    monkeypatch.setattr("privsample_ppl.bayes.model.run_nuts", lambda *_: draws)

    def release(reference):
        return ps.EnergyMechanism(BUDGET, ps.Neighborhood(reference)).release(ps.Samples([[1.0]]))

    with pytest.raises(ValueError, match=r"public_posterior\(pool="):
        release(public.public_posterior())
    assert release(public.public_posterior(pool=draws)).value in draws.astype("float32")
