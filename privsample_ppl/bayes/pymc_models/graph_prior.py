"""A prior that is known only by PyMC's own expressions."""

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from privsample_ppl.bayes.pymc_models.graphs import Graph


class GraphPrior(Distribution):
    """A site that NumPyro has no family for, with PyMC's own density, as one event.

    Args:
        name: That of the site, and of its value among the graphs' inputs.
        shape: That of the site.
        support: Its constraint.
        parents: The values of earlier sites.
        density: Gives the log-density.
        quantile: Gives the quantiles of independent coordinates, if PyMC knows them.
    """

    pytree_data_fields = ("_support", "_parents")
    pytree_aux_fields = ("_name", "_density", "_quantile")

    def __init__(
        self,
        name: str,
        shape: tuple[int, ...],
        support: constraints.Constraint,
        parents: dict[str, Array],
        density: Graph,
        quantile: Graph | None,
    ) -> None:
        self._name, self._parents = name, parents
        self._density, self._quantile = density, quantile
        self._support = constraints.independent(support, len(shape) - support.event_dim)
        super().__init__(event_shape=shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self._density({**self._parents, self._name: value})[0]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self._quantile is None or sample_shape:
            raise NotImplementedError
        levels = jax.random.uniform(key, self.event_shape, minval=jnp.finfo(float).tiny)
        return self._quantile({**self._parents, self._name: levels})[0]
