"""Samplers from outside JAX, and the check that they draw from our generator alone.

A client's code could have moved any other state, such as NumPy's global generator. Candidates that
came from it would depend on that client, and would carry its secrets into another's release.
"""

import copy
import inspect
import pickle
import random as standard_random
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

# From a generator and a count to that many draws, one along the first axis.
Sampler = Callable[[Generator, int], Any]

_TRIAL_NUMBERS = 2**12  # in the draws on which a reference's sampler is first tried


def sampler_of(law: Any) -> Sampler | None:
    """The sampler of an object that follows one of SciPy's or scikit-learn's conventions."""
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


class RepeatableSampler:
    """A reference's sampler, which is refused unless our generator decides all that it draws.

    It is run twice from one state of the generator, and must give the same draws. That is done at
    once, and for each new number of draws. Later draws are thrown away, and the check made again,
    if one of the global generators has moved meanwhile.
    """

    def __init__(self, sampler: Sampler, name: str, numbers_per_draw: int) -> None:
        self._sampler, self._name = sampler, name
        self._tried_counts: set[int] = set()
        random = np.random.default_rng(0)
        self(random, max(2, _TRIAL_NUMBERS // numbers_per_draw))
        if _state(random) == _state(np.random.default_rng(0)):
            raise ValueError(_refusal(self._name, "it does not use that generator"))

    def __call__(self, random: Generator, count: int) -> NDArray:
        if count not in self._tried_counts:
            return self._drawn_twice(random, count)
        before = global_states()
        draws = self._sampler(random, count)
        # Another thread may have moved them, so that alone is no proof.
        return draws if global_states() == before else self._drawn_twice(random, count)

    def _drawn_twice(self, random: Generator, count: int) -> NDArray:
        twin = copy.deepcopy(random)
        draws = self._sampler(random, count)
        check_repeated(self._name, draws, self._sampler(twin, count))
        self._tried_counts.add(count)
        return draws


def check_repeated(name: str, draws: ArrayLike, again: ArrayLike) -> None:
    """Refuse the reference of this name, unless it drew alike twice from the same randomness."""
    if not np.array_equal(draws, again, equal_nan=True):
        raise ValueError(_refusal(name, "it gave other draws from the same state of it"))


def _refusal(name: str, finding: str) -> str:
    return (
        "Expected a reference that takes all of its randomness from the generator or key that it "
        f"is given; got a {name}, and {finding}. A client's code could steer such draws. Write "
        "`generator.normal(...)` or `jax.random.normal(key, ...)` in place of "
        "`np.random.normal(...)`, or pass public draws as Samples(points)."
    )


def _state(random: Generator) -> bytes:
    """All of a generator's state, with the number of children that it has spawned."""
    return pickle.dumps(random.bit_generator)


def global_states() -> tuple[bytes, Any]:
    """The states of NumPy's and of Python's global generators."""
    return pickle.dumps(np.random.get_state(legacy=False)), standard_random.getstate()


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
