"""Padding a client's rows to one of a few lengths, so that few programs are compiled.

The last row is repeated, and the repeats' terms are left out of the density. That is right only if
no true row's term depends on later rows or on their number, so it is always checked. This file has
what posteriors and studies share. No guarantee rests on it: any density is covered.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

MAX_PADDED = 2**16  # rows. Longer clients take longer to score than to compile.

RowAxes = tuple[tuple[str, int], ...]  # for some observed sites, the axis of their terms' rows


def padded_length(num_rows: int, shortest: int) -> int:
    """The first of `shortest` and its doubles that holds so many rows."""
    length = shortest
    while length < num_rows:
        length *= 2
    return length


def lengthened(array: NDArray, shape: tuple[int, ...]) -> NDArray:
    """`array` in a larger shape, with its last entries repeated."""
    for axis, (length, wanted) in enumerate(zip(array.shape, shape, strict=True)):
        if wanted != length:
            array = (
                array.take(np.arange(wanted), axis, mode="clip")
                if length
                else np.zeros(shape, array.dtype)
            )
    return array


def shortened(array: NDArray, shape: tuple[int, ...]) -> NDArray:
    """The first entries of `array`, which fill a smaller shape."""
    return array[tuple(map(slice, shape))]


def row_axes(
    shapes: Mapping[str, tuple[int, ...]], grown: Mapping[str, tuple[int, ...]], num_added: int
) -> RowAxes | None:
    """Along which axis each site's terms grew when rows were added.

    It is None unless every site either kept its shape, or grew along one axis by one for each row.
    """
    if {name: len(shapes[name]) for name in shapes} != {name: len(grown[name]) for name in grown}:
        return None
    axes = []
    for name, shape in shapes.items():
        growth = np.subtract(grown[name], shape)
        if growth.any():
            if growth[growth != 0].tolist() != [num_added]:
                return None
            axes.append((name, int(growth.argmax())))
    return tuple(axes)


def without_padding(terms: Mapping[str, Array], axes: RowAxes, num_added: Any) -> dict[str, Array]:
    """Each site's terms, with 0 for those of the last `num_added` rows."""
    kept = dict(terms)
    for name, axis in axes:
        rows_last = jnp.moveaxis(terms[name], axis, -1)
        count = rows_last.shape[-1]
        kept[name] = jnp.where(jnp.arange(count) < count - num_added, rows_last, 0.0)
    return kept


def keeps_true_rows(
    plain: Mapping[str, NDArray], padded: Mapping[str, NDArray], tolerance: float
) -> bool:
    """Whether the true rows have the same terms with padding as without."""
    return plain.keys() == padded.keys() and all(
        np.allclose(shortened(padded[name], term.shape), term, tolerance, tolerance, equal_nan=True)
        for name, term in plain.items()
    )
