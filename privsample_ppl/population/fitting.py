"""Fitting the population to the releases, as weighted rows, in two stages.

Weights on few rows are noisy, and that noise pulls a fit toward the reference. So a first fit only
says where to look. The second is made on rows that were chosen by it, and weigh about the same.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from privsample_ppl.population.kernel import Kernel
from privsample_ppl.population.space import Space
from privsample_ppl.population.terms import Terms
from privsample_ppl.population.tilt import Errors, Tilt
from privsample_ppl.privacy.band import Band

_ROWS = 2**13, 2**15  # the fewest and the most in the second stage
_ENTRIES = 2**23  # of the kernel at the top of the band, as far as those limits allow
_OFFERS = 8  # rows that are drawn for each one that the second stage keeps
_PAIRS = 900  # interaction terms


def fit_population(
    space: Space,
    kernel: Kernel,
    band: Band,
    num_samples: int,
    indices: NDArray,
    report: Callable[[str], object],
) -> tuple[NDArray, NDArray, Errors]:
    """Rows, their weights in the population, and the errors of those."""
    random = np.random.default_rng(0)
    size = int(np.clip(_ENTRIES / band.alpha / len(kernel.candidates), *_ROWS))

    def draw(count: int) -> NDArray:
        return kernel.completed(space.support(random, count), random.random(count))

    def tilt_on(rows: NDArray, base: NDArray) -> Tilt:
        law = kernel.law(rows, band)
        return Tilt(law, law.counts(indices), terms, terms(rows), base)

    report("first fit")
    rows = draw(_ROWS[0])
    terms = Terms(rows, space.nominal, _PAIRS)
    first = tilt_on(rows, np.ones(len(rows)))
    theta, variances = first.fit(0 * terms.variances, terms.variances, 2)

    report("choosing rows")
    offers = np.concatenate([draw(size) for _ in range(_OFFERS)])
    logs = [terms(block) @ theta.astype(np.float32) for block in np.array_split(offers, 64)]
    chosen, base = _priority_sample(softmax(np.concatenate(logs, dtype=float)), size, random)

    report("second fit")
    second = tilt_on(offers[chosen], base)
    theta, variances = second.fit(theta, variances, 6)

    report("intervals")
    errors = second.errors(theta, variances, space.public_clients, num_samples)
    return offers[chosen], second.weights(theta), errors


def _priority_sample(
    wanted: NDArray, size: int, random: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Distinct indices by priority (Duffield, Lund and Thorup, 2007), and unbiased weights.

    A fifth of them ignore `wanted`, in case the first fit was wrong. A small change in `wanted`
    changes few of them.
    """
    wanted = wanted + 0.25 / len(wanted)
    priorities = wanted / (1 - random.random(len(wanted)))
    threshold = np.partition(priorities, -size - 1)[-size - 1]
    chosen = np.flatnonzero(priorities > threshold)
    return chosen, np.maximum(1, threshold / wanted[chosen])
