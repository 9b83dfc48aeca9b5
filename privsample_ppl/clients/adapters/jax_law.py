"""NumPyro's distributions, and log-density functions that JAX can trace."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator
from numpy.typing import NDArray
from numpyro.distributions import Distribution, constraints
from scipy.special import softmax

from privsample_ppl.clients.adapters.samplers import check_repeated, global_states
from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.intake import Client, against, as_client, wrong_event_shape
from privsample_ppl.clients.in_jax.ratios import is_relative
from privsample_ppl.clients.in_jax.rebuilding import in_float64
from privsample_ppl.clients.in_jax.references import take_reference
from privsample_ppl.clients.in_jax.snapshots import LogDensity
from privsample_ppl.clients.law import NUM_DRAWS, Density, Generators, Law, PointSets
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import Variable, flat
from privsample_ppl.clients.reference import Reference, is_same_shape
from privsample_ppl.compiling.chunks import chunked_map, draw
from privsample_ppl.compiling.devices import for_each_client
from privsample_ppl.compiling.keys import as_key, as_narrow_key, needs_narrow_key
from privsample_ppl.compiling.packing import Packed, PublicClient, is_plain, pack, parts
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.compiling.tracing import in_x64, primitives
from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.privacy.randomness import KEY_WORDS

MAX_CATEGORIES = 2048  # in the default metric

_MIN_STEPS = 32  # float32 values between a coordinate's quartiles, below which a release is coarse


class JaxLaw(Law):
    """The adapter for a NumPyro distribution, batched or not, or a function of one point."""

    has_density = True
    is_in_jax = True

    def __init__(self, given: Client) -> None:
        self._given, self.name = given, type(given).__name__
        self._distribution = given if isinstance(given, Distribution) else None
        self.batch_shape = given.batch_shape if isinstance(given, Distribution) else ()

    @property
    def stand_in(self) -> PublicClient | None:
        """For one client of a model, the client that the model's public arguments give."""
        given = self._given
        return given.stand_in if isinstance(given, LogDensity) and not self.batch_shape else None

    def is_posterior(self, index: int) -> bool:
        given = self._given
        base = given.base_dist if isinstance(given, dist.ExpandedDistribution) else given
        return isinstance(base, LogDensity) and not (base.prior is None and base.stand_in is None)

    def in_jax(self, reference: Reference, *, with_sampler: bool = False) -> Distribution:
        space = reference.packed.unpack()
        return as_client(against(self._given, reference.given), space, with_sampler=with_sampler)

    def densities(self, reference: Reference) -> Callable[[int], Density]:
        support = constraints.nonnegative_integer if reference.is_discrete else constraints.real
        clients = as_client(self._given, dist.ImproperUniform(support, (), reference.event_shape))
        packed, relative = pack(clients), is_relative(clients)
        return lambda index: Density(partial(_log_densities, packed, index), relative)

    def point_sets(self, reference: Reference) -> PointSets:
        batch = self._distribution
        if batch is None:
            return super().point_sets(reference)
        if not is_same_shape(batch.event_shape, reference.event_shape):
            raise ValueError(wrong_event_shape(batch, reference.event_shape))
        draws = _BatchSampler(batch)

        def points(index: int, generators: Generators) -> tuple[NDArray, None]:
            return reference.aligned(draws(index, generators(index))), None

        return points

    def as_reference(self) -> Reference:
        if self._distribution is None:
            return super().as_reference()
        before = global_states()
        reference = JaxReference(self._distribution, take_reference(self._distribution))
        # A sampler that calls NumPy's generator while it is recorded would repeat that one draw.
        if reference.calls_python or global_states() != before:
            key = jax.random.key(0)
            check_repeated(self.name, *(self._distribution.sample(key, (16,)) for _ in range(2)))
        return reference


