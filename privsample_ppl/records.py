"""Typed, versioned JSON files that a stranger may have written.

A format is a name and, for each of its versions, a `Record` class. The annotations of that class
are the checks: msgspec refuses a missing or unknown key, a wrong type and a number outside its
`msgspec.Meta` bounds. A record's `__post_init__` checks the relations between its fields.
"""

import contextlib
import hashlib
import json
import math
import operator
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import UnionType
from typing import Any, ClassVar, Generic, Self, TypeVar

import msgspec
import numpy as np

from privsample_ppl.errors import whole_number
from privsample_ppl.files import PathLike
from privsample_ppl.privacy.notions import ApproxLDP, GaussianLDP, Notion, PureLDP, ShuffledDP

# Annotations for a field that is an array of any shape. In a file it is nested lists.
Numbers = np.ndarray[Any, np.dtype[np.float64]]
Indices = np.ndarray[Any, np.dtype[np.intp]]

_MAX_INDEX = 2**31 - 1
_MAX_MESSAGE = 400  # characters of an error, which may quote the file


# Subclasses inherit these. If mypy saw `frozen`, it would make each of them say so again.
_OPTIONS: dict[str, Any] = {"frozen": True, "forbid_unknown_fields": True, "eq": False}


class Record(msgspec.Struct, **_OPTIONS):
    """One JSON object. An unknown key is refused: it might have been meant to change a budget."""

    tag_index: ClassVar[int] = 0  # how many fields are written before the tag, if there is one

    def check_array(
        self, field: str, shape: tuple[int | range, ...], largest: float = math.inf
    ) -> None:
        """Refuse an array field of another shape, or with a number beyond ±`largest`.

        An axis of `shape` is a length, or a range of the lengths that are allowed.
        """
        array = getattr(self, field)
        axes = [each if isinstance(each, range) else range(each, each + 1) for each in shape]
        if array.shape == (0,):  # `[]` cannot state its other axes.
            array = array.reshape(0, *(axis[0] for axis in axes[1:]))
            msgspec.structs.force_setattr(self, field, array)
        if array.ndim != len(axes) or not all(map(operator.contains, axes, array.shape)):
            lengths = [f"{each[0]} to {each[-1]}" if len(each) > 1 else each[0] for each in axes]
            expected = str(tuple(lengths)).replace("'", "")
            raise ValueError(f"Expected {field} to have the shape {expected}; got {array.shape}.")
        if not (np.abs(array) <= largest).all():
            raise ValueError(
                f"Expected {field} to hold numbers of size at most {largest:g}; got "
                f"{np.abs(array).max():g}."
            )

    @classmethod
    def copied_from(cls, source: object) -> Self:
        """The record whose fields are the attributes of `source` that have their names."""
        return cls(*(getattr(source, field) for field in cls.__struct_fields__))


RecordT = TypeVar("RecordT", bound=Record)


