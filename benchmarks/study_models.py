"""Hierarchical models with known truths, and made-up clients of each. The tests use them too."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.random import Generator
from numpy.typing import NDArray
from numpyro.contrib.control_flow import scan
from scipy.special import expit

import privsample_ppl as ps

Client = dict[str, Any]


@dataclass(frozen=True)
class Example:
    """A model, and clients who follow it. Their outcomes are drawn in NumPy, without the model."""

    model: Callable[..., None]
    truth: dict[str, Any]
    covariates: Callable[[Generator], Client]
    outcomes: Callable[..., NDArray]  # of a generator, the covariates and the truth

    @functools.cached_property
    def hierarchy(self) -> ps.bayes.Hierarchy:
        """With stand-ins that are like the clients."""
        random = np.random.default_rng(0)
        return self.with_stand_ins([self.covariates(random) for _ in range(500)])

    def with_stand_ins(self, stand_ins: list[Client]) -> ps.bayes.Hierarchy:
        return ps.bayes.Hierarchy(self.model, list(self.truth), ["y"], stand_ins)

    def clients(self, count: int, random: Generator) -> list[Client]:
        return self.with_outcomes([self.covariates(random) for _ in range(count)], random)

    def with_outcomes(self, covariates: list[Client], random: Generator) -> list[Client]:
        return [own | {"y": self.outcomes(random, **own, **self.truth)} for own in covariates]

    @property
    def flat_truth(self) -> NDArray:
        """In the order of a summary's rows."""
        return np.concatenate([np.ravel(value) for value in self.truth.values()])


def design(columns: int, fewest: int, most: int) -> Callable[[Generator], Client]:
    """Covariates with a column of ones, and any number of rows in this range."""

    def covariates(random: Generator) -> Client:
        x = random.normal(size=(random.integers(fewest, most + 1), columns))
        x[:, 0] = 1.0
        return {"x": x}

    return covariates


def logistic(x: Any, y: Any = None) -> None:
    slopes = numpyro.sample("slopes", dist.Normal().expand([x.shape[1]]).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(2.0))
    own = numpyro.sample("own", dist.Normal(0.0, spread))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Bernoulli(logits=x @ slopes + own), obs=y)


def logistic_outcomes(random: Generator, x: NDArray, slopes: NDArray, spread: float) -> NDArray:
    return random.random(len(x)) < expit(x @ slopes + random.normal(0.0, spread))


def poisson(x: Any, y: Any = None) -> None:
    slopes = numpyro.sample("slopes", dist.Normal(0.0, 2.0).expand([x.shape[1]]).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    own = numpyro.sample("own", dist.Normal(0.0, spread))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Poisson(jnp.exp(x @ slopes + own)), obs=y)


def poisson_outcomes(random: Generator, x: NDArray, slopes: NDArray, spread: float) -> NDArray:
    return random.poisson(np.exp(x @ slopes + random.normal(0.0, spread)))


def random_slopes(x: Any, y: Any = None) -> None:
    means = numpyro.sample("means", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
    spreads = numpyro.sample("spreads", dist.HalfNormal(2.0).expand([2]).to_event(1))
    factor = numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
    noise = numpyro.sample("noise", dist.HalfNormal(2.0))
    own = numpyro.sample(
        "own", dist.MultivariateNormal(means, scale_tril=spreads[:, None] * factor)
    )
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(x @ own, noise), obs=y)


def random_slopes_outcomes(
    random: Generator, x: NDArray, means: NDArray, spreads: NDArray, factor: NDArray, noise: float
) -> NDArray:
    return random.normal(x @ (means + spreads * (factor @ random.normal(size=2))), noise)


def latent_class(y: Any = None) -> None:
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(2, 2.0)))
    # Unequal priors say which class is which.
    agreeing = jnp.array([[2.0], [4.0]])
    rates = numpyro.sample("rates", dist.Beta(agreeing, 6 - agreeing).expand([2, 5]).to_event(2))
    own = numpyro.sample("own", dist.Categorical(shares))
    numpyro.sample("y", dist.Bernoulli(rates[own]).to_event(1), obs=y)


def latent_class_outcomes(random: Generator, shares: NDArray, rates: NDArray) -> NDArray:
    return random.random(5) < rates[int(random.random() < shares[1])]


def autoregression(length: int, y: Any = None) -> None:
    mean = numpyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = numpyro.sample("spread", dist.HalfNormal(2.0))
    memory = numpyro.sample("memory", dist.Uniform(-1.0, 1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(2.0))
    own = numpyro.sample("own", dist.Normal(mean, spread))

    def step(previous: Any, observed: Any) -> tuple[Any, None]:
        return numpyro.sample("y", dist.Normal(own + memory * previous, noise), obs=observed), None

    scan(step, 0.0, y, length=length)


def autoregression_outcomes(
    random: Generator, length: int, mean: float, spread: float, memory: float, noise: float
) -> NDArray:
    series = [0.0]
    for shock in random.normal(random.normal(mean, spread), noise, length):
        series.append(memory * series[-1] + shock)
    return np.array(series[1:])


def gaussian_mean(y: Any = None) -> None:
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0.0, 1000.0))), obs=y)


def vague_regression(x: Any, y: Any = None) -> None:
    slopes = numpyro.sample("slopes", dist.Normal(0.0, 1000.0).expand([x.shape[1]]).to_event(1))
    noise = numpyro.sample("noise", dist.HalfCauchy(100.0))
    numpyro.sample("y", dist.Normal(x @ slopes, noise), obs=y)


EXAMPLES = {
    "logistic": Example(
        logistic,
        {"slopes": np.array([0.7, 0.5, -0.4, 0.2, 0.0]), "spread": 1.4},
        design(5, 1, 6),
        logistic_outcomes,
    ),
    "poisson": Example(
        poisson,
        {"slopes": np.array([1.0, 0.4, -0.3]), "spread": 0.7},
        design(3, 1, 6),
        poisson_outcomes,
    ),
    "random slopes": Example(
        random_slopes,
        {
            "means": np.array([2.0, -1.0]),
            "spreads": np.array([1.2, 0.7]),
            "factor": np.array([[1.0, 0.0], [0.6, 0.8]]),
            "noise": 0.5,
        },
        design(2, 3, 6),
        random_slopes_outcomes,
    ),
    "latent class": Example(
        latent_class,
        {
            "shares": np.array([0.6, 0.4]),
            "rates": np.array([[0.1, 0.2, 0.3, 0.15, 0.4], [0.8, 0.7, 0.9, 0.6, 0.75]]),
        },
        lambda random: {},
        latent_class_outcomes,
    ),
    "autoregression": Example(
        autoregression,
        {"mean": 1.0, "spread": 0.6, "memory": 0.5, "noise": 0.8},
        lambda random: {"length": int(random.integers(5, 9))},
        autoregression_outcomes,
    ),
    "far start": Example(
        vague_regression,
        {"slopes": np.array([480.0, -35.0, 6.0]), "noise": 4.0},
        design(3, 1, 6),
        lambda random, x, slopes, noise: random.normal(x @ slopes, noise),
    ),
    "Gaussian mean": Example(
        gaussian_mean, {"mean": 0.8}, lambda random: {}, lambda random, mean: random.normal(mean)
    ),
}
