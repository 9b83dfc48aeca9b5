"""Densities are −inf outside the true support, whatever is declared and however deep it lies."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import biject_to, constraints
from numpyro.distributions import transforms as tf
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.supports import support_of
from privsample_ppl.compiling.packing import pack

POINTS = np.linspace(-3.95, 5.95, 34)
HALVES = np.full(2, 0.5)


def moved(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


def late():
    return moved(dist.Exponential(1.0), tf.AffineTransform(1.0, 2.0))


def after(x):
    return stats.expon.pdf(x, 1, 2)


# Each law, with its density from SciPy.
LAWS = {
    "shifted": (late, after),
    "mirrored": (
        lambda: moved(dist.HalfNormal(), tf.AffineTransform(1.0, -1.0, constraints.positive)),
        lambda x: stats.halfnorm.pdf(1 - x),
    ),
    "exponential of an interval": (
        lambda: moved(dist.Uniform(0.0, 1.0), tf.ExpTransform()),
        stats.loguniform(1, np.e).pdf,
    ),
    "shifted log-normal": (
        lambda: moved(dist.LogNormal(), tf.AffineTransform(2.0, 1.0)),
        stats.lognorm(1, 2).pdf,
    ),
    "composed and inverted": (
        lambda: moved(dist.Exponential(), tf.ComposeTransform([tf.AffineTransform(-0.5, 0.5)]).inv),
        after,
    ),
    "truncated": (
        lambda: moved(dist.TruncatedNormal(low=-1.0, high=1.0), tf.AffineTransform(2.0, 1.0)),
        stats.truncnorm(-1, 1, 2).pdf,
    ),
    "folded": (
        lambda: dist.FoldedDistribution(dist.Uniform(-1.0, 3.0)),
        lambda x: (x > 0) * (stats.uniform.pdf(x, -1, 4) + stats.uniform.pdf(-x, -1, 4)),
    ),
    "mixture inside a transform": (
        lambda: moved(
            dist.MixtureGeneral(dist.Categorical(HALVES), [dist.Uniform(0, 1), dist.Uniform(2, 3)]),
            tf.AffineTransform(1.0, 1.0),
        ),
        lambda x: (stats.uniform.pdf(x, 1) + stats.uniform.pdf(x, 3)) / 2,
    ),
    "transform inside a mixture": (
        lambda: dist.MixtureSameFamily(
            dist.Categorical(HALVES),
            moved(
                dist.Exponential(np.ones(2)),
                tf.AffineTransform(np.array([1.0, -1]), np.array([2.0, -2])),
            ),
        ),
        lambda x: (after(x) + after(-x)) / 2,
    ),
}


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("name", LAWS)
def test_the_density_is_the_true_one_under_jit(name, validate):
    with numpyro.validation_enabled(validate):
        law, density = LAWS[name][0](), LAWS[name][1](POINTS)

    @jax.jit
    def evaluate(packed):
        support = support_of(packed.unpack())
        slopes = jax.vmap(jax.grad(lambda x: log_density(packed.unpack(), x)))(POINTS)
        return (
            log_density(packed.unpack(), POINTS),
            support(POINTS),
            slopes,
            biject_to(support)(POINTS),
        )

    found, inside, slopes, reached = evaluate(pack(law))
    np.testing.assert_allclose(np.exp(found), density, rtol=1e-4)
    assert np.all(inside[density > 0])
    assert np.isfinite(slopes).all()
    if "mixture" not in name and name != "folded":
        assert not np.any(inside[density == 0])
        assert np.all(LAWS[name][1](np.asarray(reached, float)[POINTS < 3]) > 0)


def test_a_models_sites_are_masked_too():
    def model():
        numpyro.sample("x", late())

    prior = ps.bayes.Model(model).prior()
    np.testing.assert_allclose(np.exp(prior.log_prob(POINTS[:, None])), after(POINTS), rtol=1e-4)


def test_a_shifted_client_releases_alike_alone_and_in_a_batch():
    mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(dist.Normal(), 5))
    batch = moved(dist.Exponential(np.ones(2000)), tf.AffineTransform(1.0, 2.0))
    top = mechanism.band.upper * stats.norm.sf(1)  # All of its support sits at the top of the band.
    for client in (late().expand((2000,)), batch):
        hits = int((mechanism.release(client, insecure_seed=0).value > 1).sum())
        assert stats.binomtest(hits, 2000, top).pvalue > 0.001
