"""The kind, levels and range of each column, from the public rows and the caller alone."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from privsample_ppl.errors import UtilityWarning, warn
from privsample_ppl.tables.model.columns.features import (
    LEVELLED_KINDS,
    MAX_LABEL_LENGTH,
    MAX_LEVELS,
    MAX_TOTAL_LEVELS,
    MIN_PUBLIC_ROWS,
    SECONDS,
    Feature,
    check_magnitude,
    decimal_places,
)
from privsample_ppl.tables.model.columns.overrides import Override
from privsample_ppl.tables.model.columns.unusable import IDENTIFIERS, ROW_NUMBERS, unusable, words
from privsample_ppl.tables.model.learning import rules
from privsample_ppl.tables.reading.layout.names import find_column, need_column
from privsample_ppl.tables.reading.limits import MAX_FEATURES, check_limit
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.reading.options import Name, Options
from privsample_ppl.tables.values import UNKNOWN, ClientRows, ColumnType, public_rows

_PUBLIC = "The public rows"
_FEW_LEVELS, _FEW_CODES = 12, 30
_CODE_NAME = re.compile(
    r"(.* )?(code|zip|zipcode|postcode|id|type|category|region|state|country|county|district|"
    r"site|clinic|hospital|store|branch|department)"
)
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?", re.ASCII)
_BRACKET = re.compile(
    r"([<≤]=?|under|less than|up to)?[>≥=\[( ]*(?:over |more than )?[$€£]?(\d[\d,]*(?:\.\d+)?)k?"
    r"(?: ?(?:[-–,]|to) ?[$€£]?\d[\d,.]*k?[\])]?| ?\+| or (?:more|over|older))?(?: years?)?"
)
_SCALES = (
    "none|very low|low|medium|moderate|mid|high|very high",
    "none|mild|moderate|severe|very severe",
    "very poor|very bad|poor|bad|fair|average|good|very good|excellent",
    "never|rarely|seldom|occasionally|sometimes|often|usually|very often|always",
    "strongly disagree|disagree|somewhat disagree|neutral|neither agree nor disagree|"
    "somewhat agree|agree|strongly agree",
    "very dissatisfied|dissatisfied|neutral|satisfied|very satisfied",
    "xxs|xs|s|small|m|medium|l|large|xl|xxl",
    "i|ii|iii|iv|v",
)


def read_public(
    options: Options,
    source: object,
    columns: Sequence[Name] | None,
    all_columns: bool,
    overrides: Mapping[str, Override],
) -> tuple[tuple[Feature, ...], ClientRows]:
    """The features, and the public rows with the cells that those give them."""
    if isinstance(columns, list | tuple) and columns:
        if all_columns:
            raise ValueError("Expected --columns or --all-columns; got both. Leave one out.")
        named = [str(name) for name in columns]
        columns = named + [each for each in overrides if find_column(_PUBLIC, named, each) is None]
    asked = {name: override.read_as for name, override in overrides.items()}
    table = public_rows(source, options, columns, all_columns=all_columns, kinds=asked)
    if (count := int(np.isfinite(table.values).any(axis=1).sum())) < MIN_PUBLIC_ROWS:
        raise ValueError(f"Expected at least {MIN_PUBLIC_ROWS} public rows; got {count}. Add rows.")
    given = {need_column(_PUBLIC, table.columns, name): each for name, each in overrides.items()}
    owners = owners_of(table)
    kept = range(len(table.columns)) if columns is not None else _usable(table, given, all_columns)
    check_limit(_PUBLIC, len(kept), MAX_FEATURES, "features", "Choose some with --columns.")

    features, values = [], np.empty((len(owners), len(kept)))
    for cells, at in zip(values.T, kept, strict=True):
        name, found, override = table.columns[at], table.types[at], given.get(at, Override())
        cells[:] = table.values[:, at]
        if np.isnan(cells).all():
            raise ValueError(f"Expected some public cells in column {name!r}. Leave it out.")
        if found.labels:
            feature, cells[:] = _of_labels(name, found, cells, override)
        else:
            feature, cells[:] = _of_numbers(name, found, cells, owners, override)
        features.append(feature)
    names = tuple(feature.name for feature in features)
    if all(feature.low == feature.high for feature in features):
        raise ValueError(
            f"Expected a column that varies in the public rows; got only {listed(names)}, each "
            "constant. Add rows, or choose other columns."
        )
    levels = sum(len(feature.levels) for feature in features)
    check_limit(_PUBLIC, levels, MAX_TOTAL_LEVELS, "levels in all", "Choose fewer columns.")
    types = tuple(feature.type for feature in features)
    return _with_blanks(features, values, owners), replace(
        table, columns=names, values=values, types=types
    )


def without_row_numbers(table: ClientRows) -> ClientRows:
    """A table of numbers, less the columns that `read_public` would leave out."""
    kept = _usable(table, {}, False)
    names, types = tuple(table.columns[at] for at in kept), tuple(table.types[at] for at in kept)
    return replace(table, columns=names, values=table.values[:, kept], types=types)


def owners_of(table: ClientRows) -> NDArray:
    """The client of each row. Where the clients are too few to compare, each row counts as one."""
    if np.count_nonzero(table.counts) < 4:
        return np.arange(len(table.values))
    return np.repeat(np.arange(len(table.counts)), table.counts)


def _usable(table: ClientRows, given: Mapping[int, Override], all_columns: bool) -> list[int]:
    """The columns to keep. A warning names the others."""
    owners, found = owners_of(table), {}
    for at, name in enumerate(table.columns if len(owners) else ()):
        reason = unusable(name, table.types[at], table.values[:, at], owners)
        if reason and at not in given:
            found[at] = reason
    # Without `all_columns`, programs count on every numeric column, and a lone one is meant.
    stay = {at for at in found if found[at] == IDENTIFIERS and not all_columns}
    if list(found.values()) == [ROW_NUMBERS] and len(table.columns) == 1:
        found = {}
    left_out = ", ".join(f"{table.columns[at]!r} ({found[at]})" for at in found if at not in stay)
    if len(found) - len(stay) == len(table.columns):
        raise ValueError(f"Expected a feature; got only {left_out}. Name some with --columns.")
    if left_out:
        warn(f"Left out {left_out}. To keep a column, name it or give its kind.", UtilityWarning)
    if stay:
        names = listed([table.columns[at] for at in sorted(stay)])
        warn(
            f"{names} may be identifiers, but are released as numbers. Name the client column, or "
            "choose the features with --columns.",
            UtilityWarning,
        )
    return [at for at in range(len(table.columns)) if at in stay or at not in found]


def _of_labels(
    name: str, found: ColumnType, cells: NDArray, override: Override
) -> tuple[Feature, NDArray]:
    labels, kind = found.labels, override.kind
    scale = labels if found.is_ordered else _in_order(labels)
    if kind is None:
        kind = "boolean" if found.kind == "boolean" else "ordered" if scale else "category"
    levels = override.levels or (scale if kind == "ordered" and scale else labels)
    are_numbers = all(_PLAIN_NUMBER.fullmatch(level) for level in levels)
    if kind == "ordered" and not (override.levels or scale or are_numbers):
        raise ValueError(
            f"Expected the order of the levels of {name!r}: {listed(labels, 5)}. Give it with "
            "--levels (levels= in Python)."
        )
    check_limit(f"Column {name!r}", len(levels), MAX_LEVELS, "levels", "Leave it out.")
    longest = max(map(len, levels))
    check_limit(f"Column {name!r}", longest, MAX_LABEL_LENGTH, "characters", "Leave it out.")

    is_reordered = kind == "ordered" and (override.levels or found.is_ordered)
    if are_numbers and not (is_reordered and list(levels) != sorted(levels, key=float)):
        numbers = sorted({float(level) for level in levels})
        read = [float(each) if _PLAIN_NUMBER.fullmatch(each) else UNKNOWN for each in labels]
        codes = [each if each in numbers else UNKNOWN for each in read]
        decimals = decimal_places(np.array(numbers))
        feature = Feature(name, kind, numbers[0], numbers[-1], decimals, tuple(numbers))
    else:
        code_of = {level: float(at) for at, level in enumerate(levels)}
        codes = [code_of.get(label, UNKNOWN) for label in labels]
        feature = Feature(name, kind, 0.0, len(levels) - 1.0, 0, tuple(levels))
    if others := [label for label, code in zip(labels, codes, strict=True) if code == UNKNOWN]:
        if len(others) == len(labels):
            raise ValueError(
                f"Expected the levels of {name!r} to include some of the public ones, "
                f"{listed(labels, 5)}; got {listed(levels, 5)}. Check their spelling."
            )
        note = f"The levels given for {name!r} lack {listed(others)}, which will not be released."
        warn(note, UtilityWarning)
    known = np.isfinite(cells)
    return feature, np.where(known, np.array(codes)[np.where(known, cells, 0).astype(int)], cells)


def _in_order(labels: Sequence[str]) -> tuple[str, ...] | None:
    """The labels from least to greatest, if they are brackets or the words of a usual scale."""
    if len(labels) < 3:
        return None
    for scale in (each.split("|") for each in _SCALES):
        if all(words(label) in scale for label in labels):
            return tuple(sorted(labels, key=lambda label: scale.index(words(label))))
    starts = {label: _BRACKET.fullmatch(label.lower()) for label in labels}
    if not all(starts.values()) or all(label.isdigit() for label in labels):
        return None
    keys = {
        label: (float(each[2].replace(",", "")), not each[1])
        for label, each in starts.items()
        if each
    }
    return tuple(sorted(labels, key=keys.__getitem__))


def _of_numbers(
    name: str, found: ColumnType, cells: NDArray, owners: NDArray, override: Override
) -> tuple[Feature, NDArray]:
    low, high = np.nanmin(cells), np.nanmax(cells)
    if override.bounds is not None:
        low, high = np.divide(override.bounds, SECONDS.get(found.kind, 1))
    is_whole = found.kind in SECONDS or override.kind == "count"
    if is_whole:
        cells, low, high = np.floor(cells), np.floor(low), np.floor(high)
    check_magnitude(name, max(-low, high))
    cells = np.clip(cells, low, high)
    values = np.unique(cells[~np.isnan(cells)])
    if found.kind in SECONDS:
        return Feature(name, found.kind, float(low), float(high), day_first=found.day_first), cells
    kind = override.kind or _numeric_kind(name, found, cells, owners, values)
    if override.bounds is not None and kind in LEVELLED_KINDS:
        kind = "number"
    levels = tuple(values.tolist()) if kind in LEVELLED_KINDS else ()
    decimals = decimal_places(np.r_[cells[~np.isnan(cells)], low, high])
    return Feature(name, kind, float(low), float(high), decimals, levels), cells


def _numeric_kind(
    name: str, found: ColumnType, cells: NDArray, owners: NDArray, values: NDArray
) -> str:
    if values.tolist() == [0, 1]:
        return "boolean"
    counts, is_whole = rules.holders(cells, owners), not (values % 1).any()
    novelty = (counts == 1).sum() / counts.sum()
    if 1 < len(values) <= MAX_LEVELS:
        if found.is_categorical:
            return "ordered" if found.is_ordered else "category"
        if is_whole and novelty < 0.5 and _are_codes(name, values):
            return "category"
        if len(values) <= _FEW_LEVELS and novelty < 0.2:
            return "ordered"
    is_count = is_whole and values[0] >= 0
    has_zeros = len(values) > 2 and np.mean(cells[~np.isnan(cells)] == 0) >= 0.05
    if has_zeros and not (is_whole and np.isin([1, 2], values).all()):
        return "amount"
    return "count" if is_count else "number"


def _are_codes(name: str, values: NDArray) -> bool:
    """Whether the name says so, or a few long whole numbers of one length lie far apart."""
    if _CODE_NAME.fullmatch(words(name)):
        return True
    if len(values) > _FEW_CODES or values[0] < 100 or values[-1] >= 1e15:
        return False
    if len(str(int(values[0]))) < len(str(int(values[-1]))) or 1800 < values[0] < values[-1] < 2100:
        return False
    grid = np.gcd.reduce(np.diff(values).astype(np.int64))
    return bool(len(values) < 0.5 * np.ptp(values) / grid)


def _with_blanks(features: list[Feature], values: NDArray, owners: NDArray) -> tuple[Feature, ...]:
    """Labels and dates may be missing if public ones are. Others only where a level decides it."""
    missing, count = np.isnan(values), len(features)
    gappy = [at for at in range(count) if len(np.unique(owners[missing[:, at]])) >= 5]
    levelled = [at for at, feature in enumerate(features) if feature.levels and gappy]
    columns = np.vstack([values.T[levelled], missing.T[gappy]])
    columns[np.isinf(columns)] = np.nan
    flags = range(len(levelled), len(columns))
    lookups = rules.find_lookups(columns, owners, range(len(levelled)), flags)
    decided = {gappy[each.targets[0] - len(levelled)] for each in lookups if np.ptp(each.values)}
    return tuple(
        replace(each, blank=True)
        if at in decided or ((each.has_labels or each.kind in SECONDS) and missing[:, at].any())
        else each
        for at, each in enumerate(features)
    )
