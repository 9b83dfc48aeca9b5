"""How far a fit may be from the population, as draws of the error of each row's weight.

There are four sources: θ's posterior, by Laplace's approximation; the prior's own uncertainty; the
products that were left out; and all that no term expresses, with the noise of having few rows.
The last two also move the answers, and so θ, and the draws follow that through.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.bases import Particles
from privsample_ppl.population.priors import WeightPrior, inverse_factor
from privsample_ppl.population.terms import Terms
from privsample_ppl.population.tilt import Linearised, Tilt

NUM_DRAWS = 800

# Beyond its terms, a population is taken to differ from the fit as a sample of the public clients
# would, or without any as a sample of this size. A worse fit to the answers raises that.
_UNEXPRESSED = 10_000
_SIMULATED = 200  # draws that are followed through the answers; each is used with several of θ's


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


def errors_of_fit(
    tilt: Tilt,
    terms: Terms,
    theta: NDArray,
    prior: WeightPrior,
    particles: Particles,
    linearised: Linearised,
    num_samples: int,
) -> Errors:
    """The errors of a fit to answers of which each client gave `num_samples`."""
    law, weights, random = tilt.law, particles.weights, np.random.default_rng(0)
    moves, responses, information = linearised
    expected, factor = law.expected(weights), inverse_factor(information, prior.variances)
    covariance = factor @ factor.T

    def uncorrected(changes: NDArray) -> tuple[NDArray, NDArray]:
        """What a new fit would leave of these changes to the weights, in them and in the counts."""
        seen = law.changes(changes, expected)
        shifts = (covariance @ (responses.T @ seen)).astype(np.float32)
        return changes - moves @ shifts, seen - responses @ shifts

    like = _UNEXPRESSED if terms.head_start or not terms.public_clients else terms.public_clients
    missed, misses = uncorrected(_noise(weights, weights**2 + weights / like, _SIMULATED, random))
    left_out, further = uncorrected(_left_out_products(terms, prior, particles, tilt, random))

    residuals = law.residuals(weights)
    allowed, explained = (
        float((each**2).sum(dtype=float)) / _SIMULATED for each in (misses, further)
    )
    num_fitted = np.sum(covariance * information)
    excess = residuals @ residuals - (len(expected) - num_fitted) - explained
    noise = np.sqrt(2 * len(expected) + (1 / expected).sum()) * num_samples
    misfit = (excess - 2 * allowed) / (noise + (allowed + explained) / 4 * num_samples)
    growth = np.float32(np.sqrt(np.clip((excess - 2 * noise) / max(allowed, 1e-9), 1, like / 30)))

    steps = factor @ random.standard_normal((len(theta), NUM_DRAWS))
    # A weight that wavers takes the others along, as their posterior regression on it says.
    wavering = np.sqrt(prior.wavering) / np.diag(covariance)
    steps += covariance @ (wavering[:, None] * random.standard_normal(steps.shape))
    draws = moves @ steps.astype(np.float32)
    draws += np.tile(growth * missed + left_out, NUM_DRAWS // _SIMULATED)
    if num_samples > 1:  # At worst, all of a client's samples come from equal rows.
        draws += _noise(weights, weights * (num_samples - 1) / law.counts.sum(), NUM_DRAWS, random)

    drifts = np.zeros(len(terms.effects.tables))
    rounds = np.unique(law.rounds)
    for round in rounds if len(rounds) > 1 else ():
        own = responses[:, terms.is_main] * (law.rounds == round)[:, None]
        scores = _departures(own, responses, factor, residuals, growth * misses + further)
        np.maximum.at(drifts, terms.columns[terms.is_main, 0], scores / np.sqrt(num_samples))
    return Errors(draws, float(misfit), _unresolved(terms, tilt, linearised), drifts)


def _noise(
    weights: NDArray, variances: NDArray, count: int, random: np.random.Generator
) -> NDArray:
    """Independent changes to the weights, less their sum."""
    draws = random.standard_normal((len(weights), count), np.float32)
    draws *= np.sqrt(variances).astype(np.float32)[:, None]
    draws -= np.outer(weights.astype(np.float32), draws.sum(axis=0))
    return draws


def _left_out_products(
    terms: Terms, prior: WeightPrior, particles: Particles, tilt: Tilt, random: np.random.Generator
) -> NDArray:
    """Changes to the weights, as the products that are no terms would make them under the prior.

    The product of two random sums of factors gives every pair of factors an uncorrelated weight.
    Those that are terms, and those within a column, are then taken out.
    """
    effects, weights = terms.effects, particles.weights.astype(np.float32)
    shape = np.outer(effects.pair_scales, effects.pair_scales) ** 2
    variance = prior.pair_scale * np.max(terms.pair_variances / shape, initial=0)
    sizes = (variance / 2) ** 0.25 * effects.pair_scales[:, None]
    one, other = (sizes * random.standard_normal((2, len(sizes), _SIMULATED))).astype(np.float32)
    factors = effects.factor_values(particles.states).T - terms.centres[effects.factors]
    factors, (first, second) = factors.astype(np.float32), terms.pairs.T
    logs = (factors @ one) * (factors @ other)
    logs -= tilt.values[:, terms.num_fixed :] @ (
        one[first] * other[second] + one[second] * other[first]
    )
    for column, table in enumerate(effects.factor_tables):
        own = effects.owners[effects.factors] == column
        centred = table - terms.centres[effects.factors[own]].astype(np.float32)
        logs -= ((centred @ one[own]) * (centred @ other[own]))[particles.states[:, column]]
    return weights[:, None] * (logs - weights @ logs)


def _departures(
    own: NDArray, responses: NDArray, factor: NDArray, residuals: NDArray, misses: NDArray
) -> NDArray:
    """Score tests: how far the residuals point along each column of `own`, in deviations."""
    plain = (own**2).sum(axis=0, dtype=float)
    variances = plain - ((own.T @ responses @ factor) ** 2).sum(axis=1)
    # Where one round says nearly all, the difference above is mostly the error of linearising.
    variances = np.maximum(variances, 0) + 0.01 * plain + ((own.T @ misses) ** 2).mean(axis=1)
    return np.abs(residuals @ own) / np.sqrt(variances + 1e-12)


def _unresolved(terms: Terms, tilt: Tilt, linearised: Linearised) -> float:
    means = (linearised.moves.T @ tilt.values[:, terms.is_main]).astype(float)
    left = ((means.T @ inverse_factor(linearised.information, terms.variances)) ** 2).sum()
    return float(left / max((terms.variances @ means**2).sum(), 1e-300))
