"""Log-densities from outside JAX: SciPy's laws, scikit-learn's estimators and NumPy functions."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.points.variables import Variable, Variables, matching_columns

_METHODS = ("logpdf", "logpmf", "score_samples")


@dataclass(frozen=True)
class NumPyDensity:
    """Marks a function as a log-density that JAX must not trace. It need not be normalised.

    Attributes:
        function: From one point, a NumPy array, to one number.
        vectorized: Whether `function` maps many points, one a row, to a number for each.
        sampler: From a NumPy `Generator` and a count to that many draws, one a row. A reference
            needs one, and it must take all of its randomness from that generator.
    """

    function: Callable[[NDArray], ArrayLike]
    _: KW_ONLY
    vectorized: bool = False
    sampler: Callable[[Generator, int], ArrayLike] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Expected a function; got a {type(self.function).__name__}.")
        if self.sampler is not None and not callable(self.sampler):
            raise TypeError(
                "Expected sampler to be a function of a Generator and a count; "
                f"got a {type(self.sampler).__name__}."
            )


def has_foreign_density(law: object) -> bool:
    """Whether `law` has a log-density that is evaluated in NumPy."""
    return isinstance(law, NumPyDensity) or any(hasattr(law, name) for name in _METHODS)


def variables_of(law: object) -> Variables | None:
    """The columns that an estimator was fitted on, if they had names."""
    names = getattr(law, "feature_names_in_", None)
    return None if names is None else tuple(Variable(name, ()) for name in names)


class ForeignDensity:
    """The log-density of `law` at points of the reference's space.

    Attributes:
        failure: What went wrong at the last point that failed, if any has.
    """

    def __init__(self, law: Any, event_shape: tuple[int, ...], variables: Variables | None) -> None:
        self._law, self._own = law, variables_of(law)
        self.failure: str | None = None
        self._columns: NDArray | slice = slice(None)
        if self._own is not None and variables is not None:
            self._columns = matching_columns(variables, self._own)
        else:
            _check_dimension(law, event_shape)

    def __call__(self, points: NDArray) -> NDArray:
        """One number for each point, and NaN where the density fails."""
        _check_kind(self._law, points)
        with np.errstate(all="ignore"):
            if not isinstance(self._law, NumPyDensity) or self._law.vectorized:
                with contextlib.suppress(Exception):
                    return self._together(points)
            return np.array([self._alone(point) for point in points])

    def _together(self, points: NDArray) -> NDArray:
        if len(points) in points.shape[1:]:
            raise ValueError("The axis of the points cannot be told from the others.")
        with contextlib.suppress(Exception):
            return _one_each(self._call(points), points.shape)
        # SciPy's kernel estimates, Dirichlets and Wisharts want the points along the last axis.
        return _one_each(self._call(np.moveaxis(points, 0, -1)), points.shape[:1])

    def _alone(self, point: NDArray) -> float:
        law = self._law
        wants_rows = law.vectorized if isinstance(law, NumPyDensity) else _is_estimator(law)
        try:
            result = self._call(point[None] if wants_rows else point)
            # A function must sum over the coordinates itself, as one for JAX must.
            shape = () if isinstance(law, NumPyDensity) else np.shape(point)
            return float(_one_each(result[None], (1, *shape))[0])
        except Exception as error:
            self.failure = f"{type(error).__name__}: {error}"
            return math.nan

    def _call(self, points: NDArray) -> NDArray:
        # Always a copy: a function that wrote to the candidates would write into the release.
        law, points = self._law, np.array(points, float if points.dtype.kind == "f" else None)
        if isinstance(law, NumPyDensity):
            result = law.function(points[()])
        elif _is_estimator(law):
            result = law.score_samples(self._table(points.reshape(len(points), -1)))
        elif hasattr(law, "logpmf") and (points.dtype.kind != "f" or not hasattr(law, "logpdf")):
            result = law.logpmf(points[()])
        else:
            result = law.logpdf(points[()])
        if result is None:
            raise TypeError("Expected a log-density; got None.")
        return np.asarray(result, dtype=float)

    def _table(self, rows: NDArray) -> Any:
        if self._own is None:
            return rows
        import pandas as pd

        return pd.DataFrame(rows[:, self._columns], columns=[each.name for each in self._own])


def _is_estimator(law: object) -> bool:
    return not hasattr(law, "logpdf") and not hasattr(law, "logpmf")


def _one_each(result: NDArray, shape: tuple[int, ...]) -> NDArray:
    """A number for each point. A law of one number makes the coordinates independent."""
    if result.shape != shape and not (result.size == shape[0] and result.shape[:1] == shape[:1]):
        raise ValueError(f"Expected one log-density for a point; got shape {result.shape[1:]}.")
    return result.reshape(shape[0], -1).sum(axis=1)


def _check_kind(law: object, points: NDArray) -> None:
    """Refuse one of SciPy's densities on whole numbers, or its masses on a continuum."""
    discrete = points.dtype.kind != "f"
    is_scipy = type(law).__module__.startswith("scipy.")
    if is_scipy and not hasattr(law, "logpmf" if discrete else "logpdf"):
        raise ValueError(
            f"Expected a {'discrete' if discrete else 'continuous'} law, as the candidates have "
            f"dtype {points.dtype}; got a {type(law).__name__}. Choose a reference on the "
            "client's space."
        )


def _check_dimension(law: object, event_shape: tuple[int, ...]) -> None:
    """Refuse a law that says of itself that it lies in another space."""
    for name in ("n_features_in_", "dim", "d"):
        size = getattr(law, name, None)
        theirs = name == "n_features_in_" or type(law).__module__.startswith("scipy.")
        if theirs and isinstance(size, int) and size not in (math.prod(event_shape), *event_shape):
            raise ValueError(
                f"Expected a client on the reference's points, of shape {event_shape}; got a "
                f"{type(law).__name__} in {size} dimensions. Fit both on the same columns."
            )
