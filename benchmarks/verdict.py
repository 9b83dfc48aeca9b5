"""How often `diagnose` fails chains whose law is known: right ones, and ones with a wrong scale.

python -m benchmarks.verdict [RUNS]
"""

import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray
from scipy.special import ndtr

import privsample_ppl as ps
from privsample_ppl.diagnostics import diagnose, exact_grid

SHIFT = 1.0
# dimension, the correlation of successive draws, and the factor by which the scale is wrong
CASES = ((1, 0, 1), (1, 0.6, 1), (100, 0, 1), (100, 0.6, 1), (1, 0, 1.5), (100, 0, 1.5))


def shift_chains(
    log_phi: Callable[[NDArray], NDArray],
    shape: tuple[int, int, int],
    correlation: float,
    seed: int,
) -> NDArray:
    """Stationary chains, of shape (chain, draw, coordinate), on φ(t)·N(0, I), made in NumPy.

    t is the component along (1, …, 1), so each coordinate shows only a little of it.
    """
    noise = np.random.default_rng(seed).normal(size=shape)
    for step in range(1, shape[1]):
        fresh = math.sqrt(1 - correlation**2) * noise[:, step]
        noise[:, step] = correlation * noise[:, step - 1] + fresh
    edges = np.linspace(-8, 8, 2**14)
    masses = np.diff(ndtr(edges)) * np.exp(log_phi((edges[1:] + edges[:-1]) / 2))
    normal = noise.sum(-1, keepdims=True) / math.sqrt(shape[2])
    t = np.interp(ndtr(normal), np.r_[0, masses.cumsum()] / masses.sum(), edges)
    return noise + (t - normal) / math.sqrt(shape[2])


def private_shift(dim: int) -> ps.ClippedDistribution:
    """q for a client moved by `SHIFT` along (1, …, 1), at ε = 1 and γ = 3."""
    reference, client = (
        dist.Normal(np.full(dim, mean / math.sqrt(dim)), 1.0).to_event(1) for mean in (0, SHIFT)
    )
    return ps.ClipMechanism(ps.PureLDP(1), ps.Neighborhood(reference, 3)).distribution(client)


def _log_phi(log_scale: float, t: NDArray) -> NDArray:
    log_lower = -math.log((3 + math.e) / 4)
    return np.clip(SHIFT * t - SHIFT**2 / 2 - log_scale, log_lower, log_lower + 1)


def main(runs: int = 100) -> None:
    print("| dimension | chains | failed verdicts |\n|---|---|---|")
    log_scale = exact_grid(private_shift(1)).log_scale
    for dim, correlation, factor in CASES:
        q, log_phi = private_shift(dim), partial(_log_phi, log_scale + math.log(factor))
        count = runs if factor == 1 else math.ceil(runs / 5)
        failed = 0
        for seed in range(count):
            chains = shift_chains(log_phi, (4, 1000, dim), correlation, seed)
            failed += not diagnose(q, chains=chains, seed=seed).ok
        law = "right" if factor == 1 else f"scale × {factor}"
        print(f"| {dim} | {law}, correlation {correlation} | {failed} of {count} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
