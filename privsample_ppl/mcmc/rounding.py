"""The last step of every MCMC release (docs/proofs.md, "Low bits").

A state that never moved is a raw output of the generator, and its low bits show that. So every
value is rounded to a public grid, far coarser than the float64 in which it was made.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.densities import log_density
from privsample_ppl.compiling.chunks import BLOCK_ELEMENTS, dimension
from privsample_ppl.compiling.devices import client_chunks, for_each_client
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.rows import Rows
from privsample_ppl.mcmc.fresh_draws import fresh_draws
from privsample_ppl.mcmc.unconstrained import Unconstrained, spread_of
from privsample_ppl.privacy.randomness import Randomness

GRID = 2.0**-20  # of the reference's spread near its centre, and of the distance far from it
_PUBLIC_DRAWS = 32  # seeded, to fix the centre and spread of the grid


def rounded(reference: Packed, values: NDArray, randomness: Randomness) -> NDArray:
    """Each row of `values`, on the grid. Call it in float64."""
    rows = Rows(len(values))
    shared = reference, fresh_draws(reference, _PUBLIC_DRAWS, Randomness(0))
    for chunk in client_chunks(len(values), BLOCK_ELEMENTS // dimension(reference.unpack())):
        own, is_possible = map(np.array, _round(shared, values[chunk].astype(float)))
        if not is_possible.all():  # Rounding can cross an edge of the support.
            spare = _round(shared, fresh_draws(reference, len(chunk), randomness))[0]
            own[~is_possible] = np.asarray(spare)[~is_possible]
        rows.add(own)
    return rows.array


# A program of its own, which no client enters.
@for_each_client
def _round(shared: tuple[Packed, Array], value: Array) -> tuple[Array, Array]:
    """The value on the grid, and whether the reference can take it."""
    reference = shared[0].unpack()
    space = Unconstrained(reference)
    public = jax.vmap(space.point)(shared[1])
    centre = jnp.nan_to_num(jnp.nanmedian(public, 0), posinf=0.0, neginf=0.0)
    spread = spread_of(public)
    steps = jnp.round(jnp.arcsinh((space.point(value) - centre) / spread) / GRID)
    steps = jnp.where(steps == 0, 0.0, steps)  # −0 would tell from which side it came.
    value = space.value(centre + spread * jnp.sinh(steps * GRID))
    return value, jnp.isfinite(value).all() & (log_density(reference, value) > -jnp.inf)
