"""NumPyro's distributions, for the pools that are held in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator
from numpy.typing import NDArray
from numpyro.distributions import Distribution, constraints
from scipy.special import softmax

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.intake import as_client
from privsample_ppl.clients.in_jax.ratios import is_relative
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import Variables
from privsample_ppl.clients.sources import ListedSource, Source
from privsample_ppl.compiling.chunks import chunked_map, draw
from privsample_ppl.compiling.keys import as_key, as_narrow_key, needs_narrow_key
from privsample_ppl.compiling.packing import Packed, is_plain, pack
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.privacy.randomness import KEY_WORDS

MAX_CATEGORIES = 2048  # in the default metric


def numpyro_source(packed: Packed, variables: Variables | None) -> Source:
    """The frozen reference as a source. A finite one lists its outcomes."""
    reference = packed.unpack()
    if not reference.has_enumerate_support or reference.event_shape:
        return _Sampled(packed, variables)
    outcomes = np.asarray(reference.enumerate_support())
    listed = Samples(outcomes, softmax(log_densities(packed, 0, outcomes)))
    is_unordered = isinstance(reference, dist.CategoricalLogits | dist.CategoricalProbs)
    return _Categories(listed) if is_unordered else ListedSource(listed)


class _Sampled(Source):
    def __init__(self, packed: Packed, variables: Variables | None) -> None:
        self._packed, self.variables = packed, variables
        self.event_shape = packed.unpack().event_shape

    def draw(self, random: Generator, count: int) -> NDArray:
        return np.asarray(_draws(self._packed, np.int32(0), _words(random), count))


class _Categories(ListedSource):
    """Outcomes that are all equally far apart, whatever their numbers."""

    def embed(self, values: NDArray) -> NDArray:
        outcomes = self.listed().points
        if len(outcomes) > MAX_CATEGORIES:
            raise ValueError(
                f"Expected at most {MAX_CATEGORIES:,} unordered outcomes; got {len(outcomes):,}. "
                "Use ClipMechanism, or give them a metric."
            )
        return (values[:, None] == outcomes).astype(float)


def client_sampler(client: Distribution, count: int) -> Callable[[int, Generator], NDArray]:
    """From a position in the batch to `count` draws of the client there."""
    packed = pack(client) if is_plain(client) else None
    whole: list[NDArray] = []

    def sample(position: int, random: Generator) -> NDArray:
        if packed is not None and not whole:
            try:
                return np.asarray(_draws(packed, np.int32(position), _words(random), count))
            except NotImplementedError:  # The batch cannot be taken apart, or has no sampler.
                pass
        if not whole:  # Users' code runs uncompiled, so that it is read as it is now.
            whole.append(_whole_batch(client, random, count))
        return whole[0][:, position]

    return sample


def client_density(
    client: Any, source: Source
) -> tuple[tuple[int, ...], bool, Callable[[int, NDArray], NDArray]]:
    """The batch's shape, whether its densities are ratios to the reference's, and their logs."""
    discrete = source.draw(np.random.default_rng(0), 1).dtype.kind != "f"
    support = constraints.nonnegative_integer if discrete else constraints.real
    clients = as_client(client, dist.ImproperUniform(support, (), source.event_shape))
    return clients.batch_shape, is_relative(clients), partial(log_densities, pack(clients))


def log_densities(packed: Packed, position: int, values: NDArray) -> NDArray:
    """The log-density of the law at this position of the batch, at each value."""
    return np.asarray(_log_densities(packed, np.int32(position), values), dtype=float)


def _whole_batch(client: Distribution, random: Generator, count: int) -> NDArray:
    try:
        draws = client.sample(as_narrow_key(jnp.asarray(_words(random))), (count,))
    except NotImplementedError:
        raise TypeError(
            "EnergyMechanism needs a client's draws, and got a density that cannot be sampled. "
            "Use ClipMechanism, or fit the model as usual and pass Samples(draws)."
        ) from None
    return np.asarray(draws).reshape(count, -1, *client.event_shape)


def _words(random: Generator) -> NDArray:
    return np.frombuffer(random.bytes(4 * KEY_WORDS), np.uint32)


@compiled(3)
def _draws(packed: Packed, position: Array, words: Array, count: int) -> Array:
    law = element(packed.unpack(), position)
    return draw(law, (as_narrow_key if needs_narrow_key(law) else as_key)(words), count)


@compiled()
def _log_densities(packed: Packed, position: Array, values: Array) -> Array:
    return chunked_map(partial(log_density, element(packed.unpack(), position)), values)