class JaxReference(Reference):
    """A NumPyro distribution as a reference. A finite one lists its outcomes.

    Attributes:
        calls_python: Whether its sampler has a callback, which might draw from anything. All its
            candidates are then drawn twice, and must be the same.
    """

    has_density = True
    is_in_jax = True

    def __init__(self, given: Distribution, packed: Packed) -> None:
        self._packed = self._sampled = packed
        self._name, self._is_for_shuffling = type(given).__name__, False
        self.calls_python = not is_plain(given) and _sampler_calls_python(packed)
        self.event_shape, self.is_discrete = given.event_shape, bool(given.is_discrete)
        self.is_device_specific = any(
            getattr(each, "has_own_chain", False) for each in parts(given)
        )
        self._is_finite = bool(given.has_enumerate_support) and not given.event_shape
        self._is_unordered = isinstance(given, dist.CategoricalLogits | dist.CategoricalProbs)
        sites = getattr(given.support, "shapes", None)  # A model's prior has them.
        if sites is not None:
            self.variables = tuple(Variable(name, shape) for name, shape in sites)

    @property
    def packed(self) -> Packed:
        return self._packed

    def for_shuffling(self) -> "JaxReference":
        """Its parameters are rounded to float32, and it draws in float64 and rounds to float32.

        Draws made in float32 would lie on a lattice that shows the last bit of every parameter, and
        the processor's own rounding (docs/proofs.md, "One law on every device").
        """
        other = copy.copy(self)
        other._sampled = in_float64(self._packed, round_to_float32=True)
        other._is_for_shuffling = True
        for cached in ("_outcomes", "_cumulative_shares"):
            vars(other).pop(cached, None)
        if in_x64() and not self.is_discrete:
            self._warn_if_too_fine()
        return other

    def _warn_if_too_fine(self) -> None:
        if not float32_resolves(flat(self.draw(np.random.default_rng(0), 256)), _MIN_STEPS):
            warn(
                f"Under a shuffled budget values are rounded to float32, which cannot resolve this "
                f"{self._name}. Privacy holds, but releases say little. Centre and scale the data.",
                UtilityWarning,
            )

    def draw(self, random: Generator, count: int) -> NDArray:
        if self._is_finite:
            return self._outcomes.points[self.draw_indices(random, count)]
        return np.asarray(self.draw_for_each(_key_words(random)[None], count))[0]

    def draw_for_each(self, key_words: NDArray, count: int) -> Array:
        """`count` draws for each row of `key_words`, left on the devices that made them."""
        draws = self._draw_once(key_words, count)
        if self.calls_python:
            check_repeated(self._name, np.asarray(draws), self._draw_once(key_words, count))
        return draws

    def _draw_once(self, key_words: NDArray, count: int) -> Array:
        if not self._is_for_shuffling:
            return _draw_candidates(self._sampled, key_words, count, False)
        with jax.enable_x64(True):
            return _draw_candidates(self._sampled, key_words, count, True)

    def listed(self) -> Samples | None:
        return self._outcomes if self._is_finite else None

    def log_density(self, values: NDArray) -> NDArray:
        return _log_densities(self._packed, 0, values)

    def embed(self, values: NDArray) -> NDArray:
        """A categorical's outcomes are all equally far apart, whatever their numbers."""
        if not (self._is_finite and self._is_unordered):
            return super().embed(values)
        outcomes = self._outcomes.points
        if len(outcomes) > MAX_CATEGORIES:
            raise ValueError(
                f"Expected at most {MAX_CATEGORIES:,} unordered outcomes; got {len(outcomes):,}. "
                "Use ClipMechanism, or give them a metric."
            )
        return (values[:, None] == outcomes).astype(float)

    @cached_property
    def _outcomes(self) -> Samples:
        with jax.enable_x64(self._is_for_shuffling or in_x64()):
            outcomes = np.asarray(self._sampled.unpack().enumerate_support())
            shares = softmax(_log_densities(self._sampled, 0, outcomes))
            return Samples(_in_32_bits(outcomes) if self._is_for_shuffling else outcomes, shares)


class _BatchSampler:
    """Draws from one client of a batch at a time."""

    def __init__(self, batch: Distribution) -> None:
        self._batch = batch
        self._packed = pack(batch) if is_plain(batch) else None
        self._all_draws: NDArray | None = None

    def __call__(self, index: int, random: Generator) -> NDArray:
        if self._all_draws is None and self._packed is not None:
            try:
                return np.asarray(_draw_client(self._packed, np.int32(index), _key_words(random)))
            except NotImplementedError:  # The batch cannot be taken apart, or has no sampler.
                pass
        if self._all_draws is None:  # Users' code runs uncompiled, so that it is read as it is now.
            self._all_draws = self._draw_all(random)
        return self._all_draws[:, index]

    def _draw_all(self, random: Generator) -> NDArray:
        try:
            draws = self._batch.sample(as_narrow_key(jnp.asarray(_key_words(random))), (NUM_DRAWS,))
        except NotImplementedError:
            raise TypeError(
                "EnergyMechanism needs a client's draws, and got a density that cannot be sampled. "
                "Use ClipMechanism, or fit the model as usual and pass Samples(draws)."
            ) from None
        return np.asarray(draws).reshape(NUM_DRAWS, -1, *self._batch.event_shape)


def _sampler_calls_python(reference: Packed) -> bool:
    operations = primitives(lambda packed: packed.unpack().sample(jax.random.key(0)), reference)
    return bool(operations & {"pure_callback", "io_callback", "buffer_callback"})


def float32_resolves(draws: NDArray, min_steps: int) -> bool:
    """Whether float32 has this many values between the quartiles of each coordinate that varies."""
    with np.errstate(all="ignore"):
        low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        step = np.maximum(np.abs(middle) * np.finfo(np.float32).eps, np.finfo(np.float32).tiny)
        return bool(((high - low >= min_steps * step) | (high == low)).all())


def _key_words(random: Generator) -> NDArray:
    return np.frombuffer(random.bytes(4 * KEY_WORDS), np.uint32)


def _draw_from(law: Distribution, key_words: Array, count: int) -> Array:
    # A 64-bit key is enough here, since these draws need not be secret.
    make_key = as_narrow_key if needs_narrow_key(law) else as_key
    return draw(law, make_key(key_words), count)


# Candidates come from a compiled program of their own. Fused with a client's density, even their
# last bits could depend on it.
@for_each_client
def _draw_candidates(reference: Packed, key_words: Array, count: int, in_32_bits: bool) -> Array:
    draws = _draw_from(reference.unpack(), key_words, count)
    return _in_32_bits(draws) if in_32_bits else draws


@compiled()
def _draw_client(batch: Packed, index: Array, key_words: Array) -> Array:
    return _draw_from(element(batch.unpack(), index), key_words, NUM_DRAWS)


def _in_32_bits(values: Any) -> Any:
    if jnp.issubdtype(values.dtype, jnp.floating):
        return values.astype(np.float32)
    if values.dtype == np.int64:
        values = values.clip(-(2**31), 2**31 - 1)
    return values.astype(np.int32)


def _log_densities(packed: Packed, index: int, values: NDArray) -> NDArray:
    """The log-density of the law at this index of the batch, at each value."""
    return np.asarray(_score(packed, np.int32(index), values), dtype=float)


@compiled()
def _score(packed: Packed, index: Array, values: Array) -> Array:
    return chunked_map(partial(log_density, element(packed.unpack(), index)), values)
