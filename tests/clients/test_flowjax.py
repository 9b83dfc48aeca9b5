"""FlowJAX's distributions as clients and references."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import privsample_ppl as ps

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


def flow(name, **options):
    from flowjax import distributions, flows

    base = distributions.Normal(jnp.zeros(2))
    return getattr(flows, name)(KEY, base_dist=base, flow_layers=1, **options)


def test_releases_have_the_law_that_scipys_same_distributions_give():
    from flowjax.distributions import Normal

    def releases(reference, client):
        mechanism = ps.ClipMechanism(ps.PureLDP(4), ps.Neighborhood(reference))
        return mechanism.release([client] * 200, insecure_seed=0, pool_size=256).value

    ours = releases(Normal(0.0, 2.0), Normal(1.0, 0.5))
    assert stats.ks_2samp(ours, releases(stats.norm(0, 2), stats.norm(1, 0.5))).pvalue > 1e-3
    assert stats.kstest(ours, stats.norm(0, 2).cdf).pvalue < 1e-3


def test_a_numerical_inverse_serves_the_pool_and_is_refused_as_a_reference_for_mcmc():
    inverted = flow("block_neural_autoregressive_flow", nn_block_dim=2)
    mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(inverted))
    client = dist.Normal(jnp.ones(2)).to_event(1)
    assert np.isfinite(mechanism.release(client, pool_size=64).value).all()
    with pytest.raises(ValueError, match=r'inverted numerically.*method="pool"'):
        mechanism.release(client, method="nuts")


def test_a_conditional_flow_is_refused_with_a_way_that_works():
    from flowjax.experimental.numpyro import distribution_to_numpyro

    conditional = flow("coupling_flow", cond_dim=1, nn_width=4)
    with pytest.raises(ValueError, match="distribution_to_numpyro"):
        ps.Neighborhood(conditional)
    public, private = (distribution_to_numpyro(conditional, jnp.full(1, c)) for c in (0.0, 1.0))
    assert ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(public)).release(private).value.size == 2


def test_a_flow_without_an_inverse_serves_the_energy_mechanism():
    forward_only = flow("planar_flow", invert=False)
    universe = ps.Neighborhood(dist.Normal(jnp.zeros(2)).to_event(1))
    with pytest.raises(TypeError, match=r"no inverse.*EnergyMechanism"):
        ps.ClipMechanism(ps.PureLDP(2), universe).release(forward_only)
    assert ps.EnergyMechanism(ps.PureLDP(2), universe).release(forward_only).value.size == 2


def test_the_examples_flow_moves_toward_its_client_by_pool_and_by_nuts():
    names = runpy.run_path(str(Path(__file__).parents[2] / "models" / "flow.py"))
    reference, client = names["reference"], names["client"]
    mechanism = ps.ClipMechanism(ps.PureLDP(4), ps.Neighborhood(reference))
    log_ratio = jax.jit(lambda points: client.log_prob(points) - reference.log_prob(points))
    high = np.quantile(log_ratio(reference.sample(KEY, (1000,))), 0.9)
    for method in ("pool", "nuts"):
        values = [mechanism.release(client, method, insecure_seed=i).value for i in range(12)]
        assert np.sum(log_ratio(np.array(values)) > high) >= 6  # of the reference's, 1.2
