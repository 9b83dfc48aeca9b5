"""The fixed public points on which `log_prob` solves for its scale. No release samples on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri
from numpyro.distributions import Distribution, biject_to

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.ratios import log_ratio
from privsample_ppl.clients.in_jax.supports import free_dimension, support_of
from privsample_ppl.compiling.chunks import (
    MAX_ELEMENTS,
    block_keys,
    block_size,
    chunked_map,
    dimension,
    draw,
    map_over_draws,
)
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.programs import compiled

# Point i belongs to group i mod GROUPS. Each group is a rule of its own, coarser or independent,
# and their disagreement estimates the error.
GROUPS = 8
MAX_POINTS = 2**24
_SEED = 0
_TOP_POINTS = 64  # wanted at the top of the band
_PILOT_DRAWS = 4096  # to find the centre and spread of a grid
_NORMAL_QUARTILE_RANGE = 1.35


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Points:
    """A quadrature or Monte Carlo rule for expectations under the reference.

    Attributes:
        values: The points, or None if there are too many to keep and they are drawn again.
        log_reference: log h at `values`.
        weights: They sum to 1. None stands for equal weights.
        missing: How far the rule's own integral of h is from 1.
        exact: Whether the points are the whole space.
    """

    values: Array | None
    log_reference: Array | None
    weights: Array | None
    missing: Array | float
    count: int = field(metadata={"static": True})
    exact: bool = field(default=False, metadata={"static": True})

    def log_ratios(self, client: Distribution, reference: Distribution) -> Array:
        """log w of one client at every point."""
        ratio = partial(log_ratio, client, reference)
        if self.values is None:
            return map_over_draws(ratio, reference, jax.random.key(_SEED), self.count)
        return chunked_map(lambda row: ratio(*row), (self.values, self.log_reference))

    def total(
        self, function: Callable[[Array], Array], masses: Array, reference: Distribution
    ) -> Array:
        """The sum of `function` over the points, weighted by `masses`."""

        def block(values: Array, masses: Array) -> Array:
            terms = jax.vmap(function)(values).astype(float)
            masses = masses.reshape(-1, *[1] * (terms.ndim - 1))
            return jnp.where(masses > 0, masses * terms, 0.0).sum(0)

        if self.values is not None:
            return block(self.values, masses)
        size = block_size(reference, self.count)
        keys = block_keys(jax.random.key(_SEED), self.count, size)
        rows = keys, masses.reshape(-1, size)
        return jax.lax.map(lambda row: block(draw(reference, row[0], size), row[1]), rows).sum(0)

    def take(self, indices: Array, reference: Distribution) -> Array:
        """The points at these indices."""
        if self.values is not None:
            return self.values[indices]
        size = block_size(reference, self.count)
        keys = block_keys(jax.random.key(_SEED), self.count, size)

        def fill(block: Array, found: Array) -> Array:
            here = (indices // size == block).reshape(-1, *[1] * reference.event_dim)
            return jnp.where(here, draw(reference, keys[block], size)[indices % size], found)

        return jax.lax.fori_loop(1, len(keys), fill, draw(reference, keys[0], size)[indices % size])

    def mean(self, values: Array) -> tuple[Array, Array]:
        """The mean of `values` under the reference, and an estimate of its error."""
        weights = jnp.full(self.count, 1 / self.count) if self.weights is None else self.weights
        terms = jnp.where(weights > 0, weights * values, 0.0)
        if self.exact:
            return terms.sum(), jnp.zeros(())
        sums, totals = (array.reshape(-1, GROUPS).sum(0) for array in (terms, weights))
        return sums.sum(), jnp.std(sums / totals, ddof=1) / math.sqrt(GROUPS) + self.missing


def is_finite(reference: Distribution) -> bool:
    """Whether the reference can list its outcomes."""
    return bool(reference.has_enumerate_support) and reference.event_shape == ()


def default_count(reference: Distribution, alpha: float, can_temper: bool) -> int:
    """Enough points that about 64 can sit at the top of the band, and at most 2²⁰.

    Where tempering can go on from them, only a grid is worth that many.
    """
    rank = free_dimension(reference)
    least = 2**18 if rank == 2 else 2**16
    if can_temper and rank not in (1, 2):
        return least
    return min(2**20, max(least, math.ceil(_TOP_POINTS / alpha)))


def fixed_points(packed: Packed, count: int) -> Points:
    """The best rule that this reference allows, with about `count` points.

    Asking for as many points as a rule has gives that rule again.
    """
    reference = packed.unpack()
    if is_finite(reference):
        return _whole_space(packed, reference.enumerate_support())
    if free_dimension(reference) in (1, 2):
        return _grid(packed, count)
    count = 1 << (count - 1).bit_length()
    if count * dimension(reference) > MAX_ELEMENTS:
        return Points(None, None, None, 0.0, count)
    uniforms = _sobol(count, reference) if _quantile_function(reference) else None
    return _sample(packed, uniforms, count)


@compiled()
def _whole_space(packed: Packed, outcomes: Array) -> Points:
    log_reference = log_density(packed.unpack(), outcomes)
    weights = jax.nn.softmax(log_reference)
    return Points(outcomes, log_reference, weights, 0.0, len(outcomes), exact=True)


@compiled(1)
def _grid(packed: Packed, count: int) -> Points:
    """The midpoint rule in unconstrained space, fine at the centre and stretched in the tails."""
    reference = packed.unpack()
    transform = biject_to(support_of(reference))
    shape = transform.inverse_shape(reference.event_shape)
    pilot = transform.inv(draw(reference, jax.random.key(_SEED), _PILOT_DRAWS))
    pilot = pilot.reshape(_PILOT_DRAWS, -1)
    pilot = jnp.sort(jnp.where(jnp.isfinite(pilot), pilot, 0.0), axis=0)
    low, centre, high = (pilot[_PILOT_DRAWS * quarter // 4] for quarter in (1, 2, 3))
    spread = (high - low) / _NORMAL_QUARTILE_RANGE
    farthest = jnp.maximum(pilot[-1] - centre, centre - pilot[0]) / spread
    reach = jnp.arcsinh(farthest * jnp.maximum(farthest, 4.0))

    # With rows of 8k + 3 points, each group is an even lattice in the plane.
    rank = pilot.shape[1]
    side = (
        math.ceil(count / GROUPS) * GROUPS
        if rank == 1
        else math.isqrt(count) // GROUPS * GROUPS + 3
    )
    size = math.ceil(side**rank / GROUPS) * GROUPS
    index = jnp.stack([jnp.arange(size) // side**axis for axis in range(rank)], -1)
    index = index.at[:, : rank - 1].set(index[:, : rank - 1] % side)
    steps = reach * ((2 * index + 1) / side - 1)
    free = (centre + spread * jnp.sinh(steps)).reshape(size, *shape)
    values = transform(free)

    log_reference = chunked_map(partial(log_density, reference), values)
    log_cell = jnp.log(spread * jnp.cosh(steps) * 2 * reach / side).sum(-1)
    log_jacobian = transform.log_abs_det_jacobian(free, values).reshape(size, -1).sum(-1)
    weights = jnp.exp(log_reference + log_cell + log_jacobian)
    weights = jnp.where(jnp.isfinite(weights), weights, 0.0)
    # Points without weight may lie off the support, where a client's gradient can be NaN.
    keep = jnp.where(weights > 0, jnp.arange(size), jnp.argmax(weights))
    total = weights.sum()
    return Points(values[keep], log_reference[keep], weights / total, jnp.abs(total - 1), size)


@compiled(2)
def _sample(packed: Packed, uniforms: Array | None, count: int) -> Points:
    reference = packed.unpack()
    quantile = _quantile_function(reference)
    if uniforms is None or quantile is None:
        values = draw(reference, jax.random.key(_SEED), count)
    else:
        edge = jnp.finfo(uniforms.dtype).epsneg
        values = quantile(jnp.clip(uniforms, edge, 1 - edge))
    return Points(values, chunked_map(partial(log_density, reference), values), None, 0.0, count)


def _sobol(count: int, reference: Distribution) -> np.ndarray | None:
    """Independently scrambled Sobol sequences, one for each group, interleaved."""
    from scipy.stats import qmc  # Slow to import, and no release needs it.

    size = dimension(reference)
    if size > qmc.Sobol.MAXDIM:
        return None
    groups = [qmc.Sobol(size, rng=group).random(count // GROUPS) for group in range(GROUPS)]
    return np.stack(groups, 1).reshape(count, *reference.event_shape)


def _quantile_function(reference: Distribution) -> Callable[[Array], Array] | None:
    """A map from the unit cube to the reference, if we know one."""
    if type(reference) is dist.MultivariateNormal:
        return lambda uniforms: reference.loc + ndtri(uniforms) @ reference.scale_tril.T
    base = reference
    while type(base) in (dist.Independent, dist.ExpandedDistribution):
        base = base.base_dist
    if base.event_shape or base.is_discrete:
        return None
    try:
        jax.eval_shape(base.icdf, np.full(reference.event_shape, 0.5))
    except (ImportError, NotImplementedError):
        return None
    return base.icdf
