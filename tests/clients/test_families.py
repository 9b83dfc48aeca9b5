"""Each of NumPyro's families releases inside its true support, or is refused when it is given."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import privsample_ppl as ps
from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.intake import as_client
from privsample_ppl.compiling.tracing import footprint
from tests.families import FAMILIES

REFUSED = {
    "GaussianCopulaBeta": "tensorflow_probability",  # Its sampler needs that package.
    "ImproperUniform": "proper reference",
    "IntervalCensoredDistribution": r"draws have shape \(\)",
    "MaskedDistribution": "proper reference",
    "Unit": "proper reference",
}
POOL_ONLY = {
    "Delta": "Delta has no density",
    "LeftCensoredDistribution": "does not follow",
    "ProjectedNormal": "continuous reference",
}
# Where the declared support is wider than the true one, for the parameter 1.5.
TRUE_SUPPORTS = {
    "MixtureGeneral": lambda x: ((x >= 0) & (x <= 1.5)) | ((x >= 2.5) & (x <= 3.5)),
    "MixtureSameFamily": lambda x: x >= 1.5,
    "TransformedDistribution": lambda x: x <= 1,
}
# A chain takes long to compile, and moves alike in every interval. These differ.
UNUSUAL_SPACES = ("HurdleLogNormal", "MixtureGeneral", "ZeroSumNormal")
UNUSUAL_SAMPLERS = ("CAR, sparse", "EulerMaruyama", "Levy", "VonMises", "Wishart")
CHEAP = ("CAR, sparse", "Levy", "MultinomialProbs", *REFUSED)
# Samplers take the longest to compile. Each of these runs that of another family in the table.
SHARED_SAMPLERS = (
    *("AsymmetricLaplaceQuantile", "BernoulliLogits", "BetaBinomial", "BetaNegativeBinomial"),
    *("BetaProportion", "BinomialLogits", "Chi2", "DirichletMultinomial", "GeometricLogits"),
    *("HurdleGamma", "HurdleLogits", "HurdlePoisson", "InverseGamma", "InverseWishartCholesky"),
    *("LKJCholesky", "MultinomialLogits", "NegativeBinomial2", "NegativeBinomialLogits"),
    *("NegativeBinomialProbs", "OrderedLogistic", "RightTruncatedGamma", "WishartCholesky"),
    *("ZeroInflatedLogits", "ZeroInflatedPoisson"),
)
PARAMETERS = np.array([1.0, 1.5, 2.0])


def cases(cheap=()):
    return [pytest.param(n, marks=() if n in cheap else pytest.mark.slow) for n in FAMILIES]


def is_inside(name, reference, values):
    return np.all(TRUE_SUPPORTS.get(name, reference.support)(values))


def test_the_table_lists_every_family():
    classes = {name for name in dist.__all__ if inspect.isclass(getattr(dist, name))}
    assert classes - {"Distribution"} <= set(FAMILIES)


@pytest.mark.parametrize("name", cases(CHEAP))
def test_as_reference_as_client_and_in_a_batch(name):
    family = FAMILIES[name]
    reference = family(1.5)
    if name in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name]):
            ps.Neighborhood(reference, 5)
        return
    batch = family(np.full(3, 1.5) if name == "Delta" else PARAMETERS)
    if name in SHARED_SAMPLERS:
        dtype = int if reference.is_discrete else float
        point = np.asarray(reference.support.feasible_like(np.zeros(reference.event_shape)), dtype)
        if not reference.event_shape:  # away from an edge of the support
            point = point + (1 if reference.is_discrete else 0.1)
    else:
        mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(reference, 5))
        values = mechanism.release(batch, pool_size=64, insecure_seed=0).value
        assert values.shape == batch.shape()
        assert is_inside(name, reference, values)
        if name in CHEAP:
            assert mechanism.release(reference, pool=values).value.tolist() in values.tolist()
        point = values[1]

    @jax.jit
    def both(batch, point):
        return log_density(element(batch, jnp.array(1)), point), reference.log_prob(point)

    np.testing.assert_allclose(*both(as_client(batch, reference), point), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "Unit"])
def test_a_batch_takes_linear_work(name):
    def largest_array(count):
        batch = FAMILIES[name](np.ones(count))
        point = np.ones(batch.event_shape, int if batch.is_discrete else float)

        def each(batch):
            return jax.vmap(lambda at: log_density(element(batch, at), point))(jnp.arange(count))

        return footprint(jax.jit(each), as_client(batch, batch))

    largest = largest_array(1000)
    assert largest < 1000**2 / 2 or largest < 11 * largest_array(100)


@pytest.mark.parametrize("name", [*POOL_ONLY, "Poisson", *UNUSUAL_SPACES, *UNUSUAL_SAMPLERS])
@pytest.mark.slow
def test_mcmc_serves_it_or_names_the_pool(name):
    reference = FAMILIES[name](1.5)
    mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(reference, 5))
    if reference.is_discrete or name in POOL_ONLY:
        with pytest.raises(ValueError, match=f'{POOL_ONLY.get(name, "continuous")}.*method="pool"'):
            mechanism.release(reference, "slice")
    elif name in UNUSUAL_SPACES:
        values = mechanism.release(FAMILIES[name](2.0), "slice", insecure_seed=0).value
        assert is_inside(name, reference, values)
    else:
        assert mechanism._route("slice").name == "chain"
