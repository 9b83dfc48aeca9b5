"""Whether a study pads a client's rows, as `bayes/padding.py` describes.

Each length is tried first, on made-up covariates and simulated outcomes. Whether a client is padded
depends on its own shapes, and on no other client.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.bayes.hierarchies.joint import Arrays, JointModel, Layout, OwnValues
from privsample_ppl.bayes.hierarchies.loops import with_bounded_loops
from privsample_ppl.bayes.hierarchies.stand_ins import StandIns
from privsample_ppl.bayes.padding import (
    MAX_PADDED,
    keeps_true_rows,
    lengthened,
    padded_length,
    row_axes,
    shortened,
)
from privsample_ppl.bayes.space import Shapes, size, split
from privsample_ppl.compiling.programs import compiled

_MAX_SHORTEST = 8  # rows. The shortest padded length is this, or that of the longest stand-in.


class Padding:
    """Decides how far rows are padded, and checks that this leaves the density unchanged."""

    def __init__(self, joint: JointModel, stand_ins: StandIns) -> None:
        self._joint, self._stand_ins = joint, stand_ins
        self._shortest = min(_MAX_SHORTEST, stand_ins.num_rows(stand_ins.longest) or 1)
        self._masked_layout = functools.cache(self._find_masked_layout)

    def length(self, num_rows: int) -> int:
        """The number of rows after padding."""
        return padded_length(num_rows, self._shortest)

    def pad(self, covariates: Mapping[str, Any], length: int) -> dict[str, Any]:
        """These covariates with `length` rows."""
        padded = dict(covariates)
        for name in self._stand_ins.row_names:
            if name in self._stand_ins.counts:
                padded[name] = np.array(length)
            else:
                padded[name] = lengthened(padded[name], (length, *padded[name].shape[1:]))
        return padded

    def layout(self, plain: Layout, covariates: Arrays) -> Layout | None:
        """The layout of a client after padding, or None if it must not be padded."""
        try:
            num_rows = self._stand_ins.num_rows({**covariates, **dict(plain.constants)})
            if not num_rows or num_rows > MAX_PADDED:
                return None
            probes = [self._stand_ins.made_up(num_rows, rises) for rises in (True, False)]
            arrays, constants = self._stand_ins.separate(probes[0])
            shapes = [{name: each[name].shape for name in each} for each in (arrays, covariates)]
            if constants != plain.constants or shapes[0] != shapes[1]:
                return None
            length = self.length(num_rows)
            padded = self._masked_layout(length)
            is_safe = length == num_rows or all(
                self._agree(plain, padded, probe, num_rows) for probe in probes
            )
        except Exception:  # The model need not run with rows that it was not written for.
            return None
        return padded if is_safe else None

    def _find_masked_layout(self, length: int) -> Layout:
        """The layout for so many rows, with the axes that grow when a row is added."""
        layout, longer = (
            self._joint.layout(*self._stand_ins.separate(self._stand_ins.made_up(rows, True)))
            for rows in (length, length + 1)
        )
        return replace(layout, row_axes=row_axes(dict(layout.terms), dict(longer.terms), 1) or ())

    def _agree(self, plain: Layout, padded: Layout, probe: Arrays, num_rows: int) -> bool:
        """Whether the true rows have the same terms with padding, and no others are counted."""
        length = self.length(num_rows)
        covariates, _ = self._stand_ins.separate(probe)
        longer, _ = self._stand_ins.separate(self.pad(probe, length))
        counted = {name: list(shape) for name, shape in padded.terms}
        for name, axis in padded.row_axes:
            counted[name][axis] -= length - num_rows
        if counted != {name: list(shape) for name, shape in plain.terms}:
            return False
        shared = np.random.default_rng(0).uniform(-0.5, 0.5, size(plain.shared_free))
        own, outcomes, terms = jax.device_get(_simulated(self._joint, padded, shared, longer))
        own = OwnValues(
            _shortened_flat(own.free, padded.own_free, plain.own_free),
            _shortened_flat(own.discrete, padded.discrete, plain.discrete),
        )
        outcomes = {name: shortened(outcomes[name], shape) for name, shape in plain.outcomes}
        expected = _terms(self._joint, plain, shared, covariates, own, outcomes)
        are_finite = all(np.isfinite(term).all() for term in terms.values())
        return are_finite and keeps_true_rows(jax.device_get(expected), terms, 2e-5)


def _shortened_flat(flat: NDArray, shapes: Shapes, shorter: Shapes) -> Any:
    sites = split(shapes, flat)
    return np.concatenate(
        [flat[:0], *(shortened(sites[name], shape).ravel() for name, shape in shorter)]
    )


@compiled(0, 1)
def _simulated(joint: JointModel, layout: Layout, shared: Array, covariates: Arrays) -> Any:
    simulate = with_bounded_loops(functools.partial(joint.simulate, layout))
    own, outcomes = simulate(shared, covariates, jax.random.key(0))
    return own, outcomes, joint.log_terms(layout, shared, covariates, own, outcomes)


@compiled(0, 1)
def _terms(joint: JointModel, layout: Layout, *values: Any) -> dict[str, Array]:
    return joint.log_terms(layout, *values)
