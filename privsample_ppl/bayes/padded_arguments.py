"""A posterior's arguments, padded to a length that many clients share (docs/posteriors.md).

The padding is checked on the client's own data, in NumPy, and dropped if it would change the
density. No other client has a say in whether or how far a client is padded.
"""

import contextlib
import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from privsample_ppl.bayes.arguments import Arguments
from privsample_ppl.bayes.latent_sites import SiteSurvey
from privsample_ppl.bayes.padding import (
    MAX_PADDED,
    RowAxes,
    keeps_true_rows,
    lengthened,
    padded_length,
    row_axes,
)
from privsample_ppl.bayes.program import Program, log_terms
from privsample_ppl.compiling.interpreter import Interpreted
from privsample_ppl.compiling.tracing import is_concrete

SHORTEST = 64  # rows. Fewer would save little time, and call for more programs.
_MAX_GROWTH = 4  # A client is padded to the public length only if that is at most so much longer.
_MAX_TERM_GROWTH = 1e5  # from the true rows to the padding. A linear trend stays below it.
_TOLERANCE = 1e-9  # The check runs in float64.


class PaddedArguments(NamedTuple):
    """Arguments whose last `num_added` rows are padding, and where those show in the terms."""

    arguments: Arguments
    axes: RowAxes
    num_added: int


class _Rows(NamedTuple):
    """A guess at which leaves of the arguments have rows, or are their number, by their indices."""

    num_rows: int
    indices: list[int]


def padded(private: Program, public: Program, survey: SiteSurvey) -> PaddedArguments | None:
    """The client's arguments with padding, or None if none was found that keeps its density."""
    own, model_own = Arguments.of(private), Arguments.of(public)
    if not is_concrete(own.leaves):
        return None
    counterparts = [model_own.by_path.get(path) for path in own.by_path]
    # The model need not run with traced data, or with rows that it was not written for.
    with contextlib.suppress(Exception):
        own, plain = _in_public_types(own, counterparts, survey)
        # Terms that are nowhere finite agree whatever the padding does. A stand-in's may be so.
        if private is not public and not _are_informative(plain):
            return None
        for rows in _guesses(own.leaves, counterparts):
            with contextlib.suppress(Exception):
                if found := _checked(own, rows, counterparts, plain, survey):
                    return found
    return None


def _in_public_types(
    own: Arguments, counterparts: Sequence[Any], survey: SiteSurvey
) -> tuple[Arguments, "_Terms"]:
    """The arguments in their public counterparts' types, if no term then changes, and the terms."""
    plain, leaves = _Terms(own, survey), list(map(_in_public_type, own.leaves, counterparts))
    if all(map(operator.is_, leaves, own.leaves)):
        return own, plain
    typed = own.with_leaves(dict(enumerate(leaves)))
    terms = _Terms(typed, survey)
    pairs = zip(plain.own, terms.own, strict=True)
    is_same = all(
        np.array_equal(before[name], after[name], equal_nan=True)
        for before, after in pairs
        for name in plain.shapes
    )
    return (typed, terms) if is_same else (own, plain)


def _guesses(leaves: Sequence[Any], counterparts: Sequence[Any]) -> Iterator[_Rows]:
    """Arrays of one length: first only those whose public counterparts have another, then all."""
    lengths = {index: _length(leaf) for index, leaf in enumerate(leaves) if _length(leaf)}
    changed = {index: n for index, n in lengths.items() if n != _length(counterparts[index])}
    for candidates in (changed, lengths) if changed != lengths else (lengths,):
        for num_rows, _ in Counter(candidates.values()).most_common():
            arrays = [index for index in candidates if candidates[index] == num_rows]
            counts = [
                at for at, leaf in enumerate(leaves) if type(leaf) is int and leaf == num_rows
            ]
            if counts:
                yield _Rows(num_rows, arrays + counts)
            yield _Rows(num_rows, arrays)


def _length(leaf: Any) -> int:
    """The length of an array that could be padded, and 0 for anything else."""
    is_array = isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim > 0
    return len(leaf) if is_array and len(leaf) <= MAX_PADDED else 0


def _target_length(num_rows: int, public_rows: int) -> int:
    """The public arguments' own length if it suits, since only its programs are cached."""
    least = max(num_rows, SHORTEST)
    return (
        public_rows
        if least <= public_rows <= _MAX_GROWTH * least
        else padded_length(num_rows, SHORTEST)
    )


