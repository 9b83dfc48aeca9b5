"""Whether MCMC can serve a reference (docs/proofs.md, "The reference"). No client enters this.

Fresh draws follow the reference's `sample`, and local moves its `log_prob`. Where the two differ,
a client can choose between them, and so leave the band.
"""

from hashlib import sha256
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro.distributions import Distribution
from scipy.special import bdtr

from privsample_ppl.clients.in_jax.mismatches import mismatch_in
from privsample_ppl.clients.in_jax.rebuilding import in_float64
from privsample_ppl.clients.in_jax.references import has_closed_form
from privsample_ppl.clients.in_jax.snapshots import has_exact_sampler
from privsample_ppl.clients.in_jax.supports import singular_part, support_of
from privsample_ppl.compiling import cache
from privsample_ppl.compiling.chunks import dimension
from privsample_ppl.compiling.descriptions import entry_for
from privsample_ppl.compiling.packing import Packed, pack, parts
from privsample_ppl.mcmc.free_space import FreeSpace
from privsample_ppl.mcmc.fresh_draws import BLOCK, fresh_draws
from privsample_ppl.mcmc.unconstrained import Unconstrained, spread_of
from privsample_ppl.privacy.randomness import Randomness

_MIXTURES = (dist.MixtureGeneral, dist.MixtureSameFamily)
_NUM_MOVES = 64  # for each draw of the trial
_LANGEVIN_SHARE = 0.75  # of those moves
_MIN_DRAWS, _MAX_DRAWS = 256, 4096
_MAX_COORDINATES = 2**19  # in all of the draws, unless that leaves fewer than the least
_QUANTILES = (0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.997)
_FALSE_ALARM_RATE = 1e-6
_PASSED = b"passed"  # what the cache keeps of a trial

# Rounding the reference's numbers may move a draw's log-density by this much. A few draws may move
# further, since a sampler that rejects or picks a component can then take another branch.
_MAX_ROUNDING_EFFECT = 1e-3
_MAX_SHARE_AFFECTED = 0.01


def check_movable(reference: Distribution, method: str) -> None:
    """Refuse a reference that has no unconstrained space to move in."""
    try:
        Unconstrained(reference)
    except NotImplementedError:
        raise ValueError(
            f"Method {method!r} needs a continuous reference whose support NumPyro can "
            f'unconstrain; got {support_of(reference)}. Use method="pool" for a release, '
            "and `sample` for independent draws."
        ) from None


def for_mcmc(packed: Packed) -> Packed | str:
    """A movable reference as MCMC uses it, in float64, or why the guarantee might fail with it."""
    given = packed.unpack()
    if not has_exact_sampler(given):
        return "it is known only through MCMC, so its draws are not exact and independent"
    if part := singular_part(given):
        return f"its {part} has no density on the space that the rest of it fills"
    if error := getattr(given, "lacks_float64", None):
        return f"it fails in float64 ({error})"
    try:
        wide = in_float64(packed)
    except ValueError as error:
        return str(error)
    with jax.enable_x64(True):
        reference = wide.unpack()
        if mismatch := mismatch_in(reference):
            return mismatch
        if has_closed_form(reference):
            return wide
        if failure := _remembered_failure(wide):
            return failure
        if any(isinstance(part, _MIXTURES) for part in parts(reference)):
            return _remembered_failure(_with_equal_weights(wide)) or wide
        return wide


def _with_equal_weights(packed: Packed) -> Packed:
    """A copy whose mixtures draw each component equally often, so that a rare one is tried too."""
    reference = packed.unpack()
    for part in parts(reference):
        if isinstance(part, _MIXTURES):
            weights = part.mixing_distribution
            if isinstance(weights, dist.CategoricalLogits):
                weights.logits = np.where(weights.logits > -np.inf, 0.0, -np.inf)
            else:
                is_used = weights.probs > 0
                weights.probs = is_used / is_used.sum(-1, keepdims=True)
    return pack(reference)


def _remembered_failure(packed: Packed) -> str | None:
    """The trial is seeded, so the very same reference, code and machine need pass it only once."""
    arrays = [np.asarray(leaf) for leaf in packed.leaves]
    numbers = [(str(each.dtype), each.shape, sha256(each.tobytes()).digest()) for each in arrays]
    entry = entry_for("trial", jax.tree.structure(packed), numbers)
    if entry is not None and cache.read(entry) == _PASSED:
        return None
    failure = _failure_in_trial(packed)
    if entry is not None and failure is None:
        cache.write(entry, _PASSED)
    return failure


@np.errstate(all="ignore")
def _failure_in_trial(packed: Packed) -> str | None:
    """What seeded draws, and moves that start from them, show to be wrong with a reference."""
    fitting = _MAX_COORDINATES // dimension(packed.unpack()) // 2 * 2
    count = max(_MIN_DRAWS, min(_MAX_DRAWS, fitting))
    space = FreeSpace(packed)
    draws = fresh_draws(packed, BLOCK + count, Randomness(0))
    pilot, values = draws[:BLOCK], draws[BLOCK:]
    usable, before, after = _walk_from_each(space, pilot, values)
    kept = values[usable]
    if 2 * len(kept) < count and np.isneginf(before[:, -1]).any():
        return "most of its own draws have no density"
    if any(len(np.unique(column)) < len(column) for column in before[usable, :-1].T):
        return "its draws repeat in float64, so it has point masses or is too coarse"
    if len(kept) and np.array_equal(kept, kept.astype(np.float32)):
        return "its sampler keeps to float32, whose low bits would show"
    if _hangs_on_rounding(packed, values, usable):
        return (
            "its density changes with the last bits of its own numbers, so it is too "
            "ill-conditioned for them; compute them in float64, or reparameterise it"
        )
    if _drifts(before, after):
        return "its `sample` does not follow its `log_prob`; look for a support that is too wide"
    return None


