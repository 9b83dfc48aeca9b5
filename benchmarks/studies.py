"""Studies of hierarchies: error, coverage and speed (docs/studies.md).

python -m benchmarks.studies rwm5yr.csv [PART ...]
"""

import argparse
import functools
import itertools
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from numpyro.infer import MCMC, NUTS

import privsample_ppl as ps
from benchmarks import study_baselines
from benchmarks.study_models import EXAMPLES, Client, Example, logistic
from benchmarks.timing import duration, header, in_new_process, peak_gigabytes, row, seconds

MIN_STUDIES, MIN_INTERVALS = 40, 400
NUM_CLIENTS = 4000  # of each made-up example
REFERENCE_EPSILONS = (2, 4, 6, 8, 11)  # Soon after, a pool reaches its largest size.


class Outcome(NamedTuple):
    """Of many studies: errors and standard deviations, a row a study; and two shares."""

    errors: NDArray
    sds: NDArray
    coverage: float
    doubted: float


def repeat(
    hierarchy: ps.bayes.Hierarchy,
    truth: NDArray,
    make_clients: Callable[[Generator], Sequence[Client]],
    epsilon: float,
    count: int | None = None,
) -> Outcome:
    """Run studies on new clients, by default until there are enough intervals."""
    tables, doubted = [], []
    for seed in range(count or max(MIN_STUDIES, math.ceil(MIN_INTERVALS / hierarchy.dimension))):
        clients = make_clients(np.random.default_rng([1, seed]))
        study = ps.Study(hierarchy, ps.PureLDP(epsilon), num_clients=len(clients))
        estimate = study.run(clients, insecure_seed=seed)
        tables.append(estimate.summary().to_numpy())
        doubted.append(bool(estimate.doubts))
    means, sds, lows, highs = np.moveaxis(tables, -1, 0)
    varies = sds.min(0) > 1e-6  # A Cholesky factor has fixed entries.
    is_covered = (lows <= truth) & (truth <= highs)
    return Outcome(
        (means - truth)[:, varies], sds[:, varies], is_covered[:, varies].mean(), np.mean(doubted)
    )


