"""Draws from the reference, from one program that no client enters.

A sampler can take seconds to compile, so the trial, the tempered pool and the rounding share it.
"""

import math
from functools import partial

import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.compiling.chunks import draw
from privsample_ppl.compiling.gammas import with_quick_gammas
from privsample_ppl.compiling.keys import as_key
from privsample_ppl.compiling.packing import Packed
from privsample_ppl.compiling.programs import compiled
from privsample_ppl.privacy.randomness import Randomness

BLOCK = 128  # draws that the program makes at once


def fresh_draws(reference: Packed, count: int, randomness: Randomness) -> NDArray:
    """`count` independent draws, one a row."""
    keys = randomness.key_data(math.ceil(count / BLOCK))
    return np.concatenate([_block(reference, key) for key in keys])[:count]


def start_sampler(reference: Packed) -> None:
    """Begin to compile the sampler, so that other work can go on meanwhile."""
    _block.bind(reference, Randomness(0).key_data())


@compiled(runs_seldom=True)
def _block(reference: Packed, key_data: Array) -> Array:
    return with_quick_gammas(partial(draw, reference.unpack(), count=BLOCK), as_key(key_data))
