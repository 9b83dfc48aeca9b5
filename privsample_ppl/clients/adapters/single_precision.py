"""A NumPyro reference as a process in float32 draws it, whatever JAX's precision is here."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.random import Generator
from numpy.typing import NDArray
from numpyro.distributions import Distribution
from numpyro.distributions.util import cholesky_of_inverse

from privsample_ppl.clients.adapters.jax_law import JaxReference, float32_resolves
from privsample_ppl.clients.in_jax.references import take_reference
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import flat
from privsample_ppl.clients.reference import Reference
from privsample_ppl.compiling.packing import Packed, is_plain

_MATRICES = ("covariance_matrix", "precision_matrix", "scale_tril")
_TRIAL_DRAWS = 2048
_MIN_STEPS = 1000  # float32 values between a coordinate's quartiles, for it to count as resolved


class FixedPrecision(Reference):
    """A NumPyro reference that draws in one precision, whatever JAX's is at the time.

    Attributes:
        is_double: Whether that is float64.
    """

    def __init__(self, reference: Reference, is_double: bool) -> None:
        self._reference, self.is_double = reference, is_double
        self.event_shape, self.variables = reference.event_shape, reference.variables

    def draw(self, random: Generator, count: int) -> NDArray:
        with _precision(self.is_double):
            return self._reference.draw(random, count)

    def listed(self) -> Samples | None:
        with _precision(self.is_double):
            return self._reference.listed()


def in_single_precision(reference: Reference) -> FixedPrecision:
    """A NumPyro reference in float32, unless this process is in float64 and it needs that.

    Only the caller's own object can be traced again, in another precision.
    """
    if jnp.result_type(float) == jnp.float32:
        return FixedPrecision(reference, is_double=False)
    double = FixedPrecision(reference, is_double=True)
    if not _are_equal(reference.packed, take_reference(reference.given)):
        return double  # The object has changed since, perhaps by a fit to private data.
    try:
        single = FixedPrecision(_taken_in_float32(reference.given), is_double=False)
        return single if _resolves(_trial(single), _trial(double)) else double
    except (TypeError, ValueError):  # Its code insists on float64.
        return double


def _are_equal(first: Packed, second: Packed) -> bool:
    same_numbers = map(np.array_equal, first.leaves, second.leaves)
    return first.layout == second.layout and all(same_numbers)


@contextlib.contextmanager
def _precision(is_double: bool) -> Iterator[None]:
    with jax.enable_x64(is_double), warnings.catch_warnings(), np.errstate(over="ignore"):
        # A user's code may hold float64 arrays. JAX rounds them, which is what is wanted.
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        yield


def _taken_in_float32(reference: Distribution) -> Reference:
    with _precision(is_double=False):
        if is_plain(reference):
            reference = _with_single_factors(reference)
        return JaxReference(reference, jax.tree.map(_narrowed, take_reference(reference)))


def _narrowed(leaf: Any) -> NDArray:
    return np.asarray(leaf).astype(jax.dtypes.canonicalize_dtype(leaf.dtype))


def _with_single_factors(tree: Any) -> Any:
    """A copy of `tree`, in which each normal law's matrix is factored in float32.

    A Cholesky factor that was computed in float64 and then rounded differs in its last digit.
    """

    def copied(node: Any) -> Any:
        if not isinstance(node, Distribution):
            return node
        children, fixed = node.tree_flatten()
        copy = type(node).tree_unflatten(fixed, _with_single_factors(children))
        if type(node) is dist.MultivariateNormal:
            # The constructor stores the matrix that it was given before any other.
            given = next((name for name in vars(node) if name in _MATRICES), None)
            factor = np.asarray(node.scale_tril, float)
            if given == "covariance_matrix":
                copy.scale_tril = jnp.linalg.cholesky(factor @ factor.mT)
            elif given == "precision_matrix":
                inverse = np.linalg.inv(factor)
                copy.scale_tril = cholesky_of_inverse(jnp.asarray(inverse.mT @ inverse))
        return copy

    return jax.tree.map(copied, tree, is_leaf=lambda node: isinstance(node, Distribution))


def _trial(reference: Reference) -> NDArray:
    return flat(reference.draw(np.random.default_rng(0), _TRIAL_DRAWS))


def _resolves(narrow: NDArray, wide: NDArray) -> bool:
    """Whether draws in float32 are finite, and fine enough for the spread of those in float64."""
    if narrow.dtype.kind != "f":
        return bool(np.abs(wide.astype(float)).max() < 2**24)
    if not np.isfinite(narrow).all():
        return False
    return float32_resolves(wide, _MIN_STEPS)
