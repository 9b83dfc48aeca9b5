"""A model's columns and rules in words, so that people can check and override them."""

from collections.abc import Iterator, Sequence

import numpy as np

from privsample_ppl.tables.model.columns.features import SECONDS, Feature
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.model.rows.steps import Formula, Lookup
from privsample_ppl.tables.reading.limits import MAX_FEATURES
from privsample_ppl.tables.reading.messages import listed

_SHOWN_LEVELS = 12
_SHOWN_ORDERS = 10


def columns_in_words(features: Sequence[Feature]) -> Iterator[str]:
    """A line for each column."""
    for feature in features:
        if feature.is_text:
            cells = listed(feature.levels, _SHOWN_LEVELS)
        elif feature.levels:
            cells = listed([_plain(code) for code in feature.codes], _SHOWN_LEVELS)
        elif feature.kind in SECONDS:
            cells = "{} to {}".format(*feature.shown(np.array([feature.low, feature.high])))
        else:
            cells = f"{_plain(feature.low)} to {_plain(feature.high)}"
        yield f"{feature.name!r} ({feature.kind}): {cells}{', or missing' * feature.blank}"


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
    return int(number) if number.is_integer() and abs(number) < 1e15 else float(f"{number:.7g}")
