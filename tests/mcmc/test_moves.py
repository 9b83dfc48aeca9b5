"""Each move on its own. Refresh moves mix so well that they would hide a wrong local move."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import privsample_ppl as ps
from privsample_ppl.distributions.phi import Phi, Scale
from privsample_ppl.distributions.target import Target
from privsample_ppl.mcmc import moves
from tests.exact import Shift

COUNT = 20_000
KEYS = jax.random.split(jax.random.key(0), COUNT)


@pytest.fixture(scope="module")
def positive():
    """A shifted log-normal, whose moves need a Jacobian, and the exact law of its log."""
    mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(dist.LogNormal(), 5))
    q = mechanism.distribution(dist.LogNormal(2.0))
    return q, Shift(2, mechanism.band.lower, mechanism.band.upper)


@pytest.mark.parametrize("method", ["nuts", "slice"])
def test_a_local_move_keeps_the_target_and_really_moves(positive, method):
    q, exact = positive
    move = jax.jit(
        jax.vmap(lambda key, x: moves.local_move(q.target(), method, key, x, jnp.ones(1), 0.9)[0])
    )
    before = q.sample(jax.random.key(1), (COUNT,))
    after = move(KEYS, before)
    assert np.mean(after != before) > 0.7
    assert stats.kstest(np.log(after), exact.cdf).pvalue > 0.001
    wrong = q.reference.sample(jax.random.key(1), (COUNT,))
    assert stats.kstest(np.log(move(KEYS, wrong)), exact.cdf).pvalue < 1e-9


def test_refresh_moves_follow_the_exact_transition_matrix():
    shares, phi = np.array([0.5, 0.3, 0.2]), np.array([0.6, 1.0, 2.0])
    mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(dist.Categorical(shares), 3))
    target = mechanism.distribution(dist.Categorical(shares * phi)).target()
    matrix = shares * np.minimum(1, phi / phi[:, None])
    matrix += np.diag(1 - matrix.sum(axis=1))
    states = jax.vmap(lambda key: moves.refresh(target, key, jnp.array(2), 2, 2)[0])(KEYS)

    def fit(steps):
        expected = COUNT * np.linalg.matrix_power(matrix, steps)[2]
        return stats.chisquare(np.bincount(states), expected).pvalue

    assert fit(4) > 0.001
    assert fit(3) < 1e-6


def test_nuts_has_no_finite_divergence_threshold(monkeypatch):
    thresholds, build = [], blackjax.nuts.build_kernel
    monkeypatch.setattr(
        blackjax.nuts,
        "build_kernel",
        lambda **options: thresholds.append(options["divergence_threshold"]) or build(**options),
    )
    jax.eval_shape(lambda x: moves.nuts(lambda x: -x @ x, KEYS[0], x, 0.1), jnp.ones(2))
    assert thresholds == [np.finfo(np.float32).max]


@pytest.mark.parametrize(
    ("kernel", "chain_method", "key"),
    [
        (ps.RefreshNUTS, "sequential", jax.random.PRNGKey),
        (ps.RefreshSlice, "vectorized", jax.random.key),
    ],
)
@pytest.mark.slow
def test_kernels_run_under_numpyro(positive, kernel, chain_method, key):
    q, exact = positive
    options = {"num_chains": 2, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(kernel(q), num_warmup=100, num_samples=2000, **options)
    mcmc.run(key(0), extra_fields=("tuning.search.log_step_size_avg",))
    draws = mcmc.get_samples(group_by_chain=True)["x"]
    assert not np.array_equal(draws[0], draws[1])
    assert stats.kstest(np.log(draws[:, ::3]).ravel(), exact.cdf).pvalue > 0.001
    assert stats.kstest(np.log(draws[:, ::3]).ravel(), special.ndtr).pvalue < 1e-9
    steps = mcmc.get_extra_fields(group_by_chain=True)["tuning.search.log_step_size_avg"]
    assert np.ptp(steps, axis=1).max() == 0  # The tuning is frozen after warm-up.


def test_kernels_refuse_what_they_cannot_sample(positive):
    with pytest.raises(TypeError, match=r"mechanism\.distribution"):
        ps.RefreshNUTS(dist.Normal())
    finite = ps.ClipMechanism(ps.PureLDP(1), ps.Universe.finite(3))
    with pytest.raises(ValueError, match="continuous reference"):
        ps.RefreshSlice(finite.distribution(dist.Categorical(np.eye(3)[0])))


def test_a_slice_move_counts_as_accepted_unless_it_gives_up_at_its_cap():
    move = jax.jit(moves.line_slice, static_argnums=0)
    smooth = move(lambda x: -x @ x, KEYS[0], jnp.ones(2), 0.01)[-1]
    assert (smooth.accept_prob, smooth.num_steps) == (1, 10)  # Nine expansions are the most.
    spike = move(lambda x: jnp.where(x[0] == 0, 0.0, -jnp.inf), KEYS[0], jnp.zeros(1), 1e30)[-1]
    assert (spike.accept_prob, spike.num_steps) == (0, 100)


def test_no_move_leaves_a_region_where_floats_pile_up():
    law = dist.Beta(2.0, 2.0)
    target = Target(law, law, Phi.within(ps.Band.between(0.5, 2.0)), Scale(0.0, 0.0))
    starts = jnp.array([1 - np.finfo(np.float32).eps, 0.9])
    ends = jax.vmap(lambda x: moves.local_move(target, "slice", KEYS[0], x, jnp.ones(1), 5.0)[0])
    assert (jax.jit(ends)(starts) == starts).tolist() == [True, False]


def test_a_slice_move_on_an_ellipse_keeps_a_law_that_is_far_from_its_normal_one():
    def log_density(x):  # Gumbel, which is skewed
        return -jnp.sum(x + jnp.exp(-x))

    before = jax.random.gumbel(jax.random.key(1), (COUNT, 2))
    move = jax.jit(
        jax.vmap(lambda key, x: moves.curve_slice(jnp.ones(2), log_density, key, x, 1.0).point)
    )
    after = before
    for count in range(3):
        after = move(jax.random.split(jax.random.key(count + 2), COUNT), after)
    assert np.corrcoef(before[:, 0], after[:, 0])[0, 1] < 0.7
    assert stats.kstest(after.ravel(), stats.gumbel_r.cdf).pvalue > 0.001
    assert stats.kstest(move(KEYS, before + 1).ravel(), stats.gumbel_r.cdf).pvalue < 1e-9
