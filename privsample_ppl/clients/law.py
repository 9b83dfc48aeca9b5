"""The one interface through which mechanisms see a client: its points, or its log-density."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.points.variables import flat
from privsample_ppl.clients.reference import Reference

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

FOR_GUIDES = "for a fitted guide, ps.bayes.Model(model, *public_args).from_guide(guide, params)"
NUM_DRAWS = 1024  # that stand for a client who is given as a distribution

# Makes the generator of the client at an index. Most clients need none, so it is made on demand.
Generators = Callable[[int], Generator]
# From a client's index in its flattened batch to its points, and their weights if they differ.
PointSets = Callable[[int, Generators], tuple[NDArray, NDArray | None]]


@dataclass
class Density:
    """One client's log-density, which need not be normalised.

    Attributes:
        at: From points in NumPy, one along the first axis, to a float64 for each.
        is_relative: Whether it is already a ratio to the reference's, as a likelihood is.
        failure: What went wrong at the last point that got NaN for an error, if any has.
    """

    at: Callable[[NDArray], NDArray]
    is_relative: bool = False
    failure: str | None = None


class Law:
    """A client, or a batch of them. An adapter overrides the methods that its library can serve.

    The methods check only types and shapes, and never look at a client's values.

    Attributes:
        name: That of the class that the caller passed, for messages.
        batch_shape: () for one client.
        has_density: Whether it can serve the clip and the mixture.
        is_in_jax: Whether it can enter compiled code.
        is_checked: Whether the owner has already been told of any clients without points.
    """

    name: str
    batch_shape: tuple[int, ...] = ()
    has_density = False
    is_in_jax = False
    is_checked = False

    @property
    def count(self) -> int:
        """The number of clients."""
        return math.prod(self.batch_shape)

    def is_posterior(self, index: int) -> bool:
        """Whether the client at this index is a model with data."""
        return False

    def point_sets(self, reference: Reference) -> PointSets:
        """A way to each client's points or draws, laid out as the reference's."""
        raise TypeError(
            "EnergyMechanism needs a client's draws, and got a density that cannot be sampled. "
            "Use ClipMechanism, or draw from it yourself and pass Samples(draws)."
        )

    def densities(self, reference: Reference) -> Callable[[int], Density]:
        """A way to each client's log-density, at points laid out as the reference's."""
        raise TypeError(
            f"The clip and the mixture need a client's density, and a {self.name} has none. "
            "Use EnergyMechanism, which takes the same budget and universe."
        )

    def in_jax(self, reference: Reference, *, with_sampler: bool = False) -> "Distribution":
        """The clients as one NumPyro distribution on the reference's space, for compiled code."""
        raise TypeError(
            f"This needs one client or batch in JAX; got a {self.name}. A list, or a density from "
            'outside JAX, can be released by method="pool", and Samples by EnergyMechanism.'
        )

    def as_reference(self) -> Reference:
        """A copy that can serve as a reference, whatever becomes of the caller's object."""
        raise TypeError(not_a_reference(self.name))

    def pick(self, reference: Reference, uniforms: NDArray, generators: Generators) -> NDArray:
        """Flat points of each client, picked by weight, of shape (client, pick, coordinate).

        Points that are all NaN are passed over. A client that has no others gets NaN.

        Args:
            reference: Gives the layout of a point.
            uniforms: A number from 0 up to 1 for each pick, of shape (client, pick).
            generators: For clients that must be sampled.
        """
        points_of = self.point_sets(reference)
        picked = np.full((*uniforms.shape, math.prod(reference.event_shape)), np.nan)
        for index, own in enumerate(uniforms):
            points, weights = points_of(index, generators)
            weights = has_a_number(points) * (1.0 if weights is None else weights)
            if weights.any():
                ends = np.cumsum(weights / weights.max())
                picked[index] = flat(points)[ends.searchsorted((1 - own) * ends[-1])]
        return picked


def has_a_number(points: NDArray) -> NDArray:
    """For each point, whether any of its coordinates is not NaN."""
    return ~np.isnan(flat(points)).all(axis=1)


def not_a_reference(name: str) -> str:
    """The message for an object of this class that was given as a reference."""
    return (
        "Expected the reference to be a NumPyro distribution, Samples, or a law of SciPy or "
        f"scikit-learn, or a flow of FlowJAX; got an object of type {name}. Use, for example, "
        "Samples(public_rows) or "
        f"numpyro.distributions.Normal(0.0, 1.0); {FOR_GUIDES}."
    )
