"""The properties of a Table Schema that we read, and those that we cannot honour."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import msgspec

from privsample_ppl.tables.model.columns.features import MAX_LEVELS
from privsample_ppl.tables.model.columns.fields import MAX_SPELLINGS
from privsample_ppl.tables.reading.cells.text import as_cell, tidy
from privsample_ppl.tables.reading.limits import check_limit
from privsample_ppl.tables.reading.messages import listed
from privsample_ppl.tables.values.patterns import TimePattern

Entry = dict[str, Any]  # the JSON object of one field
Scalar = str | int | float | bool

TIME_TYPES = ("date", "datetime", "yearmonth", "time")
NUMBER_TYPES = ("number", "integer", "year")
TYPES = ("any", "string", "boolean", "list", *NUMBER_TYPES, *TIME_TYPES)

# These describe a table, and ask nothing of it. Columns are always matched by name.
_DESCRIPTIVE = {"name", "title", "description", "example", "rdfType", "$schema", "fieldsMatch"}
_ABOUT_THE_FILE = {
    *("profile", "version", "homepage", "path", "keywords", "created", "lastModified"),
    *("author", "contributors", "sources", "licenses", "resources", "countryCode"),
}


class Category(msgspec.Struct):
    """A level, an option or a missing value, with what it means."""

    value: Scalar
    label: str | None = None


Categories = list[Scalar | Category]


class Constraints(msgspec.Struct, rename="camel"):
    """A field's `constraints`."""

    required: bool | None = None
    unique: bool = False
    minimum: Scalar | None = None
    maximum: Scalar | None = None
    exclusive_minimum: Scalar | None = None
    exclusive_maximum: Scalar | None = None
    min_length: int | None = None
    max_length: int | None = None
    enum: list[Any] | None = None


class AskedIf(msgspec.Struct, forbid_unknown_fields=True):
    """Our property `askedIf`: the answers to another field after which this one is asked."""

    field: str
    values: list[Scalar] = []
    minimum: float | None = None
    maximum: float | None = None


class Properties(msgspec.Struct, rename="camel"):
    """An entry, with its types checked. `options`, `askedIf` and `numberKind` are our own."""

    name: str
    type: str = "any"
    format: str = "default"
    constraints: Constraints = msgspec.field(default_factory=Constraints)
    missing_values: Categories = msgspec.field(default_factory=lambda: [""])
    categories: Categories | None = None
    categories_ordered: bool | None = None
    enum_ordered: bool | None = None  # These two are what version 1 had for categories.
    enum_labels: dict[str, str] = {}
    true_values: list[Scalar] | None = None
    false_values: list[Scalar] | None = None
    decimal_char: Literal[".", ","] = "."
    group_char: str = ""
    bare_number: bool = True
    delimiter: str = ","
    item_type: str = "string"
    options: Categories | None = None
    asked_if: AskedIf | None = None
    number_kind: Literal["number", "count", "amount"] | None = None

    @property
    def levels(self) -> dict[str, str] | None:
        """The label, or "", of each declared level or option, by its text."""
        given = self.options or self.categories
        allowed = [as_text(each) for each in self.constraints.enum or ()]
        if not given and not allowed:
            return None
        levels = labelled(given) if given else dict.fromkeys(allowed, "")
        missing = labelled(self.missing_values)
        return {
            text: label or tidy(self.enum_labels.get(text, ""))
            for text, label in levels.items()
            if text and text not in missing and (not allowed or text in allowed)
        }

    @property
    def stated_format(self) -> str:
        """The format of its dates or times, if it states one that we can read and write."""
        text = self.format.removeprefix("fmt:")
        try:
            pattern = TimePattern(text)
        except ValueError:
            return ""
        return text if self.type in TIME_TYPES and pattern.has_date != (self.type == "time") else ""


def properties(entry: Mapping[str, Any]) -> Properties:
    """The checked properties of an entry."""
    # Published schemas often have null, or an empty list, for a property that they leave out.
    given = {key: each for key, each in entry.items() if each is not None}
    if not given.get("constraints"):
        given.pop("constraints", None)
    where = f"Field {entry.get('name')!r:.80}"
    try:
        own = msgspec.convert(given, Properties, strict=False)
    except msgspec.ValidationError as error:
        reason = ascii(str(error).replace("`$.", "`"))[1:-1]
        raise ValueError(f"{where}: {reason:.300}.") from None
    asked_after = own.asked_if.values if own.asked_if else None
    for levels in (own.categories, own.options, own.constraints.enum, asked_after):
        check_limit(where, len(levels or ()), MAX_LEVELS, "levels", "Merge some, or remove it.")
    for words in (own.missing_values, own.true_values, own.false_values):
        check_limit(where, len(words or ()), MAX_SPELLINGS, "spellings of a value", "Remove some.")
    return own


def as_text(value: Any) -> str:
    """A value of a schema as a cell would hold it."""
    return str(tidy(as_cell(value)))


def labelled(categories: list[Scalar | Category]) -> dict[str, str]:
    """The label, or "", of each value, by its text."""
    pairs = (each if isinstance(each, Category) else Category(each) for each in categories)
    return {as_text(each.value): tidy(each.label or "") for each in pairs}


def line(**given: Any) -> str:
    """Properties as a user would type them into an entry."""
    text = json.dumps(given, ensure_ascii=False)
    return (text if text.isprintable() else json.dumps(given))[1:-1]


def unhonoured(document: Mapping[str, Any]) -> Iterator[str]:
    """Each property of a schema that no release will obey, with the fields that have it."""
    known = {*_DESCRIPTIVE, *_ABOUT_THE_FILE, "fields", "missingValues", "primaryKey"}
    if others := [key for key, each in document.items() if key not in known and each]:
        yield f"{listed(others)} of the schema"
    holders: dict[str, list[str]] = {}
    for entry in document["fields"]:
        for key in _unhonoured_keys(entry):
            holders.setdefault(key, []).append(entry["name"])
    for key, names in holders.items():
        yield f"{key!r:.80} of {listed(names, 5)}"


def _unhonoured_keys(entry: Entry) -> Iterator[str]:
    own = properties(entry)
    if own.type not in TYPES:
        return  # The whole field is left out, with a warning of its own.
    honoured = {"type", "format", "constraints", "missingValues", "askedIf", *_DESCRIPTIVE}
    limits = {"required", "unique"}
    if own.type in ("any", "string", *NUMBER_TYPES):
        honoured |= {"categories", "categoriesOrdered", "enumOrdered", "enumLabels"}
        limits |= {"enum"}
    if own.type in ("any", *NUMBER_TYPES, *TIME_TYPES):
        limits |= {"minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"}
    if own.type in ("any", *NUMBER_TYPES):
        honoured |= {"decimalChar", "groupChar", "bareNumber", "numberKind"}
    if own.type == "boolean":
        honoured |= {"trueValues", "falseValues"}
    if own.type == "list":
        honoured |= {"delimiter", "itemType", "options", "categories"}
        limits |= {"minLength", "maxLength", "enum"}
    yield from (key for key, each in entry.items() if key not in honoured and each is not None)
    yield from (f"constraints.{key}" for key in entry.get("constraints") or () if key not in limits)
    if own.format not in ("default", "any", "") and not own.stated_format:
        yield "format"
