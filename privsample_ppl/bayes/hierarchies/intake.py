"""From a client's arguments to the arrays of a compiled program.

Only shapes and Python values are remembered from one client to the next. They choose the program,
and each client's numbers enter it as arguments.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.bayes.hierarchies.joint import Arrays, Constants, JointModel, Layout, depends_on
from privsample_ppl.bayes.hierarchies.padding import Padding
from privsample_ppl.bayes.hierarchies.scores import MAX_OWN, ClientArrays
from privsample_ppl.bayes.hierarchies.stand_ins import StandIns
from privsample_ppl.bayes.padding import lengthened
from privsample_ppl.bayes.space import size

_MAX_REMEMBERED = 4096  # kinds of client, by their shapes

Signature = tuple[tuple[str, tuple[int, ...], np.dtype], ...]  # each array's name, shape and dtype


class Case(NamedTuple):
    """A client or a stand-in, ready to be scored. Cases with equal keys share a program."""

    key: tuple[Layout, Signature]
    arrays: ClientArrays


class _Kind(NamedTuple):
    """What all clients whose covariates have the same shapes have in common."""

    plain: Layout
    scored: Layout  # after any padding
    padding: int
    shapes: dict[str, tuple[int, ...]]  # of the covariates, after any padding


class Intake:
    """Reads the arguments of the clients and stand-ins of one model."""

    def __init__(self, joint: JointModel, stand_ins: StandIns, public: Layout) -> None:
        self._joint, self._stand_ins, self._public = joint, stand_ins, public
        self._padding = Padding(joint, stand_ins)
        self._kind = _remembered(self._find_kind)
        self._reader = _remembered(self._make_reader)

    def client(self, arguments: Mapping[str, Any], pads: bool) -> Case | None:
        """A client's case, or None if it has no outcomes. Data that do not fit raise an error."""
        if not isinstance(arguments, Mapping):
            raise TypeError(
                f"Expected a dict of the model's arguments; got {type(arguments).__name__}."
            )
        arrays, constants = self._stand_ins.separate(arguments)
        covariates = {name: arrays[name] for name in arrays if name in self._stand_ins.names}
        sizes = [arrays[name].size for name in arrays if name not in covariates]
        if not arguments or (sizes and not any(sizes)):
            return None
        outcomes = self._reader(_signature(arrays), constants)(arrays)
        return self._case(covariates, constants, outcomes, pads)

    def stand_in(self, covariates: Mapping[str, Any]) -> Case | None:
        """A stand-in's case, or None if it has no rows."""
        if self._stand_ins.num_rows(covariates) == 0:
            return None
        return self._case(*self._stand_ins.separate(covariates), None, pads=True)

    def _case(
        self, covariates: Arrays, constants: Constants, outcomes: Arrays | None, pads: bool
    ) -> Case:
        kind = self._kind(_signature(covariates), constants, pads)
        covariates = {name: lengthened(covariates[name], kind.shapes[name]) for name in covariates}
        values = {}
        for (name, shape), (_, longer), dtype in zip(
            kind.plain.outcomes, kind.scored.outcomes, kind.plain.outcome_types, strict=True
        ):
            value = np.zeros(shape) if outcomes is None else np.asarray(outcomes[name])
            values[name] = lengthened(_as_drawn(name, value, shape, dtype), longer)
        arrays = ClientArrays(covariates, values, outcomes is not None, kind.padding)
        return Case((kind.scored, _signature(covariates)), arrays)

    def _find_kind(self, signature: Signature, constants: Constants, pads: bool) -> _Kind:
        covariates = _zeros(signature)
        plain = self._joint.layout(covariates, constants)
        if plain.shared != self._public.shared:
            raise ValueError(
                f"Expected the shared sites {dict(self._public.shared)} with any covariates; got "
                f"{dict(plain.shared)}. A site with a value for each row cannot be shared."
            )
        if _num_own(plain) > MAX_OWN:
            raise ValueError(
                f"Expected at most {MAX_OWN} numbers in a client's own sites; got "
                f"{_num_own(plain):,}. Use fewer of its rows, or integrate some sites out."
            )
        padded = self._padding.layout(plain, covariates) if pads else None
        if padded is None or _num_own(padded) > MAX_OWN:
            return _Kind(plain, plain, 0, {name: shape for name, shape, _ in signature})
        arguments = {**covariates, **dict(constants)}
        num_rows = self._stand_ins.num_rows(arguments) or 0
        length = self._padding.length(num_rows)
        longer = self._padding.pad(arguments, length)
        shapes = {name: longer[name].shape for name in covariates}
        return _Kind(plain, padded, length - num_rows, shapes)

    def _make_reader(
        self, signature: Signature, constants: Constants
    ) -> Callable[[Arrays], Arrays]:
        """A function that gives the values of the observed sites, for arguments of these shapes."""
        arrays, stand_ins = _zeros(signature), self._stand_ins
        names = {*arrays, *dict(constants)}
        if missing := stand_ins.names - names:
            raise ValueError(f"Expected the stand-ins' arguments; got none for {sorted(missing)}.")
        if extra := dict(constants).keys() - stand_ins.names:
            raise ValueError(f"Expected only the stand-ins' covariates; got {sorted(extra)} too.")
        sources: dict[str, str] = {}  # the argument that a site observes unchanged, if any

        @jax.jit
        def read(arguments: Arrays) -> Arrays:
            outcomes = self._joint.read_outcomes(arguments, constants)
            for site, name in itertools.product(outcomes, arguments):
                if outcomes[site] is arguments[name]:
                    sources[site] = name
            return outcomes

        outcomes = jax.tree.map(
            lambda each: np.zeros(each.shape, each.dtype), read.eval_shape(arrays)
        )
        given = {name: arrays[name] for name in arrays if name not in stand_ins.names}
        if depends_on(
            lambda own: self._joint.log_terms_at(arrays | own, constants, outcomes), given
        ):
            raise ValueError(
                f"Expected the model to use {sorted(given)}, which the stand-ins lack, only as "
                "`obs`; got distributions or masks that depend on them. Give the stand-ins every "
                "covariate and mask, and take earlier outcomes from what `numpyro.sample` returns."
            )
        if len(sources) < len(self._joint.observed):
            return read
        return lambda arguments: {site: arguments[name] for site, name in sources.items()}


