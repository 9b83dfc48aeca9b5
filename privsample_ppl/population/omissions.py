"""Random changes to the rows' weights, of the kinds that the terms omit. Each column is a draw.

The product of two random sums of factors gives every pair of factors an uncorrelated weight, at
the cost of two sums. The same holds for three.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.population.bases import WeightedRows
from privsample_ppl.population.terms import Terms


def independent(weights: NDArray, variances: NDArray, count: int, random: Generator) -> NDArray:
    """Changes with these variances that are independent, but for adding up to 0."""
    draws = random.standard_normal((len(weights), count), np.float32)
    draws *= np.sqrt(variances).astype(np.float32)[:, None]
    draws -= np.outer(weights.astype(np.float32), draws.sum(axis=0))
    return draws


def pairs(
    terms: Terms,
    scale: float,
    weighted: WeightedRows,
    values: NDArray,
    count: int,
    random: Generator,
) -> NDArray:
    """The changes that the products which are no terms would make, under `scale` times the prior.

    `values` holds the terms of each row.
    """
    effects, factors = terms.effects, _centred_factors(terms, weighted.states)
    omitted = np.where(terms.as_matrix(np.ones(len(terms.pairs))), 0, terms.pair_variances)
    if not omitted.any():
        return np.zeros((len(factors), count), np.float32)
    # The nearest variances that are a product of one number for each factor.
    shape = np.outer(effects.pair_scales, effects.pair_scales) ** 2
    variance = scale * omitted.sum() / shape[omitted > 0].sum()
    sizes = (variance / 2) ** 0.25 * effects.pair_scales[:, None]
    one, other = (sizes * random.standard_normal((2, len(sizes), count))).astype(np.float32)
    logs = (factors @ one) * (factors @ other)
    # The products that are terms, and those within a column, are taken out again.
    first, second = terms.pairs.T
    products = values[:, terms.num_fixed :]
    logs -= products @ (one[first] * other[second] + one[second] * other[first])
    for column, table in enumerate(effects.factor_tables):
        own = effects.owners[effects.factors] == column
        centred = table - terms.centres[effects.factors[own]].astype(np.float32)
        logs -= ((centred @ one[own]) * (centred @ other[own]))[weighted.states[:, column]]
    return _as_changes(logs, weighted.weights)


def triples(terms: Terms, weighted: WeightedRows, count: int, random: Generator) -> NDArray:
    """The changes that products of three factors make, where log-weights then vary by 1."""
    factors = _centred_factors(terms, weighted.states)
    factors *= terms.effects.pair_scales.astype(np.float32)
    logs = np.ones((len(factors), count), np.float32)
    for _ in range(3):
        logs *= factors @ random.standard_normal((factors.shape[1], count), np.float32)
    logs /= np.sqrt((weighted.weights.astype(np.float32) @ logs**2).mean()) + 1e-30
    return _as_changes(logs, weighted.weights)


def _centred_factors(terms: Terms, states: NDArray) -> NDArray:
    centres = terms.centres[terms.effects.factors].astype(np.float32)
    return terms.effects.factor_values(states).T - centres


def _as_changes(logs: NDArray, weights: NDArray) -> NDArray:
    weights = weights.astype(np.float32)
    return weights[:, None] * (logs - weights @ logs)
