"""The square-wave mechanism for one number (Li et al., 2020, arXiv 1912.01051), as a baseline.

Each client reports one random column. The histogram is recovered by EM, with or without smoothing.
"""

import itertools
from collections.abc import Iterator

import numpy as np

BINS = 256
STOPS = (30, 100, 300, 1000)  # of EM
KNEES = (np.inf, 1e-2, 1e-3)  # Beyond this share of the range from 0, the scale is logarithmic.
FLOORS = (0.0, 0.002, 0.006)  # A bin with less mass is taken for noise.


def chances(epsilon: float) -> np.ndarray:
    """The chance of each reported bin (across), given the true one (down)."""
    odds = np.exp(epsilon)
    half_width = (epsilon * odds - odds + 1) / (2 * odds * (odds - 1 - epsilon))
    reach = round(half_width * BINS)
    is_near = np.abs(np.arange(BINS)[:, None] - np.arange(-reach, BINS + reach)) <= reach
    weights = np.where(is_near, odds, 1.0)
    return weights / weights.sum(axis=1, keepdims=True)


def estimates(
    cells: np.ndarray, low: float, high: float, epsilon: float, random: np.random.Generator
) -> Iterator[tuple[float, float]]:
    """The mean and the median of these clients' cells, under each setting in turn."""
    law = chances(epsilon)
    for knee in KNEES:
        scale = min(knee, 1e3) * (high - low)
        ends = np.arcsinh(np.array([low, high]) / scale)
        edges = scale * np.sinh(np.linspace(*ends, BINS + 1))
        held = np.bincount(edges[1:-1].searchsorted(cells), minlength=BINS)
        counts = random.multinomial(held, law).sum(axis=0)
        for masses, floor in itertools.product(histograms(law, counts), FLOORS):
            kept = np.where(masses >= min(floor, masses.max()), masses, 0)
            below = np.r_[0, np.cumsum(kept)] / kept.sum()
            yield np.diff(below) @ (edges[:-1] + edges[1:]) / 2, np.interp(0.5, below, edges)


def histograms(law: np.ndarray, counts: np.ndarray) -> Iterator[np.ndarray]:
    for kernel in ([1.0], [0.25, 0.5, 0.25]):
        masses = np.full(BINS, 1 / BINS)
        for step in range(1, max(STOPS) + 1):
            masses = masses * (law @ (counts / (masses @ law)))
            masses = np.convolve(np.pad(masses, len(kernel) // 2, "edge"), kernel, "valid")
            masses /= masses.sum()
            if step in STOPS:
                yield masses
