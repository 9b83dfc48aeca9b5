"""Empirical audits: from many releases of two clients, a lower confidence bound on ε."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray
from scipy.special import betaincinv

from privsample_ppl.clients.in_jax.intake import as_client
from privsample_ppl.clients.in_jax.ratios import log_ratio
from privsample_ppl.clients.in_jax.snapshots import has_exact_sampler
from privsample_ppl.compiling.chunks import chunked_map
from privsample_ppl.compiling.packing import Packed, pack
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.diagnostics.audit_scores import is_in_jax, scores_of
from privsample_ppl.diagnostics.exact.numpy_densities import NOT_FOR_RELEASE
from privsample_ppl.errors import real_number, whole_number
from privsample_ppl.mechanisms import Mechanism
from privsample_ppl.mechanisms.density import DensityMechanism
from privsample_ppl.privacy.guarantee import rounded_up
from privsample_ppl.progress import status

MIN_RELEASES = 16
MAX_NUMBERS = 2**26  # releases × samples × dimension, for each client

_CUTS = 256  # thresholds tried on each score


@dataclass(frozen=True)
class Audit:
    """What an audit found. It can refute a guarantee, and never prove one.

    Attributes:
        epsilon: With probability `confidence`, the true pure ε is at least this.
        confidence: As asked for.
        rates: How often each client's releases fell in the set that tells the two apart.
        claimed: The ε that the mechanism states, or None for releases made elsewhere.
    """

    epsilon: float
    confidence: float
    rates: tuple[float, float]
    claimed: float | None = None

    def __repr__(self) -> str:
        claim = ""
        if self.claimed is not None:
            finding = "BREACHES" if self.epsilon > self.claimed else "is within"
            claim = f", which {finding} the claimed {rounded_up(self.claimed)}"
        return (
            f"Audit(ε ≥ {self.epsilon:.4g} with {100 * self.confidence:.10g}% confidence{claim}; "
            f"rates {self.rates[0]:.3g} and {self.rates[1]:.3g}; {NOT_FOR_RELEASE})"
        )


@status("Auditing")
def audit(
    mechanism: Mechanism,
    first: Any,
    second: Any,
    *,
    method: str = "pool",
    num_releases: int = 10_000,
    confidence: float = 0.95,
    seed: int | None = None,
) -> Audit:
    """Release two made-up clients many times, and bound ε by how well they can be told apart.

    Args:
        mechanism: The mechanism to audit.
        first: One client. The bound is tightest for two whose mass lies far apart.
        second: The other.
        method: "pool", "nuts" or "slice".
        num_releases: For each client.
        confidence: The chance that the bound holds.
        seed: Makes the audit repeatable. Without it, releases use their real, secret randomness.
    """
    if not isinstance(mechanism, Mechanism):
        raise TypeError(f"Expected a ClipMechanism or another mechanism; got {mechanism!r}.")
    samples = mechanism.guarantee.num_samples
    most = MAX_NUMBERS // (samples * math.prod(mechanism.universe.reference_copy.event_shape))
    count = whole_number("num_releases", num_releases, MIN_RELEASES, most)
    confidence = _checked(confidence)
    seed = None if seed is None else whole_number("seed", seed, 0)
    if isinstance(mechanism, DensityMechanism) and is_in_jax(mechanism, (first, second)):
        scores = _density_scores(mechanism, (first, second), method, count, seed)
    else:
        scores = scores_of(mechanism, (first, second), method, count, seed)
    (choose, test), (other_choose, other_test) = map(_split, scores)
    epsilon, rates = _bound((choose, other_choose), (test, other_test), confidence)
    return Audit(epsilon, confidence, rates, mechanism.guarantee.epsilon)


def _density_scores(
    mechanism: DensityMechanism, given: tuple[Any, Any], method: str, count: int, seed: int | None
) -> list[NDArray]:
    reference, samples = (
        mechanism.universe.reference_copy.packed.unpack(),
        mechanism.guarantee.num_samples,
    )
    clients = [as_client(client, reference) for client in given]
    if any(client.batch_shape for client in clients):
        raise ValueError(
            f"Expected two single clients; got batch shapes {clients[0].batch_shape} and "
            f"{clients[1].batch_shape}. The audit repeats each of them itself."
        )

    # The ratio of the two laws is the best score if the releases follow them. That of the clients
    # goes on rising where the laws are clipped, which is where a faulty release would leak.
    pairs = [clients]
    if has_exact_sampler(reference):
        pairs.append([mechanism.distribution(client, method=method) for client in clients])
    scores = []
    for number, client in enumerate(clients):
        own_seed = None if seed is None else 2 * seed + number
        release = mechanism.release(client.expand((count,)), method, insecure_seed=own_seed)
        values = release.value.reshape(samples * count, *reference.event_shape)
        columns = [_log_odds(*map(pack, pair), pack(reference), values) for pair in pairs]
        with np.errstate(invalid="ignore"):
            scores.append(np.stack(columns, -1).reshape(samples, count, -1).sum(0))
    return scores


def audit_releases(
    first: ArrayLike,
    second: ArrayLike,
    *,
    score: Callable[[NDArray], ArrayLike] | None = None,
    confidence: float = 0.95,
) -> Audit:
    """Bound the ε of any sampler, from its independent outputs for two clients.

    Args:
        first: The outputs for one client, one a row.
        second: The outputs for the other.
        score: Maps an array of outputs to one number for each. The best is the log-ratio of the
            two output densities. It must not be fitted to these outputs. The default tries each
            coordinate, and the direction from one mean to the other.
        confidence: The chance that the bound holds.
    """
    confidence = _checked(confidence)
    sides = [np.asarray(first), np.asarray(second)]
    shapes = [side.shape for side in sides]
    if shapes[0][1:] != shapes[1][1:] or 0 in shapes[0][1:]:
        raise ValueError(f"Expected outputs of one shape, one a row; got shapes {shapes}.")
    if any(side.ndim == 0 or len(side) < MIN_RELEASES for side in sides):
        raise ValueError(
            f"Expected at least {MIN_RELEASES} outputs for each client; got shapes {shapes}."
        )
    (choose, test), (other_choose, other_test) = (_split(_scores(side, score)) for side in sides)
    parts = [choose, other_choose, test, other_test]
    if choose.shape[1] > 1:
        with np.errstate(invalid="ignore", over="ignore"):
            direction = choose.mean(0) - other_choose.mean(0)
            parts = [np.column_stack([part, part @ direction]) for part in parts]
    epsilon, rates = _bound((parts[0], parts[1]), (parts[2], parts[3]), confidence)
    return Audit(epsilon, confidence, rates)


def _checked(confidence: float) -> float:
    return real_number("confidence", confidence, 0.5, 1, hint="Try 0.95.")


def _scores(outputs: NDArray, score: Callable[[NDArray], ArrayLike] | None) -> NDArray:
    values = outputs if score is None else np.asarray(score(outputs))
    if score is not None and values.shape != (len(outputs),):
        raise ValueError(
            f"Expected the score to give one number for each of {len(outputs):,} outputs; "
            f"got shape {values.shape}."
        )
    if values.dtype.kind not in "biuf":
        raise TypeError(f"Expected numbers; got dtype {values.dtype}. Map to them with `score`.")
    return values.reshape(len(values), -1).astype(float)


@compiled()
def _log_odds(first: Packed, second: Packed, reference: Packed, values: Array) -> Array:
    ratios = (partial(log_ratio, side.unpack(), reference.unpack()) for side in (first, second))
    one, other = (chunked_map(ratio, values) for ratio in ratios)
    return jnp.where(one == other, 0.0, one - other)


def _split(scores: NDArray) -> tuple[NDArray, NDArray]:
    """A quarter of the rows to choose the test on, and the rest to run it on.

    The rows are shuffled, in case they come sorted.
    """
    rows = np.random.default_rng(0).permutation(scores)
    return rows[: len(rows) // 4], rows[len(rows) // 4 :]


def _bound(
    choosing: tuple[NDArray, NDArray], testing: tuple[NDArray, NDArray], confidence: float
) -> tuple[float, tuple[float, float]]:
    """The bound from the one set {score > cut} or {score ≤ cut} that `choosing` favours.

    That set owes nothing to `testing`, so two binomial bounds are all the risk there is.
    """
    # Among many sets the luckiest looks best. A stern bound makes the choice favour solid ones.
    risk = sum(map(len, choosing)) ** -1.25
    best = (-np.inf, 0, 0.0, False, False)
    for column in range(choosing[0].shape[1]):
        sides = [side[:, column] for side in choosing]
        pooled = np.sort(np.concatenate(sides))
        # Ranks crowd toward both ends, where the ratio of two laws is often largest.
        ranks = (1 - np.cos(np.linspace(0, np.pi, _CUTS))) / 2 * (len(pooled) - 1)
        # Past the end of one client's scores, the other's stand alone.
        ends = [extreme.reduce(side) for side in sides for extreme in (np.fmin, np.fmax)]
        cuts = np.unique(np.r_[pooled[ranks.astype(int)], ends])
        for above in (False, True):
            counts = [_count(side, cuts, above) for side in sides]
            for swap in (False, True):
                bounds = _log_ratio_bound(counts[swap], counts[not swap], risk)
                if bounds.max() > best[0]:
                    best = (bounds.max(), column, cuts[bounds.argmax()], above, swap)

    _, column, cut, above, swap = best
    counts = [_count(side[:, column], np.asarray(cut), above) for side in testing]
    epsilon = float(_log_ratio_bound(counts[swap], counts[not swap], 1 - confidence))
    first_rate, second_rate = (float(hits / total) for hits, total in counts)
    return max(0.0, epsilon), (first_rate, second_rate)


def _count(scores: NDArray, cuts: NDArray, above: bool) -> tuple[NDArray, int]:
    """How many scores lie on this side of each cut, and of how many. NaN sorts above all."""
    below = np.searchsorted(np.sort(scores), cuts, side="right")
    return (len(scores) - below if above else below), len(scores)


def _log_ratio_bound(
    often: tuple[NDArray, int], seldom: tuple[NDArray, int], risk: float
) -> NDArray:
    """A lower bound on log(one chance/the other), from a Clopper–Pearson bound on each."""
    (hits, total), (other_hits, other_total) = often, seldom
    least = np.where(hits > 0, betaincinv(np.maximum(hits, 1), total - hits + 1, risk / 2), 0.0)
    misses = other_total - other_hits
    most = 1 - np.where(misses > 0, betaincinv(np.maximum(misses, 1), other_hits + 1, risk / 2), 0)
    with np.errstate(divide="ignore"):
        return np.log(least) - np.log(most)
