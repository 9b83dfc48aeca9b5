"""Any client of the energy mechanism, as weighted points of the reference's space."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from privsample_ppl.clients.foreign import has_foreign_density
from privsample_ppl.clients.foreign_source import ForeignSource, can_be_sampled
from privsample_ppl.clients.kinds import is_numpyro
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import Variables, matching_columns
from privsample_ppl.clients.sources import Source, flat

NUM_DRAWS = 1024  # of a client that is a distribution

# From a client's position in the batch, and a generator of its own, to its points and weights.
PointSets = Callable[[int, Callable[[], Generator]], tuple[NDArray, NDArray | None]]


def point_sets(client: Any, source: Source) -> tuple[tuple[int, ...], PointSets]:
    """The shape of the batch, and a way to each client's points. Only shapes are checked."""
    if not isinstance(client, list | tuple):
        return _of_one(client, source)
    members = [_of_one(each, source) for each in client]
    for shape, _ in members:
        if shape:
            raise ValueError(
                f"Expected a list of single clients; got one with batch shape {shape}. "
                "Pass that batch by itself."
            )
    return (len(members),), lambda position, random: members[position][1](0, random)


def aligned(points: NDArray, variables: Variables | None, source: Source) -> NDArray:
    """Points laid out as the reference's: by name if both have names, and else as they are."""
    if variables is not None and source.variables is not None:
        points = flat(points)[:, matching_columns(variables, source.variables)]
    shape, wanted = points.shape[1:], source.event_shape
    # Named points lie flat, and have lost their shape.
    if len(points) and not _fits(shape, wanted if variables is None else (math.prod(wanted),)):
        hint = "For one point, use Samples([point])." if points.shape == wanted else ""
        raise ValueError(
            f"Expected points of the reference's shape {wanted}, one along the first axis; got "
            f"points of shape {shape}. {hint or 'For several clients, pass a list of Samples.'}"
        )
    return points.reshape(len(points), *wanted)


def _fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """A number and a row of one number are one thing."""
    return shape == wanted or math.prod(shape) == 1 == math.prod(wanted)


def _of_one(client: Any, source: Source) -> tuple[tuple[int, ...], PointSets]:
    if isinstance(client, Samples):
        points = aligned(client.points, client.variables, source)
        return (), lambda position, random: (points, client.weights)
    if is_numpyro(client):
        from privsample_ppl.clients.numpyro_source import client_sampler

        if not _fits(client.event_shape, source.event_shape):
            raise ValueError(
                f"Expected a client with the reference's event shape {source.event_shape}; got "
                f"event shape {client.event_shape} and batch shape {client.batch_shape}. "
                "Use .to_event(1) to make a batch of coordinates one sample."
            )
        draw = client_sampler(client, NUM_DRAWS)
        return client.batch_shape, lambda position, random: (
            aligned(draw(position, random()), None, source),
            None,
        )
    if can_be_sampled(client):
        own = ForeignSource(client)
        aligned(np.zeros((1, *own.event_shape)), own.variables, source)
        return (), lambda position, random: (
            aligned(own.draw(random(), NUM_DRAWS), own.variables, source),
            None,
        )
    if callable(client) or has_foreign_density(client):
        raise TypeError(
            "EnergyMechanism needs a client's draws, and got a density that cannot be sampled. "
            "Use ClipMechanism, or draw from it yourself and pass Samples(draws)."
        )
    raise TypeError(
        "Expected the client to be Samples, a distribution that can be sampled, or a list of "
        f"those; got an object of type {type(client).__name__}. For rows, use Samples(rows); for "
        "ArviZ data, Samples.from_arviz(data)."
    )
