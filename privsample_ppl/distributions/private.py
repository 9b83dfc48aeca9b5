"""The private densities as NumPyro distributions. They reveal the client, unlike a release."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.util import is_prng_key

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.supports import support_of
from privsample_ppl.compiling.chunks import block_size, chunked_map, draw
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.distributions import moments
from privsample_ppl.distributions.fixed_points import Points, fixed_points, is_finite
from privsample_ppl.distributions.phi import HUGE, Phi, Scale
from privsample_ppl.distributions.target import Target

# `sample` rejects all but about one in `upper` of its proposals.
MAX_SAMPLE_UPPER = 1e6


class Solution(NamedTuple):
    """For each client: the scale, its error, and draws (None unless it was tempered)."""

    scale: Scale
    error: Array
    draws: Any
    num_points: int


class PrivateDistribution(Distribution):
    """The law q = φ(w/s)·h that a release follows. Get one from `mechanism.distribution`.

    The object, its `log_prob` and its `sample` all reveal the client. They are for modelling, by
    the data's owner. To get a value that may be shared, call `mechanism.release`.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    pytree_data_fields = ("_client", "_reference", "phi", "_scale", "_error", "_draws")
    pytree_aux_fields = ("has_enumerate_support", "_can_reject", "_num_points")
    is_mixture: ClassVar[bool]
    # The caller's own objects. Flattening drops them, and their frozen copies then stand in.
    _given: tuple[Distribution | None, Distribution | None] = (None, None)

    def __init__(
        self,
        client: Packed,
        reference: Packed,
        phi: Phi,
        solution: Solution,
        given: tuple[Distribution | None, Distribution | None] = (None, None),
    ) -> None:
        self._client, self._reference, self.phi, self._given = client, reference, phi, given
        self._scale, self._error, self._draws, self._num_points = solution
        self.has_enumerate_support = is_finite(reference.unpack())
        self._can_reject = phi.log_upper <= math.log(MAX_SAMPLE_UPPER)
        clients = client.unpack()
        super().__init__(clients.batch_shape, clients.event_shape, validate_args=False)

    @property
    def client(self) -> Distribution:
        """The client P."""
        return self._given[0] or self._client.unpack()

    @property
    def reference(self) -> Distribution:
        """The public reference h."""
        return self._given[1] or self._reference.unpack()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the clients, after any axes along which `vmap` or `scan` stacked such laws."""
        return self._stacked + self._batch_shape

    @property
    def _stacked(self) -> tuple[int, ...]:
        return getattr(self.phi.alpha, "shape", ())

    @property
    def log_scale(self) -> Array:
        """log s. It is ∓inf where no finite s exists, as for a client that is 0 on most of h."""
        pivot, log_level = self._scale
        log_slope = jnp.reshape(
            self.phi.log_slope, self._stacked + (1,) * (pivot.ndim - len(self._stacked))
        )
        finite = jnp.nan_to_num(pivot - log_level + log_slope)
        return jnp.where(jnp.abs(pivot) >= HUGE, pivot * jnp.inf, finite)

    @property
    def log_prob_error(self) -> Array:
        """An estimate of the error of `log_prob`: one standard error where points are random."""
        return self._error

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return support_of(self._public_part().unpack())

    @property
    def has_rsample(self) -> bool:
        return False

    def enumerate_support(self, expand: bool = True) -> Array:
        values = self._public_part().unpack().enumerate_support()
        values = jnp.reshape(values, (-1,) + (1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, values.shape[:1] + self.batch_shape) if expand else values

    @property
    def mean(self) -> Array:
        """The mean, from the fixed points. It is exact on a finite space."""
        return _summary(self, self._points(), moments.mean)

    @property
    def variance(self) -> Array:
        """The variance of each coordinate, from the fixed points."""
        return _summary(self, self._points(), moments.variance)

    def cdf(self, value: ArrayLike) -> Array:
        """P(x ≤ value) of a scalar law, from the fixed points."""
        self._check_scalar("cdf")
        return _summary(self, self._points(), moments.cdf, jnp.asarray(value))

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile function of a scalar law, from the fixed points."""
        self._check_scalar("icdf")
        return _summary(self, self._points(), moments.icdf, jnp.asarray(q, float))

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        # NumPyro's own wrapper would keep its shape when `scan` stacks it.
        shape = tuple(batch_shape)
        if self._stacked or jnp.broadcast_shapes(shape, self.batch_shape) != shape:
            return super().expand(shape)
        expanded = copy.copy(self)
        expanded._batch_shape = shape
        return expanded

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
        """Draws for simulation. They carry no guarantee, and are not reparameterised.

        They are made by rejection. Where `band.upper` is above 10⁶ that would take too long, and
        they are picked from the points that the scale was solved on.
        """
        if not is_prng_key(key):
            raise TypeError(f"Expected a key such as jax.random.key(0); got {key!r}.")
        if not self._can_reject:
            return self.picks(key, sample_shape)
        return _sample(self, key, tuple(sample_shape))

    def picks(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        """Draws, with replacement, among the points that the scale was solved on."""
        levels = jax.random.uniform(key, (*sample_shape, *self.batch_shape))
        return _summary(self, self._points(), moments.pick, levels)

    def weighted_points(self, flat_index: Array, fixed: Points | None) -> tuple[Points, Array]:
        """The points that stand for one law of the batch, and the mass of each."""
        if fixed is not None:
            return fixed, moments.masses(self.target(flat_index), fixed)
        law, own = self._located(flat_index)
        draws = law._draws.reshape(-1, *law._draws.shape[law._error.ndim :])[own]
        return Points(draws, None, None, 0.0, len(draws)), jnp.full(len(draws), 1 / len(draws))

    def target(self, flat_index: Array | None = None) -> Target:
        """The whole batch as the samplers see it, or its element at this flat index."""
        if flat_index is None:
            return Target(self._client.unpack(), self._reference.unpack(), self.phi, self._scale)
        law, own = self._located(flat_index)
        scale = Scale(*(jnp.ravel(leaf)[own] for leaf in law._scale))
        return Target(element(law._client.unpack(), own), law._reference.unpack(), law.phi, scale)

    def _located(self, flat_index: Array) -> tuple["PrivateDistribution", Array]:
        """The unstacked law that holds this index, and the index of its client within it."""
        law = self
        if self._stacked:
            outer, flat_index = jnp.divmod(flat_index, math.prod(self._batch_shape))
            index = jnp.unravel_index(outer, self._stacked)
            law = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self)
        own = jnp.arange(law._error.size).reshape(law._error.shape)
        return law, jnp.broadcast_to(own, self._batch_shape).ravel()[flat_index]

    def _public_part(self) -> Packed:
        first = (0,) * len(self._stacked)
        return jax.tree.map(lambda leaf: leaf[first], self._reference) if first else self._reference

    def _points(self) -> Points | None:
        if self._draws is not None:
            return None
        return fixed_points(self._public_part(), self._num_points)

    def _check_scalar(self, name: str) -> None:
        if self.event_shape:
            raise NotImplementedError(
                f"Expected a scalar law for {name}; got event shape {self.event_shape}. "
                "Use ps.diagnostics.exact_grid(q).cdf for one coordinate, or q.sample."
            )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(batch_shape={self.batch_shape}, "
            f"event_shape={self.event_shape}; reveals the client, not for release)"
        )


