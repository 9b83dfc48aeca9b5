"""A model's columns and rules in words, so that people can check and override them."""

from collections.abc import Iterator, Sequence

import numpy as np

from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.model.columns.features import SECONDS
from privsample_ppl.tables.model.columns.fields import Condition, Field
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.model.rows.steps import Formula, Lookup
from privsample_ppl.tables.reading.limits import MAX_FEATURES
from privsample_ppl.tables.reading.messages import listed

_SHOWN_LEVELS = 12
_SHOWN_ORDERS = 10


def columns_in_words(codebook: Codebook) -> Iterator[str]:
    """A line for each column."""
    for field in codebook.fields:
        cells = _cells_in_words(field) + (", or missing" if field.blank else "")
        if field.asked_if:
            cells += f"; asked only if {_condition_in_words(codebook, field.asked_if)}"
        yield f"{field.name!r} ({field.kind}): {cells}"


def _cells_in_words(field: Field) -> str:
    feature = field.features[0]
    if field.kind == "list":
        return f"{field.low:g} to {field.high:g} of {listed(field.meanings, _SHOWN_LEVELS)}"
    if feature.is_text or field.labels:
        return listed(field.meanings, _SHOWN_LEVELS)
    if feature.levels:
        return listed([_plain(code) for code in feature.codes], _SHOWN_LEVELS)
    if field.pattern and not field.pattern.has_date:
        return f"{field.pattern.write(field.low)} to {field.pattern.write(field.high)}"
    if feature.kind in SECONDS:
        return "{} to {}".format(*feature.shown(np.array([feature.low, feature.high])))
    return f"{_plain(feature.low)} to {_plain(feature.high)}"


def _condition_in_words(codebook: Codebook, condition: Condition) -> str:
    parent = codebook.field(condition.field)
    if not condition.cells:
        ends = ("at least", condition.low), ("at most", condition.high)
        limits = [f"{words} {_plain(end)}" for words, end in ends if end is not None]
        return f"{parent.name!r} is {' and '.join(limits)}"
    codes = range(len(parent.levels)) if parent.kind == "list" else parent.features[0].codes
    meanings = dict(zip(codes, parent.meanings, strict=True))
    answers = [meanings.get(cell, _plain(cell)) for cell in condition.cells]
    verb = "has" if parent.kind == "list" else "is"
    return f"{parent.name!r} {verb} {listed(answers, _SHOWN_LEVELS)}"


def rules_in_words(sampler: RowSampler) -> Iterator[str]:
    """A line for each rule that every released row obeys."""
    names = dict(enumerate(feature.name for feature in sampler.features))
    names |= {hidden: f"{names[column]} is present" for column, hidden in sampler.blanks}

    def named(columns: Sequence[int]) -> str:
        return listed([names.get(column, "a hidden column") for column in columns], MAX_FEATURES)

    decided: dict[int, list[int]] = {}
    for step in sampler.steps:
        targets, sources = step.targets.tolist(), step.sources.tolist()
        if isinstance(step, Lookup):
            decided.setdefault(sources[0], []).extend(targets)
        elif isinstance(step, Formula):
            how = "a product or ratio" if step.is_product else "a weighted sum"
            nearly = "nearly " * (len(step.remainders) > 1)
            yield f"{named(targets)} is {nearly}{how} of {named(sources)}."
        elif len(targets) > 1:
            yield f"At most one of {named(targets)} is set."
    for source, targets in decided.items():
        yield f"{named([source])} decides {named(targets)}."
    for first, second in sampler.orders[:_SHOWN_ORDERS]:
        yield f"{named([first])} never exceeds {named([second])}."
    if more := len(sampler.orders[_SHOWN_ORDERS:]) + len(sampler.clashes):
        yield f"Other pairs of cells that never meet: {more}."


def _plain(number: float) -> float:
    return (
        int(number) if float(number).is_integer() and abs(number) < 1e15 else float(f"{number:.7g}")
    )
