"""The private densities as NumPyro distributions. They reveal the client, unlike a release."""

import math
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.util import is_prng_key

from privsample_ppl.distributions.batches import element
from privsample_ppl.distributions.chunks import block_size, chunked_map, draw
from privsample_ppl.distributions.clients import warn_of_nan
from privsample_ppl.distributions.density import support_of
from privsample_ppl.distributions.normalizer import normalize
from privsample_ppl.distributions.packing import Packed, pack
from privsample_ppl.distributions.phi import HUGE, Phi, Scale
from privsample_ppl.distributions.points import Points, is_finite
from privsample_ppl.distributions.target import Target

# `sample` rejects all but about one in `upper` of its proposals.
MAX_SAMPLE_UPPER = 1e6


class PrivateDistribution(Distribution):
    """The law q = φ(w/s)·h that a release follows. Get one from `mechanism.distribution`.

    The object, its `log_prob` and its `sample` all reveal the client. They are for modelling, by
    the data's owner. To get a value that may be shared, call `mechanism.release`.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    pytree_data_fields = ("_client", "_reference", "_phi", "_scale", "_error")
    pytree_aux_fields = ("has_enumerate_support", "_can_sample")
    _is_mixture: ClassVar[bool]

    def __init__(self, client: Distribution, reference: Packed, phi: Phi, points: Points) -> None:
        self._client, self._reference, self._phi = pack(client), reference, phi
        self._scale, self._error, saw_nan = normalize(
            self._client, reference, phi, points, self._is_mixture
        )
        warn_of_nan(saw_nan)
        self.has_enumerate_support = is_finite(self.reference)
        self._can_sample = phi.log_upper <= math.log(MAX_SAMPLE_UPPER)
        super().__init__(client.batch_shape, client.event_shape, validate_args=False)

    @property
    def client(self) -> Distribution:
        """The client P."""
        return self._client.unpack()

    @property
    def reference(self) -> Distribution:
        """The public reference h."""
        return self._reference.unpack()

    @property
    def log_scale(self) -> Array:
        """log s. It is ∓inf where no finite s exists, as for a client that is 0 on most of h."""
        pivot, log_level = self._scale
        finite = jnp.nan_to_num(pivot - log_level + self._phi.log_slope)
        return jnp.where(jnp.abs(pivot) >= HUGE, pivot * jnp.inf, finite)

    @property
    def log_prob_error(self) -> Array:
        """An estimate of the error of `log_prob`: one standard error where points are random."""
        return self._error

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return support_of(self.reference)

    @property
    def has_rsample(self) -> bool:
        return False

    def enumerate_support(self, expand: bool = True) -> Array:
        values = self.reference.enumerate_support().reshape((-1,) + (1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, values.shape[:1] + self.batch_shape) if expand else values

    def log_prob(self, value: ArrayLike) -> Array:
        """log q(value), normalised to within `log_prob_error`."""
        value = jnp.asarray(value)
        if value.shape[max(0, value.ndim - self.event_dim) :] != self.event_shape:
            raise ValueError(
                f"Expected values whose shape ends in the event shape {self.event_shape}; "
                f"got shape {value.shape}."
            )
        return _log_prob(self, value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent draws by rejection, for simulation. They carry no guarantee."""
        if not is_prng_key(key):
            raise TypeError(f"Expected a key such as jax.random.key(0); got {key!r}.")
        if not self._can_sample:
            raise ValueError(
                f"`sample` needs about `band.upper` proposals for each draw, and the limit is "
                f"{MAX_SAMPLE_UPPER:,.0f}. Lower gamma or the budget."
            )
        return _sample(self, key, tuple(sample_shape))

    def _target(self, position: Array | None = None) -> Target:
        """The whole batch as the samplers see it, or the element at `position`."""
        if position is None:
            return Target(self.client, self.reference, self._phi, self._scale)
        scale = Scale(*(jnp.ravel(leaf)[position] for leaf in self._scale))
        return Target(element(self.client, position), self.reference, self._phi, scale)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(batch_shape={self.batch_shape}, "
            f"event_shape={self.event_shape}; reveals the client, not for release)"
        )


class ClippedDistribution(PrivateDistribution):
    """q = clip(w/s, lower, upper)·h. It reveals the client, and is not for release."""

    _is_mixture = False


class MixtureDistribution(PrivateDistribution):
    """q = (1 − λ + λ·clip(w/s, c1, c2))·h. It reveals the client, and is not for release."""

    _is_mixture = True


@jax.jit
def _log_prob(q: PrivateDistribution, value: Array) -> Array:
    if not q.is_discrete:
        value = value.astype(float)
    target = q._target()
    rank = value.ndim - q.event_dim - len(q.batch_shape)
    if rank <= 0 or value.size == 0:
        return target.log_density(value)
    result = chunked_map(target.log_density, value.reshape(-1, *value.shape[rank:]))
    return result.reshape(value.shape[:rank] + result.shape[1:])


@partial(jax.jit, static_argnums=2)
def _sample(q: PrivateDistribution, key: Array, sample_shape: tuple[int, ...]) -> Array:
    q = lax.stop_gradient(q)
    count, clients = math.prod(sample_shape), math.prod(q.batch_shape)
    draws = chunked_map(
        lambda row: _reject(q._target(row[0]), row[1], count),
        (jnp.arange(clients), jax.random.split(key, clients)),
    )
    return jnp.moveaxis(draws, 0, 1).reshape(q.shape(sample_shape))


def _reject(target: Target, key: Array, count: int) -> Array:
    """Keep each draw from h with probability φ/upper, until there are `count`."""
    size = block_size(target.reference, max(64, count))

    def more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, found, kept = state
        key, draw_key, coin_key = jax.random.split(key, 3)
        proposals = draw(target.reference, draw_key, size)
        log_chance = chunked_map(target.log_phi, proposals) - target.phi.log_upper
        # Written so that NaN accepts, and the loop ends whatever its input.
        accept = ~(jnp.log(jax.random.uniform(coin_key, (size,))) > log_chance)
        slots = jnp.where(accept, found + jnp.cumsum(accept) - 1, count)
        return key, found + accept.sum(), kept.at[slots].set(proposals, mode="drop")

    dtype = jax.eval_shape(lambda: draw(target.reference, key, size)).dtype
    empty = jnp.zeros((count, *target.reference.event_shape), dtype)
    return lax.while_loop(lambda state: state[1] < count, more, (key, jnp.array(0), empty))[2]
