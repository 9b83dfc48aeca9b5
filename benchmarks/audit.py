"""Empirical lower bounds on ε: for the three methods, and for two samplers that leak.

python -m benchmarks.audit [RELEASES]
"""

import sys

import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray

import privsample_ppl as ps
from privsample_ppl.diagnostics import audit, audit_releases
from privsample_ppl.mechanisms import METHODS, Mechanism

PRIVACY = ps.PureLDP(1.0)
UNIVERSE = ps.Neighborhood(dist.Normal(0.0, 1.0), 3.0)
# Each is clipped to the top of the band where the other is at its bottom.
WORST_PAIR = dist.Normal(20.0, 1.0), dist.Normal(-20.0, 1.0)


def unprojected_mixture(mechanism: Mechanism, mean: float, count: int, seed: int) -> NDArray:
    """Draws of λp + (1 − λ)h for p = N(mean, 1), which lies outside the universe."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=count) + mean * (rng.random(count) < mechanism.mixing_weight)


def short_chain(mechanism: Mechanism, mean: float, count: int, seed: int) -> NDArray:
    """The ends of ten random-walk Metropolis steps on the right q, from the client's mode."""
    rng = np.random.default_rng(seed)
    q = mechanism.distribution(dist.Normal(mean, 1.0))
    current = np.full(count, mean)
    for _ in range(10):
        proposal = current + 0.5 * rng.normal(size=count)
        accept = np.log(rng.random(count)) < q.log_prob(proposal) - q.log_prob(current)
        current = np.where(accept, proposal, current)
    return current


def main(count: int = 40_000) -> None:
    print(f"| sampler | claimed ε | audited ε, from {count:,} releases a client |\n|---|---|---|")
    mechanisms = {
        "clip": ps.ClipMechanism(PRIVACY, UNIVERSE),
        "mixture": ps.MixtureMechanism(PRIVACY, UNIVERSE),
    }
    for seed, (name, mechanism) in enumerate(mechanisms.items()):
        for method in METHODS:
            found = audit(mechanism, *WORST_PAIR, method=method, num_releases=count, seed=seed)
            print(f"| {name}, {method} | {found.claimed:g} | ≥ {found.epsilon:.3f} |", flush=True)
    for name, sampler, mechanism in (
        ("mixture without its projection", unprojected_mixture, mechanisms["mixture"]),
        ("10 Metropolis steps from the client's mode", short_chain, mechanisms["clip"]),
    ):
        found = audit_releases(
            sampler(mechanism, 3.0, count, 0), sampler(mechanism, -3.0, count, 1)
        )
        print(f"| {name} | {mechanism.guarantee.epsilon:g} | ≥ {found.epsilon:.3f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
