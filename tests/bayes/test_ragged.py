"""Posteriors with any numbers of rows: padded only where that is exact, and released as a list."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

import privsample_ppl as ps
from privsample_ppl.compiling.packing import pack
from privsample_ppl.pools import density_suggestions


def slope():
    return numpyro.sample("slope", dist.Normal())


def line(x, y):
    mean = slope() * x
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(mean, 0.1), obs=y)


def scanned(x, y, reverse=False):
    weight = slope()

    def step(before, row):
        return numpyro.sample("y", dist.Normal(weight * before + row[0]), obs=row[1]), None

    scan(step, 0.0, (x, y), reverse=reverse)


def observe(law, y):
    numpyro.sample("y", law, obs=y)


def far_branch(x, y):
    observe(dist.Normal(jnp.where(slope() > 100, x - x.mean(), x)), y)


# Each model, and whether it can be padded.
MODELS = {
    "a plate": (line, True),
    "rows as one event": (lambda x, y: observe(dist.Normal(slope() * x).to_event(1), y), True),
    "a lag": (lambda x, y: observe(dist.Normal(slope() * y[:-1]), y[1:]), True),
    "a factor for each row": (lambda x, y: numpyro.factor("y", -((y - slope() * x) ** 2)), True),
    "a scan": (scanned, True),
    "a scan from the end": (lambda x, y: scanned(x, y, reverse=True), False),
    "a mean": (lambda x, y: observe(dist.Normal(slope() * (x - x.mean())), y), False),
    "a maximum": (lambda x, y: observe(dist.Normal(slope() * x / x.max()), y), False),
    "the number of rows": (lambda x, y: observe(dist.Normal(slope() * x / len(x)), y), False),
    "a mean in a branch that is far from the origin": (far_branch, False),
    "exponential growth": (
        lambda x, y: observe(dist.Normal(jnp.exp(slope() * jnp.arange(len(y)))), y),
        False,
    ),
    "a linear trend": (lambda x, y: observe(dist.Normal(slope() * jnp.arange(len(y))), y), True),
    "one factor": (lambda x, y: numpyro.factor("y", -jnp.sum((y - slope() * x) ** 2)), False),
}


def shapes_in(client):
    return [np.shape(leaf) for leaf in pack(client).leaves]


@pytest.mark.parametrize("name", MODELS)
def test_padding_keeps_the_density_or_is_dropped(name):
    function, can_be_padded = MODELS[name]
    model = ps.bayes.Model(function, np.ones(3), np.zeros(3))
    x, y = np.random.default_rng(0).normal(size=(2, 7))
    client = model.posterior(x, y)
    assert ((64,) in shapes_in(client)) == can_be_padded
    point = np.array([0.3])
    found, expected = jax.jit(
        lambda at: (client.log_prob(at), log_density(function, (x, y), {}, {"slope": at[0]})[0])
    )(point)
    assert float(found) == pytest.approx(float(expected), rel=1e-5)


def test_counts_and_whole_numbers_share_the_stand_ins_program_and_long_clients_double():
    def counted(offsets, num_rows, y):
        mean = slope() + offsets.sum()
        with numpyro.plate("rows", num_rows):
            observe(dist.Normal(mean), y)

    model = ps.bayes.Model(counted, np.ones(6), 100, np.zeros(100))
    short, full, long = (model.posterior(np.ones(6), n, np.arange(n)) for n in (6, 100, 101))
    assert short.function.func == full.function.func == short.stand_in.client.function.func
    assert (128,) in shapes_in(long)


def test_a_prior_that_the_model_computes_is_not_taken_for_another():
    def smooth(y):
        gaps = jnp.linspace(0, 1, 12)[:, None] - jnp.linspace(0, 1, 12)
        kernel = jnp.exp(-(gaps**2) / 0.2) + 1e-4 * jnp.eye(12)
        observe(dist.Normal(numpyro.sample("f", dist.MultivariateNormal(0.0, kernel))), y)

    assert ps.bayes.Model(smooth, np.zeros(12)).posterior(np.ones(12)).event_shape == (12,)


def test_a_list_compiles_once_and_each_client_keeps_its_own_release(caplog):
    model = ps.bayes.Model(line, np.zeros(5), np.zeros(5))
    mechanism = ps.ClipMechanism(ps.PureLDP(18), ps.Neighborhood(model.prior(), 9000))

    def released(*members):
        clients = [model.posterior(np.ones(rows), np.full(rows, mean)) for rows, mean in members]
        return mechanism.release(clients, "nuts", insecure_seed=0).value[:, 0]

    first = released((5, 1.0), (5, 0.0), (5, -2.0))
    with jax.log_compiles():
        second = released((5, 1.0), (60, 2.0), (5, -2.0), (17, -1.0))
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(second, [1, 2, -2, -1], atol=0.2)
    assert first[[0, 2]].tobytes() == second[[0, 2]].tobytes()


@pytest.mark.parametrize("epsilon", [12, pytest.param(4, marks=pytest.mark.slow)])
def test_the_owner_is_told_of_a_posterior_far_beyond_the_budget(epsilon):
    model = ps.bayes.Model(line, np.zeros(5), np.zeros(5))
    mechanism = ps.ClipMechanism(ps.PureLDP(epsilon), ps.Neighborhood(model.prior()))
    near, far = (model.posterior(np.ones(1), np.full(1, mean)) for mean in (0.5, 9.0))
    mechanism.release(near, "nuts", insecure_seed=0)
    with pytest.warns(ps.ClientWarning, match="2 posteriors, 1 lies far beyond.*public_posterior"):
        mechanism.release([near, far], "nuts", insecure_seed=0)


def test_the_default_method_warns_too_and_releases_what_it_would_have(monkeypatch):
    model = ps.bayes.Model(line, np.zeros(5), np.zeros(5))
    mechanism = ps.ClipMechanism(ps.PureLDP(6), ps.Neighborhood(model.prior()))
    near, far = (model.posterior(np.ones(1), np.full(1, mean)) for mean in (0.5, 9.0))
    mechanism.release(near, insecure_seed=0)
    with pytest.warns(ps.ClientWarning, match="2 posteriors, 1 lies far beyond the budget"):
        mechanism.release([near, far], insecure_seed=0)
    with pytest.warns(ps.ClientWarning, match="This posterior lies far beyond the budget"):
        warned = mechanism.release(far, insecure_seed=0)
    monkeypatch.setattr(density_suggestions, "typical_share_of_top", lambda *_: 1.0)
    np.testing.assert_equal(vars(mechanism.release(far, insecure_seed=0)), vars(warned))

    monkeypatch.undo()
    generous = ps.ClipMechanism(ps.PureLDP(20), mechanism.universe.with_gamma(1e7))
    generous.release(near, pool_size=1024, insecure_seed=0)
    with pytest.warns(ps.ClientWarning, match='beyond a pool of 1,024 candidates.*method="nuts"'):
        generous.release(far, pool_size=1024, insecure_seed=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Floating point limits", "ignore::privsample_ppl.ClientWarning")
def test_a_prior_whose_draws_overflow_lets_out_no_warning_of_numpys():
    def heavy(y):
        spread = numpyro.sample("spread", dist.HalfCauchy(2.0))
        observe(dist.Normal(numpyro.sample("sizes", dist.LogNormal(np.zeros(6), spread))), y)

    model = ps.bayes.Model(heavy, np.zeros(6))
    mechanism = ps.ClipMechanism(ps.PureLDP(20), ps.Neighborhood(model.prior()))
    assert mechanism.release(model.posterior(np.ones(6)), "nuts", insecure_seed=0).value.size == 7
