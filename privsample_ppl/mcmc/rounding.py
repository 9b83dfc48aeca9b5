"""The last step of every MCMC release (docs/proofs.md, "Low bits").

A state that never moved is a raw output of the generator, and its low bits show that. So every
value is rounded to a public grid, far coarser than the float64 in which it was made.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.rows import Rows
from privsample_ppl.mcmc.free_space import FreeSpace
from privsample_ppl.mcmc.fresh_draws import BLOCK, fresh_draws
from privsample_ppl.mcmc.unconstrained import spread_of
from privsample_ppl.privacy.randomness import Randomness

GRID = 2.0**-20  # of the reference's spread near its centre, and of the distance far from it
_PUBLIC_DRAWS = 32  # seeded, to fix the centre and spread of the grid


def rounded(reference: Packed, values: NDArray, randomness: Randomness) -> NDArray:
    """Each row of `values`, on the grid. Call it in float64."""
    rows, space = Rows(len(values)), FreeSpace(reference)
    for start in range(0, len(values), BLOCK):
        own, is_possible = _on_grid(space, values[start : start + BLOCK])
        if not is_possible.all():  # Rounding can cross an edge of the support.
            spare, _ = _on_grid(space, fresh_draws(reference, len(own), randomness))
            own[~is_possible] = spare[~is_possible]
        rows.add(own)
    return rows.array


@np.errstate(all="ignore")
def _on_grid(space: FreeSpace, values: NDArray) -> tuple[NDArray, NDArray]:
    """The values on the grid, and whether the reference can take each."""
    centre, spread = _centre_and_spread(space.reference)
    steps = np.round(np.arcsinh((space.points(values) - centre) / spread) / GRID)
    steps = np.where(steps == 0, 0.0, steps)  # −0 would tell from which side it came.
    points = centre + spread * np.sinh(steps * GRID)
    values = np.array(space.values(points)[0])
    is_finite = np.isfinite(values).reshape(len(values), -1).all(1)
    return values, is_finite & (space.heights(points).of_values > -np.inf)


@functools.lru_cache(maxsize=8)
def _centre_and_spread(reference: Packed) -> tuple[NDArray, NDArray]:
    public = FreeSpace(reference).points(fresh_draws(reference, _PUBLIC_DRAWS, Randomness(0)))
    median = np.nanmedian(np.where(np.isnan(public).all(0), 0.0, public), 0)
    return np.nan_to_num(median, posinf=0.0, neginf=0.0), spread_of(public)
