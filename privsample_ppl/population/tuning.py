"""Choosing γ, the list of candidates and the kernel, from the reference and the budget alone.

Each setting is scored by the error that the estimator would expect from it. No client enters.
"""

import itertools
import math
import zlib

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.pools.sizes import MAX_POOL_UPPER
from privsample_ppl.population.coordinates import Coordinates
from privsample_ppl.population.effects import Effects
from privsample_ppl.population.kernel import MAX_CANDIDATES, Kernel
from privsample_ppl.population.margins import Binning
from privsample_ppl.population.space import Space
from privsample_ppl.population.terms import Terms
from privsample_ppl.privacy import calibration
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.notions import Notion

MAX_CELLS = 400_000  # of the list, so that a file can hold it

_CLIENTS = 10_000  # to tune for, unless the budget names a number
_ROWS = 2048  # draws from the reference that stand in for clients
_PUBLIC_CLIENTS = 1000  # Any number says that the reference resembles the population.
_PAIRS = 150  # interaction terms
_PAIR_WEIGHT = 0.25  # of the error in pairs, beside that in single columns
# A sharper kernel answers to detail of a row that the terms cannot express, and so biases the fit.
_ROOMY_GAMMA = 250
_STEPS = (0.0, 0.25, 0.5, 1.0)


def tune(
    space: Space, privacy: Notion, num_samples: int, gamma: float | None
) -> tuple[float, Kernel]:
    """γ, if it is not given, and the best kernel for it."""
    bands = {
        each: calibration.widest_band(privacy, 1 / each, each, num_samples).up_to(MAX_POOL_UPPER)
        for each in ([gamma] if gamma else _gammas(privacy, num_samples))
    }
    count = getattr(privacy, "num_clients", _CLIENTS) * num_samples
    random = np.random.default_rng(0)
    rows = random.permutation(space.rows(random, _ROWS))
    trial = random.permutation(space.rows(random, 2 * _ROWS))
    binning = Binning(rows, space.nominal)
    states = binning.states(rows)
    Coordinates(rows, space.nominal)  # It refuses rows that are too wide, or that never vary.
    terms = Terms.around(Effects(binning.margins, space.nominal), states, _PUBLIC_CLIENTS)
    terms = terms.with_pairs(_PAIRS)
    values = terms(states)
    values -= values.mean(axis=0)

    def error(gamma: float, shape: tuple[float, ...]) -> float:
        band = bands[gamma]
        kernel = Kernel(trial[: max(512, math.ceil(8 / band.alpha))], space.nominal, *shape)
        return _expected_error(kernel.positions(rows, band), band, terms, values, count)

    middle = list(bands)[len(bands) // 2]
    shape = min(itertools.product(_STEPS, _STEPS), key=lambda each: error(middle, each))
    best = min(bands, key=lambda each: error(each, shape))
    return best, Kernel(space.rows(*_list_for(space, bands[best])), space.nominal, *shape)


def _gammas(privacy: Notion, num_samples: int) -> list[float]:
    """From just above the least γ that spends the budget, to its square."""
    least = 0.51 * calibration.default_gamma(privacy, num_samples, calibration.MAX_GAMMA)
    gammas = np.geomspace(least, max(least, min(least**2, _ROOMY_GAMMA)), 5)
    return sorted({float(f"{each:.3g}") for each in gammas})


def _list_for(space: Space, band: Band) -> tuple[np.random.Generator, int]:
    """What to draw the candidates with, and how many: about 32 at the top of the band."""
    most = min(MAX_CANDIDATES, max(2048, MAX_CELLS // len(space.columns)))
    # Another band gets another list, so that its releases seldom pass for these.
    seed = zlib.crc32(f"{band.alpha:.6g} {band.epsilon:.6g}".encode())
    return np.random.default_rng(seed), int(np.clip(32 / band.alpha, 2048, most))


def _expected_error(
    positions: NDArray, band: Band, terms: Terms, values: NDArray, count: int
) -> float:
    """The posterior variance of the terms' means after `count` releases, relative to their own."""
    tops = positions.astype(np.float32) / positions[0].sum().astype(np.float32)
    chances = band.lower / tops.shape[1] + (1 - band.lower) * tops.mean(axis=0)
    # Within one set of rows, chance alone would pass for information. Between two halves it cannot.
    first, second = (
        (1 - band.lower) * (own.T @ (half - half.mean(axis=0))) / len(own)
        for own, half in zip(np.split(tops, 2), np.split(values, 2), strict=True)
    )
    cross = first.T @ (second / chances[:, None])
    spreads = np.sqrt(terms.variances)
    strengths, axes = np.linalg.eigh((cross + cross.T) / 2 * np.outer(spreads, spreads))
    covariance = values.T @ values / len(values)
    left = 1 / (1 + count * np.maximum(strengths, 0)) @ ((axes.T * spreads) @ covariance) ** 2
    kinds = (terms.is_main, 1), (~terms.is_main, _PAIR_WEIGHT)
    error = sum(
        weight * math.log(left[own].sum() + np.diag(covariance)[own].sum() / count + 1e-300)
        for own, weight in kinds
    )
    return round(error, 3)  # Machines differ in the last digits, and must still agree on a tie.
