"""What counts as a reference, and the copy of it that releases use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.clients.in_jax.flat_top_gaussian import FlatTopGaussian
from privsample_ppl.clients.in_jax.snapshots import FrozenReference, point_of
from privsample_ppl.compiling.chunks import block_size, chunked_map, draw
from privsample_ppl.compiling.freezing import USERS_CODE, is_numeric
from privsample_ppl.compiling.packing import Packed, is_plain, named_leaves, pack, parts
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.compiling.tracing import at_once, is_concrete
from privsample_ppl.errors import UtilityWarning, warn

# Parameters with one of these words in their path may be infinite, but not NaN.
_MAY_BE_INFINITE = ("logits", "low", "high", "support", "transforms")
_TRIAL_DRAWS = 1024
_TOLERATED = 1  # impossible draws among those, which rounding can give any family

# Families on the whole line whose sampler and density are exact formulas in their parameters.
_CLOSED_FORMS = (
    *(dist.Cauchy, dist.Gumbel, dist.Laplace, dist.Logistic, dist.Normal, dist.StudentT),
    *(dist.LowRankMultivariateNormal, dist.MultivariateNormal, dist.MultivariateStudentT),
    FlatTopGaussian,
)


def take_reference(reference: Distribution) -> Packed:
    """A copy of `reference` that nothing can change, or an error that says why it cannot be one."""
    _check_form(reference)
    name = type(reference).__name__
    try:
        with USERS_CODE:
            packed = pack(reference if is_plain(reference) else FrozenReference(reference))
        drawn = jax.eval_shape(_one_draw, packed)
        if drawn.shape == reference.event_shape:
            jax.eval_shape(_log_density, packed, point_of(reference))
            return packed
        problem = (
            f"its draws have shape {drawn.shape}, and its density takes {reference.event_shape}"
        )
    except (AssertionError, AttributeError, ImportError, NotImplementedError, TypeError) as error:
        problem = f"trying raised {type(error).__name__}: {error}".rstrip(": .")
    raise ValueError(
        f"Expected a reference that JAX can sample and score; got a {name}, and {problem}. "
        "Choose another family, or mend its `sample` and `log_prob`."
    )


def has_closed_form(reference: Distribution) -> bool:
    """Whether its sampler and density agree at any parameters that `mismatch_in` passes."""
    if type(reference) is dist.MixtureSameFamily:
        return has_closed_form(reference.component_distribution)
    if type(reference) is dist.MixtureGeneral:
        return all(map(has_closed_form, reference.component_distributions))
    if type(reference) in (dist.ExpandedDistribution, dist.Independent):
        return has_closed_form(reference.base_dist)
    return type(reference) in _CLOSED_FORMS


def warn_of_impossible_draws(packed: Packed) -> None:
    """Warn if the reference's own sampler gives values to which it gives no density."""
    reference = packed.unpack()
    if has_closed_form(reference) or reference.has_enumerate_support or not is_concrete(packed):
        return
    with at_once(packed):
        possible = np.asarray(_are_possible(packed, block_size(reference, _TRIAL_DRAWS)))
    if np.count_nonzero(~possible) > _TOLERATED:
        remedy = (
            "Call numpyro.enable_x64() first, or choose"
            if jnp.result_type(float) != jnp.float64
            else "Choose"
        )
        warn(
            f"{1 - possible.mean():.1%} of the reference's own draws lie outside its support, or "
            f"have no finite density, in {jnp.result_type(float)}. Privacy holds, but releases can "
            f"be such values too. {remedy} less extreme parameters.",
            UtilityWarning,
        )


@compiled()
def _one_draw(packed: Packed) -> Array:
    return packed.unpack().sample(jax.random.key(0))


@compiled()
def _log_density(packed: Packed, point: Array) -> Array:
    return log_density(packed.unpack(), point)


@compiled(1)
def _are_possible(packed: Packed, count: int) -> Array:
    reference = packed.unpack()
    draws = draw(reference, jax.random.key(0), count)
    return jnp.isfinite(chunked_map(lambda point: log_density(reference, point), draws))


def _parameters(reference: Distribution) -> list[tuple[str, Any]]:
    try:
        return list(named_leaves(reference))
    except NotImplementedError:  # a user's transform or constraint that cannot be flattened
        return []


def _check_form(reference: Distribution) -> None:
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
    if reference.support is None or constraints.is_dependent(reference.support):
        raise ValueError(
            f"Expected a reference that states its support; got a {type(reference).__name__} "
            "without. Set `support` in its class, for example to constraints.real."
        )
    for part in parts(reference):
        if isinstance(part, dist.ImproperUniform | dist.MaskedDistribution | dist.Unit):
            raise ValueError(
                f"Expected a proper reference; got one made of {type(part).__name__}. "
                "Use a distribution that can be sampled and whose density integrates to 1."
            )
    for name, leaf in _parameters(reference):
        if (
            is_numeric(leaf)
            and is_concrete(leaf)
            and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        ):
            values = np.asarray(leaf)
            lenient = any(word in name for word in _MAY_BE_INFINITE)
            bad = values[np.isnan(values) if lenient else ~np.isfinite(values)]
            if bad.size:
                field = name.rpartition(".")[2].partition("/")[0]
                raise ValueError(
                    f"Expected finite parameters in the reference; got {field} = {bad[0]}. "
                    "Check the numbers or the fit that it came from."
                )
