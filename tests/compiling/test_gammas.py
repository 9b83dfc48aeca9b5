"""Our gamma sampler follows the gamma law, wherever JAX's was called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from privsample_ppl.compiling import gammas
from privsample_ppl.compiling.keys import as_key
from privsample_ppl.compiling.tracing import primitives

WORDS = np.arange(4, dtype="uint32")
SHAPES = np.array([0.002, 0.3, 0.999, 1.0, 2.5, 1e7])


def logs_in_a_scan(key):
    def step(_, key):
        each = jax.vmap(lambda key: jax.random.loggamma(key, SHAPES, (250, len(SHAPES))))
        return None, each(jax.random.split(key, 200))

    return jax.lax.scan(step, None, jax.random.split(key))[1].reshape(-1, len(SHAPES))


def drawn(sampler):
    def draw(words):
        return gammas.with_quick_gammas(sampler, as_key(words))

    with jax.enable_x64(True):
        assert "random_gamma" not in primitives(draw, WORDS)
        return np.asarray(jax.jit(draw)(WORDS))


def shares_below(logs):
    """The distribution function. Where a draw would underflow, it is x^α / Γ(α + 1)."""
    small = np.exp(SHAPES * np.minimum(logs, 0) - special.gammaln(SHAPES + 1))
    return np.where(logs < -100, small, special.gammainc(SHAPES, np.exp(logs)))


def test_draws_follow_the_gamma_law_and_are_independent():
    shares = shares_below(drawn(logs_in_a_scan))
    assert stats.kstest(shares, "uniform").pvalue.min() > 0.001
    assert len(np.unique(shares[:, 1:5])) == shares[:, 1:5].size
    neighbours = np.corrcoef(np.c_[shares[1:], shares[:-1]].T)
    np.testing.assert_allclose(neighbours, np.eye(12), atol=0.015)


@pytest.mark.slow
def test_a_sampler_that_rejected_too_little_would_be_caught(monkeypatch):
    monkeypatch.setattr(gammas, "_SQUEEZE", 0.0)
    shares = shares_below(drawn(logs_in_a_scan))
    assert stats.kstest(shares, "uniform").pvalue.min() < 1e-6


def test_plain_draws_follow_it_too_and_no_concentration_stalls_the_loop():
    shapes = jnp.array([0.3, 4.0, 0.0, np.inf, np.nan, -2 / 3, -5.0])

    def sampler(key):  # Its last column is drawn from a key that is derived from the same one.
        return jnp.append(
            jax.random.gamma(key, shapes), jax.random.normal(jax.random.fold_in(key, 0))
        )

    draws = drawn(lambda key: jax.vmap(sampler)(jax.random.split(key, 20_000)))
    assert abs(stats.spearmanr(draws[:, 0], draws[:, -1]).statistic) < 0.03
    assert stats.kstest(special.gammainc([0.3, 4], draws[:, :2]), "uniform").pvalue.min() > 0.001
    np.testing.assert_array_equal(np.unique(draws[:, 2:4]), [0, np.inf])
    assert np.isnan(draws[:, 4]).all()
