"""The prior of the terms' weights, whose scales are learned from the answers.

A weight is normal, with a variance that is the product of three things: its term's default, a scale
that its group shares, and a log-normal factor of its own. The last makes the prior sparse: most
weights are small, and a few are large.

The groups' scales are learned from the marginal likelihood (MacKay, 1992). Each term's own factor
is averaged over, given what the answers say of that term when all others are free, as in
expectation propagation (Minka, 2001).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.special import softmax

from privsample_ppl.population.terms import Terms

# The standard deviations of the parts of a log-variance. One of 1 is a factor of 1.6 in a weight.
_KIND_SPREAD, _COLUMN_SPREAD, _GROUP_SPREAD = 1.0, 1.0, 1.0
# Those of a term's own part. A population departs from like public rows in fewer ways than it does
# from a flat law.
_FLAT_SPARSITY, _PUBLIC_SPARSITY = 1.5, 2.0
_MAX_STEP = 1.5  # of a log-scale in one update
_NODES = np.linspace(-3, 6, 19)  # standard normal points, at which a term's own part is evaluated


@dataclass(frozen=True, eq=False)
class WeightPrior:
    """What has been learned of the prior, with one entry for each term.

    Attributes:
        scales: The scale of its group.
        variances: The variance of the normal prior under which the weight has the right mean.
        wavering: The variance of that mean, which comes from not knowing the term's own factor.
        doubts: The posterior variance of the log of its group's own part.
        pair_scale: The scale of all products together, which also holds for those left out.
    """

    scales: NDArray
    variances: NDArray
    wavering: NDArray
    doubts: NDArray
    pair_scale: float = 1.0

    @classmethod
    def default(cls, terms: Terms) -> "WeightPrior":
        """The prior before any answer."""
        return cls(np.ones(len(terms)), terms.variances, np.zeros(len(terms)), np.zeros(len(terms)))

    def carried(self, old: Terms, new: Terms) -> "WeightPrior":
        """The prior of terms that differ from the old ones in their products."""
        scales = np.full(len(new), self.pair_scale)
        variances = scales * new.variances
        return WeightPrior(
            carried(self.scales, old, new, scales),
            carried(self.variances, old, new, variances),
            np.zeros(len(new)),
            np.zeros(len(new)),
            self.pair_scale,
        )

    def learned(
        self, terms: Terms, information: NDArray, evidence: NDArray, num_updates: int
    ) -> "WeightPrior":
        """The prior, given the log-likelihood evidence·θ − θ·information·θ/2."""
        prior, groups = self, _Groups(terms)
        sparsity = _PUBLIC_SPARSITY if terms.public_clients else _FLAT_SPARSITY
        factors = np.exp(sparsity * _NODES - sparsity**2 / 2)  # Their mean is 1.
        for _ in range(num_updates):
            precisions, pulls = _alone(information, evidence, prior.variances)
            # Each row holds one term's possible variances, and what would follow from each.
            variances = np.outer(prior.scales * terms.variances, factors)
            left = 1 / (1 + precisions[:, None] * variances)
            means = pulls[:, None] * variances * left
            chances = softmax((np.log(left) + pulls[:, None] * means - _NODES**2) / 2, axis=1)

            def averaged(values: NDArray, chances: NDArray = chances) -> NDArray:
                return (chances * values).sum(axis=1)

            measured = averaged(1 - left)
            slopes = (averaged(means**2 / variances) - measured) / 2
            # If the terms were unrelated, the power would be 2. With overlapping ones it nears 1.
            scales, doubts = groups.updated(prior.scales, slopes, measured**1.5 / 2)
            is_pair = terms.kinds == "pair"
            prior = WeightPrior(
                scales=scales,
                variances=np.maximum(
                    averaged(variances * left) / averaged(left), terms.least_variances
                ),
                wavering=averaged((means - averaged(means)[:, None]) ** 2),
                doubts=doubts,
                pair_scale=float(np.median(scales[is_pair])) if is_pair.any() else 1.0,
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


class _Groups:
    """The terms of one kind in one column, or in one pair of columns, share a scale.

    Its log is a sum of normal parts: one for the kind, one for each column of a pair, since some
    columns go with many others and some with none, and one of the group's own.
    """

    def __init__(self, terms: Terms) -> None:
        kinds = np.unique(terms.kinds, return_inverse=True)[1]
        # Products of two scores, of a score and a level, and of two levels are three kinds.
        is_score = terms.effects.kinds[terms.effects.factors] == "shift"
        num_scores = np.r_[np.zeros(terms.num_fixed, int), is_score[terms.pairs].sum(axis=1)]
        keys = np.c_[3 * kinds + num_scores, terms.columns]
        keys, labels = np.unique(keys, axis=0, return_inverse=True)
        self._labels, is_pair = labels.ravel(), keys[:, 1] != keys[:, 2]
        of_kinds = np.equal.outer(keys[:, 0], np.unique(keys[:, 0]))
        of_columns = np.equal.outer(keys[:, 1:], np.unique(keys[is_pair, 1:])).any(axis=1)
        self._shared = np.c_[
            _KIND_SPREAD * of_kinds, _COLUMN_SPREAD * of_columns * is_pair[:, None]
        ]

    def updated(
        self, scales: NDArray, slopes: NDArray, curvatures: NDArray
    ) -> tuple[NDArray, NDArray]:
        """A Newton step, from the marginal likelihood's derivatives in the terms' log-scales.

        Returns:
            Each term's scale, and the posterior variance of its group's own part.
        """
        labels, shared, own = self._labels, self._shared, _GROUP_SPREAD**2
        slope, curvature = np.bincount(labels, slopes), np.bincount(labels, curvatures)
        curvature = np.maximum(curvature, np.abs(slope) / _MAX_STEP) + 1e-9
        # Each group gives a noisy reading of its log-scale, as in a linear mixed model.
        readings = np.bincount(labels, np.log(scales)) / np.bincount(labels) + slope / curvature
        precisions = 1 / (own + 1 / curvature)
        covariance = np.linalg.inv(shared.T * precisions @ shared + np.eye(shared.shape[1]))
        common = shared @ covariance @ (shared.T @ (precisions * readings))
        trust = own * precisions
        return np.exp(common + trust * (readings - common))[labels], own * (1 - trust)[labels]
