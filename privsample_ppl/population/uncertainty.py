"""How far a fit may be from the population, as draws of the error of each row's weight.

One part is θ's posterior, by Laplace's approximation, with the prior's own uncertainty. The other
is all that the terms cannot express. That also moves the answers, and so θ, and the draws follow
it through.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from privsample_ppl.population import omissions
from privsample_ppl.population.bases import WeightedRows
from privsample_ppl.population.priors import WeightPrior, inverse_factor
from privsample_ppl.population.terms import NARROWING, Terms, default_variances
from privsample_ppl.population.tilt import Linearised, Tilt

NUM_DRAWS = 800

_SIMULATED = 200  # draws that are followed through the answers; each is used with several of θ's
# The prior median of the variance that triples of columns add to the log-weights. It holds for a
# flat base or 1,000 public clients, and is larger for fewer.
_TRIPLES = 0.15
_FAR_OFF = 2.0  # Half the variance of a flat law counts as all of it, since learning is slow.
_REPEATED_NOISE = 3.0  # times the prior variance, for a margin that was fitted to the answers


@dataclass(frozen=True, eq=False)
class Errors:
    """How far a fit may be from the population.

    Attributes:
        draws: Draws of the error of each row's weight, one column a draw.
        misfit: By how many standard deviations the answers lie further from the fit than expected.
        unresolved: The share of the prior's variance of columns' means that the answers leave.
        drifts: For each column, by how many standard deviations a round departs from the others.
    """

    draws: NDArray
    misfit: float
    unresolved: float
    drifts: NDArray


class _Leftover(NamedTuple):
    """What a new fit would leave of random changes to the population, one column a draw."""

    in_weights: NDArray
    in_counts: NDArray

    @property
    def chi_square(self) -> float:
        """What it adds to Pearson's statistic, on average."""
        return float((self.in_counts**2).sum(dtype=float)) / _SIMULATED + 1e-9


