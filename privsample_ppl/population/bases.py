"""Where the rows of a fit come from: a public reference, or a flat law over declared columns.

Either gives weighted rows that stand for the base times a model's weights.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from privsample_ppl.population.effects import Effects
from privsample_ppl.population.head_start import fit_head_start
from privsample_ppl.population.log_linear import LogLinear
from privsample_ppl.population.margins import Binning
from privsample_ppl.population.space import Space, evenly
from privsample_ppl.population.terms import Terms

_FIRST_ROWS = 2**13  # on which the terms are centred
_OFFERS = 8  # rows that are drawn from a reference for each one that is kept
_MAX_CELLS = 2**25  # of those rows
_SWEEPS = 4  # Resampled rows have the right law already. Sweeps only make them differ.
_FIRST_SWEEPS = 30  # These start from independent columns.
_MAX_PUBLIC = 1000  # More public rows than this make a model of them no better.


class WeightedRows(NamedTuple):
    """Weighted rows, in random order, as cells and as states."""

    rows: NDArray
    states: NDArray
    weights: NDArray


class ReferenceBase:
    """A reference can be sampled, but has no density. So its rows are chosen, and never moved.

    Attributes:
        terms: The terms to begin with.
        distance: The Kullback-Leibler divergence of the last model from the reference.
    """

    def __init__(self, space: Space, random: np.random.Generator) -> None:
        self._space, self._random, self.distance = space, random, 0.0
        self._rows = np.empty((0, len(space.columns)))
        self._offer(_FIRST_ROWS)
        self._binning = Binning(self._rows, space.nominal)
        effects = Effects(self._binning.margins, space.nominal)
        states = self._binning.states(self._rows[:_FIRST_ROWS])
        self.terms = Terms.around(effects, states, space.public_clients)

    def draw(self, model: LogLinear, count: int, before: WeightedRows | None) -> WeightedRows:
        """`count` rows that weigh about the same under the model."""
        self._offer(count)
        states = self._binning.states(self._rows)
        wanted = softmax(model(states))
        self.distance = float(wanted @ np.log(np.maximum(wanted * len(wanted), 1e-300)))
        # Priority sampling (Duffield, Lund and Thorup, 2007), under which a small change in the
        # model changes few rows. A fifth of them ignore the model, in case it is wrong.
        chances = wanted + 0.25 / len(wanted)
        priorities = chances / (1 - self._random.random(len(wanted)))
        threshold = np.partition(priorities, -count - 1)[-count - 1]
        chosen = np.flatnonzero(priorities > threshold)
        weights = wanted[chosen] * np.maximum(1, threshold / chances[chosen])
        return WeightedRows(self._rows[chosen], states[chosen], weights / weights.sum())

    def _offer(self, count: int) -> None:
        wanted = max(2 * count, min(_OFFERS * count, _MAX_CELLS // self._rows.shape[1]))
        if wanted > len(self._rows):
            more = self._space.support(self._random, wanted - len(self._rows))
            self._rows = np.concatenate([self._rows, self._random.permutation(more)])


class FlatBase:
    """Independent columns, far from any population. Rows are resampled and moved by Gibbs sweeps.

    Attributes:
        terms: The terms to begin with.
        distance: Always 0, since rows that move can reach any model.
    """

    distance = 0.0

    def __init__(self, space: Space, random: np.random.Generator) -> None:
        self._space, self._random = space, random
        effects, public = Effects(space.margins or (), space.nominal), space.public_states
        size = len(effects.factors)
        model = LogLinear(effects, np.zeros(len(effects.owners)), np.zeros((size, size)))
        states = model.swept(np.zeros((_FIRST_ROWS, len(effects.tables)), np.int16), 1, random)
        if public is None or not len(public):
            self.terms = Terms.around(effects, states, 0)
        else:
            public = _filled(public, states, random)
            model = fit_head_start(effects, public)
            states = public[random.integers(len(public), size=_FIRST_ROWS)]
            states = model.swept(states, _FIRST_SWEEPS, random)
            self.terms = Terms.around(effects, states, min(len(public), _MAX_PUBLIC), model)
        self._first = states

    def draw(self, model: LogLinear, count: int, before: WeightedRows | None) -> WeightedRows:
        """`count` rows of the model, made from weighted ones that stand for it already."""
        if before is None:
            states = np.resize(self._first, (count, self._first.shape[1]))
        else:
            states = before.states[self._random.permutation(evenly(before.weights, count))]
        states = model.swept(states, _SWEEPS, self._random)
        rows = self._space.cells(states, self._random)
        return WeightedRows(rows, states, np.full(count, 1 / count))


def _filled(public: NDArray, flat: NDArray, random: np.random.Generator) -> NDArray:
    """The public states, with each unknown one drawn from its column, or else from the base."""
    public = public.astype(np.int16)
    for own, others in zip(public.T, flat.T, strict=True):
        known = own[own >= 0]
        own[own < 0] = random.choice(known if len(known) else others, len(own) - len(known))
    return public
