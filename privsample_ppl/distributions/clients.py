"""What counts as a client or a reference, and the ratio w = p/h between them."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.tree_util import Partial
from numpyro.distributions import Distribution, constraints

from privsample_ppl.distributions.density import log_density
from privsample_ppl.distributions.packing import named_leaves, parts
from privsample_ppl.distributions.tracing import fingerprint, is_concrete
from privsample_ppl.errors import ClientWarning

Client: TypeAlias = Distribution | Callable[[Array], Array]

_CATEGORICAL = (dist.CategoricalLogits, dist.CategoricalProbs)
_MAY_BE_INFINITE = ("logits", "low", "high", "support", "transforms")


@dataclass(frozen=True)
class _Pinned:
    """A function that equals an earlier one only while it computes the same thing."""

    function: Callable[..., Array]
    fingerprint: Hashable

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        return self.function(*args, **kwargs)

    def __hash__(self) -> int:
        return hash(self.fingerprint)


class LogDensity(Distribution):
    """A client given as an unnormalised log-density of one point.

    Args:
        function: A JAX function from one point to one number. The arguments bound by a
            `jax.tree_util.Partial` stay arguments, so new data of the same shape compile nothing.
        reference: Gives the shape and type of a point.
        relative: Whether `function` is already log(p/h), as a likelihood is against its prior.
    """

    support = constraints.dependent
    pytree_data_fields = ("function",)
    pytree_aux_fields = ("relative",)

    def __init__(
        self, function: Callable[[Array], Array], reference: Distribution, *, relative: bool = False
    ) -> None:
        bound = function if isinstance(function, Partial) else Partial(function)
        dtype = jnp.result_type(int if reference.is_discrete else float)
        point = jax.ShapeDtypeStruct(reference.event_shape, dtype)
        try:
            mark = fingerprint(_checked_call, bound, point)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX cannot trace the client {function!r} ({type(error).__name__}). Write it with "
                "jax.numpy, and use jnp.where in place of `if`."
            ) from error
        except (ArithmeticError, AttributeError, LookupError, NameError) as error:
            raise ValueError(
                f"The client failed on a point of shape {point.shape}, with "
                f"{type(error).__name__}: {error}. It must map such a point to a log-density."
            ) from error
        self.function = Partial(_Pinned(bound.func, mark), *bound.args, **bound.keywords)
        self.relative = relative
        super().__init__(event_shape=reference.event_shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        batch_shape = jnp.shape(value)[: jnp.ndim(value) - self.event_dim]
        points = jnp.reshape(value, (-1, *self.event_shape))
        return jax.vmap(self._at)(points).reshape(batch_shape)

    def _at(self, point: Array) -> Array:
        # Where the value is not finite, its gradient must not reach the point either.
        finite = jnp.isfinite(self.function(lax.stop_gradient(point)))
        value = self.function(jnp.where(finite, point, lax.stop_gradient(point)))
        return jnp.asarray(value, dtype=float)


def _checked_call(function: Callable[[Array], Array], point: Array) -> Array:
    value = function(point)
    if value is None or jnp.shape(value) != ():
        got = None if value is None else f"shape {jnp.shape(value)}"
        raise ValueError(
            f"Expected the client to map one point of shape {point.shape} to one log-density; "
            f"got {got}. Sum over the coordinates."
        )
    return value


def log_ratio(
    client: Distribution, reference: Distribution, value: Array, log_reference: Array | None = None
) -> Array:
    """log w at `value`. It is NaN where the client's density is; φ reads that as log 0."""
    log_client = log_density(client, value).astype(float)
    if isinstance(client, LogDensity) and client.relative:
        return log_client
    if log_reference is None:
        log_reference = log_density(reference, value)
    return jnp.where(jnp.isneginf(log_client), -jnp.inf, log_client - log_reference)


def warn_of_nan(found: Any) -> None:
    """Tell the data's owner, if `found` is true anywhere, that a density was NaN."""
    if is_concrete(found) and np.any(found):
        warnings.warn(
            "The client's log-density is NaN at some points, which count as density 0. "
            "This warning depends on the client: do not pass it on.",
            ClientWarning,
            stacklevel=4,
        )


def has_exact_sampler(reference: Distribution) -> bool:
    """False for a reference known only through MCMC, which says so with this attribute."""
    return all(getattr(part, "has_exact_sampler", True) for part in parts(reference))


def check_reference(reference: object) -> Distribution:
    """Return `reference` if it can serve as one, or raise an error that says what to change."""
    if not isinstance(reference, Distribution):
        raise TypeError(
            f"Expected the reference to be a NumPyro distribution; got {reference!r}. "
            "Use, for example, numpyro.distributions.Normal(0.0, 1.0)."
        )
    if reference.batch_shape:
        raise ValueError(
            f"Expected a reference without a batch shape; got {reference.batch_shape}. Each batch "
            "element would be a release of its own and spend the budget again. If these are "
            f"coordinates of one sample, use reference.to_event({len(reference.batch_shape)})."
        )
    for part in parts(reference):
        if isinstance(part, dist.ImproperUniform | dist.MaskedDistribution | dist.Unit):
            raise ValueError(
                f"Expected a proper reference; got one made of {type(part).__name__}. "
                "Use a distribution that can be sampled and whose density integrates to 1."
            )
    for name, leaf in named_leaves(reference):
        if is_concrete(leaf) and np.issubdtype(np.asarray(leaf).dtype, np.floating):
            values = np.asarray(leaf)
            lenient = any(word in name for word in _MAY_BE_INFINITE)
            bad = values[np.isnan(values) if lenient else ~np.isfinite(values)]
            if bad.size:
                field = name.rpartition(".")[2].partition("/")[0]
                raise ValueError(
                    f"Expected finite parameters in the reference; got {field} = {bad[0]}. "
                    "Check the numbers or the fit that it came from."
                )
    return reference


def as_client(client: Client, reference: Distribution) -> Distribution:
    """`client` as a distribution on the reference's space. Only types and shapes are checked."""
    if not isinstance(client, Distribution):
        if not callable(client):
            raise TypeError(
                "Expected the client to be a NumPyro distribution or a log-density function; "
                f"got an object of type {type(client).__name__}."
            )
        return LogDensity(client, reference)
    if client.event_shape != reference.event_shape:
        raise ValueError(
            f"Expected a client with the reference's event shape {reference.event_shape}; got "
            f"event shape {client.event_shape} and batch shape {client.batch_shape}. "
            "Use .to_event(1) to make a batch of coordinates one sample."
        )
    if client.support is None or constraints.is_dependent(client.support):
        return client
    if client.is_discrete != reference.is_discrete:
        kinds = ("continuous", "discrete")
        raise ValueError(
            f"Expected a {kinds[reference.is_discrete]} client, as the reference is; got a "
            f"{kinds[client.is_discrete]} {type(client).__name__}. "
            "Choose a reference on the client's space."
        )
    if isinstance(client, _CATEGORICAL) and isinstance(reference, _CATEGORICAL):
        got, expected = (int(side.support.upper_bound) + 1 for side in (client, reference))
        if got != expected:
            raise ValueError(
                f"Expected a client on the reference's {expected} outcomes; got {got}. "
                "List every outcome in both, with probability 0 where the client has none."
            )
    return client
