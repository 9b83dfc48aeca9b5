"""The population's frequencies on a finite space, from releases of the mixture mechanism."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.distributions.fixed_points import is_finite
from privsample_ppl.mechanisms import Release
from privsample_ppl.mechanisms.density import MixtureMechanism


def estimate_frequencies(mechanism: MixtureMechanism, released: Release | ArrayLike) -> NDArray:
    """An unbiased estimate of the mean of the clients' distributions, one number an outcome.

    A release has the law λp + (1 − λ)h, which is linear in p and so can be inverted. The estimates
    sum to 1, and can be negative. A client outside the universe counts as its projection into it.

    Args:
        mechanism: The mechanism that every client used.
        released: The released outcomes, in any shape.
    """
    if not isinstance(mechanism, MixtureMechanism):
        raise TypeError(
            f"Expected a MixtureMechanism, whose law is linear in the client; got {mechanism!r}. "
            "For the clip, infer with `mechanism.distribution` as the likelihood."
        )
    reference, weight = mechanism.universe.reference_copy.packed.unpack(), mechanism.mixing_weight
    if not is_finite(reference):
        raise ValueError(
            f"Expected a reference on a finite space; got {type(reference).__name__}. "
            "Use Universe.finite(k), or a Categorical."
        )
    if weight == 0:
        raise ValueError("Expected ε above 0; got 0, at which releases say nothing of the clients.")
    values = np.ravel(np.asarray(released.value if isinstance(released, Release) else released))
    if values.size == 0:
        raise ValueError("Expected at least one released value; got none.")
    support = reference.enumerate_support()
    outcomes = np.asarray(support)
    strangers = values[~np.isin(values, outcomes)]
    if strangers.size:
        raise ValueError(
            f"Expected released outcomes from {outcomes[0]} to {outcomes[-1]}; "
            f"got {strangers.tolist()[0]!r}. Check that they come from this mechanism."
        )
    counts = np.bincount(np.searchsorted(outcomes, values), minlength=len(outcomes))
    shares = softmax(np.asarray(log_density(reference, support), dtype=np.float64))
    return shares + (counts / values.size - shares) / weight
