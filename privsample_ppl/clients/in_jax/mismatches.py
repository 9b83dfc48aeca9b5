"""Parameters under which a sampler and its density differ (docs/proofs.md, "The reference").

NumPyro's validation can be turned off, and does not ask whether float64 resolves a law. So every
part of a reference is checked here, in NumPy, however little weight it has in a mixture.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro.distributions import Distribution, biject_to, constraints, transforms
from numpyro.distributions.transforms import Transform
from scipy.linalg import solve_triangular

from privsample_ppl.clients.in_jax.lattices import loses_bits, truncated_mass
from privsample_ppl.clients.in_jax.rebuilding import has_known_constructor, parameters, value_kind
from privsample_ppl.clients.in_jax.supports import (
    is_chain,
    is_inverse,
    is_real,
    steps_of,
    support_of,
)
from privsample_ppl.compiling.freezing import is_numeric
from privsample_ppl.compiling.tracing import is_concrete

# How far a log-density may magnify float64's rounding errors, which then stay near 10⁻⁶.
MAX_CONDITION = 1e10
# A normaliser such as log Γ(a) is about a·log a, and most of it cancels.
_MAX_SHAPE = 1e8
_SHAPES = ("concentration", "df")
_LOG_OF_HUGE = 80.0  # Its exponential is finite in float32 too.
# Scales between these can be squared and divided without overflow.
_MIN_SCALE, _MAX_SCALE = 1e-100, 1e100
# The samplers of these invert a distribution function that is accurate only to 10⁻¹⁶.
_MIN_TRUNCATED_MASS = 1e-6

Numbers = dict[str, NDArray]


def mismatch_in(reference: Distribution) -> str | None:
    """Why some part's `sample` may not follow its `log_prob`, or None if no reason is known.

    A parameter that is traced has no value, and passes.
    """
    with np.errstate(all="ignore"):
        return next(_mismatches(reference), None)


def inexact_inverse(tree: Any) -> str | None:
    """Why MCMC must refuse a reference that holds this FlowJAX object, or None."""
    from flowjax.bijections import NumericalInverse

    def is_numerical(node: Any) -> bool:
        return isinstance(node, NumericalInverse)

    if any(map(is_numerical, jax.tree.leaves(tree, is_leaf=is_numerical))):
        return "its flow is inverted numerically, so its draws follow its density only roughly"
    return None


def _mismatches(node: Any) -> Iterator[str]:
    """The reasons in a distribution, a transform or a container of them, innermost first."""
    if isinstance(node, Distribution | Transform):
        is_stock = (
            has_known_constructor(node)
            if isinstance(node, Distribution)
            else type(node).__module__.startswith("numpyro.")
        )
        fields = parameters(node) if is_stock and isinstance(node, Distribution) else vars(node)
        yield from _mismatches(list(fields.values()))
        if recorded := getattr(node, "mismatch", None):  # found when a record or a model was made
            yield recorded
        if is_stock:
            yield from (f"its {type(node).__name__} {why}" for why in _own_mismatches(node, fields))
    elif type(node) in (list, tuple):
        for item in node:
            yield from _mismatches(item)
    elif type(node) is dict:
        yield from _mismatches(list(node.values()))
    elif type(node).__module__.startswith("flowjax.") and (reason := inexact_inverse(node)):
        yield reason


def _own_mismatches(part: Distribution | Transform, fields: dict[str, Any]) -> Iterator[str]:
    arrays = {
        name: value for name, value in fields.items() if is_numeric(value) and is_concrete(value)
    }
    if any(value_kind(value) == "c" for value in arrays.values()):
        yield "has complex parameters"
    numbers = {name: np.asarray(value, float) for name, value in arrays.items()}
    for name, value in numbers.items():
        if not _is_valid(part, name, value):
            yield f"has an invalid {name}, so its `sample` does not follow its `log_prob`"
        if any(word in name for word in _SHAPES) and np.any(value > _MAX_SHAPE):
            yield f"has {name} = {value.max():.3g}, and float64 resolves it up to {_MAX_SHAPE:g}"
    if not (condition := _condition_number(numbers)) <= MAX_CONDITION:
        yield (
            f"has a condition number of {condition:.3g}, and float64 resolves it up to "
            f"{MAX_CONDITION:g}"
        )
    if isinstance(part, dist.TruncatedPolyaGamma) or np.any(numbers.get("censored", False)):
        yield "has a `sample` that does not follow its `log_prob`"
    if isinstance(part, Distribution) and is_concrete(list(fields.values())):
        if truncated_mass(part) < _MIN_TRUNCATED_MASS:
            yield f"keeps less than {_MIN_TRUNCATED_MASS:g} of its base, which float64 blurs"
        if is_chain(part) and _takes_power_of_negative(part):
            yield "takes a power of negative values, so its `sample` does not follow its `log_prob`"
        if is_chain(part) and loses_bits(part):
            yield "rounds away low bits in one step, so its draws lie on a coarse lattice"


def _is_valid(part: Distribution | Transform, name: str, value: NDArray) -> bool:
    if _is_factor(name):  # A sampler multiplies by all of it, and a density reads the lower half.
        return value.ndim >= 2 and not np.triu(value, 1).any()
    if name == "permutation":
        return np.array_equal(np.sort(value), np.arange(value.size))
    if name == "probs":  # Rebuilding normalises them.
        return bool(np.all(value >= 0))
    if isinstance(part, Transform):
        return bool(np.isfinite(value).all())
    constraint = part.arg_constraints.get(name)
    if constraint is None or constraints.is_dependent(constraint) or is_real(constraint):
        return True
    return bool(np.all(constraint(value)))


def _is_factor(name: str) -> bool:
    return name.startswith("scale_tril") or name == "correlation_cholesky"


def _condition_number(numbers: Numbers) -> float:
    """About how much a relative error in a draw is magnified in its log-density."""
    offset = np.abs(numbers.get("loc", 0.0))
    found = [np.ones(())]
    if "scale" in numbers:
        scale = np.abs(numbers["scale"])
        found.append(np.where((scale > _MIN_SCALE) & (scale < _MAX_SCALE), offset / scale, np.inf))
    if "radius" in numbers:
        found.append(numbers["radius"] / numbers["scale"])
    if "cov_diag" in numbers:
        diagonal = numbers["cov_diag"]
        found.append(np.where(diagonal > _MIN_SCALE**2, offset / np.sqrt(diagonal), np.inf))
        if "cov_factor" in numbers:  # Woodbury's identity subtracts two sums of this size.
            found.append(np.sum(np.sum(numbers["cov_factor"] ** 2, -1) / diagonal, -1))
    for name, factor in numbers.items():
        if _is_factor(name):
            own_offset = offset if name == "scale_tril" else 0.0
            found.append(_skeel_number(factor, own_offset))
    return float(np.max([np.max(each, initial=1.0) for each in found]))


def _skeel_number(factor: NDArray, offset: NDArray | float) -> NDArray:
    """|L⁻¹|·(|L|·1 + |offset|): the condition of a triangular solve, whatever the rows' units."""
    diagonal = np.abs(np.diagonal(factor, axis1=-2, axis2=-1))
    if not np.all((diagonal > _MIN_SCALE) & (diagonal < _MAX_SCALE)):
        return np.array(np.inf)
    identity = np.eye(factor.shape[-1])
    inverses = [
        solve_triangular(each, identity, lower=True, check_finite=False)
        for each in factor.reshape(-1, *identity.shape)
    ]
    sizes = np.abs(factor).sum(-1) + offset
    return np.abs(np.reshape(inverses, factor.shape)) @ sizes[..., None]


def _takes_power_of_negative(chain: Distribution) -> bool:
    """Whether a power can send two values to one, of which the density counts only one."""
    steps = steps_of(chain)
    for index, step in enumerate(steps):
        if type(step.inv if is_inverse(step) else step) is transforms.PowerTransform:
            source = chain.base_dist
            if index:
                source = dist.TransformedDistribution(source, steps[:index], validate_args=False)
            try:
                onto = biject_to(support_of(source))
            except NotImplementedError:  # MCMC refuses such a support anyway.
                continue
            shape = onto.inverse_shape(source.shape())
            ends = (onto(np.full(shape, sign * _LOG_OF_HUGE)) for sign in (-1, 1))
            if any(np.any(np.asarray(end) < 0) for end in ends):
                return True
    return False
