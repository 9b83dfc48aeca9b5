"""The public stand-ins, and what they tell of the model's arguments."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.bayes.hierarchies.joint import Constants, JointModel

MAX_STAND_INS = 2048  # Of more, a random subset is kept.

_DTYPES = {"b": bool, "i": np.int64, "u": np.int64}  # for each kind. Any other becomes float.


class StandIns:
    """Covariates without outcomes, which take the clients' part in the analyst's simulations.

    Attributes:
        covariates: A copy of each stand-in's arguments, in random order.
        names: The names of the covariates. A client's other arguments are outcomes.
        counts: Those that are whole numbers which the model needs in Python, as a plate's size.
        row_names: Those that have an entry for each row, or that count the rows.
    """

    def __init__(self, joint: JointModel, stand_ins: Iterable[Mapping[str, Any]]) -> None:
        given = [stand_ins] if isinstance(stand_ins, Mapping) else list(stand_ins)
        if not given or not all(isinstance(each, Mapping) for each in given):
            raise ValueError(
                "Expected stand_ins to list at least one dict of the model's arguments, as in "
                '[{"x": x}]. For a model without covariates, pass [{}].'
            )
        kept = np.random.default_rng(0).permutation(len(given))[:MAX_STAND_INS]
        self.covariates = [
            {
                name: _as_argument(value)
                for name, value in given[index].items()
                if value is not None and name not in joint.observed
            }
            for index in kept
        ]
        self.names = frozenset(self.covariates[0])
        for each in self.covariates:
            if each.keys() != self.names:
                raise ValueError(
                    f"Expected stand-ins with the same arguments; got {sorted(self.names)} and "
                    f"{sorted(each)}."
                )
        self.longest = max(self.covariates, key=_size)
        self._reals = {
            name for name, value in self.longest.items() if np.asarray(value).dtype.kind == "f"
        }
        self.counts: frozenset[str] = frozenset()
        self._find_counts(joint)
        self.row_names = self._find_row_names()

    def separate(self, arguments: Mapping[str, Any]) -> tuple[dict[str, NDArray], Constants]:
        """A client's arguments as arrays, and those that the model needs as Python values."""
        arrays = {}
        constants: list[tuple[str, Hashable]] = []
        for name in sorted(arguments):
            value = _as_argument(arguments[name])
            if name in self.counts:
                constants.append((name, self._as_count(name, value)))
            elif isinstance(value, np.ndarray):
                arrays[name] = value.astype(float, copy=False) if name in self._reals else value
            elif value is not None:
                # Programs are remembered under these values, so equal ones must act alike.
                if type(value) is not str and value is not self.longest.get(name):
                    raise TypeError(
                        f"Expected {name!r} to be an array, a number, text, or the very object "
                        f"that the stand-ins have; got {type(value).__name__}."
                    )
                constants.append((name, value))
        return arrays, tuple(constants)

    def _as_count(self, name: str, value: Any) -> int:
        """A count in the stand-ins' own type, so that 3.0 and 3 are the same in every way."""
        count = np.asarray(value).astype(self.longest[name].dtype)
        if count.shape != () or count != value:
            raise ValueError(f"Expected {name!r} to be a whole number; got {value!r:.80}.")
        return count.item()

    def num_rows(self, arguments: Mapping[str, Any]) -> int | None:
        """How many rows these covariates have, or None if that cannot be told."""
        lengths = {self._length(name, arguments.get(name)) for name in self.row_names}
        return lengths.pop() if len(lengths) == 1 else None

    def made_up(self, num_rows: int, rises: bool) -> dict[str, Any]:
        """Covariates with so many rows, in which every column rises, or every column falls.

        So the last row differs from the first in every column, and lies at an end of its range.
        """
        made = dict(self.longest)
        for name in self.row_names & self.counts:
            made[name] = np.array(num_rows)
        for name in self.row_names - self.counts:
            rows = np.concatenate([each[name] for each in self.covariates if len(each[name])])
            low, high = np.nanmin(rows, axis=0).astype(float), np.nanmax(rows, axis=0).astype(float)
            # A column that the stand-ins hold constant may still vary among clients.
            is_constant = low == high
            low = np.where(is_constant & (low > 0), low / 2, low)
            high = np.where(is_constant & (high <= 0), high + 1, high)
            ramp = np.linspace(low, high, num_rows)
            made[name] = (ramp if rows.dtype.kind == "f" else np.floor(ramp)).astype(rows.dtype)
            made[name] = made[name] if rises else made[name][::-1].copy()
        return made

    def _find_counts(self, joint: JointModel) -> None:
        """Keep as few Python values as possible, since each new one compiles the model again."""
        whole = [
            name
            for name, value in self.longest.items()
            if isinstance(value, np.ndarray) and value.shape == () and value.dtype.kind in "bi"
        ]
        self.counts = frozenset(whole)
        for name in whole:
            self.counts -= {name}
            try:
                joint.layout(*self.separate(self.longest))
            except Exception:  # If the cause is another, the model's own check names it.
                self.counts |= {name}

    def _find_row_names(self) -> frozenset[str]:
        """The covariates whose lengths go with those of the one that varies most, or is longest."""
        lengths = {
            name: tuple(self._length(name, each[name]) or 0 for each in self.covariates)
            for name in self.names
        }
        rows = max(lengths.values(), key=lambda own: (len(set(own)), sum(own)), default=())
        return frozenset(name for name in lengths if lengths[name] == rows and any(rows))

    def _length(self, name: str, value: Any) -> int | None:
        if name in self.counts:
            return int(value)
        return len(value) if np.ndim(value) else None


def _as_argument(value: Any) -> Any:
    """Numbers as a new array, in one dtype for each kind. Text, functions and None stay."""
    if isinstance(value, str):
        return str(value)
    if not hasattr(value, "__array__") and not isinstance(value, numbers.Number | list | tuple):
        if not isinstance(value, Hashable):
            raise TypeError(
                f"Expected arguments that are arrays, numbers or text; got {type(value).__name__}. "
                "Pass each array under a name of its own."
            )
        return value
    array = np.asarray(value)
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        array = np.ma.filled(value.astype(float), np.nan)
    return array.astype(_DTYPES.get(array.dtype.kind, float))


def _size(covariates: Mapping[str, Any]) -> int:
    """Large for a stand-in with many rows, be they in arrays or in a count."""
    arrays = [value for value in covariates.values() if isinstance(value, np.ndarray)]
    return sum(
        int(each) if each.shape == () and each.dtype.kind == "i" else each.size for each in arrays
    )
