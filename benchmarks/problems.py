"""The Gaussian clients and mechanisms that several benchmarks use."""

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

import privsample_ppl as ps


def normal(mean: ArrayLike) -> dist.Distribution:
    return dist.Normal(mean, 1.0).to_event(1)


def mixture(means: ArrayLike) -> dist.Distribution:
    """Equal parts, one for each row of `means`."""
    return dist.MixtureSameFamily(dist.Categorical(logits=np.zeros(len(means))), normal(means))


def four_means(dim: int, distance: float) -> np.ndarray:
    return distance * np.r_[np.eye(2, dim), -np.eye(2, dim)]


def shifted(dim: int, distance: float) -> dist.Distribution:
    """A client whose shift is spread evenly over the coordinates."""
    return normal(np.full(dim, distance / np.sqrt(dim)))


def clip(dim: int, epsilon: float, gamma: float) -> ps.ClipMechanism:
    return ps.ClipMechanism(ps.PureLDP(epsilon), ps.Neighborhood(normal(np.zeros(dim)), gamma))
