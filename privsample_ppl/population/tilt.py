"""Weights on rows under which the releases are most likely, and draws of their error.

The weights are the reference's times exp(terms·θ). The variances of θ's prior are learned from the
releases (MacKay, 1992), and θ's error is that of Laplace's approximation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize
from scipy.special import softmax

from privsample_ppl.population.kernel import ReleaseLaw
from privsample_ppl.population.terms import Terms

NUM_DRAWS = 800

_CONVICTION = 2.0  # A variance is held to its default as if by so many well-measured weights.


@dataclass(frozen=True, eq=False)
class Errors:
    """How far a fit may be from the population.

    Attributes:
        draws: Draws of the error of each row's weight, one column a draw.
        misfit: By how many standard deviations the releases lie further from the fit than expected.
        unresolved: The share of the prior's variance of columns' means that the releases leave.
    """

    draws: NDArray
    misfit: float
    unresolved: float


class Tilt:
    """The posterior of θ.

    Args:
        law: The law of a release, given each row.
        counts: How often each of its outcomes was released.
        terms: The model's terms, with the prior of their weights.
        values: The terms of each row.
        base: The rows' weights in the reference, up to a factor.
    """

    def __init__(
        self, law: ReleaseLaw, counts: NDArray, terms: Terms, values: NDArray, base: NDArray
    ) -> None:
        self._law, self._counts, self._terms = law, counts, terms
        self._values, self._log_base = values, np.log(base)
        tops = law.tops.T.astype(np.float32)
        self._tops = tops.toarray() if 25 * tops.nnz > len(counts) * len(base) else tops.tocsr()

    def weights(self, theta: NDArray) -> NDArray:
        """The weight of each row."""
        return softmax(self._log_base + self._values @ theta.astype(np.float32))

    def fit(self, theta: NDArray, variances: NDArray, rounds: int) -> tuple[NDArray, NDArray]:
        """The mode and the prior's variances, from these first guesses."""
        for _ in range(rounds):
            responses = self._linearised(theta)[1]
            information = responses.T @ responses
            evidence = self._value_and_slope(theta)[1] + information @ theta
            variances = self._learned(variances, information, evidence)
            factor = linalg.cholesky(information + np.diag(1 / variances))
            before, theta = theta, self._mode(theta, variances, factor)
            if np.sum((factor @ (theta - before)) ** 2) < 1 + len(theta) / 100:
                break
        return theta, variances

    def errors(
        self, theta: NDArray, variances: NDArray, public_clients: int, num_samples: int
    ) -> Errors:
        """The errors of a fit to releases of which each client made `num_samples`."""
        weights, total, random = self.weights(theta), self._counts.sum(), np.random.default_rng(0)
        moves, responses, units = self._linearised(theta)
        information = responses.T @ responses
        factor = linalg.cholesky(information + np.diag(1 / variances))

        def noise(variances: NDArray) -> NDArray:
            draws = random.standard_normal((len(weights), NUM_DRAWS), np.float32)
            draws *= np.sqrt(variances).astype(np.float32)[:, None]
            draws -= np.outer(weights.astype(np.float32), draws.sum(axis=0))
            return draws

        # The rows are few, and the terms cannot express everything. What they miss is an error of
        # its own. It also moves the releases, and so θ.
        draws = noise(weights**2 + weights / public_clients)
        missed = (self._tops @ draws) * units
        shifts = linalg.cho_solve((factor, False), responses.T @ missed)
        laplace = linalg.solve_triangular(factor, random.standard_normal(shifts.shape))
        draws += moves @ (laplace - shifts).astype(np.float32)
        if num_samples > 1:  # At worst, all of a client's samples come from equal rows.
            draws += noise(weights * (num_samples - 1) / total)

        expected = total * self._law.chances(weights)
        allowed = float(((missed - responses @ shifts) ** 2).sum(axis=0).mean())
        excess = ((self._counts - expected) ** 2 / expected).sum() - len(expected) - 2 * allowed
        spread = np.sqrt(2 * len(expected) + (1 / expected).sum()) + allowed / 4

        prior = self._terms.variances
        means = (moves.T @ self._values[:, self._terms.is_main]).astype(float)
        left = linalg.cho_solve(linalg.cho_factor(information + np.diag(1 / prior)), means)
        unresolved = (means * left).sum() / max((prior @ means**2).sum(), 1e-300)
        return Errors(draws, float(excess / spread / num_samples), float(unresolved))

    def _value_and_slope(self, theta: NDArray) -> tuple[float, NDArray]:
        """The log-likelihood at θ, and its gradient."""
        weights = self.weights(theta)
        chances = self._law.chances(weights)
        pulls = self._law.tops @ (self._counts / chances)
        slope = (weights * (pulls - weights @ pulls)).astype(np.float32) @ self._values
        return self._counts @ np.log(chances), slope.astype(float)

    def _linearised(self, theta: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """How θ moves the weights, and the outcomes' chances in units of noise; and those units."""
        weights = self.weights(theta)
        single = weights.astype(np.float32)
        moves = self._values - single @ self._values
        moves *= single[:, None]
        units = np.sqrt(self._counts.sum() / self._law.chances(weights))[:, None]
        return moves, (self._tops @ moves) * units, units

    def _mode(self, start: NDArray, variances: NDArray, factor: NDArray) -> NDArray:
        """The mode, searched for in steps that the curvature's `factor` makes alike."""

        def theta_at(step: NDArray) -> NDArray:
            return start + linalg.solve_triangular(factor, step, check_finite=False)

        def loss(step: NDArray) -> tuple[float, NDArray]:
            theta = theta_at(step)
            value, slope = self._value_and_slope(theta)
            slope = theta / variances - slope
            slope = linalg.solve_triangular(factor, slope, "T", check_finite=False)
            return theta**2 @ (0.5 / variances) - value, slope

        options = {"maxiter": 30, "maxfun": 50, "gtol": 1e-2, "ftol": 0}
        found = optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
        return theta_at(found.x)

    def _learned(self, variances: NDArray, information: NDArray, evidence: NDArray) -> NDArray:
        """The prior's variances, moved toward those of the weights that the releases show."""
        for _ in range(3):
            covariance = np.linalg.inv(information + np.diag(1 / variances))
            squares, measured = (covariance @ evidence) ** 2, 1 - np.diag(covariance) / variances
            variances = self._terms.variances
            for labels in (self._terms.kinds, self._terms.groups):
                total, count = (np.bincount(labels, each)[labels] for each in (squares, measured))
                variances = (_CONVICTION * variances + total) / (_CONVICTION + count)
        return variances
