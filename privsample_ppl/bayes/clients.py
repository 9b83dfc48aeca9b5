"""A model with private arguments, as a client."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from privsample_ppl.bayes.program import Program
from privsample_ppl.bayes.space import Shapes, size, split
from privsample_ppl.distributions.clients import LogDensity


@dataclass(frozen=True)
class _Density:
    """The log-density of a flat point, with the arrays of the arguments left open.

    `LogDensity` tells two of these apart by what they compute, so equality may skip the arguments.
    """

    public: Program
    shapes: Shapes
    prior: bool
    structure: Any = field(compare=False, repr=False)
    leaves: list[Any] = field(compare=False, repr=False)

    def __call__(self, arrays: dict[int, Array], point: Array) -> Array:
        leaves = [arrays.get(place, leaf) for place, leaf in enumerate(self.leaves)]
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        program = replace(self.public, args=args, kwargs=kwargs)
        return program.log_density(split(self.shapes, point), prior=self.prior, likelihood=True)


def as_log_density(public: Program, private: Program, shapes: Shapes, *, prior: bool) -> LogDensity:
    """The posterior, or without `prior` the likelihood as a ratio to the reference."""
    leaves, structure = jax.tree.flatten((private.args, private.kwargs))
    space = dist.ImproperUniform(constraints.real, (), (size(shapes),))

    def client(arrays: dict[int, Any]) -> LogDensity:
        rest = [None if place in arrays else leaf for place, leaf in enumerate(leaves)]
        density = _Density(public, shapes, prior, structure, rest)
        return LogDensity(Partial(density, arrays), space, relative=not prior)

    try:
        return client({place: leaf for place, leaf in enumerate(leaves) if _is_array(leaf)})
    except (AttributeError, IndexError, TypeError, ValueError):
        # The model needs its data's values, for NumPy or an `if`. New data then compile anew.
        return client({})


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, float | jax.Array) or (
        type(leaf) is np.ndarray and leaf.dtype.kind in "biuf"
    )
