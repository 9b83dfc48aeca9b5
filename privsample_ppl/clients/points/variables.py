"""Named variables, laid side by side in one flat point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.points.axes import Axis, aligned_with, axes_of


@dataclass(frozen=True)
class Variable:
    """A name for some coordinates of a flat point, with the shape and type that they had.

    Attributes:
        axes: The name and labels of each of its axes, if it came from xarray or from a table.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype | None = None
    axes: tuple[Axis, ...] | None = None

    @property
    def size(self) -> int:
        """The number of its coordinates."""
        return math.prod(self.shape)


Variables = tuple[Variable, ...]


def numbers(name: str, value: Any) -> NDArray:
    """A copy of `value` as an array of real numbers, with NaN for what is missing."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.array(value)
        if array.dtype == object and hasattr(value, "isna"):  # pandas' NA is no number.
            array[np.asarray(value.isna())] = np.nan
        if array.dtype == object and not any(isinstance(cell, str) for cell in array.flat):
            array = array.astype(float)
    except (OverflowError, TypeError, ValueError):
        raise ValueError(
            f"Expected {name} to be an array of numbers with rows of one shape; got a "
            f"{type(value).__name__} that is not. For several clients, pass a list of Samples."
        ) from None
    if array.dtype.kind == "V" and np.can_cast(array.dtype, np.float32):  # bfloat16 and its kin
        array = array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"Expected {name} to hold real numbers; got dtype {array.dtype}. Embed texts and other "
            "objects as numbers, and look the released one up by release.index."
        )
    if array.ndim == 0:
        raise ValueError(
            f"Expected {name} to have one draw or row along the first axis; got one number. "
            "Put it in a list."
        )
    return array


def flat(values: NDArray) -> NDArray:
    """One row for each value."""
    return values.reshape(len(values), math.prod(values.shape[1:]))


def joined(named: Mapping[Any, Any]) -> tuple[NDArray, Variables]:
    """Arrays with one draw along the first axis of each, as flat points and their layout."""
    arrays = {str(name): numbers(f"variable {name!r}", value) for name, value in named.items()}
    if not arrays or len(arrays) < len(named):
        raise ValueError(f"Expected one or more distinct names; got {list(named)!r:.200}.")
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"Expected the same number of draws of each variable; got {lengths!r:.200}. "
            "Put the draws along the first axis."
        )
    variables = tuple(
        Variable(name, array.shape[1:], array.dtype, axes_of(given))
        for (name, array), given in zip(arrays.items(), named.values(), strict=True)
    )
    parts = [arrays[each.name].reshape(lengths[each.name], each.size) for each in variables]
    return np.concatenate(parts, axis=1), variables


def split(points: NDArray, variables: Variables) -> dict[str, NDArray]:
    """The variables of flat points, which lie along the last axis, in their shapes and types."""
    return {
        each.name: _as(points[..., columns].reshape(points.shape[:-1] + each.shape), each.dtype)
        for each, columns in _columns(variables).items()
    }


def matching_columns(own: Variables, wanted: Variables) -> NDArray:
    """The columns of points laid out as `own` that make points laid out as `wanted`."""
    if own == wanted:
        return np.arange(sum(each.size for each in own))
    found = {each.name: (each, columns) for each, columns in _columns(own).items()}
    matched = []
    for target in wanted:
        if target.name not in found:
            raise ValueError(
                f"Expected the client to have the reference's variable {target.name!r}; got "
                f"{list(found)!r:.200}. Give both the same names."
            )
        variable, columns = found[target.name]
        columns = columns.reshape(variable.shape)
        if variable.axes and target.axes and len(variable.axes) == len(target.axes):
            columns = aligned_with(columns, variable.axes, target.axes, target.name)
        if columns.shape != target.shape:
            raise ValueError(
                f"Expected the client's {target.name!r} to have the reference's shape "
                f"{target.shape}; got {columns.shape}. Release only variables whose shape is "
                "public."
            )
        matched.append(columns.ravel())
    return np.concatenate(matched)


def _as(values: NDArray, dtype: np.dtype | None) -> NDArray:
    """`values` in this type, if it holds them exactly."""
    with np.errstate(all="ignore"):
        cast = values.astype(dtype or values.dtype)
    return cast if np.array_equal(cast, values) else values


def _columns(variables: Variables) -> dict[Variable, NDArray]:
    ends = np.cumsum([each.size for each in variables])
    return {
        each: np.arange(end - each.size, end) for each, end in zip(variables, ends, strict=True)
    }
