"""Fitting the population to the answers, as weighted rows, in stages.

Rows that were drawn for one model can stand only for models near it. So each stage goes as far as
its rows allow, and the next draws new rows there. The last has more rows, and gives the errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.population.bases import FlatBase, ReferenceBase
from privsample_ppl.population.polls import Poll, PooledLaw
from privsample_ppl.population.priors import WeightPrior, carried
from privsample_ppl.population.space import Space, evenly
from privsample_ppl.population.tilt import Linearised, Tilt
from privsample_ppl.population.uncertainty import Errors, errors_of_fit

_FEW_ROWS, _ROWS, _MOST_ROWS = 2**12, 2**13, 2**15
_FEW_PAIRS, _PAIRS = 200, 900  # products among the terms
_MAX_STAGES = 8  # of one size
# A scale of products above the first has not settled while a stage multiplies it by the second.
_LARGE_SCALE, _GROWING = 4.0, 1.2
_MANY_ANSWERS = 100_000  # More answers than this get no more rows, and so cost no more.


@dataclass(frozen=True, eq=False)
class Fit:
    """A population as weighted rows.

    Attributes:
        states: The rows' states, by the space's margins if it has any.
        distance: The Kullback-Leibler divergence from a reference whose rows cannot be moved.
        errors: How far it may be from the truth. A rough fit has None.
    """

    rows: NDArray
    states: NDArray
    weights: NDArray
    distance: float
    errors: Errors | None

    def draw(self, random: np.random.Generator, count: int) -> NDArray:
        """`count` rows in random order, each as often as its weight calls for."""
        return self.rows[random.permutation(evenly(self.weights, count))]


def fit_population(
    space: Space,
    polls: Sequence[Poll],
    *,
    is_rough: bool = False,
    num_samples: int = 1,
    report: Callable[[str], object] = lambda stage: None,
) -> Fit:
    """The population that best explains the polls, to which each client gave `num_samples` answers.

    A rough fit is quicker, and good enough to plan a round. It needs no answers at all.
    """
    search = _Search(space, [poll for poll in polls if np.any(poll.counts)])
    if not search.polls:
        return search.fit(None)
    report("first fit")
    if space.margins is None:
        search.settle(_ROWS, _FEW_PAIRS)
    else:
        search.settle(_FEW_ROWS, 0, max_stages=3)
        report("fitting pairs")
        search.settle(search.rows_needed(_FEW_ROWS, _ROWS), _PAIRS)
    if is_rough:
        return search.fit(None)
    report("last fit")
    least = _ROWS
    if space.margins is not None:  # A row for each answer, since every pair has the rows' noise.
        least = int(np.clip(sum(np.sum(poll.counts) for poll in polls), _ROWS, _MOST_ROWS))
    search.settle(search.rows_needed(least, _MOST_ROWS), _PAIRS, max_stages=2)
    report("intervals")
    parts = search.tilt, search.terms, search.prior, search.weighted
    return search.fit(errors_of_fit(*parts, search.linearised, num_samples))


class _Search:
    """The state of a fit between its stages."""

    tilt: Tilt
    linearised: Linearised

    def __init__(self, space: Space, polls: Sequence[Poll]) -> None:
        random = np.random.default_rng(0)
        self.polls, self._is_flat = polls, space.margins is not None
        self._base = FlatBase(space, random) if self._is_flat else ReferenceBase(space, random)
        self.terms = self._base.terms
        self.theta, self.prior = np.zeros(len(self.terms)), WeightPrior.default(self.terms)
        self.weighted = self._base.draw(self.terms.model(self.theta), _ROWS, None)
        self._has_begun = False

    def settle(self, num_rows: int, num_pairs: int, max_stages: int = _MAX_STAGES) -> None:
        """Run stages of one size, until one finds the mode within the reach of its rows.

        Close columns need large products, which the prior comes to allow over several stages.
        """
        for _ in range(max_stages):
            pair_scale = max(self.prior.pair_scale, _LARGE_SCALE)
            self._begin_stage(num_rows, num_pairs)
            self.linearised = self.tilt.linearised(self.theta)
            self._improve()
            if self.tilt.thinning(self.theta) < 1:
                self._improve()
            is_growing = self.prior.pair_scale > _GROWING * pair_scale
            if self.tilt.thinning(self.theta) < 1 and not is_growing:
                return

    def rows_needed(self, least: int, most: int) -> int:
        """So many rows that their noise is small beside that of the answers."""
        law = self.tilt.law
        answers = min(law.counts.sum(), _MANY_ANSWERS)
        wanted = answers * np.sqrt(law.sharpness(self.weighted.weights)) / 3
        return int(np.clip(wanted // 2048 * 2048, least, most))

    def fit(self, errors: Errors | None) -> Fit:
        """The result so far."""
        return Fit(*self.weighted, self._base.distance, errors)

    def _begin_stage(self, num_rows: int, num_pairs: int) -> None:
        """Draw rows for the model so far, and choose the products that the answers call for."""
        old, model = self.terms, self.terms.model(self.theta)
        if self._has_begun:
            del self.tilt, self.linearised  # Two stages' arrays need not be held at once.
        if self._has_begun or num_rows != len(self.weighted.rows):
            self.weighted = self._base.draw(model, num_rows, self.weighted)
        rows, states, weights = self.weighted
        law, self._has_begun = PooledLaw(self.polls, rows), True
        new = old.recentred(states) if self._is_flat else old
        # A product that is left out would get about its prior's variance times its gradient.
        factors = new.effects.factor_values(states) - new.centres[new.effects.factors, None]
        slopes = (factors * law.log_likelihood(weights)[1]) @ factors.T
        guesses = np.minimum(np.abs(self.prior.pair_scale * new.pair_variances * slopes), 1)
        held = 2 * np.abs(old.as_matrix(self.theta[old.num_fixed :]))
        new = new.with_pairs(num_pairs, np.maximum(guesses, held) ** 2)
        self.prior = self.prior.carried(old, new)
        self.theta = carried(self.theta, old, new, np.zeros(len(new)))
        if self._is_flat and new.head_start is None:
            # Steps are only linear, and rows are only a sample. The prior must see where they led.
            own = slice(len(new.centres))
            self.theta[own] = new.effects.weights_for(states, self.theta[own], new.variances[own])
        self.terms = new = new.balanced(states, self.theta, model) if self._is_flat else new
        # The rows were drawn with the products that are now dropped, whose part must be undone.
        logs = new.model(self.theta)(states) - model(states)
        weights = weights * np.exp(logs - logs.max())
        self.tilt = Tilt(law, new(states), weights / weights.sum(), self.theta)

    def _improve(self) -> None:
        """Learn the prior anew, and move to the mode under it."""
        # The true gradient would not do: what it has beyond the responses' span would pass for
        # evidence without any noise.
        (_, responses, information), law = self.linearised, self.tilt.law
        residuals = law.residuals(self.tilt.weights(self.theta)).astype(np.float32)
        evidence = residuals @ responses + information @ self.theta
        self.prior = self.prior.learned(self.terms, information, evidence, 3)
        self.theta = self.tilt.mode(self.theta, information, self.prior.variances)
        self.weighted = self.weighted._replace(weights=self.tilt.weights(self.theta))