def _checked(
    own: Arguments,
    rows: _Rows,
    counterparts: Sequence[Any],
    plain: "_Terms",
    survey: SiteSurvey,
) -> PaddedArguments | None:
    """The arguments with these rows padded, if the true rows keep the terms in `plain`."""
    length = _target_length(rows.num_rows, max(_length(counterparts[at]) for at in rows.indices))
    # A client that needs no padding is tried with some, to find its axes.
    tried_length = max(length, rows.num_rows + 1)
    tried = _with_length(own, rows, tried_length)
    terms = _Terms(tried, survey)
    axes = row_axes(plain.shapes, terms.shapes, tried_length - rows.num_rows)
    if not axes or any(name in survey.latent for name, _ in axes):
        return None
    # With other padding too, since repeats leave a maximum as it is, and sometimes a mean.
    for found in (terms.own, terms.at_probes(_with_other_padding(tried, rows))):
        pairs = zip(plain.own, found, strict=True)
        if not all(keeps_true_rows(*pair, _TOLERANCE) for pair in pairs):
            return None
    if any(_explodes(*pair, axes) for pair in zip(plain.own, terms.own, strict=True)):
        return None
    return PaddedArguments(_with_length(own, rows, length), axes, length - rows.num_rows)


def _in_public_type(leaf: Any, counterpart: Any) -> Any:
    """Whole numbers in the type of their public counterpart, so that they can share its program."""
    if not (_length(leaf) and _length(counterpart)) or leaf.dtype.kind not in "biu":
        return leaf
    if leaf.dtype == counterpart.dtype:
        return leaf
    cast = np.asarray(leaf).astype(counterpart.dtype)
    return cast if np.array_equal(cast, leaf) and np.abs(cast).max(initial=0) < 2**24 else leaf


def _with_length(arguments: Arguments, rows: _Rows, length: int) -> Arguments:
    def longer(leaf: Any) -> Any:
        return (
            length if type(leaf) is int else lengthened(np.asarray(leaf), (length, *leaf.shape[1:]))
        )

    return arguments.with_leaves({index: longer(arguments.leaves[index]) for index in rows.indices})


def _with_other_padding(arguments: Arguments, rows: _Rows) -> Arguments:
    """The padded rows changed: floats to NaN, which spreads to all that it touches."""
    changed = {}
    for index in rows.indices:
        if type(leaf := arguments.leaves[index]) is not int:
            changed[index] = leaf.copy()
            padding = leaf[rows.num_rows :]
            other = np.nan if leaf.dtype.kind == "f" else padding ^ np.ones_like(padding)
            changed[index][rows.num_rows :] = other
    return arguments.with_leaves(changed)


def _explodes(plain: Mapping[str, NDArray], padded: Mapping[str, NDArray], axes: RowAxes) -> bool:
    """Whether the padding's terms outgrow the true rows', as under an exponential trend.

    They could then overflow. That leaves the density as it is, but makes its gradient NaN.
    """
    for name, _ in axes:
        largest = np.abs(plain[name]).max(initial=1.0)
        if np.isfinite(largest) and not np.abs(padded[name]).max() <= _MAX_TERM_GROWTH * largest:
            return True
    return False


def _are_informative(plain: "_Terms") -> bool:
    return all(any(np.isfinite(terms[name]).all() for terms in plain.own) for name in plain.shapes)


class _Terms:
    """The terms of every sample site, for arguments of one shape.

    Attributes:
        shapes: Those of each site's terms.
        own: What `at_probes` gives for the arguments that it was made with.
    """

    def __init__(self, like: Arguments, survey: SiteSurvey) -> None:
        def terms(arrays: dict[int, Array], values: Mapping[str, Array]) -> dict[str, Array]:
            latent, observed, _ = like.with_leaves(arrays).program.run(
                lambda site: values[site["name"]]
            )
            return {name: log_terms(site) for name, site in (latent | observed).items()}

        self._probes = survey.probes
        self._terms = Interpreted(terms, like.arrays, self._probes[0])
        self.shapes = {name: term.shape for name, term in self._terms.shapes.items()}
        self.own = self.at_probes(like)

    def at_probes(self, arguments: Arguments) -> list[dict[str, NDArray]]:
        """The terms at each of the survey's probe points.

        With them come the inputs of every branch, since other points may take another one.
        """
        runs = (self._terms.with_choices(arguments.arrays, values) for values in self._probes)
        return [
            terms | {f"input {index} of a branch": each for index, each in enumerate(choices)}
            for terms, choices in runs
        ]