def _walk_from_each(
    space: FreeSpace, pilot: NDArray, values: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Make Metropolis–Langevin moves from each value, and some of a plain random walk.

    The latter still move where the gradient is wrong or undefined, as slice moves would.

    Returns whether it can move, and its free point and log-density in one row, before and after.
    """
    spread, random = spread_of(space.points(pilot)), np.random.default_rng(0)
    points = space.points(values)
    heights, _, gradients = space.heights(points)
    before = np.column_stack([points, heights])
    usable = np.isfinite(before).all(1) & space.values(points)[1]
    for _ in range(_NUM_MOVES):
        # Log-uniform, from 4 down to 1/64 of the step that suits a normal law of this size.
        steps = 4 * (256 * len(spread) ** (1 / 3)) ** -random.random((len(points), 1))
        # This is one leapfrog step from fresh momenta, in units of the spread.
        strides, momenta = np.sqrt(2 * steps) * spread, random.standard_normal(points.shape)
        kicks = strides / 2 * (random.random((len(points), 1)) < _LANGEVIN_SHARE)
        halfway = momenta + kicks * _finite_or_zero(gradients)
        proposals = points + strides * halfway
        new_heights, _, new_gradients = space.heights(proposals)
        new_momenta = halfway + kicks * _finite_or_zero(new_gradients)
        log_chances = new_heights - heights + (momenta**2 - new_momenta**2).sum(1) / 2
        accepts = np.log(random.random(len(points))) < log_chances
        points = np.where(accepts[:, None], proposals, points)
        gradients = np.where(accepts[:, None], new_gradients, gradients)
        heights = np.where(accepts, new_heights, heights)
    arrives = usable & space.values(points)[1]
    return usable, before, np.where(arrives[:, None], np.column_stack([points, heights]), before)


def _finite_or_zero(gradients: NDArray) -> NDArray:
    return np.where(np.isfinite(gradients), gradients, 0.0)


def _drifts(before: NDArray, after: NDArray) -> bool:
    """Whether moves cross some quantile more often one way than the other.

    If the draws follow the density, a reversible move is as likely as its reverse. So the number
    of upward crossings is exactly binomial.
    """
    before, after = np.nan_to_num(before), np.nan_to_num(after)
    cuts = np.quantile(np.r_[before, after], _QUANTILES, axis=0, method="inverted_cdf")[:, None]
    up = ((before <= cuts) & (after > cuts)).sum(1)
    down = ((before > cuts) & (after <= cuts)).sum(1)
    p_values = 2 * bdtr(np.minimum(up, down), up + down, 0.5)
    return bool(p_values.min() < _FALSE_ALARM_RATE / p_values.size)


def _hangs_on_rounding(packed: Packed, values: NDArray, usable: NDArray) -> bool:
    """Whether the last bits of the reference's numbers decide the density of its own draws.

    Every number is changed by about its own rounding error, and the same random bits are drawn
    again. Where sampler and density share a number, each draw keeps its density. Where they hold
    two numbers that were derived from each other, such as a covariance and its inverse, the
    density changes by about as much as their rounding has already put it out.
    """
    other = jax.tree.map(_last_bits_changed, packed)
    redrawn = _last_bits_changed(fresh_draws(other, BLOCK + len(values), Randomness(0))[BLOCK:])
    with np.errstate(invalid="ignore"):
        changes = (_log_densities(other, redrawn) - _log_densities(packed, values))[usable]
    changes = changes[np.isfinite(changes)]
    if not len(changes):
        return False
    is_affected = np.abs(changes - np.median(changes)) > _MAX_ROUNDING_EFFECT
    return bool(is_affected.mean() > _MAX_SHARE_AFFECTED)


@np.errstate(all="ignore")
def _last_bits_changed(leaf: Any) -> Any:
    """Each float moved by one or two units in its last digit. Equal floats stay equal.

    Whole numbers stay as they are, since no rounding made them.
    """
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    values = np.asarray(leaf, float)
    mantissas = np.abs(np.frexp(values)[0])
    # The middle digits of each mantissa stand in for a random choice.
    choices = (np.nan_to_num(mantissas, posinf=0.0) * 1_000_003).astype(int) % 4
    steps = np.array([-2, -1, 1, 2])[choices] * float(jnp.finfo(leaf.dtype).eps)
    return np.where(values == np.round(values), values, values * (1 + steps)).astype(leaf.dtype)


def _log_densities(packed: Packed, values: NDArray) -> NDArray:
    space = FreeSpace(packed)
    return space.heights(space.points(values)).of_values