def root_mean_square(values: NDArray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@functools.cache
def registry(path: str) -> tuple[list[Client], Example, NDArray]:
    """rwm5yr's people; the logistic example at their pooled fit; and that fit's standard errors."""
    table = pd.read_csv(path)
    columns = table[["age", "female", "outwork", "hhninc"]]
    x = np.c_[np.ones(len(table)), (columns - columns.mean()) / columns.std()]
    y = table.docvis.to_numpy() > 0
    people = [{"x": x[rows], "y": y[rows]} for rows in table.groupby("id").indices.values()]
    fit, errors = study_baselines.pooled_fit(people)

    def covariates(random: Generator) -> Client:
        return {"x": people[random.integers(len(people))]["x"]}

    truth = {"slopes": fit[:-1], "spread": fit[-1]}
    return people, replace(EXAMPLES["logistic"], truth=truth, covariates=covariates), errors


def simulated_registry(path: str, random: Generator) -> list[Client]:
    people, example, _ = registry(path)
    return example.with_outcomes([{"x": person["x"]} for person in people], random)


def accuracy(path: str) -> None:
    people, example, pooled_errors = registry(path)
    make_clients, truth = functools.partial(simulated_registry, path), example.flat_truth
    datasets = [make_clients(np.random.default_rng([2, seed])) for seed in range(8 + MIN_STUDIES)]
    header("ε", "study", "with doubts", "gradient descent", "real outcomes")
    for epsilon in (8, 4, 1):
        found = repeat(example.hierarchy, truth, make_clients, epsilon, MIN_STUDIES)
        descent = study_baselines.tuned_descent(datasets[:8], truth, pooled_errors, epsilon)
        baseline = [descent(clients) - truth for clients in datasets[8:]]
        real = repeat(example.hierarchy, truth, lambda _: people, epsilon, 10)
        shift = np.abs(real.errors.mean(0) / pooled_errors).max()
        row(
            epsilon,
            f"{root_mean_square(found.errors / pooled_errors):.2f}",
            f"{found.doubted:.0%}",
            f"{root_mean_square(baseline / pooled_errors):.2f}",
            f"{root_mean_square(real.errors / pooled_errors):.2f}; mean shift up to {shift:.1f}; "
            f"{real.doubted:.0%} with doubts",
        )


def coverage(_: str) -> None:
    header("example, at ε = 4", "intervals", "coverage", "error over stated sd", "with doubts")
    for name, example in EXAMPLES.items():
        if name != "Gaussian mean":
            make_clients = functools.partial(example.clients, NUM_CLIENTS)
            found = repeat(example.hierarchy, example.flat_truth, make_clients, 4)
            spread = root_mean_square(found.errors / found.sds)
            row(
                name,
                found.sds.size,
                f"{found.coverage:.1%}",
                f"{spread:.2f}",
                f"{found.doubted:.0%}",
            )


def unlike_stand_ins(path: str) -> None:
    _, example, pooled_errors = registry(path)
    random = np.random.default_rng(0)
    like = [example.covariates(random)["x"] for _ in range(500)]
    header("stand-ins", "ε", "error", "coverage", "with doubts")
    hierarchies = {
        name: example.with_stand_ins([{"x": x} for x in stand_ins])
        for name, stand_ins in {
            "twice the rows": [np.tile(x, (2, 1)) for x in like],
            "half the rows": [x[: (len(x) + index % 2) // 2] for index, x in enumerate(like)],
            "covariates 1 sd off": [x + np.array([0, 1, 1, 1, 1]) for x in like],
        }.items()
    }
    make_clients = functools.partial(simulated_registry, path)
    for epsilon, name in itertools.product((4, 1), reversed(hierarchies)):
        found = repeat(hierarchies[name], example.flat_truth, make_clients, epsilon)
        error = root_mean_square(found.errors / pooled_errors)
        row(name, epsilon, f"{error:.2f}", f"{found.coverage:.1%}", f"{found.doubted:.0%}")


def limit(_: str) -> None:
    example, count = EXAMPLES["Gaussian mean"], 100_000
    least = math.sqrt(math.pi / 2 / count) / math.tanh(1 / 2)

    def make_clients(random: Generator) -> list[Client]:
        return [{"y": y} for y in random.normal(example.truth["mean"], size=count)]

    found = repeat(example.hierarchy, example.flat_truth, make_clients, 1, MIN_STUDIES)
    header("Gaussian mean at ε = 1", "stated sd over the limit", "error over the limit")
    row(
        f"{count:,}",
        f"{found.sds.mean() / least:.3f}",
        f"{root_mean_square(found.errors) / least:.2f}",
    )


def stock_nuts(model: Callable[..., None], *args: Any) -> None:
    chain = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0), *args)
    jax.block_until_ready(chain.get_samples())


def pooled_model(x: NDArray, person: NDArray, y: NDArray) -> None:
    slopes = numpyro.sample("slopes", dist.Normal().expand([x.shape[1]]).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(2.0))
    own = numpyro.sample("own", dist.Normal().expand([int(person.max()) + 1]).to_event(1))
    numpyro.sample("y", dist.Bernoulli(logits=x @ slopes + spread * own[person]), obs=y)


def _time_pooled(path: str) -> float:
    people = registry(path)[0]
    x, y = (np.concatenate([person[name] for person in people]) for name in "xy")
    person = np.repeat(np.arange(len(people)), [len(each["y"]) for each in people])
    return seconds(lambda: stock_nuts(pooled_model, x, person, y))


def _time_studies(path: str, counts: Sequence[int]) -> list[tuple[float, float]]:
    """Seconds and the peak of memory so far, for studies in turn. All clients' data exist first."""
    people, example, _ = registry(path)
    clients = [people[index % len(people)] for index in range(max(counts))]

    def run(count: int) -> None:
        ps.Study(example.hierarchy, ps.PureLDP(4), num_clients=count).run(clients[:count])

    with warnings.catch_warnings(action="ignore", category=ps.UtilityWarning):
        return [(seconds(functools.partial(run, count)), peak_gigabytes()) for count in counts]


def _time_device(client: Client, round_path: Path | None) -> float:
    def answer() -> None:
        stand_ins = [{"x": np.zeros((3, 5))}]
        hierarchy = ps.bayes.Hierarchy(logistic, ["slopes", "spread"], ["y"], stand_ins)
        ps.Round.load(round_path, hierarchy, max_epsilon=4).release(client)

    return seconds(answer if round_path else lambda: stock_nuts(logistic, client["x"], client["y"]))


def speed(path: str) -> None:
    people, example, _ = registry(path)
    header("from a new process", "ours", "stock NUTS", "ratio")
    counts = (len(people), len(people), 25_000, 100_000)
    studies, pooled = (
        in_new_process(_time_studies, path, counts),
        in_new_process(_time_pooled, path),
    )
    row("a study", duration(studies[0][0]), duration(pooled), f"{studies[0][0] / pooled:.2f}")
    with tempfile.TemporaryDirectory() as folder:
        file, client = Path(folder, "round.json"), max(people, key=lambda each: len(each["y"]))
        ps.Study(example.hierarchy, ps.PureLDP(4), num_clients=len(people)).round.save(file)
        turns = [
            [in_new_process(_time_device, client, each) for each in (file, None)] for _ in range(3)
        ]
    ours, theirs = np.median(turns, axis=0)
    row("one device", duration(ours), duration(theirs), f"{ours / theirs:.2f}")
    header("clients, once compiled", "time", "for each", "peak memory")
    for count, (taken, peak) in zip(counts[1:], studies[1:], strict=True):
        row(f"{count:,}", duration(taken), duration(taken / count), f"{peak:.2f} GB")


def _weights(x: NDArray, y: NDArray | None = None) -> None:
    means = numpyro.sample("means", dist.Normal(0.0, 20.0).expand([3]).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(5.0))
    own = numpyro.sample("own", dist.Normal(means, spread).to_event(1))
    numpyro.sample("y", dist.Normal(x @ own, 1.0), obs=y)


def _typical_shares(
    reference: Any, posteriors: Sequence[Any], clients: Sequence[Client], truth: dict[str, Any]
) -> Iterator[str]:
    """For each ε, the share of releases inside the exact 95% region of the client's posterior."""
    for epsilon in REFERENCE_EPSILONS:
        mechanism = ps.ClipMechanism(ps.PureLDP(epsilon), ps.Neighborhood(reference))
        inside = []
        released = mechanism.release(list(posteriors), insecure_seed=0).value[:, -3:]
        for own, client in zip(released, clients, strict=True):
            precision = client["x"].T @ client["x"] + np.eye(3) / truth["spread"] ** 2
            mean = np.linalg.solve(
                precision, client["x"].T @ client["y"] + truth["means"] / truth["spread"] ** 2
            )
            inside.append((own - mean) @ precision @ (own - mean) < 7.815)
        yield f"{np.mean(inside):.0%}"


def reference(_: str) -> None:
    example = Example(
        _weights,
        {"means": np.array([12.0, -7.0, 3.0]), "spread": 1.5},
        lambda random: {"x": random.normal(size=(8, 3))},
        lambda random, x, means, spread: random.normal(x @ random.normal(means, spread)),
    )
    random = np.random.default_rng(0)
    study = ps.Study(example.hierarchy, ps.PureLDP(4), num_clients=NUM_CLIENTS)
    estimate = study.run(example.clients(NUM_CLIENTS, random), insecure_seed=0)
    later = example.clients(40, random)
    whole = ps.bayes.Model(_weights, np.zeros((8, 3)), observed=["y"])
    header("reference", *(f"ε = {epsilon}" for epsilon in REFERENCE_EPSILONS))
    for name, model, law in (
        ("the prior", whole, whole.prior()),
        ("the study's", estimate.model(), estimate.reference()),
    ):
        posteriors = [model.posterior(**client) for client in later]
        row(name, *_typical_shares(law, posteriors, later, example.truth))


PARTS = {
    part.__name__: part for part in (accuracy, coverage, unlike_stand_ins, limit, reference, speed)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies", description=__doc__)
    parser.add_argument("path", metavar="CSV", help="rwm5yr.csv, from Rdatasets")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ps.UtilityWarning)  # Doubts are counted.
    for name in options.parts or PARTS:
        PARTS[name](options.path)


if __name__ == "__main__":
    main()
