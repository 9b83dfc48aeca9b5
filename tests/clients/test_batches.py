"""A client taken out of its batch, packed, or put in its public form, keeps its density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.cacheable import public_form
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.compiling import chunks
from privsample_ppl.compiling.packing import pack
from privsample_ppl.compiling.tracing import footprint

# Every axis has length 3, so that a confusion of axes raises no error and only the values tell.
RNG = np.random.default_rng(0)
ROW, SQUARE, CUBE = (RNG.uniform(0.5, 2, (3,) * rank) for rank in (1, 2, 3))
WEIGHTS = SQUARE / SQUARE.sum(axis=1, keepdims=True)
AFFINE = dist.transforms.AffineTransform

BATCHES = {
    "scalars": lambda: dist.Normal(SQUARE, ROW),
    "vectors": lambda: dist.StudentT(ROW, SQUARE).to_event(1),
    "expanded": lambda: dist.Laplace(ROW).to_event(1).expand((3,)),
    "multivariate": lambda: dist.MultivariateNormal(ROW, scale_tril=np.tril(CUBE)),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(WEIGHTS), dist.Normal(CUBE, ROW).to_event(1)
    ),
    "shared components": lambda: dist.MixtureSameFamily(
        dist.Categorical(WEIGHTS), dist.Normal(ROW)
    ),
    "general mixture": lambda: dist.MixtureGeneral(
        dist.Categorical(WEIGHTS), [dist.Normal(ROW), dist.Laplace(ROW), dist.Cauchy(2 * ROW)]
    ),
    "affine": lambda: dist.TransformedDistribution(dist.Normal(ROW), AFFINE(SQUARE, ROW)),
    "truncated": lambda: dist.TruncatedNormal(ROW, low=-SQUARE),
    "low rank": lambda: dist.LowRankMultivariateNormal(SQUARE, CUBE, ROW),
    "power": lambda: dist.TransformedDistribution(
        dist.Gamma(ROW), dist.transforms.PowerTransform(ROW)
    ),
    "matrix transform": lambda: dist.TransformedDistribution(
        dist.Laplace(ROW).to_event(1), dist.transforms.LowerCholeskyAffine(SQUARE, np.tril(CUBE))
    ),
    "unknown transform": lambda: dist.TransformedDistribution(
        dist.Normal(SQUARE).to_event(1), dist.transforms.PermuteTransform(np.array([2, 0, 1]))
    ),
}


@pytest.mark.parametrize("name", BATCHES)
def test_each_element_has_its_own_density(name):
    batch = BATCHES[name]()
    value = np.full(batch.event_shape, 0.7) * (ROW if batch.event_shape else 1)

    @jax.jit
    def both(packed):
        whole = packed.unpack()
        indices = jnp.arange(np.prod(whole.batch_shape))
        each = jax.vmap(lambda at: log_density(element(whole, at), value))(indices)
        return each, whole.log_prob(jnp.broadcast_to(value, whole.shape())).ravel()

    np.testing.assert_allclose(*both(pack(batch)), rtol=1e-5)


@pytest.mark.parametrize("name", list(BATCHES)[:6])
def test_the_public_form_is_the_same_distribution(name):
    client = BATCHES[name]()
    form, is_client = public_form(client)
    assert is_client
    assert (form.batch_shape, form.event_shape) == (client.batch_shape, client.event_shape)
    value = np.full(client.event_shape, 0.7) * (ROW if client.event_shape else 1)
    np.testing.assert_allclose(
        *jax.jit(lambda: [log_density(d, value) for d in (form, client)])(), rtol=1e-5
    )


def test_chunks_give_the_same_values_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(chunks, "MAX_ELEMENTS", 1000)
    rows = np.arange(103.0)
    run = jax.jit(lambda rows: chunks.chunked_map(lambda x: (x * jnp.ones(100)).sum(), rows))
    np.testing.assert_allclose(run(rows), 100 * rows)
    assert footprint(run, rows) <= 1000
