"""The names and labels of a variable's axes, by which a client's draws meet the reference's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Axis:
    """One axis of a variable, with its name and the label of each entry, where it has those."""

    name: str | None
    labels: tuple[str, ...] | None

    @property
    def is_only_counted(self) -> bool:
        """Whether its labels are 0, 1, 2 …, which ArviZ gives to an axis that has none."""
        return self.labels is None or self.labels == tuple(map(str, range(len(self.labels))))


def axes_of(draws: Any) -> tuple[Axis, ...] | None:
    """The axes after the first of an xarray `DataArray` or a table, or None for a plain array."""
    if hasattr(draws, "dims") and hasattr(draws, "coords"):
        return tuple(_xarray_axis(draws, name) for name in draws.dims[1:]) or None
    if hasattr(draws, "columns"):
        return (Axis(None, tuple(map(_as_text, draws.columns))),)
    return None


def aligned_with(
    array: NDArray, own: tuple[Axis, ...], wanted: tuple[Axis, ...], variable: str
) -> NDArray:
    """`array`, whose axes are `own`, with its axes and their entries in the order of `wanted`."""
    order = _axis_order(own, wanted)
    array = array.transpose(order)
    for number, target in enumerate(wanted):
        entries = _entry_order(own[order[number]], target, variable)
        if entries is not None:
            array = array.take(entries, axis=number)
    return array


def _axis_order(own: tuple[Axis, ...], wanted: tuple[Axis, ...]) -> list[int]:
    """For each wanted axis, the client's with its name, or else its labels, or else the next."""
    order: dict[int, int] = {}
    for is_match in (_have_one_name, _have_one_set_of_labels, lambda *_: True):
        for number, target in enumerate(wanted):
            free = [index for index in range(len(own)) if index not in order.values()]
            matches = [index for index in free if is_match(own[index], target)]
            if number not in order and matches:
                order[number] = matches[0]
    return [order[number] for number in range(len(wanted))]


def _have_one_name(first: Axis, second: Axis) -> bool:
    return first.name is not None and first.name == second.name


def _have_one_set_of_labels(first: Axis, second: Axis) -> bool:
    return not first.is_only_counted and set(first.labels or ()) == set(second.labels or ())


def _entry_order(own: Axis, wanted: Axis, variable: str) -> list[int] | None:
    """Where each wanted label lies on the client's axis, or None to keep the order as it is."""
    if own.labels is None or wanted.labels is None or own.labels == wanted.labels:
        return None
    index = {label: number for number, label in enumerate(own.labels)}
    if len(index) == len(own.labels) and sorted(own.labels) == sorted(wanted.labels):
        return [index[label] for label in wanted.labels]
    # Counting from 1 against counting from 0 is still counting. Any other shared label would move.
    is_numbered_apart = set(own.labels).isdisjoint(wanted.labels) or _count_from_one(own, wanted)
    if (own.is_only_counted or wanted.is_only_counted) and is_numbered_apart:
        return None
    raise ValueError(
        f"Expected the client's {variable!r} to have the reference's labels "
        f"{list(wanted.labels)!r:.200} along {wanted.name or 'its axis'}, each once; got "
        f"{list(own.labels)!r:.200}. Select or rename them, with xarray's sel or assign_coords."
    )


def _count_from_one(*axes: Axis) -> bool:
    """Whether any of the axes has the labels 1, 2, 3 …, as Stan and R give them."""
    return any(
        axis.labels == tuple(str(number + 1) for number in range(len(axis.labels or ())))
        for axis in axes
    )


def _xarray_axis(draws: Any, name: Any) -> Axis:
    labels = tuple(map(_as_text, draws[name].to_numpy())) if name in draws.coords else None
    return Axis(str(name), labels)


def _as_text(label: Any) -> str:
    """A label in one spelling, whatever type it has taken on its way through a file."""
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating):
        return str(label).removesuffix(".0")
    return str(label)