class ClippedDistribution(PrivateDistribution):
    """q = clip(w/s, lower, upper)·h. It reveals the client, and is not for release."""

    is_mixture = False


class MixtureDistribution(PrivateDistribution):
    """q = (1 − λ + λ·clip(w/s, c1, c2))·h. It reveals the client, and is not for release."""

    is_mixture = True


@promote_batch_shape.register
def _as_it_is(q: PrivateDistribution) -> PrivateDistribution:
    return q


@compiled()
def _log_prob(q: PrivateDistribution, value: Array) -> Array:
    value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, q.shape()))
    if q._stacked:
        axis = value.ndim - len(q.shape())
        size = value.shape[axis]
        q = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), q)
        return jax.vmap(_log_prob, (0, axis), axis)(q, value)
    if not q.is_discrete:
        value = value.astype(float)
    target = q.target()
    rank = value.ndim - q.event_dim - len(q.batch_shape)
    if rank <= 0 or value.size == 0:
        return target.log_density(value)
    result = chunked_map(target.log_density, value.reshape(-1, *value.shape[rank:]))
    return result.reshape(value.shape[:rank] + result.shape[1:])


@compiled(2)
def _summary(
    q: PrivateDistribution, points: Points | None, function: Callable[..., Array], *at: Array
) -> Array:
    """`function` of each law of the batch, and of its own elements of any array `at`."""
    shape = jnp.broadcast_shapes(q.batch_shape, *(each.shape for each in at))
    leading = shape[: len(shape) - len(q.batch_shape)]
    own = jnp.arange(math.prod(q.batch_shape)).reshape(q.batch_shape)
    flat_indices = jnp.broadcast_to(own, shape[len(leading) :]).ravel()
    columns = [jnp.broadcast_to(each, shape).reshape(-1, len(flat_indices)).T for each in at]
    results = chunked_map(
        lambda row: function(
            q.target(row[0]).reference, *q.weighted_points(row[0], points), *row[1:]
        ),
        (flat_indices, *columns),
    )
    return (jnp.swapaxes(results, 0, 1) if at else results).reshape(shape + q.event_shape)


@compiled(2)
def _sample(q: PrivateDistribution, key: Array, sample_shape: tuple[int, ...]) -> Array:
    q = lax.stop_gradient(q)
    count, clients = math.prod(sample_shape), math.prod(q.batch_shape)
    draws = chunked_map(
        lambda row: _reject(q.target(row[0]), row[1], count),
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
