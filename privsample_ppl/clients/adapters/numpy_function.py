"""A log-density that is written in NumPy."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from privsample_ppl.clients.adapters.numpy_law import NumPyLaw
from privsample_ppl.clients.adapters.samplers import Sampler


@dataclass(frozen=True)
class NumPyDensity:
    """Marks a function as a log-density that JAX must not trace. It need not be normalised.

    Attributes:
        function: From one point, a NumPy array, to one number.
        vectorized: Whether `function` maps many points, one a row, to a number for each.
        sampler: From a NumPy `Generator` and a count to that many draws, one a row. A reference
            needs one, and is refused unless it takes all of its randomness from that generator.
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


class NumPyFunctionLaw(NumPyLaw):
    """The adapter for a `NumPyDensity`."""

    def __init__(self, given: NumPyDensity) -> None:
        super().__init__(given)
        self.is_vectorized = given.vectorized

    def log_density(self, points: NDArray) -> ArrayLike:
        return self.given.function(points)

    def log_density_of_one(self, point: NDArray) -> ArrayLike:
        return self.given.function(point[None] if self.is_vectorized else point[()])

    def sampler(self) -> Sampler | None:
        return self.given.sampler
