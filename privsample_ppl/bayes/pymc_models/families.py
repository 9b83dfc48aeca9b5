"""PyMC's families as NumPyro's. `tests/bayes/test_pymc.py` checks each against `pm.logp`.

A translated prior has one set of numbers for its sampler and its density, and gets all the checks
that a reference written in NumPyro gets.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms

from privsample_ppl.bayes.space import SiteSpace
from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.compiling.tracing import is_concrete


def truncated(base: Distribution, lower: Any, upper: Any) -> Distribution:
    """`base` between two bounds, either of which may be infinite."""
    low, high = (None if is_infinite(bound) else bound for bound in (lower, upper))
    return dist.TruncatedDistribution(base, low, high)


def is_infinite(bound: Any) -> bool:
    """Whether this is no bound at all."""
    return bound is None or (is_concrete(bound) and bool(np.isinf(bound).all()))


def _shifted(base: Distribution, loc: Any) -> Distribution:
    if is_concrete(loc) and not np.any(loc):
        return base
    return dist.TransformedDistribution(base, transforms.AffineTransform(loc, 1.0))


# By the class of PyTensor's operation, with the parameters in the order of its `dist_params`.
FAMILIES: dict[str, Callable[..., Distribution]] = {
    "AsymmetricLaplaceRV": lambda rate, kappa, loc: dist.AsymmetricLaplace(loc, 1 / rate, kappa),
    "BetaRV": dist.Beta,
    "CauchyRV": dist.Cauchy,
    "DirichletRV": dist.Dirichlet,
    "ExponentialRV": lambda scale: dist.Exponential(1 / scale),
    "GammaRV": lambda shape, scale: dist.Gamma(shape, 1 / scale),
    "GumbelRV": dist.Gumbel,
    "HalfCauchyRV": dist.HalfCauchy,
    "HalfNormalRV": lambda loc, scale: _shifted(dist.HalfNormal(scale), loc),
    "HalfStudentTRV": lambda df, scale: dist.FoldedDistribution(dist.StudentT(df, 0.0, scale)),
    "InvGammaRV": dist.InverseGamma,
    "KumaraswamyRV": dist.Kumaraswamy,
    "LaplaceRV": dist.Laplace,
    "LogisticRV": dist.Logistic,
    "LogitNormal": lambda loc, scale: dist.TransformedDistribution(
        dist.Normal(loc, scale), transforms.SigmoidTransform()
    ),
    "LogNormalRV": dist.LogNormal,
    "MvNormalRV": dist.MultivariateNormal,
    "MvStudentTRV": lambda df, loc, scale: dist.MultivariateStudentT(
        df, loc, jnp.linalg.cholesky(scale)
    ),
    "NormalRV": dist.Normal,
    "ParetoRV": lambda alpha, scale: dist.Pareto(scale, alpha),
    "StudentTRV": dist.StudentT,
    "TruncatedNormalRV": lambda loc, scale, *bounds: truncated(dist.Normal(loc, scale), *bounds),
    "UniformRV": dist.Uniform,
    "WeibullBetaRV": lambda shape, scale: dist.Weibull(scale, shape),
}
TRUNCATABLE = ("CauchyRV", "LaplaceRV", "LogisticRV", "NormalRV")


def normal_walk(start: Distribution, steps: Distribution, shape: tuple[int, ...]) -> Distribution:
    """The running sums of a normal start and normal steps, along the last axis of this shape."""
    *batch, length = shape

    def joined(first: Any, later: Any) -> Array:
        pieces = jnp.broadcast_to(first, (*batch, 1)), jnp.broadcast_to(later, (*batch, length - 1))
        return jnp.concatenate(pieces, -1)

    factor = np.tri(length) * joined(start.scale, steps.scale)[..., None, :]
    return dist.MultivariateNormal(joined(start.loc, steps.loc).cumsum(-1), scale_tril=factor)


class PackedCholesky(Distribution):
    """`pm.LKJCholeskyCov`: the lower triangle of a covariance's Cholesky factor, row by row.

    Args:
        correlation: The distribution of the factor of the correlation matrix.
        deviations: That of the standard deviations, as one event.
    """

    pytree_data_fields = ("correlation", "deviations")

    def __init__(self, correlation: Distribution, deviations: Distribution) -> None:
        self.correlation, self.deviations = correlation, deviations
        (size,) = deviations.event_shape
        super().__init__(event_shape=(size * (size + 1) // 2,), validate_args=False)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        shapes: list[tuple[str, tuple[int, ...]]] = []
        supports = {}
        for row in range(self.deviations.event_shape[0]):
            if row:
                shapes.append((f"row {row}", (row,)))
                supports[f"row {row}"] = constraints.real
            shapes.append((f"diagonal {row}", ()))
            supports[f"diagonal {row}"] = constraints.positive
        return SiteSpace(tuple(shapes), supports)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        deviations = self.deviations.sample(first, sample_shape)
        factor = deviations[..., None] * self.correlation.sample(second, sample_shape)
        return factor[..., *np.tril_indices(factor.shape[-1])]

    def log_prob(self, value: Array) -> Array:
        (size,) = self.deviations.event_shape
        factor = (
            jnp.zeros((*value.shape[:-1], size, size)).at[..., *np.tril_indices(size)].set(value)
        )
        deviations = jnp.linalg.norm(factor, axis=-1)
        correlation = factor / deviations[..., None]
        # Row i is its length times a unit vector, of which LKJ's density counts i coordinates.
        diagonal = jnp.diagonal(correlation, axis1=-2, axis2=-1)
        log_jacobian = jnp.sum(np.arange(size) * jnp.log(deviations) - jnp.log(diagonal), -1)
        both = self.correlation.log_prob(correlation) + log_density(self.deviations, deviations)
        return both - log_jacobian
