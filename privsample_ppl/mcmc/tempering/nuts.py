"""One NUTS move of many particles at once, in NumPy (docs/proofs.md, "The local moves").

This is the multinomial sampler of Betancourt (2017, appendix A), with the U-turn rule of Hoffman
and Gelman (2014). BlackJAX's takes several seconds to compile around each model, whereas here only
the density is compiled. Every array has a row for each particle, and no row affects another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.mcmc.move_facts import REPORTED_DIVERGENCE, Move

# From points to the target's log-density at each, its gradient, and one more number to keep.
Evaluate = Callable[[NDArray], tuple[NDArray, NDArray, NDArray]]


class States(NamedTuple):
    """A state of each particle. A leg of a trajectory has one more axis in front, for its steps."""

    points: NDArray
    momenta: NDArray
    log_densities: NDArray
    gradients: NDArray
    kept: NDArray

    @property
    def energies(self) -> NDArray:
        """The Hamiltonian of each."""
        return _dot(self.momenta, self.momenta) / 2 - self.log_densities

    def at(self, index: Any) -> "States":
        """The states at this index of the first axes."""
        return States(*(field[index] for field in self))


@np.errstate(all="ignore")
def nuts(
    evaluate: Evaluate, points: NDArray, step_sizes: NDArray, doublings: int, random: Generator
) -> tuple[States, Move]:
    """Where each particle ends, and facts about its move. The mass matrix is the identity.

    A trajectory doubles until it turns back, or meets an energy that is not finite. The usual stop
    at a large energy error depends on where the trajectory began, and would break invariance.
    """
    count, particles = len(points), np.arange(len(points))
    start = States(points, random.standard_normal(points.shape), *evaluate(points))
    start_energies = start.energies
    # Momenta at the two ends of a trajectory point outward, so it grows the same way from either.
    ends = _stacked([start, start._replace(momenta=-start.momenta)])
    held, log_total = ends.at((0, particles)), np.zeros(count)  # Weights are exp(−energy error).
    is_growing, tally = np.isfinite(start_energies), _Tally(count)

    for depth in range(doublings):
        if not is_growing.any():
            break
        side = random.integers(2, size=count), particles
        leg = _leapfrog(evaluate, ends.at(side), step_sizes * is_growing, 2**depth)
        errors = leg.energies - start_energies
        tally.add(errors, is_growing)
        is_growing &= np.isfinite(errors).all(0) & ~_turns_inside(leg)

        # Jump into the new leg with the chance min(1, its weight / that of the older states).
        step, log_weight = _pick(-errors, random)
        jumps = is_growing & (np.log(random.random(count)) < log_weight - log_total)
        _put(held, jumps, leg.at((step[jumps], jumps)))
        log_total = np.logaddexp(log_total, log_weight)

        _put(ends, side, leg.at(-1))
        span = ends.points[0] - ends.points[1]
        is_growing &= _leads_apart(span, -ends.momenta[1], ends.momenta[0])
    return held, tally.facts(held.energies, step_sizes)


def _leapfrog(evaluate: Evaluate, state: States, step_sizes: NDArray, num_steps: int) -> States:
    """The next states of each trajectory."""
    whole, half, leg = step_sizes[:, None], step_sizes[:, None] / 2, []
    for _ in range(num_steps):
        momenta = state.momenta + half * state.gradients
        points = state.points + whole * momenta
        log_densities, gradients, kept = evaluate(points)
        state = States(points, momenta + half * gradients, log_densities, gradients, kept)
        leg.append(state)
    return _stacked(leg)


def _turns_inside(leg: States) -> NDArray:
    """Whether a leg turns back: as a whole, or within a half, a quarter and so on."""
    turns, length = np.zeros(leg.points.shape[1], bool), len(leg.points)
    while length > 1:
        first, last = slice(0, None, length), slice(length - 1, None, length)
        spans = leg.points[last] - leg.points[first]
        turns |= ~_leads_apart(spans, leg.momenta[first], leg.momenta[last]).all(0)
        length //= 2
    return turns


def _leads_apart(spans: NDArray, first_momenta: NDArray, last_momenta: NDArray) -> NDArray:
    """Whether going on would lengthen the span from a first state to a last, at both ends."""
    return (_dot(spans, first_momenta) > 0) & (_dot(spans, last_momenta) > 0)


def _pick(log_weights: NDArray, random: Generator) -> tuple[NDArray, NDArray]:
    """A row of each column, drawn by weight, and the log of the column's total weight."""
    top = log_weights.max(0)
    totals = np.exp(log_weights - top).cumsum(0)
    marks = (1 - random.random(len(top))) * totals[-1]
    return (totals < marks).sum(0), top + np.log(totals[-1])


def _dot(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("...i,...i->...", first, second)


def _stacked(states: list[States]) -> States:
    return States(*map(np.array, zip(*states, strict=True)))


def _put(target: States, index: Any, states: States) -> None:
    for field, new in zip(target, states, strict=True):
        field[index] = new


class _Tally:
    """Statistics of each particle's trajectory, for tuning and diagnostics alone."""

    def __init__(self, count: int) -> None:
        self._acceptance, self._diverging = np.zeros(count), np.zeros(count, bool)
        self._num_steps, self._depth = np.zeros(count, int), np.zeros(count, int)

    def add(self, errors: NDArray, is_growing: NDArray) -> None:
        """Count a leg with these energy errors."""
        chances = np.exp(np.minimum(np.fmax(-errors, -np.inf), 0))  # fmax reads NaN as −inf.
        self._acceptance += is_growing * chances.sum(0)
        self._diverging |= is_growing & ~(errors < REPORTED_DIVERGENCE).all(0)
        self._num_steps += is_growing * len(errors)
        self._depth += is_growing

    def facts(self, energies: NDArray, step_sizes: NDArray) -> Move:
        """The statistics of the whole move."""
        rate = self._acceptance / np.maximum(self._num_steps, 1)
        return Move(rate, rate, self._diverging, self._num_steps, self._depth, energies, step_sizes)
