"""One Hamiltonian move of many particles at once (docs/proofs.md, "The local moves").

This is the sampler of Neal (2011), in NumPy, so that only the densities are compiled. Particles
move together, and under NUTS all would wait for the deepest tree. So the length of a trajectory is
part of the plan. Every array has a row for each particle, and no row affects another.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.mcmc.move_facts import REPORTED_DIVERGENCE, STEP_POWERS, Move
from privsample_ppl.mcmc.tempering.run import Stage

# A client steers the forces and the tuning. Huge ones would round a momentum or a point away, and
# could then bring every particle to the same end. These two bounds keep enough of their digits.
_MAX_FORCE = 1e3  # in units of a momentum's deviation
_MAX_DETOUR = 2.0**22  # a coordinate's whole path, over the distance from its start to its end


class Locations(NamedTuple):
    """Free points, and all that a move needs to know of them at any temperature.

    Attributes:
        heights: The reference's log-density, with the Jacobian. No move leaves where it is −inf.
        log_ratios: log w, which is finite or −inf.
    """

    points: NDArray
    heights: NDArray
    height_gradients: NDArray
    log_ratios: NDArray
    ratio_gradients: NDArray

    def log_densities(self, stage: Stage) -> NDArray:
        """The log-density of a stage's law."""
        return self.heights + stage.potential(self.log_ratios)

    def gradients(self, stage: Stage) -> NDArray:
        """The force of a stage's law. A move is invariant whatever function of the point it is."""
        return self.height_gradients + stage.beta * self.ratio_gradients


class HamiltonianTuning(NamedTuple):
    """A linear map from momenta to velocities, and the leapfrog steps of one trajectory.

    Attributes:
        spread: The map's last part, which scales each coordinate.
        shape: Its first part, a matrix, or None for the identity.
        longest: For the pilot alone: the duration past which trajectories seem to turn back.
    """

    spread: NDArray
    shape: NDArray | None
    step: float
    num_steps: int
    longest: float = math.inf

    def velocities(self, momenta: NDArray) -> NDArray:
        """The map, applied to each row."""
        return (momenta if self.shape is None else momenta @ self.shape) * self.spread

    def forces(self, gradients: NDArray) -> NDArray:
        """Its transpose, applied to each row, and then bounded."""
        scaled = gradients * self.spread
        forces = scaled if self.shape is None else scaled @ self.shape.T
        return forces.clip(-_MAX_FORCE, _MAX_FORCE)


class Trajectories(NamedTuple):
    """Where they end, whether Metropolis's rule accepts that, and whether they have turned back."""

    ends: Locations
    accepts: NDArray
    have_turned: NDArray
    facts: Move


@np.errstate(all="ignore")
def trajectories(
    locate: Callable[[NDArray], Locations], start: Locations, stage: Stage, random: Generator
) -> Trajectories:
    """A leapfrog trajectory from each start, with a fresh momentum. `locate` takes points."""
    tuning, count = stage.tuning, len(start.points)
    step_sizes = tuning.step * 2 ** random.uniform(*STEP_POWERS, count)
    momenta = random.standard_normal(start.points.shape)
    start_energies = _energies(start, momenta, stage)

    end, steps = start, step_sizes[:, None]
    momentum_sums, path_lengths = np.zeros_like(momenta), np.zeros_like(momenta)
    half_kick = steps / 2 * tuning.forces(start.gradients(stage))
    for _ in range(tuning.num_steps):
        momenta = momenta + half_kick
        points = end.points + steps * tuning.velocities(momenta)
        momentum_sums += momenta
        path_lengths += np.abs(points - end.points)
        end = locate(points)
        half_kick = steps / 2 * tuning.forces(end.gradients(stage))
        momenta = momenta + half_kick

    end_energies = _energies(end, momenta, stage)
    errors = end_energies - start_energies  # It is finite only if both energies are.
    is_direct = (path_lengths <= _MAX_DETOUR * np.abs(end.points - start.points)).all(1)
    chances = np.where(np.isfinite(errors) & is_direct, np.exp(-np.maximum(errors, 0)), 0.0)
    accepts = random.random(count) < chances
    facts = Move(
        signal=chances,
        accept_prob=chances,
        diverging=np.isfinite(start_energies) & ~(errors < REPORTED_DIVERGENCE),
        num_steps=np.full(count, tuning.num_steps),
        tree_depth=np.full(count, tuning.num_steps.bit_length()),  # of a NUTS tree of that length
        energy=np.where(accepts, end_energies, start_energies),
        step_size=step_sizes,
    )
    return Trajectories(end, accepts, _dot(momentum_sums, momenta) < 0, facts)


def _energies(locations: Locations, momenta: NDArray, stage: Stage) -> NDArray:
    return _dot(momenta, momenta) / 2 - locations.log_densities(stage)


def _dot(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("ij,ij->i", first, second)
