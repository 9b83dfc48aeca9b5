"""One client P and one law Q = φ(w/s)·h, in float64, with a solver for s of their own.

Nothing here reads the scale that a private distribution holds, or calls the samplers' solver.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from numpyro.distributions import Distribution
from scipy import optimize

from privsample_ppl.distributions.batches import element
from privsample_ppl.distributions.chunks import block_size, chunked_map, dimension, draw
from privsample_ppl.distributions.clients import Client, LogDensity, as_client, has_exact_sampler
from privsample_ppl.distributions.density import log_density, support_of
from privsample_ppl.distributions.packing import pack
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.distributions.tracing import is_concrete

NOT_FOR_RELEASE = "depends on the client, not for release"


class Member:
    """One distribution of a batch, as NumPy functions in float64."""

    def __init__(self, batch: Distribution, index: tuple[int, ...] = ()) -> None:
        shape = batch.batch_shape
        own = np.minimum(index[len(index) - len(shape) :], np.array(shape, int) - 1)
        self._position = int(np.ravel_multi_index(tuple(own), shape)) if shape else 0
        self._packed = jax.tree.map(_widened, pack(batch))
        # One block size for each dimension, so that other numbers of points compile nothing.
        self._block = block_size(batch, 2**10 if dimension(batch) == 1 else 2**14)
        self.batch = batch
        self.is_normalised = not isinstance(batch, LogDensity) and has_exact_sampler(batch)
        self.is_relative = isinstance(batch, LogDensity) and batch.relative

    def log_density(self, points: NDArray) -> NDArray:
        """The log-density at each row, with NaN read as log 0."""
        blocks = [np.empty(0)]
        with jax.enable_x64(True):
            for start in range(0, len(points), self._block):
                rows = points.take(np.arange(start, start + self._block), 0, mode="clip")
                blocks.append(np.asarray(_log_density(self._packed, self._position, rows), float))
        values = np.concatenate(blocks)[: len(points)]
        return np.where(np.isnan(values), -np.inf, values)

    def draws(self, seed: int) -> NDArray | None:
        """One block of independent draws, or None if the distribution has no sampler."""
        if not self.is_normalised:
            return None
        try:
            with jax.enable_x64(True):
                return np.asarray(_draw(self._packed, self._position, seed, self._block))
        except NotImplementedError:
            return None

    def is_same(self, other: "Member") -> bool:
        """Whether both are the same distribution with the same parameters."""
        (mine, kind), (theirs, other_kind) = map(jax.tree.flatten, (self._packed, other._packed))
        same_place = kind == other_kind and self._position == other._position
        return same_place and all(map(np.array_equal, mine, theirs))


class Logs(NamedTuple):
    """At each point: log p, log h, and the log w that φ is applied to."""

    client: NDArray
    reference: NDArray
    ratio: NDArray


class Level(NamedTuple):
    """A solved scale. Where it is infinite, `log_rest` is log φ on the set where w is 0 or ∞."""

    log_scale: float
    log_rest: float = 0.0


@dataclass(frozen=True)
class Clip:
    """φ(t) = clip(offset + slope·t, lower, upper), as logarithms. The default is φ = 1."""

    log_lower: float = 0.0
    log_upper: float = 0.0
    log_offset: float = -math.inf
    log_slope: float = 0.0

    def log_phi(self, log_ratio: NDArray, level: Level) -> NDArray:
        """log(q/h) where log w is `log_ratio`."""
        with np.errstate(invalid="ignore"):
            values = log_ratio - level.log_scale + self.log_slope
        values = np.where(np.isnan(values), -np.inf, values)
        if self.log_offset > -math.inf:
            values = np.logaddexp(self.log_offset, values)
        if math.isinf(level.log_scale):
            values = np.where(log_ratio == level.log_scale, level.log_rest, values)
        return np.clip(values, self.log_lower, self.log_upper)

    def solve(self, log_ratio: NDArray, weights: NDArray, total: float = 1.0) -> Level:
        """The level at which the mean of φ, under weights that sum to 1, is `total`."""
        if self.log_lower >= self.log_upper:
            return Level(0.0)
        log_ratio, weights = log_ratio[weights > 0], weights[weights > 0]
        lower, upper = math.exp(self.log_lower), math.exp(self.log_upper)
        for end, own, others in ((-math.inf, lower, upper), (math.inf, upper, lower)):
            share = weights[log_ratio == end].sum()
            if share > 0 and (rest := others + (total - others) / share) > 0:
                if (rest >= own) if end < 0 else (rest <= own):
                    return Level(end, math.log(rest))
            elif share > 0 and end > 0:
                return Level(end, self.log_lower)

        def excess(log_scale: float) -> float:
            return (
                float(np.sum(weights * np.exp(self.log_phi(log_ratio, Level(log_scale))))) - total
            )

        near = float(log_ratio[np.argmax(np.where(np.isfinite(log_ratio), weights, 0.0))])
        near = near if math.isfinite(near) else 0.0
        step = math.copysign(1.0, excess(near))
        while excess(near + step) * step > 0:
            near, step = near + step, step * 4
            if abs(step) > 1e40:  # `total` is out of reach, if only by rounding.
                return Level(near)
        return Level(optimize.brentq(excess, near, near + step, xtol=1e-13, maxiter=500))


class Pair:
    """A client, and the element at `index` of a private or an ordinary distribution `q`.

    Without `client`, P is the client that `q` was made from.
    """

    def __init__(
        self, q: Distribution, client: Client | None = None, index: tuple[int, ...] = ()
    ) -> None:
        if isinstance(q, PrivateDistribution):
            names = ("log_lower", "log_upper", "log_offset", "log_slope")
            self.clip = Clip(*(float(getattr(q._phi, name)) for name in names))
            self.reference, self.source = Member(q.reference), Member(q.client, index)
        else:
            self.clip = Clip()
            self.reference = self.source = Member(q, index)
        self.client = self.source
        if client is not None:
            other = Member(as_client(client, self.reference.batch), index)
            self.client = self.source if other.is_same(self.source) else other
        with jax.enable_x64(True):
            self.support = support_of(element(self.reference.batch, self.reference._position))

    def logs(self, points: NDArray) -> Logs:
        """The three log-densities at each row. A function counts as 0 off the reference."""
        log_reference = self.reference.log_density(points)
        log_reference[np.isposinf(log_reference)] = -np.inf
        covered = log_reference > -np.inf
        finite = np.where(covered, log_reference, 0.0)

        def absolute(member: Member) -> NDArray:
            values = member.log_density(points) + (finite if member.is_relative else 0.0)
            return values if member.is_normalised else np.where(covered, values, -np.inf)

        log_source = absolute(self.source)
        log_client = log_source if self.client is self.source else absolute(self.client)
        return Logs(log_client, log_reference, np.where(covered, log_source - finite, -np.inf))

    def leaks(self, draws: NDArray | None) -> bool:
        """Whether the client, of which these are draws, has mass off the reference's support.

        Points far beyond the draws are tried too, since any such mass makes KL infinite.
        """
        if draws is None:
            return False
        centre = draws.mean(0)
        far = [centre + (draws[:256] - centre) * factor for factor in (2, 8, 100, 1e4)]
        probes = np.concatenate([draws, *far]).astype(draws.dtype)
        with jax.enable_x64(True):
            off = ~np.asarray(self.support(probes)).reshape(len(probes), -1).all(-1)
        return bool(np.isfinite(self.client.log_density(probes[off])).any())


def check_law(q: object, *, private: bool) -> None:
    """Refuse a `q` that is not a distribution with concrete parameters, or not one private law."""
    if not isinstance(q, PrivateDistribution if private else Distribution):
        raise TypeError(
            f"Expected q to be a {'private' if private else 'NumPyro'} distribution; got an object "
            f"of type {type(q).__name__}. Get one from mechanism.distribution(client)."
        )
    if not is_concrete(q):
        raise TypeError("Expected q to have concrete values; got tracers. Call this outside jit.")
    if private and q.batch_shape:
        raise ValueError(
            f"Expected the distribution of one client; got batch shape {q.batch_shape}. "
            "Pass one client to mechanism.distribution."
        )


def _widened(leaf: Any) -> Any:
    is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return np.asarray(leaf, np.float64) if is_float else leaf


@jax.jit
def _log_density(packed: Any, position: Array, points: Array) -> Array:
    return chunked_map(partial(log_density, element(packed.unpack(), position)), points)


@partial(jax.jit, static_argnums=3)
def _draw(packed: Any, position: Array, seed: Array, count: int) -> Array:
    return draw(element(packed.unpack(), position), jax.random.key(seed), count)
