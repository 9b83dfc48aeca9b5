"""The paper's random clients: mixtures of Laplace densities whose means lie in the unit ℓ₁ ball."""

import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro.distributions import Distribution

MAX_COMPONENTS = 10
MEANS = ("ball", "axes")


def laplace(means: NDArray, scale: float = 1.0) -> Distribution:
    """Independent Laplace coordinates along the last axis."""
    return dist.Laplace(means, scale).to_event(1)


def mixture(weights: NDArray, means: NDArray, scale: float = 1.0) -> Distribution:
    """A mixture with one component for each row of `means`."""
    return dist.MixtureSameFamily(dist.Categorical(weights), laplace(means, scale))


def random_clients(dim: int, count: int, seed: int, means: str) -> list[Distribution]:
    """In one dimension these are the paper's own clients, draw for draw."""
    random, clients = np.random.default_rng(seed), []
    for _ in range(count):
        size = min(1 + random.poisson(2), MAX_COMPONENTS)
        # Unused components have weight 0, so that all clients have one shape.
        weights, centres = np.zeros(MAX_COMPONENTS), np.zeros((MAX_COMPONENTS, dim))
        centres[:size] = _means(random, size, dim, means)
        weights[:size] = random.dirichlet(np.ones(size))
        clients.append(mixture(weights, centres))
    return clients


def _means(random: np.random.Generator, size: int, dim: int, means: str) -> NDArray:
    if dim == 1 or means == "axes":
        offsets = random.uniform(-1, 1, (size, 1))
        return offsets if dim == 1 else offsets * np.eye(dim)[random.integers(dim, size=size)]
    # All but one share of a flat Dirichlet is uniform on the ball's positive corner.
    corner = random.dirichlet(np.ones(dim + 1), size)[:, :dim]
    return corner * random.choice([-1, 1], (size, dim))
