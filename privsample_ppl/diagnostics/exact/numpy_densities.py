"""One client P and one law Q = φ(w/s)·h, as NumPy functions in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.intake import Client, as_client
from privsample_ppl.clients.in_jax.ratios import is_normalised, is_relative
from privsample_ppl.clients.in_jax.snapshots import LogDensity, has_exact_sampler
from privsample_ppl.clients.in_jax.supports import support_of
from privsample_ppl.compiling.chunks import block_size, chunked_map, dimension, draw
from privsample_ppl.compiling.packing import is_plain, pack, parts, widened
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.compiling.tracing import is_concrete
from privsample_ppl.diagnostics.exact.numpy_solver import Clip, Logs
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.mcmc.routes import Router
from privsample_ppl.mcmc.tempering.ladder import Ladder

NOT_FOR_RELEASE = "depends on the client, not for release"


class Member:
    """One distribution of a batch, as NumPy functions in float64.

    A user's own code runs in the precision in which it was frozen.
    """

    def __init__(self, batch: Distribution, index: tuple[int, ...] = ()) -> None:
        shape = batch.batch_shape
        own = np.minimum(index[len(index) - len(shape) :], np.array(shape, int) - 1)
        self._index = int(np.ravel_multi_index(tuple(own), shape)) if shape else 0
        plain = as_client(batch, batch, with_sampler=True) if not is_plain(batch) else batch
        self._x64 = jnp.result_type(float) == jnp.float64 or not any(
            isinstance(p, LogDensity) for p in parts(plain)
        )
        self._packed = widened(pack(plain))
        self.batch = batch
        self.block = block_size(batch, 2**10 if dimension(batch) == 1 else 2**13)
        self.is_normalised = is_normalised(plain) and has_exact_sampler(plain)
        self.is_relative = is_relative(plain)

    def log_density(self, points: NDArray) -> NDArray:
        """The log-density at each row, with NaN read as log 0."""
        if not len(points):
            return np.empty(0)
        evaluate = partial(_log_density, self._packed, self._index)
        with np.errstate(over="ignore"):  # Far points overflow float32.
            values = in_blocks(evaluate, points, self.block, self._x64)
        return np.where(np.isnan(values), -np.inf, values.astype(float))

    def draws(self, *seeds: int) -> NDArray | None:
        """One block of independent draws, or None if the distribution has no sampler."""
        if not self.is_normalised:
            return None
        key = np.random.SeedSequence(seeds).generate_state(2)
        try:
            with jax.enable_x64(self._x64):
                return _widened(_draw(self._packed, self._index, key, self.block))
        except NotImplementedError:
            return None

    def support(self) -> Constraint:
        """The distribution's support."""
        with jax.enable_x64(self._x64):
            batch = self._packed.unpack() if is_plain(self.batch) else self.batch
            return support_of(element(batch, jnp.asarray(self._index)))

    def ladder(self, reference: "Member", max_nats: float, seed: int) -> Ladder:
        """Tempering runs from the reference toward this client, at most `max_nats` far."""
        return Ladder(self._packed, reference._packed, self._index, max_nats, seed, with_own=False)

    def is_same(self, other: "Member") -> bool:
        """Whether both are the same distribution with the same parameters."""
        mine, theirs = self._packed, other._packed
        same_element = (mine.layout, self._index) == (theirs.layout, other._index)
        return same_element and all(map(np.array_equal, mine.leaves, theirs.leaves))


class Pair:
    """A client, and the element at `index` of a private or an ordinary distribution `q`.

    Without `client`, P is the client that `q` was made from.
    """

    def __init__(
        self, q: Distribution, client: Client | None = None, index: tuple[int, ...] = ()
    ) -> None:
        if isinstance(q, PrivateDistribution):
            self.clip, target = Clip.of(q.phi), q.target()
            self.reference, self.source = Member(target.reference), Member(target.client, index)
        else:
            self.clip = Clip()
            self.reference = self.source = Member(q, index)
        self.client = self.source
        if client is not None:
            other = Member(as_client(client, self.reference.batch, with_sampler=True), index)
            self.client = self.source if other.is_same(self.source) else other
        self.support = self.reference.support()

    @classmethod
    def against(cls, reference: Distribution, client: Client) -> "Pair":
        """One client, with the reference as Q. Any law of a band can be tried on its points."""
        pair = cls(reference, client)
        if pair.client.batch.batch_shape:
            raise ValueError(
                f"Expected one client; got batch shape {pair.client.batch.batch_shape}. "
                "Pass one element of the batch."
            )
        pair.source = pair.client
        return pair

    def can_temper(self) -> bool:
        """Whether MCMC can serve the reference."""
        return Router(pack(self.reference.batch), "").serves

    def reference_draws(self, *seeds: int) -> NDArray:
        """One block of independent draws from h."""
        draws = self.reference.draws(*seeds)
        if draws is None:
            raise ValueError(
                f"Expected q to have an exact sampler; got a {type(self.reference.batch).__name__} "
                "without one. Pass an unbatched distribution that can be sampled."
            )
        return draws

    def covers(self, points: NDArray) -> NDArray:
        """Whether each row lies in the reference's support."""
        with jax.enable_x64(True):
            inside = np.asarray(self.support(points)).reshape(len(points), -1)
        return np.asarray(inside.all(-1))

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
        off = probes[~self.covers(probes)]
        return bool(np.isfinite(self.client.log_density(off)).any())


def in_blocks(
    function: Callable[[NDArray], Any], rows: NDArray, size: int, x64: bool = True
) -> Any:
    """Apply a jitted function to rows, in blocks of one size, so that it compiles only once."""
    with jax.enable_x64(x64):
        blocks = [
            function(rows.take(np.arange(start, start + size), 0, mode="clip"))
            for start in range(0, len(rows), size)
        ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *blocks)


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


def _widened(leaf: Any) -> NDArray:
    """A copy, in float64 if it holds floats."""
    return np.array(leaf, np.float64 if jnp.issubdtype(leaf.dtype, jnp.floating) else None)


@compiled()
def _log_density(packed: Any, index: Array, points: Array) -> Array:
    return chunked_map(partial(log_density, element(packed.unpack(), index)), points)


@compiled(3)
def _draw(packed: Any, index: Array, key_data: Array, count: int) -> Array:
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    return draw(element(packed.unpack(), index), key, count)
