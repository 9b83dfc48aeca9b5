"""Each release follows its own client, whatever an earlier one left in a cache."""

import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.extend.backend import get_backend
from jax.tree_util import Partial

import privsample_ppl as ps
from privsample_ppl.compiling import programs
from privsample_ppl.compiling.freezing import freeze

POOL = np.array([-1.0, 0.0, 1.0])
POINT = jax.ShapeDtypeStruct((), jnp.float32)


class Estimator:
    """Holds its mean in each of the ways that data can sit in an object."""

    def __init__(self):
        self.buffer = np.zeros(2)

    def fit(self, mean):
        self.mean, self.buffer[:] = mean, mean
        return self

    def score(self, x):
        return -100 * (x - self.mean) ** 2


class Undeclared(dist.Distribution):
    support = dist.constraints.real

    def __init__(self, estimator):
        self.estimator = estimator
        super().__init__()

    def log_prob(self, value):
        return self.estimator.score(value)

    def sample(self, key, sample_shape=()):
        return self.estimator.mean + jax.random.normal(key, sample_shape) / 200**0.5


class Declared(Undeclared):
    pytree_aux_fields = ("estimator",)


class Shift(dist.transforms.Transform):
    def __init__(self, estimator):
        self.estimator = estimator

    def __call__(self, x):
        return x + self.estimator.mean

    def _inverse(self, y):
        return y - self.estimator.mean

    def log_abs_det_jacobian(self, x, y, intermediates=None):
        return jnp.zeros_like(x)

    def tree_flatten(self):
        return (), ((), {"estimator": self.estimator})


def reading_from_outside(estimator):
    class Fixed(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, value):
            return estimator.score(value)

    return Fixed


def calling_back(estimator, x):
    own = Estimator().fit(estimator.mean)
    return jax.pure_callback(
        lambda x: np.float32(own.score(x)), POINT, x, vmap_method="expand_dims"
    )


ESTIMATOR = Estimator()
READS_GLOBAL = reading_from_outside(ESTIMATOR)
CLIENTS = {
    "method": lambda e: e.score,
    "undeclared attribute": Undeclared,
    "aux field": Declared,
    "global": lambda e: READS_GLOBAL(),
    "inside a stock class": lambda e: dist.MixtureGeneral(
        dist.Categorical(np.ones(1)), [Declared(e)]
    ),
    "transform": lambda e: dist.TransformedDistribution(dist.Normal(0.0, 0.1), Shift(e)),
    "refilled closure": lambda e: lambda x: -100 * jnp.sum((x - e.buffer) ** 2),
    "refilled closure in jit": lambda e: (
        lambda x: jax.jit(lambda x: -100 * jnp.sum((x - e.buffer) ** 2))(x)
    ),
    "refilled parameter": lambda e: dist.Normal(e.buffer[:1].reshape(()), 0.1),
    "bound object": lambda e: Partial(lambda own, x: own.score(x), e),
    "callback": lambda e: Partial(calling_back, e),
}


def sharp(reference=None):
    """Its releases stray from their client once in a thousand."""
    universe = ps.Neighborhood(reference or dist.Normal(), 3000)
    return ps.ClipMechanism(ps.PureLDP(16), universe)


@pytest.mark.parametrize("name", CLIENTS)
def test_a_refitted_client_is_released_as_it_is_now(name):
    for mean in (1.0, -1.0, 0.0):
        client = CLIENTS[name](ESTIMATOR.fit(mean))
        assert sharp().release(client, pool=POOL, insecure_seed=0).value == mean


def test_chains_follow_a_refitted_client_too():
    mechanism = ps.ClipMechanism(
        ps.PureLDP(120), ps.Neighborhood(dist.Normal(), 15), num_samples=30
    )
    for mean in (1.0, -1.0):
        client = CLIENTS["refilled closure"](ESTIMATOR.fit(mean))
        values = mechanism.release(client, "slice", insecure_seed=0).value
        assert np.median(values) == pytest.approx(mean, abs=0.2)


def test_a_refilled_array_is_seen_though_another_program_holds_jaxs_copy():
    client = CLIENTS["refilled closure"](ESTIMATOR.fit(1.0))
    jitted = jax.jit(client)
    jitted(0.0)
    assert freeze(Partial(client), POINT)(1.0) == 0
    ESTIMATOR.fit(-1.0)
    assert freeze(Partial(client), POINT)(-1.0) == 0


