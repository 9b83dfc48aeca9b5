"""The low bits of an MCMC release do not tell whether its chain ever moved."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import Partial
from scipy.special import erf

import privsample_ppl as ps
from privsample_ppl.compiling.packing import pack
from privsample_ppl.mcmc import rounding, routes
from privsample_ppl.privacy.randomness import Randomness


def is_raw(values):
    """Whether each row is what the normal generator makes of evenly spaced uniforms.

    In float64 those are 2⁻⁵² apart, and near 0 a value has bits enough to show it.
    """
    bits = np.finfo(values.dtype).nmant
    ranks = erf(values.astype(float) / np.sqrt(2)) * 2.0 ** (bits - 1)
    near_zero = np.abs(values) < 0.03
    is_on_lattice = np.abs((ranks - 0.25) - np.round(ranks - 0.25)) < 0.1
    return is_on_lattice[near_zero].mean()


def client(rows, x):
    """With rows of zeros its gradient is NaN, so NUTS never moves. Its values are finite."""
    return -x @ x / 2 - jnp.linalg.norm(rows @ x)


def test_a_chain_that_never_moved_cannot_be_recognised(monkeypatch):
    """One release shows a value three times: raw, rounded in float64, and cast to float32."""
    seen = []

    def spy(reference, values, randomness):
        seen[:] = values, rounding.rounded(reference, values, randomness)
        return seen[1]

    def shares(cell):
        universe = ps.Neighborhood(dist.Normal(np.zeros(20)).to_event(1), 3)
        mechanism = ps.ClipMechanism(ps.PureLDP(400), universe, num_samples=400)
        value = mechanism.release(
            Partial(client, np.full((3, 20), cell)), "nuts", insecure_seed=0
        ).value
        assert (seen[1].dtype, value.dtype) == (np.float64, np.float32)
        return [is_raw(each) for each in (*seen, value)]

    monkeypatch.setattr(routes, "rounded", spy)
    assert is_raw(np.asarray(jax.random.normal(jax.random.key(0), (8000,)))) > 0.95
    (still, *hidden), moving = shares(0.0), shares(0.1)
    assert still > 0.95  # The attack works on the chain's own last state.
    assert max(*hidden, *moving) < 0.35  # Chance alone gives 0.2.


def test_neighbours_round_to_the_same_bits_and_stay_on_the_support(x64):
    gaps = dist.MixtureGeneral(
        dist.Categorical(np.full(2, 0.5)), [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 3.0)]
    )
    values = np.r_[np.linspace(0.1, 0.9, 200), 0.0, 1.0, 2.0, 3.0]
    first, second = (
        rounding.rounded(pack(gaps), values * factor, Randomness(0)) for factor in (1, 1 + 1e-13)
    )
    assert first[:200].tobytes() == second[:200].tobytes()
    np.testing.assert_allclose(first[:200], values[:200], atol=1e-5)
    assert np.all((np.abs(first - 0.5) <= 0.5) | (np.abs(first - 2.5) <= 0.5))