def _remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of shapes, with its results and its refusals kept. Either costs a trace."""

    @functools.lru_cache(_MAX_REMEMBERED)
    def attempt(*args: Any) -> tuple[Any, str | None]:
        try:
            return function(*args), None
        except (AssertionError, TypeError, ValueError) as error:
            return None, str(error)

    def recall(*args: Any) -> Any:
        result, refusal = attempt(*args)
        if refusal is not None:
            raise ValueError(refusal)
        return result

    return recall


def _signature(arrays: Arrays) -> Signature:
    return tuple((name, array.shape, array.dtype) for name, array in arrays.items())


def _zeros(signature: Signature) -> dict[str, NDArray]:
    return {name: np.zeros(shape, dtype) for name, shape, dtype in signature}


def _num_own(layout: Layout) -> int:
    return size(layout.own_free) + size(layout.discrete)


def _as_drawn(name: str, value: NDArray, shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    """Outcomes in the shape and dtype of simulated ones, from which nothing may tell them."""
    if value.shape != shape and not value.size == math.prod(shape) == 1:
        raise ValueError(
            f"Expected data of the shape {shape} at {name!r}, which is what the model draws there; "
            f"got {value.shape}. Put that site in a plate whose size comes from a covariate."
        )
    converted = value.astype(dtype).reshape(shape)
    if dtype.kind != "f" and not (converted == value).all():
        raise ValueError(f"Expected whole numbers at {name!r}; got fractions or missing values.")
    return converted
