"""Telling a column of survey weights, which is no feature, from a body's or a parcel's weight."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.reading.messages import listed

_PURPOSES = (
    "sampl(e|ing)|samp|survey|svy|design|final|base|person|household|hh|pop(ulation)?|analysis|"
    "post ?strat(ification)?|rak(e|ed|ing)|calibrat(ed|ion)|case|respondent|panel|"
    "cross ?sectional|longitudinal|replicate|rep|probability|frequency|expansion|grossing|rim"
)
# Besides plain words, the names that large surveys use, such as fnlwgt, PWGTP and pspwght.
_CERTAIN = re.compile(
    rf"(.* )?({_PURPOSES}) ?(weights?|wt|wgt|wght)( ?\d+)?|(weight|wt|wgt) ({_PURPOSES})|"
    r"(p|a|f|i|d|an|pe)weight|(fnl|psp|p)?wgh?tp?\d*|(per|hh|asec|fnl|llcp)wt|"
    r"wt(finl|fa|ss\w*|mec\w*|int\w*)|weighting( factor)?|ipw|gewichtung\w*|pond[eé]ra\w+"
)
_POSSIBLE = re.compile(r"(.* )?(\w*weights?|wts?|wgt|w|gewicht|poids|peso)( .*|\d+)?")


def words(name: str) -> str:
    """A column's name in lower case, with single spaces between its words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_named_as_weights(name: str) -> bool:
    """Whether a name alone says that its column holds survey weights."""
    return bool(_CERTAIN.fullmatch(words(name[:100])))


def are_weights(name: str, cells: NDArray) -> bool:
    """Whether a column called "weight", or the like, has cells as survey weights do.

    Those are positive, and either average 1, or count hundreds of people and vary widely.
    """
    known = cells[np.isfinite(cells)]
    if not _POSSIBLE.fullmatch(words(name[:100])) or not len(known) or known.min() <= 0:
        return False
    counts_people = words(name) in ("weight", "weights", "wt") and known.mean() > 300
    is_normalised = 0.85 < known.mean() < 1.15 and known.std() > 0
    return bool(is_normalised or (counts_people and known.std() > 0.35 * known.mean()))


def doubts_of_weights(codebook: Codebook) -> Iterator[str]:
    """The doubt that a column of survey weights casts on an estimate, if there is one."""
    if names := [field.name for field in codebook.fields if field.is_weight]:
        yield (
            f"{listed(names)} seems to hold survey weights, but is released like any answer. "
            "Estimates are not weighted: they describe those who answered. Leave the column out, "
            "and weight the synthetic rows by their other columns."
        )
