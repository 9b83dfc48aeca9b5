"""A hierarchy's scores against exact ones, its padding, and the models that it refuses."""

import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from scipy import optimize, stats

import privsample_ppl as ps
from benchmarks import study_baselines, study_models
from privsample_ppl.bayes.hierarchies.loops import MAX_TURNS, with_bounded_loops
from privsample_ppl.bayes.hierarchies.padding import Padding
from privsample_ppl.studies.hierarchies.vectors import bounded

X = np.array([0.5, -1.0, 2.0, 0.3])


def real_scores(hierarchy, point, clients, is_batch=True):
    words = np.zeros((len(clients), 4), np.uint32)
    scores, _ = hierarchy.client_scores(np.array(point), clients, words, is_batch)
    assert not scores.errors
    return scores.integrated[:, 0]


def test_scores_of_padded_clients_match_a_fine_quadrature():
    example, point = study_models.EXAMPLES["logistic"], [0.7, 0.5, -0.4, 0.2, 0.0, 0.3]
    clients = [c for c in example.clients(30, np.random.default_rng(0)) if len(c["x"]) in (2, 6)]
    exact = study_baselines.scores(study_baselines.as_panel(clients), np.array(point))
    assert np.allclose(real_scores(example.hierarchy, point, clients), exact, atol=0.02)


@pytest.mark.slow
def test_own_sites_with_a_value_for_each_row_are_integrated_out():
    def mixture(x, y=None):
        gap = numpyro.sample("gap", dist.Normal())
        spread = numpyro.sample("spread", dist.HalfNormal())
        with numpyro.plate("rows", len(x)):
            side = numpyro.sample("side", dist.Bernoulli(0.3))
            numpyro.sample("y", dist.Normal(gap * side, spread), obs=y)

    def noisy(x, y=None):
        gap = numpyro.sample("gap", dist.Normal())
        spread = numpyro.sample("spread", dist.HalfNormal())
        with numpyro.plate("rows", len(x)):
            numpyro.sample("y", dist.Normal(numpyro.sample("own", dist.Normal(gap, spread))), obs=y)

    y = np.linspace(-2, 3, 8)
    exact = {
        mixture: lambda gap, sd: 0.7 * stats.norm.pdf(y, 0, sd) + 0.3 * stats.norm.pdf(y, gap, sd),
        noisy: lambda gap, sd: stats.norm.pdf(y, gap, np.hypot(1, sd)),
    }
    for model, density in exact.items():
        hierarchy = ps.bayes.Hierarchy(model, ["gap", "spread"], ["y"], [{"x": y}])
        expected = optimize.approx_fprime(
            [1.5, 0.2], lambda at, density=density: np.log(density(at[0], np.exp(at[1]))).sum()
        )
        found = real_scores(hierarchy, [1.5, 0.2], [{"x": y, "y": y}], is_batch=False)
        assert np.allclose(found, expected, atol=2e-3)


def test_the_score_of_an_autoregression_is_that_of_its_normal_marginal():
    y, point = np.array([1.0, 2.5, 0.5, 2.0]), [1.0, -0.5, 1.0, -0.2]

    def log_likelihood(at):
        shocks = y - np.tanh(at[2] / 2) * np.r_[0.0, y[:-1]]
        covariance = np.exp(2 * at[1]) + np.exp(2 * at[3]) * np.eye(4)
        return stats.multivariate_normal(np.full(4, at[0]), covariance).logpdf(shocks)

    hierarchy = study_models.EXAMPLES["autoregression"].hierarchy
    found = real_scores(hierarchy, point, [{"length": 4, "y": y}], is_batch=False)
    assert np.allclose(found, optimize.approx_fprime(point, log_likelihood), atol=2e-3)


def test_bounded_scores_add_up_to_zero_and_treat_all_outcomes_alike():
    random = np.random.default_rng(0)
    values, is_usable = random.exponential(size=(50, 32, 3)) ** 4, random.random((50, 32)) < 0.9
    values[:10] = values[:10].round()  # Discrete outcomes give ties.
    values *= is_usable[..., None]
    clipped, order = bounded(values, is_usable, 0.1), random.permutation(32)
    assert np.abs(clipped.sum(1)).max() < 1e-12
    assert np.linalg.norm(clipped, axis=-1).max() <= 1 + 1e-12
    assert np.allclose(bounded(values[:, order], is_usable[:, order], 0.1), clipped[:, order])


@pytest.mark.parametrize(
    ("mean", "is_padded"),
    [
        (lambda x: jnp.cumsum(x), True),
        (lambda x: x - x.mean(), False),
        (lambda x: x / len(x), False),
        (lambda x: x[::-1], False),
        (lambda x: x * (len(x) > 5), False),
    ],
    ids=["earlier rows", "all rows", "their number", "later rows", "a branch"],
)
@pytest.mark.parametrize("dtype", [float, bool])
def test_rows_are_padded_only_if_that_leaves_the_density_unchanged(mean, is_padded, dtype):
    def model(x, y=None):
        slope = numpyro.sample("slope", dist.Normal())
        numpyro.sample("y", dist.Normal(slope * mean(x)).to_event(1), obs=y)

    hierarchy = ps.bayes.Hierarchy(model, ["slope"], ["y"], [{"x": np.ones(4, dtype)}])
    covariates = {"x": np.zeros(5, dtype)}  # They would be padded to 8 rows.
    plain = hierarchy.joint.layout(covariates, ())
    padded = Padding(hierarchy.joint, hierarchy.stand_ins).layout(plain, covariates)
    assert (padded is not None) == is_padded


