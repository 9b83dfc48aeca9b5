"""The release's cycles as NumPyro kernels. Their chains reveal the client: not for release."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from privsample_ppl.compiling.chunks import block_size, draw
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.errors import whole_number
from privsample_ppl.mcmc.moves import ChainTuning, cycle, first_tuning
from privsample_ppl.mcmc.reference_check import check_movable

_MAX_DEFAULT_REFRESHES = 4096
_PILOT_DRAWS = 256
_MAX_LOOPED_CHAINS = 8  # A loop over a few chains compiles faster than `vmap`, and runs as fast.


class RefreshState(NamedTuple):
    """The state of a chain. `z["x"]` is the draw; name other fields in `extra_fields`."""

    z: dict[str, Array]
    warmup_left: Array
    tuning: ChainTuning
    rng_key: Array
    refresh_acceptance: Array
    accept_prob: Array
    diverging: Array
    num_steps: Array
    tree_depth: Array
    energy: Array
    step_size: Array


class _RefreshKernel(MCMCKernel):
    _method: ClassVar[str]

    def __init__(self, q: PrivateDistribution, *, num_refreshes: int | None = None) -> None:
        if not isinstance(q, PrivateDistribution):
            raise TypeError(f"Expected q from mechanism.distribution(client); got {q!r}.")
        if q.batch_shape:
            raise ValueError(
                f"Expected the distribution of one client; got batch shape {q.batch_shape}. "
                "Make one for each client that you want chains for."
            )
        reference = q.target().reference
        check_movable(reference, self._method)
        if num_refreshes is None:
            num_refreshes = min(_MAX_DEFAULT_REFRESHES, math.ceil(2 * math.exp(q.phi.log_upper)))
        size = block_size(reference, whole_number("num_refreshes", num_refreshes, 1))
        self._q, self._refreshes = q, (size, math.ceil(num_refreshes / size))

    @property
    def model(self) -> Callable[[], Array]:
        """The target as a model, which ArviZ's converter asks for."""
        return lambda: numpyro.sample("x", self._q)

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging")

    def get_diagnostics_str(self, state: RefreshState) -> str:
        return f"{state.num_steps} steps, refresh acceptance {state.refresh_acceptance:.2f}"

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> RefreshState:
        """Start at `init_params["x"]`, in the reference's own space, or at a draw from it."""
        value = init_params["x"] if isinstance(init_params, dict) else init_params
        return _begin(self._q, self._method, num_warmup, rng_key, value)

    def sample(
        self, state: RefreshState, model_args: Any = (), model_kwargs: Any = None
    ) -> RefreshState:
        """Run one cycle. The step size adapts during warm-up, and is frozen after it."""
        return _step(self._q, self._method, self._refreshes, state)


class RefreshNUTS(_RefreshKernel):
    """A kernel for `numpyro.infer.MCMC`. Its draws are not for release.

    Each step makes refresh moves from the reference, which carry the chain between modes, and then
    one NUTS move. Draws are in the site "x". The extra fields are `refresh_acceptance`,
    `accept_prob`, `diverging`, `num_steps`, `tree_depth`, `energy` and `step_size`.

    Args:
        q: The private distribution of one client, from `mechanism.distribution`.
        num_refreshes: Refresh moves in each step. By default 2·`band.upper`, and at most 4,096.
    """

    _method = "nuts"


class RefreshSlice(_RefreshKernel):
    """Like `RefreshNUTS`, with the same arguments and fields, but with a slice move.

    A slice move's `accept_prob` is 1, unless it gave up at its cap.
    """

    _method = "slice"


@compiled(1)
def _begin(
    q: PrivateDistribution, method: str, num_warmup: int, keys: Array, starts: Array | None
) -> RefreshState:
    def begin(key: Array, value: Array | None) -> RefreshState:
        key, start_key = jax.random.split(key)
        reference = q.target().reference
        draws = draw(reference, start_key, _PILOT_DRAWS + 1)
        drawn, tuning = draws[0], first_tuning(reference, draws[1:], method)
        value = drawn if value is None else jnp.asarray(value, drawn.dtype)
        rate, count = jnp.zeros(()), jnp.zeros((), int)
        blank = rate, rate, jnp.zeros((), bool), count, count, rate, rate
        return RefreshState({"x": value}, count + num_warmup, tuning, key, *blank)

    return _for_each_chain(begin, keys, starts)


@compiled(1, 2)
def _step(
    q: PrivateDistribution, method: str, refreshes: tuple[int, int], states: RefreshState
) -> RefreshState:
    def step(key: Array, state: RefreshState) -> RefreshState:
        key, cycle_key = jax.random.split(key)
        adapt = state.warmup_left > 0
        value, tuning, acceptance, move = cycle(
            q.target(), method, cycle_key, state.z["x"], state.tuning, adapt, refreshes
        )
        left = state.warmup_left - adapt
        return RefreshState({"x": value}, left, tuning, key, acceptance, *move[1:])

    return _for_each_chain(step, states.rng_key, states)


def _for_each_chain(function: Callable[..., RefreshState], keys: Array, rest: Any) -> RefreshState:
    """`chain_method="vectorized"` hands a kernel one key for each chain."""
    if is_prng_key(keys):
        return function(keys, rest)
    if len(keys) <= _MAX_LOOPED_CHAINS and jax.default_backend() == "cpu":
        return jax.lax.map(lambda own: function(*own), (keys, rest))
    return jax.vmap(function)(keys, rest)
