"""The weights on some rows under which the answers are most likely.

The rows were drawn for one θ, and another θ multiplies their weights by exp(terms·change).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.special import softmax

from privsample_ppl.population.polls import PooledLaw
from privsample_ppl.population.priors import inverse_factor

_MAX_THINNING = 1.4  # A fit may divide the rows' effective number by about e to this power.
_MAX_STEPS = 20


class Linearised(NamedTuple):
    """How a small change in each term's weight (across) acts.

    Attributes:
        moves: On the weight of each row.
        responses: On the count of each outcome, in standard deviations.
        information: Fisher's, about θ.
    """

    moves: NDArray
    responses: NDArray
    information: NDArray


class Tilt:
    """The likelihood of θ, as some rows show it.

    Args:
        law: The law of the answers, given each row.
        values: The terms of each row.
        weights: The rows' weights where θ is `origin`.
    """

    def __init__(self, law: PooledLaw, values: NDArray, weights: NDArray, origin: NDArray) -> None:
        self.law, self.values, self._origin = law, values, origin
        self._first = np.maximum(weights, 1e-100)
        self._logs = np.log(self._first)
        # By chance alone, reweighting these rows can gain about this much for each unit of χ².
        self._noise = law.counts.sum() * law.sharpness(weights) / len(weights)

    def weights(self, theta: NDArray) -> NDArray:
        """The weight of each row."""
        return softmax(self._logs + self.values @ (theta - self._origin).astype(np.float32))

    def thinning(self, theta: NDArray) -> float:
        """How much of what these rows can bear θ uses. From 1 on, new rows are needed."""
        return float(np.log(np.sum(self.weights(theta) ** 2 / self._first))) / _MAX_THINNING

    def slope(self, theta: NDArray) -> NDArray:
        """The gradient of the log-likelihood."""
        pulls = self.law.log_likelihood(self.weights(theta))[1]
        return (pulls.astype(np.float32) @ self.values).astype(float)

    def linearised(self, theta: NDArray) -> Linearised:
        """The fit's response to a small change from θ."""
        weights = self.weights(theta)
        own = weights.astype(np.float32)
        moves = self.values - own @ self.values
        moves *= own[:, None]
        responses = self.law.changes(moves, self.law.expected(weights))
        return Linearised(moves, responses, (responses.T @ responses).astype(float))

    def mode(self, start: NDArray, information: NDArray, variances: NDArray) -> NDArray:
        """The most probable θ that these rows can represent, under a normal prior.

        The search takes steps that the posterior covariance makes alike in every direction.
        """
        factor = inverse_factor(information, variances)
        # A wall that is as high as all that there is to gain keeps the weights from collapsing.
        wall = 10 + np.sum(((self.slope(start) - start / variances) @ factor) ** 2)

        def loss(step: NDArray) -> tuple[float, NDArray]:
            theta = start + factor @ step
            weights = self.weights(theta)
            value, pulls = self.law.log_likelihood(weights)
            squares = weights**2 / self._first
            thinning = np.log(squares.sum())
            excess = max(0.0, thinning - _MAX_THINNING)
            value -= self._noise * thinning + wall * excess**2
            pulls -= 2 * (self._noise + 2 * wall * excess) * (squares / squares.sum() - weights)
            slope = theta / variances - pulls.astype(np.float32) @ self.values
            return theta**2 @ (0.5 / variances) - value, slope @ factor

        options = {"maxiter": _MAX_STEPS, "maxfun": 2 * _MAX_STEPS, "gtol": 0.02, "ftol": 0}
        found = optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
        return start + factor @ found.x
