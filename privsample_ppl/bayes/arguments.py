"""A model's arguments as a flat list, in which arrays can be replaced."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from privsample_ppl.bayes.program import Program


@dataclass(frozen=True, eq=False)
class Arguments:
    """The leaves of a program's arguments.

    Attributes:
        by_path: Each leaf, by where it stands among the arguments.
    """

    _program: Program
    _structure: Any
    by_path: dict[Any, Any]

    @classmethod
    def of(cls, program: Program) -> "Arguments":
        """Those of `program`."""
        pairs, structure = jax.tree.flatten_with_path((program.args, program.kwargs))
        return cls(program, structure, dict(pairs))

    @property
    def leaves(self) -> list[Any]:
        """All of them, in order."""
        return list(self.by_path.values())

    @property
    def arrays(self) -> dict[int, Any]:
        """The leaves that can be traced, by their indices."""
        return {index: leaf for index, leaf in enumerate(self.leaves) if _is_array(leaf)}

    @property
    def program(self) -> Program:
        """The model with these arguments."""
        args, kwargs = jax.tree.unflatten(self._structure, self.leaves)
        return replace(self._program, args=args, kwargs=kwargs)

    def with_leaves(self, leaves: Mapping[int, Any]) -> "Arguments":
        """A copy with other leaves at these indices."""
        items = enumerate(self.by_path.items())
        return replace(self, by_path={path: leaves.get(at, leaf) for at, (path, leaf) in items})


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, float | jax.Array) or (
        type(leaf) is np.ndarray and leaf.dtype.kind in "biuf"
    )
