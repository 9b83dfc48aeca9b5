"""From a client's scores to the vectors, of length at most 1, that it may be asked to release."""

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.studies.hierarchies.matrices import flattened

_CENTRING_STEPS = 8
_MAX_SCORE = 1e100  # once whitened. Its square is still a float.


def whitened(scores: NDArray, whitening: NDArray) -> tuple[NDArray, NDArray]:
    """Whitened scores of shape (client, outcome, number), and which are usable. The rest are 0."""
    values = scores @ whitening.T
    is_usable = (np.abs(values) < _MAX_SCORE).all(-1)
    return np.where(is_usable[..., None], values, 0.0), is_usable


def bounded(values: NDArray, is_usable: NDArray, radius: float) -> NDArray:
    """Each score as clip(score − shift), where the shift makes a client's results add up to 0.

    All of a client's outcomes are treated alike. If the round's centre is the truth, they are
    exchangeable, and so each result has a mean of exactly 0.
    """
    # Weiszfeld's iteration, from 0, which is the mean of a score.
    weights = is_usable / np.maximum(_lengths(values), radius)
    for _ in range(_CENTRING_STEPS):
        shift = weights[:, None] @ values / np.maximum(weights.sum(1), 1e-300)[:, None, None]
        shifted = values - shift
        weights = is_usable / np.maximum(_lengths(shifted), radius)
    clipped = shifted * weights[..., None]
    # Subtracting what is left makes the sum 0 whether or not the iteration has converged.
    rest = clipped.sum(1) / np.maximum(is_usable.sum(1), 1)[:, None]
    clipped -= rest[:, None] * is_usable[..., None]
    return clipped / np.maximum(_lengths(clipped).max(1), 1.0)[:, None, None]


def slopes(clipped: NDArray, values: NDArray) -> NDArray:
    """For each client, how the mean of its bounded score moves with the whitened truth."""
    return clipped.swapaxes(1, 2) @ values / values.shape[1]


def slope_excess(own: NDArray, expected: NDArray) -> NDArray:
    """How each client's slope, made symmetric, differs from the expected one, as a vector."""
    return flattened((own + own.swapaxes(1, 2)) / 2 - expected)


def clip(vectors: NDArray, radius: float) -> NDArray:
    """Vectors in units of the radius, shortened to length 1 where they are longer."""
    return vectors / np.maximum(_lengths(vectors), radius)[..., None]


def _lengths(vectors: NDArray) -> NDArray:
    return np.sqrt(np.einsum("...x,...x->...", vectors, vectors))