@dataclass(frozen=True)
class FileFormat(Generic[RecordT]):
    """A kind of file: a JSON object with the keys "format" and "version", and then a record's.

    Attributes:
        name: The value of "format".
        noun: What messages call such a file, as in "mechanism file".
        versions: The record class of each version, or a union of tagged ones.
        max_bytes: A larger file is neither read nor written.
        remedy: A sentence that tells the holder of a bad file what to do.
        version_of: The version that a record is written in, where its class does not decide that.
    """

    name: str
    noun: str
    versions: Mapping[int, type[RecordT] | UnionType]
    max_bytes: int
    remedy: str
    version_of: Callable[[RecordT], int] | None = None

    def read(self, path: PathLike) -> RecordT:
        """The checked content of a file."""
        if not os.path.isfile(path):
            raise ValueError(
                f"Expected the path of a local {self.noun}; got {str(path)!r:.200}, where there is "
                "no file. Check its name and folder, or download it first."
            )
        with open(path, "rb") as file:
            return self.parse(file.read(self.max_bytes + 1), str(path))

    def parse(self, data: bytes | str, origin: str) -> RecordT:
        """The checked content of a file's bytes or text. Messages call the file `origin`."""
        with self.blaming(origin):
            if len(data) > self.max_bytes:
                raise ValueError(f"It is larger than the limit of {self.max_bytes:,} bytes.")
            document = parsed_json(data)
            if not isinstance(document, dict) or document.pop("format", None) != self.name:
                raise ValueError(f'Expected "format": "{self.name}".')
            version = whole_number("version", document.pop("version", None), 1, _MAX_INDEX)
            if version in self.versions:
                record = msgspec.convert(document, self.versions[version], dec_hook=_array)
                if self.version_of and (own := self.version_of(record)) != version:
                    raise ValueError(f"Expected version {own} for this content; got {version}.")
                return record
        raise ValueError(
            f"{origin} has version {version} of the format, and this privsample reads up to "
            f"version {max(self.versions)}. Upgrade privsample_ppl."
        )

    @contextlib.contextmanager
    def blaming(self, origin: PathLike) -> Iterator[None]:
        """Report an error in the block as a fault of this file, with the remedy."""
        try:
            yield
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise ValueError(
                f"{origin} is not a valid {self.noun}: {_reason(error)}. {self.remedy}"
            ) from None

    def to_json(self, record: RecordT) -> str:
        """The text of the file, which is ASCII."""
        numbers = {kind: number for number, kind in self.versions.items()}
        version = self.version_of(record) if self.version_of else numbers[type(record)]
        text = _laid_out({"format": self.name, "version": version, **_builtin(record)}, "") + "\n"
        if len(text) > self.max_bytes:
            raise ValueError(
                f"The {self.noun} would have {len(text):,} bytes, and the limit is "
                f"{self.max_bytes:,}. Choose fewer columns."
            )
        return text


def as_record(document: Any, kind: type[RecordT]) -> RecordT:
    """The checked record of this class, from plain dicts and lists."""
    return msgspec.convert(document, kind, dec_hook=_array)


def digest(record: Record) -> str:
    """A SHA-256 of the record's content, in hexadecimal. No layout or encoding changes it."""
    # Reading it back gives each number its field's type, so that 4 and 4.0 agree.
    normal = as_record(json.loads(_compact(record)), type(record))
    return hashlib.sha256(_compact(normal).encode("ascii")).hexdigest()


class _PrivacyRecord(Record, tag_field="notion"):
    def __post_init__(self) -> None:
        self.to_notion()  # The notion checks its own numbers.

    def to_notion(self) -> Notion:
        """The budget that this record states."""
        return _NOTIONS[type(self)](*msgspec.structs.astuple(self))


class PureRecord(_PrivacyRecord, tag="pure"):
    """`PureLDP` in a file."""

    epsilon: float


class ApproxRecord(_PrivacyRecord, tag="approximate"):
    """`ApproxLDP` in a file."""

    epsilon: float
    delta: float


class GaussianRecord(_PrivacyRecord, tag="gaussian"):
    """`GaussianLDP` in a file."""

    nu: float


class ShuffledRecord(_PrivacyRecord, tag="shuffled"):
    """`ShuffledDP` in a file."""

    epsilon: float
    delta: float
    num_clients: int


PrivacyRecord = PureRecord | ApproxRecord | GaussianRecord | ShuffledRecord
_NOTIONS: dict[Any, Any] = {
    PureRecord: PureLDP,
    ApproxRecord: ApproxLDP,
    GaussianRecord: GaussianLDP,
    ShuffledRecord: ShuffledDP,
}


def privacy_record(privacy: Notion) -> PrivacyRecord:
    """The record of a budget, or an error if it has none."""
    for record, notion in _NOTIONS.items():
        if type(privacy) is notion:
            return record(**vars(privacy))
    raise ValueError(
        f"Expected PureLDP, ApproxLDP, GaussianLDP or ShuffledDP; got {privacy!r}, which a file "
        "cannot hold without code. Make the mechanism again with one of those."
    )


