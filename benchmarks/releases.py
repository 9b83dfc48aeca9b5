"""The time of a release, in Python and from the shell, beside a baseline for each."""

import os
import runpy
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC, NUTS

import privsample_ppl as ps
from benchmarks.problems import clip, four_means, mixture, normal
from benchmarks.timing import duration, header, in_new_process, row, seconds, side_by_side
from privsample_ppl.pools.sizes import wanted_for_densities

EPSILON, GAMMA = 4, 20
POOL_SIZE = wanted_for_densities(clip(1, EPSILON, GAMMA).band)
MODELS = Path(__file__).parents[1] / "models"
KEY = jax.random.key(0)


def compare(work: str, ours: Callable, baseline: Callable, repeats: int) -> None:
    first, (own, other) = side_by_side(ours, baseline, repeats=repeats)
    ratio = f"{own / other:.2f}"
    row(work, duration(own), duration(other), ratio, duration(first[0]))


def floor(family: Callable[[Array], dist.Distribution], key: Array, means: Array) -> Array:
    """The least that a pool needs: its candidates, and both densities at each."""
    reference = normal(np.zeros(means.shape[-1]))
    # Without the barrier, XLA may draw the candidates again for each density.
    candidates = jax.lax.optimization_barrier(reference.sample(key, (POOL_SIZE,)))
    return family(means).log_prob(candidates) - reference.log_prob(candidates)


def one_pool() -> None:
    means, run = jax.device_put(four_means(100, 3)), jax.jit(partial(floor, mixture))
    ours = partial(clip(100, EPSILON, GAMMA).release, mixture(means))
    compare("one pool release", ours, lambda: run(KEY, means).block_until_ready(), 1000)


def many_pools(count: int = 10_000) -> None:
    means = jax.random.normal(KEY, (count, 20)) / 2

    @partial(jax.jit, static_argnums=1)
    def floors(means: Array, batch_size: int) -> Array:
        rows = jax.random.split(KEY, count), means
        return jax.lax.map(lambda row: floor(normal, *row), rows, batch_size=batch_size)

    # The floor gets the batch size that suits it best.
    runs = [lambda size=size: floors(means, size).block_until_ready() for size in (10, 50)]
    best = runs[np.argmin(side_by_side(*runs, repeats=1)[1])]
    ours = partial(clip(20, EPSILON, GAMMA).release, normal(means))
    compare(f"{count:,} clients in one call", ours, best, 5)


def one_chain() -> None:
    mechanism, client = clip(100, EPSILON, GAMMA), mixture(four_means(100, 3))
    q = mechanism.distribution(client)

    @jax.jit
    def stock(key: Array) -> Array:
        kernel = NUTS(lambda: numpyro.sample("x", q))
        chain = MCMC(kernel, num_warmup=500, num_samples=1, progress_bar=False)
        chain.run(key)
        return chain.get_samples()["x"]

    keys = iter(jax.random.split(KEY, 200))
    for method in ("nuts", "slice"):
        ours = partial(mechanism.release, client, method)
        compare(f"one {method} release", ours, lambda: stock(next(keys)).block_until_ready(), 51)


def command() -> None:
    script = Path(sysconfig.get_path("scripts"), "privsample")
    model = MODELS / "laplace_mixture.py"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        run = partial(subprocess.run, env=environment, check=True, capture_output=True)
        baseline = partial(run, [sys.executable, "-c", "import numpyro"])
        seconds(baseline)
        for method in ("pool", "nuts"):
            ours = partial(run, [script, "release", model, "--epsilon", "2", "--method", method])
            compare(f"the command, {method}", ours, baseline, 5)


def first_call(name: str, ours: bool) -> float:
    """A first NUTS release, or else stock NumPyro's first run of the same client."""
    if name.endswith(".py"):
        defined = runpy.run_path(str(MODELS / name))
        reference, client = defined["reference"], defined["client"]
    else:
        reference, client = normal(np.zeros(100)), mixture(four_means(100, 3))

    def release() -> None:
        universe = ps.Neighborhood(reference, GAMMA)
        ps.ClipMechanism(ps.PureLDP(EPSILON), universe).release(client, "nuts")

    def stock() -> None:
        kernel = NUTS(lambda: numpyro.sample("x", client))
        chain = MCMC(kernel, num_warmup=500, num_samples=1, progress_bar=False)
        chain.run(KEY)
        jax.block_until_ready(chain.get_samples())

    return seconds(release if ours else stock)


def first_calls() -> None:
    header("client", "our first NUTS release", "stock NumPyro's first run", "ratio")
    for name in ("four modes in 100 dimensions", "gaussian_ring.py", "laplace_mixture.py"):
        runs = [
            [in_new_process(first_call, name, ours) for ours in (True, False)] for _ in range(3)
        ]
        own, other = np.median(runs, axis=0)
        row(name, duration(own), duration(other), f"{own / other:.2f}")


def main() -> None:
    header("work", "ours", "baseline", "ratio", "our first call")
    one_pool()
    many_pools()
    one_chain()
    command()
    first_calls()


if __name__ == "__main__":
    main()
