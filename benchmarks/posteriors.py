"""Releases of real posteriors at ε = 20, with the prior as the reference, beside stock NUTS.

Name some of `models`, `ragged` and `nats` to measure only those. Each time is given on the clock,
and as the processor time of all threads, which other work on the machine disturbs far less.
"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro.infer import MCMC, NUTS

import privsample_ppl as ps
from benchmarks.posterior_models import line, problems
from benchmarks.timing import duration, header, in_new_process, row
from privsample_ppl.mcmc.tempering import release as tempered

EPSILON = 20
NUM_RELEASES = 12  # for the warm time and the typical share
NUM_CLIENTS = 30  # in a list


def timed(function: Callable[[], object]) -> NDArray:
    """Seconds on the clock, and of the processor."""
    start = time.perf_counter(), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error", ps.ClientWarning)  # None of these models calls for one.
        warnings.filterwarnings("ignore", "Floating point limits")
        function()
    return np.subtract((time.perf_counter(), time.process_time()), start)


def set_up(function: Callable[..., None], data: tuple[Any, ...]) -> tuple[Any, ps.ClipMechanism]:
    model = ps.bayes.Model(function, *map(np.zeros_like, data))
    return model, ps.ClipMechanism(ps.PureLDP(EPSILON), ps.Neighborhood(model.prior()))


def first_release(name: str, seed: int) -> NDArray:
    """The time from the model's function to a release, with all set-up."""
    function, data = problems(seed)[name]

    def release() -> None:
        model, mechanism = set_up(function, data)
        mechanism.release(model.posterior(*data), "nuts", insecure_seed=seed)

    jax.devices()
    return timed(release)


def beside_stock(name: str) -> tuple[NDArray, NDArray, NDArray, list[float]]:
    """Stock's first fit, its warm fit, a warm release, and each release's chance to be typical."""
    function, data = problems()[name]

    @jax.jit
    def stock(key: jax.Array) -> dict[str, jax.Array]:
        chain = MCMC(NUTS(function), num_warmup=500, num_samples=500, progress_bar=False)
        chain.run(key, *data)
        return chain.get_samples()

    keys, fits = iter(jax.random.split(jax.random.key(0), NUM_RELEASES)), []

    def fit() -> None:
        fits.append(jax.device_get(stock(next(keys))))

    first = timed(fit)
    model, mechanism = set_up(function, data)
    client, ours, theirs = model.posterior(*data), [], []
    with mock.patch.object(tempered, "positions", wraps=tempered.positions) as spy:
        for seed in range(NUM_RELEASES):
            ours.append(timed(lambda s=seed: mechanism.release(client, "nuts", insecure_seed=s)))
            if seed % 2 == 0:
                theirs.append(timed(fit))

    truth = [np.column_stack([fit[site].reshape(500, -1) for site in model.shapes]) for fit in fits]
    cut = np.quantile(jax.jit(model.likelihood(*data).log_prob)(np.concatenate(truth)), 0.01)
    chances = [chance_above(cut, *call.args) for call in spy.call_args_list]
    return first, np.median(theirs, 0), np.median(ours, 0), chances


def chance_above(cut: float, last: Any, band: ps.Band, phi: Any) -> float:
    """The chance that a run releases a particle whose log-likelihood is above `cut`."""
    chances = tempered.positions(last, band, phi) * np.exp(last.log_shares) * (band.upper - 1)
    return min(1 - band.lower, chances @ (last.particles.log_ratios > cut))


def ratio(ours: NDArray, theirs: NDArray) -> str:
    clock, processor = ours / theirs
    return f"{duration(ours[1])}: {processor:.2f} (clock {clock:.2f})"


def models() -> None:
    names = ("stock, first", "first release", "in a later process", "stock, warm", "warm release")
    header("model", *names, "typical")
    for name in problems():
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_CACHE_HOME"] = folder
            first, later = (in_new_process(first_release, name, seed) for seed in (0, 1))
            stock_first, stock_warm, warm, chances = in_new_process(beside_stock, name)
        error = np.std(chances, ddof=1) / np.sqrt(len(chances))
        row(
            name,
            *(duration(stock_first[1]), ratio(first, stock_first), ratio(later, stock_first)),
            *(duration(stock_warm[1]), ratio(warm, stock_warm)),
            f"{np.mean(chances):.1%} ± {error:.1%}",
        )


def release_list(lengths: list[int]) -> NDArray:
    """The time to set up, to make a posterior of each of these numbers of rows, and to release."""
    random = np.random.default_rng(0)
    xs = [random.normal(size=length) for length in lengths]
    data = [(x, random.normal() * x + 0.5 * random.normal(size=len(x))) for x in xs]

    def release() -> None:
        model, mechanism = set_up(line, (np.zeros(5), np.zeros(5)))
        mechanism.release([model.posterior(*each) for each in data], "nuts", insecure_seed=0)

    jax.devices()
    return timed(release)


def ragged() -> None:
    lengths = np.linspace(5, 60, NUM_CLIENTS).astype(int).tolist()
    with mock.patch.dict(os.environ, PRIVSAMPLE_NO_CACHE="1"):
        equal, unequal = (
            in_new_process(release_list, each) for each in ([32] * NUM_CLIENTS, lengths)
        )
    header(f"{NUM_CLIENTS} posteriors in a new process", "32 rows each", "5 to 60 rows")
    row("a line with unknown noise", duration(equal[1]), ratio(unequal, equal))


def nats() -> None:
    header("model", "nats", "typical under the ideal clip")
    for name, (function, data) in problems().items():
        model, _ = set_up(function, data)
        found = ps.diagnostics.forecast(model.posterior(*data), model.prior(), [EPSILON])
        row(name, f"{found.nats:.0f}", f"{found.table['typical'].item():.0%}")


def main() -> None:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    for part in (models, ragged, nats):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    main()
