"""A NumPyro distribution or a JAX function as a client: checked, and frozen for compiled code."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike, NDArray
from numpyro import handlers
from numpyro.distributions import Distribution, constraints
from numpyro.infer.autoguide import AutoGuide

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.snapshots import LogDensity, freeze_batch, point_of
from privsample_ppl.clients.in_jax.supports import is_real
from privsample_ppl.clients.kinds import as_numpyro
from privsample_ppl.clients.law import FOR_GUIDES
from privsample_ppl.compiling.packing import is_plain
from privsample_ppl.errors import UtilityWarning, warn

Client: TypeAlias = Distribution | Callable[[Array], Array]

_CATEGORICAL = (dist.CategoricalLogits, dist.CategoricalProbs)
_FOR_MODELS = (
    "For a NumPyro model, pass ps.bayes.Model(model, *public_args).posterior(*private_args); "
    f"{FOR_GUIDES}."
)


def as_client(
    client: Client, reference: Distribution, *, with_sampler: bool = False
) -> Distribution:
    """`client` as a plain distribution on the reference's space. Only types and shapes are checked.

    A client that holds users' code is frozen as it is now, with its sampler if that is asked for.
    """
    client, reference = as_numpyro(client), as_numpyro(reference)
    if not isinstance(client, Distribution):
        return _from_function(client, reference)
    _check_space(client, reference)
    if is_plain(client):
        return client
    return freeze_batch(client, element, reference, with_sampler=with_sampler)


def against(client: Client, reference: Distribution) -> Client:
    """`client` in its best form for this reference, which is the caller's own object."""
    if isinstance(client, dist.ExpandedDistribution) and isinstance(client.base_dist, LogDensity):
        expanded: Any = against(client.base_dist, reference)
        return expanded.expand(client.batch_shape)
    if not isinstance(client, LogDensity):
        return client
    if isinstance(reference, Distribution):
        _warn_if_unconstrained(reference, client.constrained_site)
    return client.against(reference)


def wrong_event_shape(client: Distribution, expected: tuple[int, ...]) -> str:
    """The message for a client whose points do not have the reference's shape."""
    return (
        f"Expected a client with the reference's event shape {expected}; got "
        f"event shape {client.event_shape} and batch shape {client.batch_shape}. "
        "Use .to_event(1) to make a batch of coordinates one sample."
    )


def checked_pool(candidates: ArrayLike, reference: Distribution) -> NDArray:
    """The caller's candidates as an array, if they are points of the reference's space."""
    array = np.array(candidates)
    if array.ndim == 0 or array.shape[1:] != reference.event_shape:
        raise ValueError(
            f"Expected a pool with one candidate of shape {reference.event_shape} in each row; "
            f"got shape {array.shape}."
        )
    # Some of NumPyro's samplers give whole numbers as floats.
    is_whole = array.dtype.kind in "iu" or (
        array.dtype.kind == "f" and (array == array.round()).all()
    )
    if not (is_whole if reference.is_discrete else array.dtype.kind == "f"):
        kind = "whole" if reference.is_discrete else "floating-point"
        raise TypeError(f"Expected a pool of {kind} numbers; got dtype {array.dtype}.")
    if not np.isfinite(array).all():
        raise ValueError("Expected finite candidates; got NaN or inf. Drop those rows of the pool.")
    return array


def _from_function(function: Any, reference: Distribution) -> LogDensity:
    if not callable(function) or isinstance(function, AutoGuide):
        raise TypeError(
            "This needs a client in JAX: a NumPyro distribution or a log-density function; got an "
            f"object of type {type(function).__name__}. A density from outside JAX can be released "
            f'by method="pool", and Samples by EnergyMechanism. {_FOR_MODELS}'
        )
    bound = function if isinstance(function, Partial) else Partial(function)
    shape = point_of(reference).shape
    try:
        return LogDensity(Partial(_checked_call, bound), reference)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace the client {function!r} ({type(error).__name__}). Write it with "
            "jax.numpy, and use jnp.where in place of `if`. For NumPy code, pass "
            "ps.NumPyDensity(function)."
        ) from error
    except (ArithmeticError, AssertionError, AttributeError, LookupError, NameError) as error:
        raise ValueError(
            f"The client failed on a point of shape {shape}, with {type(error).__name__}: {error}. "
            f"It must map such a point to a log-density. {_FOR_MODELS}"
        ) from error
    except TypeError as error:
        error.add_note(f"A client function takes one point, of shape {shape}. {_FOR_MODELS}")
        raise


def _checked_call(function: Callable[[Array], Array], _: Array, point: Array) -> Array:
    with handlers.substitute(substitute_fn=_refuse_draws):
        value = function(point)
    if value is None:
        raise ValueError(f"Expected the client to return a log-density; got None. {_FOR_MODELS}")
    if jnp.shape(value) != ():
        raise ValueError(
            f"Expected the client to map one point of shape {point.shape} to one log-density; "
            f"got shape {jnp.shape(value)}. Sum over the coordinates."
        )
    return value


def _refuse_draws(site: dict[str, Any]) -> None:
    if site["type"] == "sample" and site["value"] is None and site["kwargs"]["rng_key"] is None:
        raise TypeError(
            f"Expected a log-density function; got a model that samples {site['name']!r}. "
            + _FOR_MODELS
        )


def _check_space(client: Distribution, reference: Distribution) -> None:
    if client.event_shape != reference.event_shape:
        hint = f" Or pass, {FOR_GUIDES}." if hasattr(reference.support, "shapes") else ""
        raise ValueError(wrong_event_shape(client, reference.event_shape) + hint)
    if client.support is None or constraints.is_dependent(client.support):
        return
    sites = getattr(reference.support, "supports", {})  # A model's prior has them.
    _warn_if_unconstrained(client, next((name for name in sites if not is_real(sites[name])), None))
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


def _warn_if_unconstrained(law: Distribution, constrained_site: str | None) -> None:
    """Warn of a law that looks like a guide's `get_posterior`, where the model has such a site."""
    if constrained_site is not None and is_real(law.support):
        warn(
            f"The model's site {constrained_site!r} is constrained, and this "
            f"{type(law).__name__} is not. If it is a guide's get_posterior, its coordinates "
            "are not the model's, and the release will be wrong. Pass "
            "model.from_guide(guide, params) in its place.",
            UtilityWarning,
        )
