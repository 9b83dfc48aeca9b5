"""SciPy's distributions, old and new, and any object that has their methods."""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.adapters.numpy_law import NumPyLaw, one_for_each
from privsample_ppl.clients.adapters.samplers import Sampler, sampler_of


class SciPyLaw(NumPyLaw):
    """An object with `logpdf`, `logpmf` or a sampler. A scalar law serves each coordinate."""

    def __init__(self, given: Any) -> None:
        super().__init__(given)
        self.has_density = hasattr(given, "logpdf") or hasattr(given, "logpmf")
        # Only of SciPy's own classes is it known what these attributes mean.
        if type(given).__module__.startswith("scipy."):
            size = getattr(given, "dim", getattr(given, "d", None))
            self.dimension = size if isinstance(size, int) else None
            self.is_discrete = _is_discrete(given) if self.has_density else None

    @staticmethod
    def accepts(given: object) -> bool:
        """Whether `given` has a density or a sampler under SciPy's names."""
        return hasattr(given, "logpdf") or hasattr(given, "logpmf") or bool(sampler_of(given))

    def log_density(self, points: NDArray) -> ArrayLike:
        if len(points) in points.shape[1:]:
            raise ValueError("The axis of the points cannot be told from the others.")
        with contextlib.suppress(Exception):
            return one_for_each(self._call(points), points.shape)
        # SciPy's kernel estimates, Dirichlets and Wisharts want the points along the last axis.
        return one_for_each(self._call(np.moveaxis(points, 0, -1)), points.shape[:1])

    def log_density_of_one(self, point: NDArray) -> ArrayLike:
        return one_for_each(np.asarray(self._call(point[()]))[None], (1, *point.shape))

    def sampler(self) -> Sampler | None:
        sampler = sampler_of(self.given)
        if sampler is not None and self.is_discrete and _has_both_densities(self.given):
            # SciPy's new discrete classes draw their whole numbers as floats.
            return lambda random, count: sampler(random, count).astype(np.int64)
        return sampler

    def _call(self, points: NDArray) -> ArrayLike:
        is_mass = self.is_discrete
        if is_mass is None and _has_both_densities(self.given):
            is_mass = points.dtype.kind != "f"
        if is_mass or not hasattr(self.given, "logpdf"):
            return self.given.logpmf(points)
        return self.given.logpdf(points)


def _has_both_densities(law: object) -> bool:
    return hasattr(law, "logpdf") and hasattr(law, "logpmf")


def _is_discrete(law: Any) -> bool:
    """SciPy's new classes all have both densities. The discrete ones share a base class."""
    if _has_both_densities(law):
        return any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)
    return hasattr(law, "logpmf")
