"""MCMC releases keep to the law that the reference really samples, or are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, PowerTransform
from scipy import stats

import privsample_ppl as ps


def mechanism_on(reference):
    return ps.ClipMechanism(ps.PureLDP(1), ps.Neighborhood(reference, 3))


def test_a_shifted_reference_keeps_releases_inside_its_support_and_the_band():
    """The second client pulls toward where only the declared support reaches."""
    reference = dist.TransformedDistribution(dist.HalfNormal(), AffineTransform(1.0, 1.0))
    mechanism, count = mechanism_on(reference), 2000
    means = np.tile([[1.15, 1.15], [0.3, 4.0]], (count, 1, 1))
    parts = dist.Normal(means, np.array([[0.08, 0.08], [0.1, 0.5]]))
    clients = dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), parts)
    values = mechanism.release(clients, "slice", insecure_seed=0).value
    assert values.min() >= 1
    share, (near, far) = stats.halfnorm.cdf(0.3), (values < 1.3).sum(0)
    assert near <= stats.binom.isf(1e-4, count, mechanism.band.upper * share)
    assert far >= stats.binom.ppf(1e-4, count, mechanism.band.lower * share)
    assert near > 2 * far


class Custom(dist.Distribution):
    """Standard normal coordinates by its density. Its sampler may distort the first.

    The distortions are data, so all references of one size share their compiled programs.
    """

    support = dist.constraints.real_vector

    def __init__(self, size=1, fold=False, scale=1.0, cap=99.0, coarse=False):
        self.settings = np.array([fold, scale, cap, coarse])
        super().__init__(event_shape=(size,))

    def sample(self, key, sample_shape=()):
        fold, scale, cap, coarse = jnp.asarray(self.settings)
        draws = jax.random.normal(key, self.shape(sample_shape))
        first = jnp.minimum(scale * jnp.where(fold, abs(draws[..., 0]), draws[..., 0]), cap)
        first = jnp.where(coarse, first.astype("float32"), first)
        return draws.at[..., 0].set(first)

    def log_prob(self, value):
        return -jnp.sum(value**2, -1) / 2


class WithoutSlope(Custom):
    """The same density, with a gradient that is NaN everywhere."""

    def log_prob(self, value):
        return super().log_prob(value) + jnp.where(value > 1e3, jnp.sqrt(value - 1e3), 0).sum(-1)


def spike_and_slab():
    parts = [dist.Normal(), dist.Delta(0.0)]
    weights = dist.Categorical(np.array([0.9999, 0.0001]))
    return dist.MixtureGeneral(weights, parts, support=dist.constraints.real)


UNSOUND = {
    "half of the support": (lambda: Custom(fold=True), "does not follow"),
    "one coordinate in 200": (lambda: Custom(200, fold=True), "does not follow"),
    "a fifth too narrow": (lambda: Custom(scale=0.8), "does not follow"),
    "too narrow, and no gradient": (lambda: WithoutSlope(scale=0.8), "does not follow"),
    "an atom": (lambda: Custom(cap=2.5), "point masses"),
    "float32": (lambda: Custom(coarse=True), "float32|too coarse"),
    "two to one": (
        lambda: dist.TransformedDistribution(dist.Normal(-0.5), PowerTransform(2.0)),
        "does not follow",
    ),
    "an upper triangular factor": (
        lambda: dist.MultivariateNormal(0.0, scale_tril=np.tri(2).T, validate_args=False),
        "does not follow",
    ),
    "a rare Delta": (spike_and_slab, "Delta has no density"),
    "a rare Delta in a model": (
        lambda: ps.bayes.Model(lambda: numpyro.sample("x", dist.MixtureGeneral(
            dist.Categorical(np.array([0.9999, 0.0001])),
            [dist.Normal(np.zeros(2)).to_event(1), dist.ZeroSumNormal(1.0, (2,))],
            support=dist.constraints.real_vector,
        ))).prior(),
        "ZeroSumNormal has no density",
    ),
    "shifted counts": (
        lambda: dist.TransformedDistribution(dist.Poisson(3.0), AffineTransform(1.0, 1.0)),
        "continuous reference",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", UNSOUND)
def test_a_reference_whose_draws_do_not_follow_its_density_is_refused(name):
    make, reason = UNSOUND[name]
    with pytest.raises(ValueError, match=f'({reason}).*method="pool"'):
        mechanism_on(make()).release(lambda x: 0.0, "nuts")


def test_a_sound_reference_of_ones_own_passes():
    assert mechanism_on(Custom(200, scale=-1.0))._route("nuts").name == "chain"


@pytest.mark.parametrize(
    "reference", [dist.TruncatedNormal(1.2, 0.01, low=-1.0, high=1.0), dist.Gamma(0.01)]
)
def test_a_sampler_that_leaves_its_support_in_float32_warns(reference):
    with pytest.warns(ps.UtilityWarning, match="own draws lie outside.*enable_x64"):
        mechanism_on(reference)
