"""Draws or rows, as a client or as a reference."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.points.axes import Axis, axes_of
from privsample_ppl.clients.points.variables import Variables, joined, numbers


class Samples:
    """A distribution given by its points. As a client, their number is protected too.

    Args:
        points: An array with one draw or row along its first axis. A table, or a dict of such
            arrays, keeps its names. NaN stands for a missing coordinate. The points are copied.
        weights: One non-negative number for each point. They need not add up to 1.
    """

    def __init__(self, points: Any, weights: ArrayLike | None = None) -> None:
        self._variables: Variables | None = None
        self._axes: tuple[Axis, ...] | None = None
        named = _by_name(points)
        if named is None:
            self._points, self._axes = numbers("points", points), axes_of(points)
        else:
            self._points, self._variables = joined(named)
        if 0 in self._points.shape[1:]:
            raise ValueError(
                f"Expected points with at least one coordinate; got shape {self._points.shape}."
            )
        self._points.flags.writeable = False
        self._weights = None if weights is None else _checked(weights, len(self._points))

    @classmethod
    def from_arviz(
        cls, data: Any, var_names: str | Sequence[str] | None = None, *, group: str = "posterior"
    ) -> Self:
        """The draws of all chains, under their names, with the names and labels of their axes.

        Args:
            data: ArviZ data of either major version, one of its groups, or its NetCDF file.
            var_names: The variables to keep. By default, all. "~name" leaves one out.
            group: Which group to read. "prior" suits a reference.
        """
        from privsample_ppl.clients.points.arviz_draws import (
            read_draws,  # xarray is slow to import.
        )

        return cls(read_draws(data, var_names, group))

    @property
    def points(self) -> NDArray:
        """One point along the first axis. Named variables lie flat, side by side."""
        return self._points

    @property
    def weights(self) -> NDArray | None:
        """As given, or None for equal ones."""
        return self._weights

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one point."""
        return self._points.shape[1:]

    @property
    def variables(self) -> Variables | None:
        """The name, shape and dtype of each variable in a point, or None if it has no names."""
        return self._variables

    @property
    def axes(self) -> tuple[Axis, ...] | None:
        """The names and labels of a point's axes, if the points came as one labelled array."""
        return self._axes

    def __repr__(self) -> str:
        # Neither the points nor their number belong in a log.
        if self._variables is None:
            return f"Samples(event_shape={self.event_shape})"
        return f"Samples({', '.join(each.name for each in self._variables)})"


def _by_name(points: Any) -> Mapping[Any, Any] | None:
    """The columns of a dict, a record array, or a pandas, Polars or Arrow table."""
    if isinstance(points, Mapping):
        return points
    if isinstance(points, np.ndarray):
        names = points.dtype.names
    else:
        names = getattr(points, "column_names", None) or getattr(points, "columns", None)
    if names is None:
        return None
    if len(set(names)) < len(names):
        raise ValueError(f"Expected distinct column names; got {list(names)!r:.200}. Rename them.")
    return {name: points[name] for name in names}


def _checked(weights: ArrayLike, count: int) -> NDArray:
    array = numbers("weights", weights).astype(float)
    if array.shape != (count,):
        raise ValueError(
            f"Expected one weight for each of {count:,} points; got shape {array.shape}."
        )
    bad = array[~(np.isfinite(array) & (array >= 0))]
    if bad.size:
        raise ValueError(
            f"Expected finite weights of at least 0; got {bad[0]}. "
            "For log-weights, pass exp(log_weights - log_weights.max())."
        )
    array.flags.writeable = False
    return array
