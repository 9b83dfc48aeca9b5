"""One run of sequential Monte Carlo under a frozen plan, and its particles' shares of h.

For every set A, the shares of the particles in A have a mean of at most H(A), however badly the
moves mix. That needs the plan to owe nothing to the run: nothing here may adapt.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.privacy.randomness import Randomness

# Sums of potentials this large still keep nine decimals, so no share is lost to cancelling.
MAX_POTENTIAL = 1e6


class Particles(NamedTuple):
    """Values of the reference, one a row, and log w at each: finite, or −inf where w is 0.

    Attributes:
        locations: Whatever else the moves have computed at each value, and would need again.
    """

    values: Any
    log_ratios: Any
    locations: Any = None

    def take(self, rows: NDArray) -> "Particles":
        """The particles in these rows."""
        return jax.tree.map(lambda field: field[rows], self)


class Stage(NamedTuple):
    """One temperature: the law exp(potential)·h, and how to move under it.

    Attributes:
        beta: Above 0.
        offset: A typical log w.
        tuning: Whatever the moves need.
    """

    beta: float
    offset: float
    tuning: Any = None
    num_moves: int = 0

    def potential(self, log_ratios: Any) -> Any:
        """β·(log w − offset), within public bounds. It is −inf where w is 0."""
        library = log_ratios.__array_namespace__()
        bounded = (self.beta * (log_ratios - self.offset)).clip(-MAX_POTENTIAL, MAX_POTENTIAL)
        return library.where(log_ratios > -math.inf, bounded, -math.inf)


class Plan(NamedTuple):
    """How many blocks of fresh draws to start from, and the stages. It may reveal the client."""

    num_blocks: int
    stages: tuple[Stage, ...]


class Mover(Protocol):
    """The source of a run's particles."""

    size: int

    def fresh(self, randomness: Randomness) -> Particles:
        """`size` independent draws from the reference."""

    def move(
        self, particles: Particles, stage: Stage, randomness: Randomness
    ) -> tuple[Particles, Any]:
        """One move of each particle that leaves the stage's law invariant, and facts about it."""


class Step(NamedTuple):
    """A run after one stage. The guarantee rests on the first two fields; the rest is diagnostic.

    Attributes:
        particles: After the stage's moves.
        log_shares: The log of the reference's mass that each stands for.
        log_z: The log of their total mass under the stage's law.
        log_weights: Those by which they were resampled.
        feedback: What the last move did.
        log_ratios_before_moves: log w of each, after resampling.
    """

    particles: Particles
    log_shares: NDArray
    log_z: float
    log_weights: NDArray
    feedback: Any
    log_ratios_before_moves: Any = None


def run(plan: Plan, mover: Mover, randomness: Randomness) -> Iterator[Step]:
    """The run after each stage. There is no step at all if w is 0 at every start."""
    particles = with_density(mover.fresh(randomness) for _ in range(plan.num_blocks))
    log_shares = np.full(len(particles.values), -math.log(plan.num_blocks * mover.size))
    for stage in plan.stages:
        log_weights = log_shares + stage.potential(particles.log_ratios)
        if not np.isfinite(log_weights).any():
            return
        log_z, feedback = float(np.logaddexp.reduce(log_weights)), None
        particles = particles.take(resample(log_weights, mover.size, randomness))
        before_moves = particles.log_ratios
        for _ in range(stage.num_moves):
            particles, feedback = mover.move(particles, stage, randomness)
        log_shares = shares(log_z, stage, particles)
        yield Step(particles, log_shares, log_z, log_weights, feedback, before_moves)


def shares(log_z: float, stage: Stage, particles: Particles) -> NDArray:
    """log(Z·exp(−potential)/N). A particle where w is 0 has no share."""
    potentials = stage.potential(particles.log_ratios)
    return np.where(potentials > -np.inf, log_z - math.log(len(potentials)) - potentials, -np.inf)


def resample(log_weights: NDArray, count: int, randomness: Randomness) -> NDArray:
    """Systematic resampling: each row is taken, on average, in proportion to its weight."""
    ends = np.cumsum(np.exp(log_weights - log_weights.max()))
    marks = (np.arange(count) + randomness.below(2**40) / 2**40) / count
    return ends.searchsorted(marks * ends[-1], side="right")


def with_density(blocks: Iterable[Particles]) -> Particles:
    """Those particles of the blocks at which w is above 0."""
    kept = [block.take(block.log_ratios > -np.inf) for block in blocks]
    return jax.tree.map(lambda *fields: np.concatenate(fields), *kept)
