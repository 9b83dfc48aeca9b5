"""A reference made again from its own parameters, in float64 (docs/proofs.md, "The reference").

NumPyro's constructors store numbers that they derive from their arguments: a Cholesky factor, an
inner distribution, the bounds of a support, a batch shape. `sample` reads some of these, and
`log_prob` others. If they were derived in float32, or overwritten, the two describe different laws.
Calling each constructor again discards them all.
"""

import copy
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import Partial
from numpyro.distributions import Distribution, transforms
from numpyro.distributions.transforms import Transform

from privsample_ppl.clients.in_jax.flat_top_gaussian import FlatTopGaussian
from privsample_ppl.compiling.freezing import is_numeric
from privsample_ppl.compiling.packing import Packed, pack
from privsample_ppl.compiling.tracing import at_once, is_concrete

# Some constructors take one of several forms of a matrix. Each key is the form that NumPyro keeps.
_OTHER_FORMS = {
    "scale_tril": {"covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix"},
    "correlation_cholesky": {"correlation_matrix"},
    "covariance_rfft": {"covariance_row"},
    "correlation": {"weighted_correlation"},
}
_CATEGORICAL = (dist.CategoricalLogits, dist.CategoricalProbs, dist.OrderedLogistic)


def in_float64(reference: Packed, *, round_to_float32: bool = False) -> Packed:
    """The reference with float64 parameters, and all that follows from them derived again.

    Use the result under `jax.enable_x64(True)`. A record of users' code keeps its constants: it
    was made from a rebuilt reference, and it casts them to the types that it recorded.

    Args:
        reference: From `take_reference`.
        round_to_float32: Whether to round the parameters first, so that a device that holds them
            in float64 gets the same law as one that holds them in float32.

    Raises:
        ValueError: If a constructor refuses the parameters.
    """
    if round_to_float32:
        reference = jax.tree.map(lambda leaf: _floats_as(leaf, np.float32), reference)
    with jax.enable_x64(True), at_once(reference):
        wide = jax.tree.map(
            lambda leaf: _floats_as(leaf, np.float64),
            reference.unpack(),
            is_leaf=lambda node: isinstance(node, Partial),
        )
        return pack(rebuilt(wide))


def rebuilt(distribution: Distribution) -> Distribution:
    """`distribution`, with each of NumPyro's parts constructed again. Call it in float64.

    The parameters may be traced. A class of the user's is copied, and its parts are rebuilt.
    """
    if not has_known_constructor(distribution):
        return _with_rebuilt_fields(distribution)
    kind, name = type(distribution), type(distribution).__name__
    try:
        arguments = {key: _argument(value) for key, value in parameters(distribution).items()}
        result = _construct(kind, arguments, distribution.batch_shape)
    except (AssertionError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"its {name} cannot be made from its own parameters: {error}") from error
    if (result.batch_shape, result.event_shape) != (
        distribution.batch_shape,
        distribution.event_shape,
    ):
        raise ValueError(
            f"its {name} states the shape {distribution.shape()}, and its parameters give "
            f"{result.shape()}"
        )
    return result


def has_known_constructor(distribution: Distribution) -> bool:
    """Whether `parameters` knows the class. MCMC needs no discrete one but a mixture's weights."""
    kind = type(distribution)
    if kind in (*_CATEGORICAL, FlatTopGaussian):
        return True
    if kind in (dist.Delta, dist.ImproperUniform, dist.MaskedDistribution, dist.Unit):
        return False
    if not kind.__module__.startswith("numpyro.distributions."):
        return False
    # A class that takes other distributions has to be rebuilt around them, discrete or not.
    is_wrapper = kind in (dist.ExpandedDistribution, dist.Independent, dist.TransformedDistribution)
    return is_wrapper or not distribution.is_discrete


def parameter_names(kind: type) -> list[str]:
    """The arguments of one of NumPyro's constructors, with one form of each matrix."""
    names = [name for name in inspect.signature(kind).parameters if name != "validate_args"]
    unused = {other for name in names for other in _OTHER_FORMS.get(name, ())}
    return [name for name in names if name not in unused]


