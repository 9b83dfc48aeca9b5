"""Draws from laws outside JAX, always from a generator of ours.

A sampler with a state of its own is never used. A client's code could have moved that state, and
the candidates would then depend on the client.
"""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.foreign import NumPyDensity, variables_of
from privsample_ppl.clients.points.variables import numbers
from privsample_ppl.clients.sources import Source

Sampler = Callable[[Generator, int], Any]


class ForeignSource(Source):
    """A law of SciPy or scikit-learn, or a `NumPyDensity`, that can be sampled."""

    def __init__(self, law: Any) -> None:
        name, sampler = type(law).__name__, _sampler(law)
        if sampler is None:
            raise TypeError(
                f"Expected a law that can be sampled from a given generator; got a {name}. Pass "
                "its draws as Samples(points), or use NumPyDensity(function, sampler=...)."
            )
        self._sampler, self.variables = sampler, variables_of(law)
        try:
            probe = numbers("its draws", sampler(np.random.default_rng(0), 2))
        except Exception as error:
            raise ValueError(
                f"The {name} failed to draw, with {type(error).__name__}: {error}. "
                "Fit it or give it its parameters first, or pass draws as Samples(points)."
            ) from error
        self.event_shape = probe.shape[1:]
        self._checked(probe, 2)

    def draw(self, random: Generator, count: int) -> NDArray:
        # SciPy drops the first axis of a single draw.
        wanted = max(count, 2)
        return self._checked(np.array(self._sampler(random, wanted)), wanted)[:count]

    def _checked(self, draws: NDArray, count: int) -> NDArray:
        if draws.shape != (count, *self.event_shape):
            raise ValueError(
                f"Expected the sampler to give {count:,} draws of one shape, one a row; "
                f"got shape {draws.shape}."
            )
        return draws


def can_be_sampled(law: object) -> bool:
    """Whether `law` has a sampler that takes our generator."""
    return _sampler(law) is not None


def _sampler(law: Any) -> Sampler | None:
    if isinstance(law, NumPyDensity):
        return law.sampler
    if hasattr(law, "rvs"):
        return lambda random, count: _rvs(law, random, count)
    if _takes(law, "resample", "seed"):  # SciPy's kernel estimate
        return lambda random, count: _points_first(law.resample(count, seed=random))
    if _takes(law, "sample", "rng"):  # SciPy's random variables
        return lambda random, count: law.sample(count, rng=random)
    if _takes(law, "sample", "random_state"):  # scikit-learn's kernel estimate
        return lambda random, count: law.sample(count, random_state=_legacy(random))
    if hasattr(law, "sample") and hasattr(law, "random_state"):
        return lambda random, count: _from_mixture(law, random, count)
    return None


def _takes(law: object, method: str, argument: str) -> bool:
    try:
        # A table's `sample` takes a generator too, but a table belongs in `Samples`.
        signature = inspect.signature(getattr(law, method))
        return argument in signature.parameters and not hasattr(law, "__array__")
    except (AttributeError, TypeError, ValueError):
        return False


def _rvs(law: Any, random: Generator, count: int) -> Any:
    # A frozen law of one number may have arrays as parameters, which `size` must then include.
    shape = np.shape(law.support()[0]) if hasattr(law, "support") else ()
    return law.rvs(size=(count, *shape) if shape else count, random_state=random)


def _points_first(draws: NDArray) -> NDArray:
    return draws[0] if len(draws) == 1 else draws.T


def _from_mixture(law: Any, random: Generator, count: int) -> NDArray:
    """scikit-learn's mixtures repeat their own seed, and sort their draws by component."""
    seeded = copy.copy(law)
    seeded.random_state = _legacy(random)
    draws = seeded.sample(count)
    return random.permutation(draws[0] if isinstance(draws, tuple) else draws)


def _legacy(random: Generator) -> np.random.RandomState:
    return np.random.RandomState(random.bit_generator)