class NotFinite:
    """Stands for NaN or an infinity while a file is read. No field takes it."""

    def __repr__(self) -> str:
        return "NaN or an infinity"


def parsed_json(data: bytes | str) -> Any:
    """JSON without repeated keys, and with `NotFinite` for NaN and the infinities."""
    # msgspec's parser takes the last of repeated keys, and only UTF-8. From bytes, `json` tells
    # UTF-8, UTF-16 and UTF-32 apart, with or without a byte order mark.
    return json.loads(
        data, object_pairs_hook=_without_repeats, parse_float=_finite, parse_constant=_finite
    )


def _finite(text: str) -> float | NotFinite:
    number = float(text)
    return number if math.isfinite(number) else NotFinite()


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a key that stands twice: a person would read the first, and a parser the last."""
    entry: dict[str, Any] = {}
    for key, value in pairs:
        if key in entry:
            raise ValueError(f"The key {key!r:.80} stands twice in one object.")
        entry[key] = value
    return entry


def _array(kind: Any, entry: Any) -> np.ndarray:
    """The value of a field of type `Numbers` or `Indices`."""
    if kind not in (Numbers, Indices):
        raise NotImplementedError(f"A record cannot hold a {kind}.")
    cells = np.array(entry, dtype=object).ravel() if isinstance(entry, list) else [None]
    if not set(map(type, cells)) <= {int, float}:
        raise ValueError(
            f"Expected a list of finite numbers, or of equally long such lists; got {entry!r:.80}."
        )
    try:
        array = np.array(entry, dtype=float)
    except OverflowError:
        raise ValueError("Expected numbers that a float can hold.") from None
    if kind == Numbers:
        return array
    if (array < 0).any() or (array > _MAX_INDEX).any() or (array % 1).any():
        raise ValueError(f"Expected whole numbers from 0 to {_MAX_INDEX:,}.")
    return array.astype(np.intp)


def _reason(error: Exception) -> str:
    """The error as a short printable clause, which starts with the field that msgspec names."""
    if isinstance(error, RecursionError):
        return "Its lists or objects are nested too deeply"
    text = str(error).replace("`NotFinite`", repr(NotFinite()))
    if located := re.fullmatch(r"(.*) - at `\$\.?(.*)`", text, re.DOTALL):
        text = f"at {located[2]}: {located[1]}"
    shown = (each if each.isprintable() else ascii(each)[1:-1] for each in text[:_MAX_MESSAGE])
    return "".join(shown).rstrip(".")


def _laid_out(entry: Any, indent: str) -> str:
    """JSON with a line for each key and for each item of a list. An array takes one line."""
    inner = indent + " "
    if isinstance(entry, Record):
        entry = _builtin(entry)
    if isinstance(entry, dict):
        lines = [f"{inner}{_compact(key)}: {_laid_out(each, inner)}" for key, each in entry.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(entry, list | tuple):
        return "[\n" + ",\n".join(inner + _compact(each) for each in entry) + f"\n{indent}]"
    return _compact(entry)


def _compact(entry: Any) -> str:
    return json.dumps(entry, separators=(",", ":"), allow_nan=False, default=_builtin)


def _builtin(entry: Any) -> Any:
    """An array as lists, or a record as a dict of its tag and the fields that are set."""
    if isinstance(entry, np.ndarray | np.generic):
        return entry.tolist()
    fields = list(zip(entry.__struct_encode_fields__, msgspec.structs.astuple(entry), strict=True))
    if (config := entry.__struct_config__).omit_defaults:
        defaults = {each.encode_name: each.default for each in msgspec.structs.fields(entry)}
        fields = [
            (key, value)
            for key, value in fields
            if isinstance(value, np.ndarray) or value != defaults[key]
        ]
    if config.tag is not None:
        fields.insert(entry.tag_index, (config.tag_field, config.tag))
    return {key: value for key, value in fields if value is not msgspec.UNSET}
