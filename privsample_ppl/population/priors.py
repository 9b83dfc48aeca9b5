"""The prior of the terms' weights, whose scales are learned from the answers.

A weight is normal, with a variance that is the product of three things: its term's default, a scale
that its group shares, and a log-normal factor of its own. The last makes the prior sparse: most
weights are small, and a few are large.

The groups' scales, and those of whole kinds of terms, are fitted by MacKay's updates (1992). Each
term's own factor is averaged over, given what the answers say of that term when all others are
free, as in expectation propagation (Minka, 2001).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.special import softmax

from privsample_ppl.population.terms import Terms

_CONVICTION = 2.0  # A scale is held to the one above it as if by so many well-measured weights.
_SPARSITY = 1.5  # the standard deviation of the log of a term's own factor, whose mean is 1
_NODES = np.linspace(-3, 6, 19)  # standard normal points, at which that factor is evaluated
_FACTORS = np.exp(_SPARSITY * _NODES - _SPARSITY**2 / 2)


@dataclass(frozen=True, eq=False)
class WeightPrior:
    """What has been learned of the prior, with one entry for each term.

    Attributes:
        scales: The scale of its group.
        variances: The variance of the normal prior under which the weight has the right mean.
        wavering: The variance of that mean, which comes from not knowing the term's own factor.
        pair_scale: The scale of all products together, which also holds for those left out.
    """

    scales: NDArray
    variances: NDArray
    wavering: NDArray
    pair_scale: float = 1.0

    @classmethod
    def default(cls, terms: Terms) -> "WeightPrior":
        """The prior before any answer."""
        return cls(np.ones(len(terms)), terms.variances, np.zeros(len(terms)))

    def carried(self, old: Terms, new: Terms) -> "WeightPrior":
        """The prior of terms that differ from the old ones in their products."""
        scales = np.full(len(new), self.pair_scale)
        variances = scales * new.variances
        return WeightPrior(
            carried(self.scales, old, new, scales),
            carried(self.variances, old, new, variances),
            np.zeros(len(new)),
            self.pair_scale,
        )

    def learned(
        self, terms: Terms, information: NDArray, evidence: NDArray, num_updates: int
    ) -> "WeightPrior":
        """The prior, given the log-likelihood evidence·θ − θ·information·θ/2."""
        prior, (kinds, groups) = self, _labels(terms)
        for _ in range(num_updates):
            precisions, pulls = _alone(information, evidence, prior.variances)
            # Each row holds one term's possible variances, and what would follow from each.
            variances = np.outer(prior.scales * terms.variances, _FACTORS)
            left = 1 / (1 + precisions[:, None] * variances)
            means = pulls[:, None] * variances * left
            chances = softmax((np.log(left) + pulls[:, None] * means - _NODES**2) / 2, axis=1)

            def averaged(values: NDArray, chances: NDArray = chances) -> NDArray:
                return (chances * values).sum(axis=1)

            squares = averaged(means**2 / _FACTORS) / terms.variances
            measured = averaged(1 - left)
            of_kind = _updated(np.ones(len(terms)), kinds, squares, measured)
            is_pair = terms.kinds == "pair"
            prior = WeightPrior(
                scales=_updated(of_kind, groups, squares, measured),
                variances=averaged(variances * left) / averaged(left),
                wavering=averaged((means - averaged(means)[:, None]) ** 2),
                pair_scale=float(np.median(of_kind[is_pair])) if is_pair.any() else 1.0,
            )
        return prior


def carried(numbers: NDArray, old: Terms, new: Terms, otherwise: NDArray) -> NDArray:
    """One number for each old term, rearranged for the new ones. A new product gets `otherwise`."""
    start, where = old.num_fixed, tuple(new.pairs.T)
    is_old = old.as_matrix(np.ones(len(old.pairs)))[where] > 0
    products = np.where(is_old, old.as_matrix(numbers[start:])[where], otherwise[start:])
    return np.r_[numbers[:start], products]


def inverse_factor(information: NDArray, variances: NDArray) -> NDArray:
    """The triangular matrix U for which U·Uᵀ is the posterior covariance."""
    # The information was summed in single precision, whose rounding must not make it indefinite.
    precision = information + np.diag(1 / variances + 1e-5 * np.diag(information))
    return linalg.lapack.dtrtri(linalg.cholesky(precision, check_finite=False), overwrite_c=True)[0]


def _alone(information: NDArray, evidence: NDArray, variances: NDArray) -> tuple[NDArray, NDArray]:
    """The information and the evidence about each weight, with the others integrated out."""
    factor = inverse_factor(information, variances)
    spreads = np.einsum("ij,ij->i", factor, factor)
    return np.maximum(1 / spreads - 1 / variances, 0), factor @ (evidence @ factor) / spreads


def _labels(terms: Terms) -> tuple[NDArray, NDArray]:
    """The number of each term's kind, and of its group: that kind in one column or pair."""
    kinds = np.unique(terms.kinds, return_inverse=True)[1]
    # Products of two scores, of a score and a level, and of two levels are three kinds.
    is_score = terms.effects.kinds[terms.effects.factors] == "shift"
    kinds = 3 * kinds + np.r_[np.zeros(terms.num_fixed, int), is_score[terms.pairs].sum(axis=1)]
    return kinds, np.unique(np.c_[kinds, terms.columns], axis=0, return_inverse=True)[1].ravel()


def _updated(above: NDArray, labels: NDArray, squares: NDArray, measured: NDArray) -> NDArray:
    """For each term, the mean square of the measured weights with its label, held to `above`."""
    total, count = (np.bincount(labels, each)[labels] for each in (squares, measured))
    return (_CONVICTION * above + total) / (_CONVICTION + count)
