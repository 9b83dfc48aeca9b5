"""The paper's envelope of Gaussian mixtures, normalised and sampled exactly in any dimension."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from scipy.special import gammaln, logsumexp, softmax

from privsample_ppl.errors import positive_number, whole_number


class FlatTopGaussian(Distribution):
    """The density proportional to exp(−max(0, |x| − radius)²/(2·scale²)) on `dim` coordinates.

    It is the reference of `Universe.gaussian_mixtures`.

    Outside the ball, expanding (radius + t)^(dim − 1) makes the distance t from it a finite
    mixture of chi laws. That gives both the normaliser and an exact sampler.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real_vector
    pytree_aux_fields = ("scale", "radius")

    def __init__(self, dim: int, scale: float = 1.0, radius: float = 1.0) -> None:
        self.scale = positive_number("scale", scale)
        self.radius = positive_number("radius", radius)
        super().__init__(event_shape=(whole_number("dim", dim, 1),))

    @property
    def log_mass(self) -> float:
        """log ∫ of the envelope whose top is as high as the peak of N(0, scale²·I).

        It is log c2 of `Universe.gaussian_mixtures`.
        """
        dim = self.event_shape[0]
        log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - gammaln(dim / 2)
        return float(log_sphere + logsumexp(self._log_shells()) + self._log_peak)

    @property
    def has_rsample(self) -> bool:
        return False

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.event_shape)

    def log_prob(self, value: ArrayLike) -> Array:
        # The maximum keeps the gradient of the square root finite at the origin.
        norm = jnp.sqrt(jnp.maximum(jnp.sum(jnp.square(value), -1), self.radius**2))
        return self._log_peak - self.log_mass - ((norm - self.radius) / self.scale) ** 2 / 2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        dim = self.event_shape[0]
        shell_key, ball_key, chi_key, direction_key = jax.random.split(key, 4)
        chances = jnp.asarray(softmax(self._log_shells()))
        shell = jax.random.choice(shell_key, dim + 1, sample_shape, p=chances)
        inside = self.radius * jax.random.uniform(ball_key, sample_shape) ** (1 / dim)
        # A sum of squares, since JAX's gamma sampler takes seconds to compile.
        squares = jax.random.normal(chi_key, (*sample_shape, dim)) ** 2
        chi = jnp.sqrt(jnp.sum(squares, -1, where=jnp.arange(dim) < shell[..., None]))
        norm = jnp.where(shell == 0, inside, self.radius + self.scale * chi)
        direction = jax.random.normal(direction_key, (*sample_shape, dim))
        return norm[..., None] * direction / jnp.linalg.norm(direction, axis=-1, keepdims=True)

    @property
    def _log_peak(self) -> float:
        return -self.event_shape[0] * math.log(math.sqrt(2 * math.pi) * self.scale)

    def _log_shells(self) -> np.ndarray:
        """The radial integral over the ball, then that of the chi term with 1 … dim degrees."""
        dim = self.event_shape[0]
        degrees = np.arange(1, dim + 1)
        chi_terms = (
            gammaln(dim) - gammaln(degrees) - gammaln(dim - degrees + 1)
            + (dim - degrees) * math.log(self.radius)
            + degrees * math.log(self.scale)
            + (degrees / 2 - 1) * math.log(2)
            + gammaln(degrees / 2)
        )  # fmt: skip
        return np.r_[dim * math.log(self.radius) - math.log(dim), chi_terms]
