"""Sites of every kind: the reference's draws, its density, and the flat vector that holds them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import privsample_ppl as ps

Y = np.array([0.3, 1.1, -0.4])


def many_kinds(y=None):
    scale = numpyro.sample("scale", dist.Exponential(1.0))
    below = numpyro.sample("below", dist.Uniform(0.0, scale))  # Its support moves.
    shares = numpyro.sample("shares", dist.Dirichlet(np.array([1.0, 2.0, 3.0])))
    with numpyro.plate("groups", 2):
        effects = numpyro.sample("effects", dist.Normal(np.zeros(2), scale).to_event(1))
    numpyro.factor("tilt", -5 * scale)
    numpyro.sample("y", dist.Normal(effects.sum() + below + shares), obs=y)


def exact_log_prior(scale, below, shares, effects):
    return (
        stats.expon.logpdf(scale)
        + stats.uniform(0, scale).logpdf(below)
        + stats.dirichlet([1, 2, 3]).logpdf(shares / shares.sum(dtype=float))
        + stats.norm(0, scale).logpdf(effects).sum()
    )


@pytest.fixture(scope="module")
def model():
    return ps.bayes.Model(many_kinds, observed=["y"])


@pytest.fixture(scope="module")
def draws(model):
    return np.asarray(jax.jit(lambda key: model.prior().sample(key, (4000,)))(jax.random.key(0)))


def test_the_prior_is_drawn_exactly_and_without_the_factor(model, draws):
    assert repr(model) == (
        "Model({'scale': (), 'below': (), 'shares': (3,), 'effects': (2, 2)}; public)"
    )
    sites = model.sites(draws)
    for values, law in [
        (sites["scale"], stats.expon()),
        (sites["below"] / sites["scale"], stats.uniform()),
        (sites["shares"][:, 1], stats.beta(2, 4)),
        (sites["effects"][:, 1, 0] / sites["scale"], stats.norm()),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 0.01
        assert stats.kstest(1.15 * values, law.cdf).pvalue < 0.01


def test_densities(model, draws):
    points = draws[:6].copy()
    points[4, 1] = 2 * points[4, 0]  # above its moving bound
    points[5, 0] = -1.0
    densities = model.prior(), model.likelihood(Y), model.posterior(Y)
    got = np.array(jax.jit(lambda: [density.log_prob(points) for density in densities])())
    for point, values in zip(points[:4], got.T, strict=False):
        sites = model.sites(point)
        mean = sites["effects"].sum() + sites["below"] + sites["shares"]
        prior = exact_log_prior(**sites)
        likelihood = stats.norm(mean).logpdf(Y).sum() - 5 * sites["scale"]
        assert values == pytest.approx([prior, likelihood, prior + likelihood], rel=1e-4)
    assert np.isneginf(got[[0, 2], 4:]).all()


def test_the_unconstrained_space_that_chains_move_in(model, draws):
    support = model.prior().support
    transform = dist.biject_to(support)
    assert transform.inverse_shape((5, 9)) == (5, 8)
    assert transform.forward_shape((5, 8)) == (5, 9)

    @jax.jit
    def facts(point):
        free = transform.inv(point)
        # The last share is fixed by the others.
        jacobian = jnp.delete(jax.jacfwd(transform)(free), 4, axis=0)
        inside = support(jnp.stack([point, support.feasible_like(point), point.at[2].add(0.1)]))
        return transform(free), transform.log_abs_det_jacobian(free, point), jacobian, inside

    again, log_determinant, jacobian, inside = facts(draws[0])
    np.testing.assert_allclose(again, draws[0], rtol=1e-4)
    assert log_determinant == pytest.approx(np.linalg.slogdet(np.asarray(jacobian))[1], abs=1e-4)
    assert inside.tolist() == [True, True, False]


def test_a_release_is_a_dict_in_constrained_space(model, draws):
    universe = ps.Neighborhood(model.prior(), 4.0)
    mechanism = ps.ClipMechanism(ps.PureLDP(2.0), universe, num_samples=5)
    release = mechanism.release(model.posterior(Y), pool=draws[:64], insecure_seed=0)
    sites = model.sites(release)
    assert [(name, value.shape[1:]) for name, value in sites.items()] == [*model.shapes.items()]
    assert np.all((sites["below"] > 0) & (sites["below"] < sites["scale"]))
    assert sites["shares"].sum(-1) == pytest.approx(np.ones(5))
    assert not np.shares_memory(sites["scale"], release.value)
    np.testing.assert_equal(model.sites(dict(reversed(sites.items()))), sites)


def test_a_reference_model_may_list_the_sites_in_any_order():
    def flat():
        numpyro.sample("a", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("b", dist.Normal().expand((2,)))

    def guide():
        b = numpyro.sample("b", dist.Normal(np.array([10.0, 20.0]), 0.1))
        numpyro.sample("a", dist.Normal(b.sum(), 0.1))

    model = ps.bayes.Model(flat)
    point = jax.jit(model.reference(guide).sample)(jax.random.key(0))
    assert point == pytest.approx(np.array([30, 10, 20]), abs=1)
    broadcast = model.reference({"b": dist.Normal(1.0), "a": dist.Normal(2.0)})
    expected = stats.norm([2, 1, 1]).logpdf(Y).sum()
    assert jax.jit(broadcast.log_prob)(Y) == pytest.approx(expected)


def test_masks_and_scales_apply_to_the_likelihood(x64):
    def padded(y, present):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.handlers.mask(mask=present), numpyro.handlers.scale(scale=0.5):
            numpyro.sample("y", dist.LogNormal(mean), obs=y)

    model = ps.bayes.Model(padded, np.ones(1), np.ones(1, bool))
    client = model.likelihood(np.array([2.0, np.nan, -1.0]), np.array([True, False, False]))
    expected = stats.lognorm(1, scale=np.exp(0.3)).logpdf(2.0) / 2
    assert jax.jit(client.log_prob)(np.array([0.3])) == pytest.approx(expected, rel=1e-12)


def test_sites_inside_a_scan():
    def walk(y):
        def step(last, observation):
            level = numpyro.sample("level", dist.Normal(last))
            numpyro.sample("y", dist.Normal(level), obs=observation)
            return level, None

        scan(step, 0.0, y)

    model = ps.bayes.Model(walk, np.zeros(3))
    levels = np.array([1.0, 0.5, 2.0])
    expected = stats.norm.logpdf([np.diff(levels, prepend=0), Y - levels]).sum()
    assert jax.jit(model.posterior(Y).log_prob)(levels) == pytest.approx(expected)
    draws = jax.jit(lambda key: model.prior().sample(key, (2000,)))(jax.random.key(0))
    assert stats.kstest(np.asarray(draws)[:, 2], stats.norm(0, 3**0.5).cdf).pvalue > 0.01


def test_the_sites_stay_out_of_an_enclosing_model():
    prior = ps.bayes.Model(lambda: numpyro.sample("inner", dist.Normal())).prior()
    with numpyro.handlers.trace() as sites, numpyro.handlers.seed(rng_seed=0):
        jax.eval_shape(lambda: prior.log_prob(prior.sample(jax.random.key(0))))
    assert not sites
