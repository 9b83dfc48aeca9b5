"""Clients and references that hold users' code, fixed as they are at one moment."""

import contextlib
import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from numpyro.distributions import Distribution, constraints

from privsample_ppl.clients.in_jax.densities import log_density, log_product
from privsample_ppl.clients.in_jax.lattices import unreached_mass
from privsample_ppl.clients.in_jax.mismatches import mismatch_in
from privsample_ppl.clients.in_jax.rebuilding import rebuilt
from privsample_ppl.clients.in_jax.supports import singular_part, support_of
from privsample_ppl.compiling.freezing import TracedFunction, freeze
from privsample_ppl.compiling.keys import KEY_WORDS, as_key, as_narrow_key, needs_narrow_key
from privsample_ppl.compiling.packing import (
    Constant,
    PublicClient,
    is_plain,
    parts,
    survives_flattening,
)
from privsample_ppl.compiling.tracing import at_once, in_x64

_INDEX = jax.ShapeDtypeStruct((), jnp.int32)
_KEY = jax.ShapeDtypeStruct((KEY_WORDS,), jnp.uint32)


class LogDensity(Distribution):
    """A batch of clients, as a frozen function of an index in the batch and one point.

    Args:
        function: Gives the log-density. Whatever it binds or closes over is copied.
        space: Gives the shape and type of a point.
        batch_shape: The clients are counted along it, flattened.
        relative: Whether `function` is already log(p/h), as a likelihood is against its prior.
        normalised: Whether each density integrates to 1.
        prior: For a posterior, a mark that its model's prior has too. `function` then gives two
            terms, the log-prior and the log-likelihood.
        stand_in: For a model's client, the one that the model's public arguments give.
        constrained_site: For a model's client, the name of a site that is constrained, if any.

    Attributes:
        sampler: None, or a frozen function from an index and the words of a key to one draw.
    """

    support = constraints.dependent
    pytree_data_fields = ("function", "sampler", "first")
    pytree_aux_fields = ("relative", "normalised", "prior", "stand_in", "constrained_site")
    _guards_gradient = True

    def __init__(
        self,
        function: Partial,
        space: Distribution,
        batch_shape: tuple[int, ...] = (),
        *,
        relative: bool = False,
        normalised: bool = False,
        prior: int | None = None,
        stand_in: PublicClient | None = None,
        constrained_site: str | None = None,
    ) -> None:
        self.function = freeze(function, _INDEX, point_of(space))
        self.sampler: Partial | None = None
        self.first: Any = 0
        self.relative, self.normalised, self.prior = relative, normalised, prior
        self.stand_in, self.constrained_site = stand_in, constrained_site
        super().__init__(batch_shape, space.event_shape, validate_args=False)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Any axes along which `vmap` stacked such clients, followed by their own batch shape."""
        return getattr(self.first, "shape", ()) + self._batch_shape

    @property
    def calls_python(self) -> bool:
        """Whether the density comes from a callback."""
        return isinstance(self.function.func, TracedFunction) and self.function.func.calls_python

    def at(self, index: Array) -> Self:
        """The client at this index."""
        one = copy.copy(self)
        if stacked := jnp.shape(self.first):
            outer, index = jnp.divmod(index, math.prod(self._batch_shape))
            one = jax.tree.map(
                lambda leaf: jnp.asarray(leaf)[jnp.unravel_index(outer, stacked)], one
            )
        one.first, one._batch_shape = one.first + index, ()
        return one

    def against(self, reference: Distribution) -> Self:
        """This client, marked as relative if `reference` is its own prior.

        Its ratio to the prior is then its likelihood, and no large terms have to cancel.
        """
        client = copy.copy(self)
        client.relative |= self.prior is not None and self.prior == getattr(reference, "mark", None)
        client.prior = client.stand_in = client.constrained_site = None
        return client

    def unguarded(self) -> Self:
        """This client at half the work, with any gradient where its density is not finite."""
        client = copy.copy(self)
        client._guards_gradient = False
        return client

    def log_prob(self, value: Array) -> Array:
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.shape()))
        shape = value.shape[: value.ndim - self.event_dim]
        if not shape:
            return self._log_prob(self.first, value)
        points = value.reshape(-1, *self.event_shape)
        if not self.batch_shape:
            return jax.vmap(partial(self._log_prob, self.first))(points).reshape(shape)
        each = jax.vmap(lambda index, point: self.at(index).log_prob(point))
        return each(self._indices(shape), points).reshape(shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.sampler is None:
            raise NotImplementedError("This client has a density, and no sampler.")
        indices = self._indices(sample_shape + self.batch_shape)

        def one(index: Array, words: Array) -> Array:
            own: Any = self.at(index) if self.batch_shape else self
            return own.sampler(own.first, words)

        draws = jax.vmap(one)(indices, _words(key, len(indices)))
        return draws.reshape(self.shape(sample_shape))

    def _indices(self, shape: tuple[int, ...]) -> Array:
        own = jnp.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)
        return jnp.broadcast_to(own, shape).ravel()

    def _log_prob(self, index: Array, point: Array) -> Array:
        if not self._guards_gradient:
            return self._total(index, point)
        # Where the value is not finite, its gradient must not reach the point either.
        finite = jnp.isfinite(self._total(index, lax.stop_gradient(point)))
        return self._total(index, jnp.where(finite, point, lax.stop_gradient(point)))

    def _total(self, index: Array, point: Array) -> Array:
        terms = self.function(index, point)
        if isinstance(terms, tuple):
            terms = terms[1] if self.relative else log_product(terms)
        return jnp.asarray(terms, dtype=float)


class FrozenReference(Distribution):
    """A reference whose sampler and density can no longer change, or part from each other.

    Both are frozen in JAX's current precision and, for MCMC releases, in float64 with a wide key.

    Attributes:
        name: That of the reference's class.
        lacks_float64: Why the reference cannot be computed in float64, or None.
        mismatch: What `mismatch_in` found in the reference's parameters, or None.
        unreached_mass: What the function of that name gives for the reference.
    """

    pytree_data_fields = ("_densities", "_samplers", "_space", "_outcomes")
    pytree_aux_fields = (
        *("name", "lacks_float64", "singular_part", "mismatch", "unreached_mass"),
        *("has_exact_sampler", "has_enumerate_support"),
    )

    def __init__(self, reference: Distribution) -> None:
        self.name, self.lacks_float64 = type(reference).__name__, None
        self.has_exact_sampler = has_exact_sampler(reference)
        self.singular_part = singular_part(reference)
        self.mismatch: str | None = None
        self.unreached_mass = unreached_mass(reference)
        self.has_enumerate_support = bool(reference.has_enumerate_support)
        self._outcomes: Any = reference.enumerate_support() if self.has_enumerate_support else None
        support = support_of(reference)
        self._space = support if is_plain(support) else Constant(support)
        self._densities: dict[str, Partial] = {}
        self._samplers: dict[str, dict[int, Partial]] = {}
        is_narrow = needs_narrow_key(reference)
        self._freeze(reference, is_narrow)
        is_done = in_x64() and not is_narrow
        if not (is_done or reference.is_discrete) and self.has_exact_sampler:
            try:
                with jax.enable_x64(True):
                    self._freeze(reference, is_narrow=False)
            except (NotImplementedError, TypeError, ValueError) as error:
                self.lacks_float64 = str(error).partition("\n")[0][:200]
        super().__init__(event_shape=reference.event_shape, validate_args=False)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return self._space.value if isinstance(self._space, Constant) else self._space

    def enumerate_support(self, expand: bool = True) -> Array:
        return self._outcomes

    def log_prob(self, value: Array) -> Array:
        at, shape = _nearest(self._densities), jnp.shape(value)[: jnp.ndim(value) - self.event_dim]
        if not shape:
            return at(value).astype(float)
        return (
            jax.vmap(at)(jnp.reshape(value, (-1, *self.event_shape))).reshape(shape).astype(float)
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        sampler = _nearest(_nearest(self._samplers), jax.random.key_data(key).size)
        draws = jax.vmap(sampler)(_words(key, math.prod(sample_shape)))
        return draws.reshape(self.shape(sample_shape))

    def _freeze(self, reference: Distribution, is_narrow: bool) -> None:
        if in_x64():
            reference = self._rebuilt(reference)
        make_key, words = (as_narrow_key, 2) if is_narrow else (as_key, KEY_WORDS)
        density = freeze(bind(log_density, reference), point_of(reference))
        sampler = freeze(bind(lambda law, words: law.sample(make_key(words)), reference), _KEY)
        self._densities[_precision()] = density
        self._samplers.setdefault(_precision(), {})[words] = sampler

    def _rebuilt(self, reference: Distribution) -> Distribution:
        """The reference for the float64 records. One with a mismatch can still serve the pool."""
        try:
            with at_once(vars(reference)):
                reference = rebuilt(reference)
                self.mismatch = mismatch_in(reference)
        except ValueError as error:
            self.mismatch = str(error)
        return reference


def freeze_batch(
    batch: Distribution,
    element: Callable[[Distribution, Array], Distribution],
    space: Distribution,
    *,
    with_sampler: bool,
) -> LogDensity:
    """`batch` as a `LogDensity`, given the way to take one `element` out of it."""

    def density(law: Distribution, index: Array, point: Array) -> Array:
        return log_density(element(law, index), point)

    def draw(law: Distribution, index: Array, words: Array) -> Array:
        return element(law, index).sample(as_narrow_key(words))

    frozen = LogDensity(
        bind(density, batch), space, batch.batch_shape, normalised=has_exact_sampler(batch)
    )
    if with_sampler:
        with contextlib.suppress(NotImplementedError):
            frozen.sampler = freeze(bind(draw, batch), _INDEX, _KEY)
    return frozen


def bind(function: Callable[..., Array], distribution: Distribution) -> Partial:
    """`function` with its first argument bound, so that the parameters stay open if they can."""
    if survives_flattening(distribution):
        return Partial(function, distribution)
    return Partial(lambda *inputs: function(distribution, *inputs))


def point_of(space: Distribution) -> jax.ShapeDtypeStruct:
    """The shape and type of one point."""
    return jax.ShapeDtypeStruct(
        space.event_shape, jnp.result_type(int if space.is_discrete else float)
    )


def has_exact_sampler(reference: Distribution) -> bool:
    """False for a reference known only through MCMC, which says so with this attribute."""
    return all(getattr(part, "has_exact_sampler", True) for part in parts(reference))


def _precision() -> str:
    return jnp.result_type(float).name


def _nearest(variants: dict[Any, Any], wanted: Any = None) -> Any:
    """The entry at `wanted`, by default the current precision. Failing that, the first entry."""
    return variants.get(wanted or _precision()) or next(iter(variants.values()))


def _words(key: Array, count: int) -> Array:
    return jax.random.bits(key, (count, KEY_WORDS), jnp.uint32)
