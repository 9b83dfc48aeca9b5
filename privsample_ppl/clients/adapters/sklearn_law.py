"""scikit-learn's density estimators, and any object that has `score_samples`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.adapters.numpy_law import NumPyLaw
from privsample_ppl.clients.adapters.samplers import Sampler, sampler_of
from privsample_ppl.clients.law import Density
from privsample_ppl.clients.points.variables import Variable, flat, matching_columns
from privsample_ppl.clients.reference import Reference

_SAMPLED_KERNELS = ("gaussian", "tophat")  # scikit-learn draws from no other
_INSTEAD = "Fit a GaussianMixture or a KernelDensity, or pass the rows as Samples(rows)."


class EstimatorLaw(NumPyLaw):
    """A fitted estimator whose `score_samples` is a log-density."""

    def __init__(self, given: Any) -> None:
        super().__init__(getattr(given, "best_estimator_", given))  # of a search over parameters
        *self._transformers, last = _steps(self.given)
        _check_is_density(last)
        names = getattr(self.given, "feature_names_in_", None)
        if names is not None:
            self.variables = tuple(Variable(name, ()) for name in names)
        self.dimension = getattr(self.given, "n_features_in_", None)

    @staticmethod
    def accepts(given: object) -> bool:
        """Whether `given` scores points under scikit-learn's name, and not under SciPy's."""
        has_scipy_name = hasattr(given, "logpdf") or hasattr(given, "logpmf")
        return hasattr(given, "score_samples") and not has_scipy_name

    def log_density(self, points: NDArray) -> ArrayLike:
        return self.given.score_samples(self._table(points))

    def densities(self, reference: Reference) -> Callable[[int], Density]:
        densities = super().densities(reference)
        if self._transformers:
            self._check_pipeline(reference)
        return densities

    def sampler(self) -> Sampler | None:
        kernel = getattr(self.given, "kernel", None)
        is_kernel_estimate = isinstance(kernel, str) and hasattr(self.given, "bandwidth")
        if is_kernel_estimate and kernel not in _SAMPLED_KERNELS:
            raise ValueError(
                f"Expected a {self.name} that can be sampled; got kernel={kernel!r}, and "
                "scikit-learn draws only with 'gaussian' or 'tophat'. Fit it with one of those, or "
                "pass its rows as Samples(rows). As a client of ClipMechanism any kernel serves."
            )
        return sampler_of(self.given)

    def _table(self, points: NDArray) -> Any:
        """The points in the form that the estimator was fitted on."""
        if self.variables is None:
            return flat(points)
        import pandas as pd

        return pd.DataFrame(flat(points), columns=[each.name for each in self.variables])

    def _check_pipeline(self, reference: Reference) -> None:
        """A pipeline scores transformed points, so its steps must be affine and invertible."""
        rows = flat(reference.draw(np.random.default_rng(0), 64)).astype(float)
        if self.variables is not None and reference.variables is not None:
            rows = rows[:, matching_columns(reference.variables, self.variables)]
        first, second = np.split(rows, 2)
        try:
            one, other, middle = map(self._transformed, (first, second, (first + second) / 2))
        except ValueError:  # Only steps that are not affine refuse finite points.
            is_affine = False
        else:
            is_affine = np.allclose((one + other) / 2, middle, atol=1e-5 * np.abs(middle).max())
        if not is_affine or middle.shape[1] < rows.shape[1]:
            raise TypeError(
                "Expected a Pipeline whose steps only shift, scale or rotate the points; got "
                f"{[type(step).__name__ for step in self._transformers]}. Its score_samples is "
                "then not the points' density. Write that yourself as a NumPyDensity, or pass the "
                "rows as Samples(rows)."
            )

    def _transformed(self, rows: NDArray) -> NDArray:
        table = self._table(rows)
        for step in self._transformers:
            table = step.transform(table)
        return np.asarray(table, float)


def _steps(estimator: Any) -> list[Any]:
    """The estimators that points pass through, in pipelines and searches of any depth."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if not hasattr(estimator, "named_steps"):
        return [estimator]
    kept = [step for _, step in estimator.steps if step not in (None, "passthrough")]
    return [inner for step in kept for inner in _steps(step)]


def _check_is_density(last: Any) -> None:
    """Refuse the estimators whose `score_samples` is some other score."""
    is_outlier_detector = hasattr(last, "decision_function")
    is_boltzmann_machine = hasattr(last, "gibbs")
    if is_outlier_detector or is_boltzmann_machine:
        score = "a score for outliers" if is_outlier_detector else "a pseudo-likelihood"
        raise TypeError(
            f"Expected an estimator of a density; got {type(last).__name__}, whose score_samples "
            f"is {score}. {_INSTEAD}"
        )
