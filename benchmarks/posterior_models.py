"""Four everyday Bayesian models, each with made-up data that its prior finds unremarkable."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import NDArray

TRIALS = 45


def partial_pooling(hits: NDArray) -> None:
    mean = numpyro.sample("mean", dist.Uniform(0.0, 1.0))
    weight = numpyro.sample("weight", dist.Pareto(1.0, 1.5))
    with numpyro.plate("groups", len(hits)):
        rate = numpyro.sample("rate", dist.Beta(mean * weight, (1 - mean) * weight))
        numpyro.sample("hits", dist.Binomial(TRIALS, rate), obs=hits)


def horseshoe(x: NDArray, y: NDArray) -> None:
    overall = numpyro.sample("overall", dist.HalfCauchy(1.0))
    with numpyro.plate("features", x.shape[1]):
        local = numpyro.sample("local", dist.HalfCauchy(1.0))
        raw = numpyro.sample("raw", dist.Normal(0.0, 1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(x @ (overall * local * raw), noise), obs=y)


def network(x: NDArray, y: NDArray) -> None:
    inner = numpyro.sample("inner", dist.Normal(0.0, 1.0).expand((2, 5)).to_event(2))
    bias = numpyro.sample("bias", dist.Normal(0.0, 1.0).expand((5,)).to_event(1))
    outer = numpyro.sample("outer", dist.Normal(0.0, 1.0).expand((5,)).to_event(1))
    level = numpyro.sample("level", dist.Normal(0.0, 1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(jnp.tanh(x @ inner + bias) @ outer + level, noise), obs=y)


def covariance(y: NDArray) -> None:
    scales = numpyro.sample("scales", dist.HalfCauchy(1.0).expand((3,)).to_event(1))
    factor = numpyro.sample("factor", dist.LKJCholesky(3, 1.0))
    law = dist.MultivariateNormal(jnp.zeros(3), scale_tril=scales[:, None] * factor)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", law, obs=y)


def line(x: NDArray, y: NDArray) -> None:
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(slope * x, noise), obs=y)


def problems(seed: int = 0) -> dict[str, tuple[Callable[..., None], tuple[Any, ...]]]:
    """Each model, with its data."""
    random = np.random.default_rng(seed)
    wide, plane = random.normal(size=(50, 6)), random.normal(size=(30, 2))
    sparse = wide @ [2.0, -1.0, 0.5, 0, 0, 0] + 0.5 * random.normal(size=50)
    curved = np.sin(plane[:, 0]) + plane[:, 1] / 2 + 0.2 * random.normal(size=30)
    spread = np.array([[1.0, 1.2, -0.2], [1.2, 4.0, 0.3], [-0.2, 0.3, 0.25]])
    return {
        "beta-binomial, 18 groups of 45": (
            partial_pooling,
            (random.binomial(TRIALS, random.beta(27, 73, 18)),),
        ),
        "horseshoe, 6 features, 50 rows": (horseshoe, (wide, sparse)),
        "tanh network, 22 parameters, 30 rows": (network, (plane, curved)),
        "LKJ covariance, 3-D, 40 rows": (
            covariance,
            (random.multivariate_normal(np.zeros(3), spread, 40),),
        ),
    }
