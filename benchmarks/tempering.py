"""The tempered pool: how much of ε it delivers on Gaussians, and its time and memory."""

import math
import sys
from collections import deque
from functools import partial
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray
from scipy import optimize, stats

import privsample_ppl as ps
from benchmarks.problems import normal, shifted
from benchmarks.timing import duration, header, in_new_process, peak_gigabytes, row, side_by_side
from privsample_ppl.clients.in_jax.rebuilding import in_float64
from privsample_ppl.compiling.packing import pack, widened
from privsample_ppl.mcmc import routes
from privsample_ppl.mcmc.tempering.pilot import pilot
from privsample_ppl.mcmc.tempering.release import positions
from privsample_ppl.mcmc.tempering.run import run
from privsample_ppl.mcmc.tempering.swarm import Swarm
from privsample_ppl.privacy.randomness import Randomness

SHIFT = 20.0
LOWER = 0.05
# For each dimension, a deviation that puts the narrow client about 200 nats from the reference.
NARROW = {100: 0.08, 1000: 0.58}


def client_of(kind: str, dim: int) -> dist.Distribution:
    mean, deviation = (SHIFT / math.sqrt(dim), 1.0) if kind == "shift" else (0.0, NARROW[dim])
    return dist.Normal(np.full(dim, mean), np.full(dim, deviation)).to_event(1)


def statistic(kind: str, values: NDArray) -> NDArray:
    """All that log w depends on, so that it rises with it."""
    return values.sum(1) / math.sqrt(values.shape[1]) if kind == "shift" else -(values**2).sum(1)


def ideal_mean(kind: str, dim: int, epsilon: float) -> float:
    """The statistic's mean over the part of the ideal clip above `lower`, by quadrature."""
    if kind == "shift":
        points = np.linspace(-10, SHIFT + 10, 20_001)
        log_h, log_w = stats.norm.logpdf(points), SHIFT * points
    else:
        points = -np.linspace(1e-3, 2 * dim, 20_001)
        log_h, log_w = stats.chi2.logpdf(-points, dim), points * (NARROW[dim] ** -2 - 1) / 2
    log_h += math.log(abs(points[1] - points[0]))

    def masses(log_scale: float) -> NDArray:
        log_phi = np.clip(log_w - log_scale, math.log(LOWER), math.log(LOWER) + epsilon)
        return np.exp(log_h + log_phi) - LOWER * np.exp(log_h)

    found = masses(optimize.brentq(lambda s: masses(s).sum() - (1 - LOWER), -1e5, 1e5))
    return float(found @ points / found.sum())


def mechanism(dim: int, epsilon: float) -> ps.ClipMechanism:
    universe = ps.Neighborhood(normal(np.zeros(dim)))
    return ps.ClipMechanism(ps.PureLDP(epsilon), universe)


def lost(kind: str, dim: int, epsilon: float, method: str, num_runs: int) -> str:
    """ε, less the budget at which the ideal clip would go as far, with its standard error.

    Each run gives the mean over its particles, weighted by their chances of being released.
    """
    clip, randomness, means, caps = mechanism(dim, epsilon), Randomness(0), [], set()
    with jax.enable_x64(True):
        laws = widened(pack(client_of(kind, dim))), in_float64(clip.universe.reference_copy.packed)
        swarm = Swarm(*jax.device_put(laws), 0, method)
        for _ in range(2):
            survey = pilot(swarm, clip.band.log_upper, randomness, lambda gone: None)
            caps |= survey.caps
            for _ in range(num_runs // 2):
                (last,) = deque(run(survey.plan, swarm, randomness), 1)
                chances = positions(last, clip.band, clip.phi(clip.band))
                chances *= np.exp(last.log_shares + clip.band.log_upper)
                # What the particles cannot hold goes to a fresh draw, and counts as a loss.
                fresh = 0.0 if kind == "shift" else -dim
                found = statistic(kind, last.particles.values) - fresh
                means.append(fresh + chances @ found / (1 - clip.band.lower))
    slope = ideal_mean(kind, dim, epsilon) - ideal_mean(kind, dim, epsilon - 1)
    error = np.std(means, ddof=1) / math.sqrt(len(means)) / slope
    equal = optimize.brentq(
        lambda e: ideal_mean(kind, dim, e) - np.mean(means), 3.1, 190, xtol=0.01
    )
    return f"{epsilon - equal:.1f} ± {error:.1f}{', at a cap' * bool(caps)}"


def accuracy(method: str) -> None:
    epsilons = (12, 32, 128)
    header("method", "dimension", "client", *(f"ε = {each}" for each in epsilons))
    for dim in NARROW:
        num_runs = 8 if dim == 100 else 6 if method == "nuts" else 2
        for kind in ("shift", "narrow"):
            row(method, f"{dim:,}", kind, *(lost(kind, dim, e, method, num_runs) for e in epsilons))


def speed() -> None:
    client, epsilons = client_of("shift", 100), (12, 25, 50, 100, 200)
    releases = [partial(mechanism(100, each).release, client, "nuts") for each in epsilons]
    times = side_by_side(*releases, repeats=5)[1]
    header("ε", *map(str, epsilons))
    row("a warm release in 100 dimensions", *map(duration, times))

    twelve = ps.ClipMechanism(ps.PureLDP(12), ps.Neighborhood(normal(np.zeros(100)), 807))

    def by_chain() -> None:
        with mock.patch.object(routes, "prefers_tempering", return_value=False):
            twelve.release(client, "nuts")

    tempered, chain = side_by_side(partial(twelve.release, client, "nuts"), by_chain, repeats=2)[1]
    header("at ε = 12", "tempered", "certified chain", "speed-up")
    row("a warm release", duration(tempered), duration(chain), f"{chain / tempered:.0f}")


def memory(dim: int) -> float:
    mechanism(dim, 20).release(shifted(dim, SHIFT), "nuts")
    return peak_gigabytes()


def main() -> None:
    wanted = sys.argv[1:] or ("nuts", "slice", "speed", "memory")
    for method in ("nuts", "slice"):
        if method in wanted:
            accuracy(method)
    if "speed" in wanted:
        speed()
    if "memory" in wanted:
        print(f"\nPeak memory in 10,000 dimensions: {in_new_process(memory, 10_000):.2f} GB")


if __name__ == "__main__":
    main()
