"""Universes: the clients that a mechanism is tuned for. Privacy holds outside them too.

JAX is imported only for a reference that needs it.
"""

import copy
import math
from typing import Any

import numpy as np

from privsample_ppl.clients.kinds import as_reference
from privsample_ppl.errors import positive_number, real_number, whole_number
from privsample_ppl.privacy.calibration import MAX_GAMMA

MAX_RATIO = math.nextafter(MAX_GAMMA, math.inf)


class Universe:
    """The clients with `c1·h ≤ p ≤ c2·h`, where h is the density of the public `reference`.

    Args:
        reference: A proper NumPyro distribution without a batch shape, `Samples`, or a law from
            outside JAX that can be sampled. It must not depend on any client. Releases use it as
            it is now, whatever becomes of the object.
        c1: From 0 up to 1.
        c2: Above 1. c1 = c2 = 1 is allowed too, and means the reference alone.
    """

    def __init__(self, reference: Any, c1: float, c2: float) -> None:
        self._reference = reference
        self.reference_copy = as_reference(reference)  # internal: what mechanisms draw from
        hint = "A universe needs 0 ≤ c1 < 1 < c2."
        self._c1 = real_number("c1", c1, 0, hint=hint)
        self._c2 = real_number("c2", c2, 1, MAX_RATIO, hint=hint)
        if not (self._c1 < 1 < self._c2 or self._c1 == 1 == self._c2):
            raise ValueError(f"Expected c1 < 1 < c2; got c1={c1!r} and c2={c2!r}. {hint}")

    @property
    def reference(self) -> Any:
        """The public distribution h."""
        return self._reference

    @property
    def c1(self) -> float:
        """The least p/h in the universe."""
        return self._c1

    @property
    def c2(self) -> float:
        """The greatest p/h in the universe."""
        return self._c2

    @staticmethod
    def finite(k: int) -> "Universe":
        """All distributions on the outcomes 0 … k − 1."""
        import numpyro.distributions as dist

        k = whole_number("k", k, 2)
        return Universe(dist.CategoricalLogits(np.zeros(k)), 0.0, k)

    @staticmethod
    def laplace_mixtures(dim: int, scale: float = 1.0, radius: float = 1.0) -> "Universe":
        """Mixtures of Laplace(m, scale) on `dim` coordinates, with every ‖m‖₁ ≤ radius."""
        import numpyro.distributions as dist

        scale = positive_number("scale", scale)
        c2 = _ratio(positive_number("radius", radius) / scale)
        reference = dist.Laplace(np.zeros(whole_number("dim", dim, 1)), scale).to_event(1)
        return Universe(reference, 1 / c2, c2)

    @staticmethod
    def gaussian_mixtures(dim: int, scale: float = 1.0, radius: float = 1.0) -> "Universe":
        """Mixtures of N(m, scale²·I) on `dim` coordinates, with every ‖m‖₂ ≤ radius."""
        from privsample_ppl.clients.in_jax.flat_top_gaussian import FlatTopGaussian

        reference = FlatTopGaussian(dim, scale, radius)
        return Universe(reference, 0.0, _ratio(reference.log_mass))

    def __repr__(self) -> str:
        return f"Universe({type(self.reference).__name__}, c1={self.c1:.6g}, c2={self.c2:.6g})"


class Neighborhood(Universe):
    """The clients within a factor `gamma` of the reference: `h/γ ≤ p ≤ γ·h`.

    Without `gamma`, each mechanism takes the default for its budget, and shows it in its own
    `universe.gamma`.
    """

    def __init__(self, reference: Any, gamma: float | None = None) -> None:
        self._gamma = None if gamma is None else _checked(gamma)
        super().__init__(reference, 1.0, 1.0)

    @property
    def gamma(self) -> float | None:
        """γ, or None if it is left to the mechanism."""
        return self._gamma

    @property
    def c1(self) -> float:
        """1/γ."""
        return 1 / self.c2

    @property
    def c2(self) -> float:
        """γ."""
        if self._gamma is None:
            raise ValueError(
                "Expected a Neighborhood with a gamma; got one that leaves it to a budget. "
                "Give it one, or use `mechanism.universe`."
            )
        return self._gamma

    def with_gamma(self, gamma: float) -> "Neighborhood":
        """The neighbourhood of the same reference with this γ."""
        other = copy.copy(self)
        other._gamma = _checked(gamma)
        return other

    def __repr__(self) -> str:
        gamma = "" if self.gamma is None else f", gamma={self.gamma:.6g}"
        return f"Neighborhood({type(self.reference).__name__}{gamma})"


def _checked(gamma: float) -> float:
    hint = "It bounds the ratio of a client's density to the reference's; leave it out or try 3."
    return real_number("gamma", gamma, 1, MAX_RATIO, hint=hint)


def _ratio(log_ratio: float) -> float:
    if log_ratio >= math.log(MAX_RATIO):
        raise ValueError(
            f"This universe has c2 = e^{log_ratio:.4g}, and the limit is {MAX_RATIO:g}. "
            "Use a smaller radius, a larger scale, or a Neighborhood."
        )
    return math.exp(log_ratio)
