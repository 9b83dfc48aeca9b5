"""A model with private arguments, as a client."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from privsample_ppl.bayes.program import Program
from privsample_ppl.bayes.space import Shapes, size, split
from privsample_ppl.clients.in_jax.snapshots import LogDensity


def as_log_density(private: Program, shapes: Shapes, prior: int | None) -> LogDensity:
    """The posterior, given the mark of its `prior`, or else the likelihood as a ratio."""
    leaves, structure = jax.tree.flatten((private.args, private.kwargs))
    space = dist.ImproperUniform(constraints.real, (), (size(shapes),))

    def density(arrays: dict[int, Array], _: Array, point: Array) -> tuple[Array, Array]:
        filled = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
        args, kwargs = jax.tree.unflatten(structure, filled)
        program = replace(private, args=args, kwargs=kwargs)
        return program.log_densities(split(shapes, point))

    arrays = {index: leaf for index, leaf in enumerate(leaves) if _is_array(leaf)}
    try:
        return LogDensity(Partial(density, arrays), space, relative=prior is None, prior=prior)
    except (AttributeError, IndexError, TypeError, ValueError):
        # The model needs its data's values, for NumPy or an `if`. New data may then compile anew.
        return LogDensity(Partial(density, {}), space, relative=prior is None, prior=prior)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, float | jax.Array) or (
        type(leaf) is np.ndarray and leaf.dtype.kind in "biuf"
    )