def errors_of_fit(
    tilt: Tilt,
    terms: Terms,
    prior: WeightPrior,
    weighted: WeightedRows,
    linearised: Linearised,
    num_samples: int,
) -> Errors:
    """The errors of a fit to answers of which each client gave `num_samples`."""
    law, weights, random = tilt.law, weighted.weights, np.random.default_rng(0)
    moves, responses, information = linearised
    expected, factor = law.expected(weights), inverse_factor(information, prior.variances)
    covariance = factor @ factor.T

    def leftover(changes: NDArray) -> _Leftover:
        seen = law.changes(changes, expected)
        shifts = (covariance @ (responses.T @ seen)).astype(np.float32)
        return _Leftover(changes - moves @ shifts, seen - responses @ shifts)

    # The rows are a sample of the model. A reference's detail is that of a sample of clients.
    has_reference = terms.public_clients and terms.head_start is None
    variances = weights**2 + (weights / terms.public_clients if has_reference else 0)
    sampling = leftover(omissions.independent(weights, variances, _SIMULATED, random))
    pairs = leftover(
        omissions.pairs(terms, prior.pair_scale, weighted, tilt.values, _SIMULATED, random)
    )
    triples = leftover(omissions.triples(terms, weighted, _SIMULATED, random))

    # Whatever misfit the rows' noise and the omitted pairs do not explain is put down to triples
    # of columns. Of all that the terms omit, those are the most easily mistaken for terms.
    residuals = law.residuals(weights)
    freedom = len(expected) - np.sum(covariance * information)
    excess = residuals @ residuals - freedom - pairs.chi_square
    noise = np.sqrt(2 * len(expected) + (1 / expected).sum()) * num_samples
    unexplained = excess - sampling.chi_square * (weights @ weights) / variances.sum()
    typical = _TRIPLES * (np.sqrt(1000 / terms.public_clients) if has_reference else 1)
    size = _variance_of_triples(typical, unexplained, triples.chi_square, noise)
    parts = zip(sampling, pairs, triples, strict=True)
    missed = _Leftover(*(one + two + math.sqrt(size) * three for one, two, three in parts))

    # A reference has triples of its own. A flat base has none, so some misfit is to be expected.
    allowed = 2 * sampling.chi_square + (0 if has_reference else min(1, size) * triples.chi_square)
    misfit = (excess - allowed) / (noise + (allowed / 2 + pairs.chi_square) / 4 * num_samples)

    draws = moves @ _errors_of_theta(terms, prior, factor, covariance, random).astype(np.float32)
    draws += np.tile(missed.in_weights, NUM_DRAWS // _SIMULATED)
    # At worst, all of a client's samples come from equal rows.
    uncorrected = (num_samples - 1) / law.counts.sum()
    if has_reference:
        # Each column may hide a kind of row that no public client showed, with a share near 1 over
        # their number. Such rows pass for others, however many releases come.
        uncorrected += (
            min(len(terms.effects.tables) / terms.public_clients, 1) / terms.public_clients
        )
    if uncorrected:
        draws += omissions.independent(weights, uncorrected * weights, NUM_DRAWS, random)

    drifts, rounds = np.zeros(len(terms.effects.tables)), np.unique(law.rounds)
    for round in rounds if len(rounds) > 1 else ():
        own = responses[:, terms.is_main] * (law.rounds == round)[:, None]
        scores = _departures(own, responses, factor, residuals, missed.in_counts)
        np.maximum.at(drifts, terms.columns[terms.is_main, 0], scores / np.sqrt(num_samples))
    return Errors(draws, float(misfit), _unresolved(terms, weighted.states, linearised), drifts)


def _variance_of_triples(typical: float, unexplained: float, unit: float, noise: float) -> float:
    """Its posterior mean under a log-normal prior, if each unit of it adds `unit` to the misfit."""
    nodes = np.linspace(-4, 3, 50)
    variances = typical * np.exp(1.2 * nodes)
    # The triples that a population has add more or less than such triples do on average.
    spreads = np.hypot(noise, 0.3 * unit * variances)
    logs = -(nodes**2 + ((unexplained - unit * variances) / spreads) ** 2) / 2 - np.log(spreads)
    return float(softmax(logs) @ variances)


def _errors_of_theta(
    terms: Terms,
    prior: WeightPrior,
    factor: NDArray,
    covariance: NDArray,
    random: np.random.Generator,
) -> NDArray:
    """Draws from Laplace's approximation, widened by two doubts about the prior."""
    # A weight that wavers takes the others along, as their posterior regression on it says.
    wavering = prior.wavering / np.diag(covariance) ** 2
    # A weight that the answers cannot see may be larger than its prior says: as large as the public
    # rows' own error. Shrinking it is then a further error.
    larger = terms.public_errors
    if not terms.public_clients:
        larger = _larger_variances(terms, prior, np.diag(covariance))
    elif terms.head_start is not None:
        larger = np.maximum(larger, _distrust(terms, prior) * terms.flat_products)
    shrinking = np.maximum(larger - prior.variances, 0) / prior.variances**2
    plain, further = random.standard_normal((2, len(factor), NUM_DRAWS))
    return factor @ plain + covariance @ (np.sqrt(wavering + shrinking)[:, None] * further)


def _larger_variances(terms: Terms, prior: WeightPrior, posterior: NDArray) -> NDArray:
    """How large the weights may be where no public rows speak of them, given their variances.

    A scale is only estimated, so its posterior mean is the least to allow for. A product may be as
    large as products usually are, whose scale starts out too small on purpose. And a margin that
    was fitted to the answers repeats their noise.
    """
    is_pair, measured = terms.kinds == "pair", (1 - posterior / prior.variances).clip(min=0)
    # The posterior variance of that scale's log, which is 1 before any answer.
    doubt = 1 / (1 + is_pair @ measured**1.5 / 2)
    scale = prior.pair_scale * np.exp(doubt / 2) * NARROWING**doubt
    products = is_pair * scale * terms.variances
    margins = _REPEATED_NOISE * terms.least_variances
    return np.maximum(prior.variances * np.exp(prior.doubts / 2), products + margins)


def _distrust(terms: Terms, prior: WeightPrior) -> float:
    """From 0 to 1. Public rows that are as far off as a flat law in columns are so in pairs too."""
    flat = default_variances(terms.kinds[terms.is_main], is_flat=True)
    return min(1.0, _FAR_OFF * np.mean(prior.variances[terms.is_main] / flat))


def _departures(
    own: NDArray, responses: NDArray, factor: NDArray, residuals: NDArray, misses: NDArray
) -> NDArray:
    """Score tests: how far the residuals point along each column of `own`, in deviations."""
    plain = (own**2).sum(axis=0, dtype=float)
    variances = plain - ((own.T @ responses @ factor) ** 2).sum(axis=1)
    # Where one round says nearly all, the difference above is mostly the error of linearising.
    variances = np.maximum(variances, 0) + 0.01 * plain + ((own.T @ misses) ** 2).mean(axis=1)
    return np.abs(residuals @ own) / np.sqrt(variances + 1e-12)


def _unresolved(terms: Terms, states: NDArray, linearised: Linearised) -> float:
    mains = terms.effects(states)[terms.is_main[: len(terms.centres)]]
    means = (mains @ linearised.moves).T.astype(float)
    left = ((means.T @ inverse_factor(linearised.information, terms.variances)) ** 2).sum()
    return float(left / max((terms.variances @ means**2).sum(), 1e-300))
