"""FlowJAX's distributions as NumPyro's, so that they serve wherever those do.

FlowJAX is no dependency: it is imported only once the caller has passed one of its objects.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from privsample_ppl.clients.in_jax.mismatches import inexact_inverse
from privsample_ppl.compiling.freezing import own_copy


class FlowJaxFlow(Distribution):
    """An unconditional FlowJAX distribution, computed in JAX's current precision.

    Its weights are cast before FlowJAX derives anything from them. So in the float64 of an MCMC
    release, its sampler and its density rest on the same numbers.

    Attributes:
        mismatch: Why its sampler follows its density only roughly, or None.
    """

    pytree_data_fields = ("_arrays",)
    pytree_aux_fields = ("_rest", "_structure", "mismatch")

    def __init__(self, flow: Any) -> None:
        if flow.cond_shape is not None:
            raise ValueError(
                f"Expected a flow without a condition; got one of cond_shape {flow.cond_shape}. "
                "Fix the condition, with flowjax.experimental.numpyro.distribution_to_numpyro("
                "flow, condition). A reference's condition must be public."
            )
        leaves, self._structure = jax.tree.flatten(flow)
        self._arrays = {i: own_copy(leaf) for i, leaf in enumerate(leaves) if _is_array(leaf)}
        self._rest = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        self.mismatch = inexact_inverse(flow)
        super().__init__(event_shape=tuple(flow.shape), validate_args=False)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        """FlowJAX states none, and gives a log-density of −inf where it has no mass."""
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Array) -> Array:
        try:
            return self._flow().log_prob(value)
        except NotImplementedError:
            raise TypeError(
                "This flow has no density, since its bijection has no inverse. Make it with "
                "invert=True, or give EnergyMechanism its draws: Samples(flow.sample(key, (n,)))."
            ) from None

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        return self._flow().sample(key, sample_shape)

    def _flow(self) -> Any:
        leaves = list(self._rest)
        for index, array in self._arrays.items():
            is_float = jnp.issubdtype(array.dtype, jnp.floating)
            leaves[index] = jnp.asarray(array, float if is_float else None)
        return jax.tree.unflatten(self._structure, leaves)


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and hasattr(leaf, "shape")