def parameters(distribution: Distribution) -> dict[str, Any]:
    """The arguments from which a class with a known constructor can be made again."""
    kind = type(distribution)
    if kind is FlatTopGaussian:
        (dim,) = distribution.event_shape
        return {"dim": dim, "scale": distribution.scale, "radius": distribution.radius}
    if kind in (dist.FoldedDistribution, dist.TransformedDistribution):
        return {"base_distribution": distribution.base_dist, "transforms": distribution.transforms}
    return {name: getattr(distribution, name) for name in parameter_names(kind)}


def _construct(kind: type, arguments: dict[str, Any], batch_shape: tuple[int, ...]) -> Distribution:
    if kind in (FlatTopGaussian, dist.ExpandedDistribution):  # These take no `validate_args`.
        return kind(**arguments)
    if kind is dist.FoldedDistribution:  # Its constructor would drop the base's own transforms.
        kind = dist.TransformedDistribution
    elif kind is dist.CategoricalProbs:  # The sampler normalises these, and the density does not.
        probs = arguments["probs"]
        arguments = {"probs": probs / probs.sum(-1, keepdims=True)}
    elif kind is dist.CategoricalLogits:  # Huge logits would drown the sampler's Gumbel noise.
        logits = arguments["logits"]
        arguments = {"logits": logits - logits.max(-1, keepdims=True)}
    elif kind is dist.MultivariateStudentT:  # The sampler draws one chi-square for each `df`.
        arguments = {**arguments, "df": arguments["df"] + np.zeros(batch_shape)}
    elif kind is dist.CirculantNormal:  # The constructor needs an array of JAX's.
        arguments = {**arguments, "covariance_rfft": jnp.asarray(arguments["covariance_rfft"])}
    elif kind is dist.GaussianStateSpace and arguments["initial_value"].ndim <= len(batch_shape):
        start = arguments["initial_value"]  # The constructor takes its batch shape from this.
        arguments = {**arguments, "initial_value": start + np.zeros((*batch_shape, 1))}
    return kind(**arguments, validate_args=False)


def _argument(value: Any) -> Any:
    """One argument of a constructor: parts are rebuilt, and arrays of numbers become float64."""
    if isinstance(value, Distribution):
        return rebuilt(value)
    if isinstance(value, Transform):
        return _rebuilt_transform(value)
    if type(value) is list:
        return [_argument(item) for item in value]
    if isinstance(value, int | float | np.integer):  # a size, a flag, or already in float64
        return value
    if is_numeric(value) and value_kind(value) in "fiu":  # JAX divides int32 arrays in float32.
        # A copy, since JAX reuses what it has made of an array while any trace holds that.
        return np.array(value, float) if is_concrete(value) else value.astype(float)
    return value


def value_kind(value: Any) -> str:
    """NumPy's letter for the type of a number or array, with "f" for every float of JAX's."""
    dtype = value.dtype if hasattr(value, "dtype") else np.result_type(value)
    return "f" if jnp.issubdtype(dtype, jnp.floating) else getattr(dtype, "kind", "V")


def _rebuilt_transform(transform: Transform) -> Transform:
    """A copy with float64 parameters. NumPyro's transforms store nothing that is derived."""
    kind = type(transform)
    if kind is transforms.PermuteTransform or not kind.__module__.startswith("numpyro."):
        return transform
    result = copy.copy(transform)
    for name, value in vars(result).items():
        is_parts = type(value) is tuple and all(isinstance(item, Transform) for item in value)
        vars(result)[name] = tuple(map(_argument, value)) if is_parts else _argument(value)
    return result


def _with_rebuilt_fields(distribution: Distribution) -> Distribution:
    def field(value: Any) -> Any:
        if isinstance(value, Packed):
            return pack(rebuilt(value.unpack()))
        if type(value) in (list, tuple):
            return type(value)(map(field, value))
        if type(value) is dict:
            return {key: field(item) for key, item in value.items()}
        return rebuilt(value) if isinstance(value, Distribution) else value

    result = copy.copy(distribution)
    vars(result).update({name: field(value) for name, value in vars(distribution).items()})
    return result


def _floats_as(leaf: Any, dtype: type) -> Any:
    return np.asarray(leaf).astype(dtype) if is_numeric(leaf) and value_kind(leaf) == "f" else leaf