def test_a_sampler_that_would_never_end_is_cut_short():
    """Otherwise a round could silence the clients whose covariates it wants to learn."""

    def hurdle(x, y=None):
        rate = jnp.exp(numpyro.sample("slope", dist.Normal()) * x)
        numpyro.sample("y", dist.HurdlePoisson(0.3, rate), obs=y)

    hierarchy = ps.bayes.Hierarchy(hurdle, ["slope"], ["y"], [{"x": 1.0}])
    done = []
    task = threading.Thread(
        target=lambda: done.append(real_scores(hierarchy, [-500.0], [{"x": 1.0, "y": 0}], False)),
        daemon=True,
    )
    task.start()
    task.join(300)
    assert done


def test_bounded_loops_give_the_same_results_until_their_limit():
    def halvings(starts):
        def one(start):
            return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (start, 0))[1]

        return lax.cond(starts[0] > 0, jax.jit(jax.vmap(one)), lambda _: jnp.zeros(3, int), starts)

    assert with_bounded_loops(halvings)(jnp.array([8.0, 1.0, jnp.inf])).tolist() == [
        3,
        0,
        MAX_TURNS,
    ]


def with_mean(rest):
    def model(x, y=None):
        rest(numpyro.sample("mean", dist.Normal()), x, y)

    return model


def observe(mean, x, y):
    numpyro.sample("y", dist.Normal(mean + x), obs=y)


@pytest.mark.parametrize(
    ("rest", "shared", "said"),
    [
        (observe, ["maen"], "sample sites, .*; got 'maen'"),
        (observe, ["mean", "y"], "shared or observed"),
        (observe, [], "one or more sites"),
        (lambda m, x, y: (observe(m, x, y), numpyro.factor("f", m)), ["mean"], "the factor 'f'"),
        (lambda m, x, y: observe(m * y[:-1], 0, y[1:]), ["mean"], "use `scan`"),
        (lambda m, x, y: observe(m, np.log(x), y), ["mean"], "jax.numpy"),
        (lambda m, x, y: observe(m, x, x), ["mean"], "got data at 'y'"),
        (numpyro.handlers.scale(observe, 2.0), ["mean"], "a scale at 'y'"),
        (
            lambda m, x, y: observe(numpyro.sample("k", dist.Bernoulli(0.5)), x, y),
            ["k"],
            "discrete site 'k'",
        ),
        (
            lambda m, x, y: observe(numpyro.sample("k", dist.Normal().expand([51]))[0], x, y),
            ["k"],
            "from 1 to 50 numbers.*got 51",
        ),
        (
            lambda m, x, y: observe(numpyro.sample("k", dist.Normal(m)), x, y),
            ["k"],
            "same for all clients",
        ),
        (
            lambda m, x, y: observe(numpyro.sample("k", dist.Normal(x.mean())), x, y),
            ["mean", "k"],
            "same for all clients",
        ),
        (
            lambda m, x, y: observe(
                numpyro.sample("k", dist.ImproperUniform(dist.constraints.real, (), ())), x, y
            ),
            ["k"],
            "cannot be drawn from",
        ),
        pytest.param(
            lambda m, x, y: numpyro.sample("y", dist.Uniform(0, jnp.exp(m)), obs=y),
            ["mean"],
            "scores average 0",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_model_that_cannot_serve_is_refused_before_anyone_is_asked(rest, shared, said):
    def begin():
        hierarchy = ps.bayes.Hierarchy(with_mean(rest), shared, ["y"], [{"x": X}])
        ps.Study(hierarchy, ps.PureLDP(4), num_clients=1000)

    with pytest.raises(ValueError, match=said):
        begin()


@pytest.mark.parametrize("stand_ins", [[], [X], [{"x": X}, {"z": X}]])
def test_malformed_stand_ins_are_refused(stand_ins):
    with pytest.raises(ValueError, match=r"stand.ins"):
        ps.bayes.Hierarchy(with_mean(observe), ["mean"], ["y"], stand_ins)


def masked_by_outcomes(mean, x, y):
    with numpyro.handlers.mask(mask=True if y is None else ~jnp.isnan(y)):
        observe(mean, x, None if y is None else jnp.nan_to_num(y))


@pytest.mark.parametrize(
    ("rest", "client", "said"),
    [
        (masked_by_outcomes, {"x": X, "y": X}, "only as `obs`"),
        (lambda m, x, y: observe(m, 0, y), {"x": X, "y": X}, "in a plate"),
        (observe, {"y": X}, r"none for \['x'\]"),
    ],
)
def test_a_client_that_simulations_could_not_match_is_not_scored(rest, client, said):
    hierarchy = ps.bayes.Hierarchy(with_mean(rest), ["mean"], ["y"], [{"x": X}])
    scores, _ = hierarchy.client_scores(np.zeros(1), [client], np.zeros((1, 2), "uint32"), False)
    assert re.search(said, str(scores.errors[0]))