def test_data_in_a_derivative_rule_tell_programs_apart():
    def frozen(slope):
        @jax.custom_jvp
        def flat(x):
            return 0.0 * x

        flat.defjvp(lambda primals, tangents: (flat(*primals), slope * tangents[0]))
        return freeze(Partial(lambda x: flat(x)), POINT).func

    assert frozen(1.0) == frozen(1.0)
    assert frozen(1.0) != frozen(2.0)


def test_new_arrays_of_one_shape_share_a_program():
    first, second = (
        freeze(Partial(lambda x, a=a: jnp.sum(x * a)), POINT) for a in np.eye(2) * [1, 2]
    )
    assert first.func == second.func
    assert (first(1.0), second(1.0)) == (1, 2)


def test_a_distribution_keeps_the_client_that_it_was_made_from():
    client = Declared(ESTIMATOR.fit(1.0))
    q = sharp().distribution(client, num_points=4096)
    ESTIMATOR.fit(-1.0)
    assert q.log_prob(1.0) > q.log_prob(-1.0) + 5
    assert q.client is client


@pytest.mark.parametrize("make", [Declared, CLIENTS["refilled parameter"]])
def test_a_reference_is_fixed_when_its_universe_is_made(make):
    first, second = (sharp(make(ESTIMATOR.fit(mean))) for mean in (10.0, 20.0))
    ESTIMATOR.fit(30.0)  # as if on a client's rows
    values = [each.release(lambda x: 0.0, pool_size=8).value for each in (first, second)]
    assert values == pytest.approx([10, 20], abs=1)


def test_threads_each_get_their_own_posterior():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 0.1), obs=y)

    bayes = ps.bayes.Model(model, 0.0)
    mechanism = sharp(bayes.prior())

    def serve(mean):
        return mechanism.release(bayes.posterior(mean), pool=POOL[:, None], insecure_seed=0).value[
            0
        ]

    means = POOL.tolist() * 8
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(serve, means)) == means


def test_old_programs_are_let_go(monkeypatch):
    def count():
        gc.collect()
        return len(get_backend().live_executables())

    monkeypatch.setattr(programs, "MAX_PROGRAMS", 2)
    call, before = programs.compiled()(lambda function: function(0.0)), count()
    for shift in range(8):
        assert float(call(freeze(Partial(lambda x, shift=shift: x + shift), POINT))) == shift
    assert count() <= before + 2


def through_defjvps(mean):
    function = jax.custom_jvp(lambda x: -((x - mean[0]) ** 2) / 2)
    function.defjvps(lambda tangent, _, x: (mean[0] - x) * tangent)
    return function


def through_custom_gradient(mean):
    return jax.custom_gradient(lambda x: (-((x - mean[0]) ** 2) / 2, lambda g: (mean[0] - x) * g))


@pytest.mark.parametrize("make", [through_defjvps, through_custom_gradient])
def test_a_rule_that_jax_wraps_keeps_no_earlier_clients_data(make):
    both = programs.compiled()(lambda function: jax.value_and_grad(function)(1.0))
    for mean in (12.0, 0.0):
        function = make(jnp.array([mean]))
        assert both(freeze(Partial(lambda x, f=function: f(x)), POINT)) == (
            -((1 - mean) ** 2) / 2,
            mean - 1,
        )


def test_a_derivative_rule_cannot_change_the_value():
    function = jax.custom_jvp(lambda x: -(x**2))
    function.defjvp(lambda primals, tangents: (primals[0] + 100, 7 * tangents[0]))
    assert jax.value_and_grad(freeze(Partial(lambda x: function(x)), POINT))(2.0) == (-4, 7)


def test_a_reference_does_not_share_memory_with_a_buffer():
    memory = np.zeros(64, np.float32)
    buffer = memory[-memory.ctypes.data % 64 // 4 :][:2]  # aligned, so that JAX need not copy it
    mechanism = sharp(dist.Normal(jax.device_put(buffer)).to_event(1))
    buffer[:] = 1000
    assert np.abs(mechanism.release(lambda x: 0.0, pool_size=8).value).max() < 10


def test_mcmc_refuses_a_client_whose_callback_mixes_the_points_of_a_block():
    def shifted(x):
        return jax.pure_callback(lambda x: x - x.max(), POINT, x, vmap_method="expand_dims")

    with pytest.raises(ValueError, match="depend on the other points"):
        sharp().release(shifted, "slice")


def test_mcmc_refuses_a_client_whose_callback_is_noisy():
    random = np.random.default_rng(0)

    def noisy(x):
        return jax.pure_callback(
            lambda x: np.float32(x + random.normal()), POINT, x, vmap_method="expand_dims"
        )

    with pytest.raises(ValueError, match=r'callback gave two.*method="pool"'):
        sharp().release(noisy, "slice")
