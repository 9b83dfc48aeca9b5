"""Whose budget a release spends, and how much of it: a ledger's account names and amounts."""

import decimal
import json
import numbers
import unicodedata
from collections.abc import Iterable, Mapping, Set
from typing import Any

DEFAULT_ACCOUNT = ""  # No client id is empty.

_EXACT = decimal.Context(prec=40)  # whatever the caller has made of the default context


def to_millionths(epsilon: float, rounding: str) -> int:
    """The shortest decimal that stands for ε, in whole millionths. So 0.1 is 100,000 of them."""
    scaled = decimal.Decimal(repr(float(epsilon))).scaleb(6, _EXACT)
    return int(scaled.to_integral_value(rounding))


def amount_text(millionths: int) -> str:
    """An amount of ε with all of its digits, as in 4 or 0.333334."""
    whole, part = divmod(millionths, 10**6)
    return f"{whole}.{part:06}".rstrip("0").rstrip(".")


def accounts_of(client_ids: Any, count: int) -> list[str]:
    """The account of each of `count` clients. A single client needs no id, and no list."""
    if client_ids is None:
        if count > 1:
            raise ValueError(
                f"Expected an id for each client of a batch with a ledger; got {count:,} clients "
                "without ids. Give client_ids, or for a table name its client column."
            )
        return [DEFAULT_ACCOUNT] * count
    if isinstance(client_ids, str | numbers.Number):
        client_ids = [client_ids]
    if isinstance(client_ids, Set | Mapping | bytes) or not isinstance(client_ids, Iterable):
        raise TypeError(
            f"Expected client_ids to be a list, in the clients' order; got {client_ids!r:.80}."
        )
    accounts = [account_of(each) for each in client_ids]
    if len(accounts) != count:
        raise ValueError(
            f"Expected a flat list of {count:,} client_ids, one for each client; got "
            f"{len(accounts):,}. An id of several parts is a tuple in that list."
        )
    return accounts


def account_of(client_id: Any) -> str:
    """The name of an id's account. It is a text, so 7, 7.0 and "7" are one client."""
    if not isinstance(client_id, tuple):
        return _as_text(client_id)
    if len(client_id) == 1:
        return _as_text(client_id[0])
    return json.dumps([_as_text(part) for part in client_id], ensure_ascii=False)


def _as_text(part: Any) -> str:
    if isinstance(part, numbers.Real) and not isinstance(part, bool) and part % 1 == 0:
        return str(int(part))  # type: ignore[call-overload]
    if not isinstance(part, str) or not part.strip():
        raise ValueError(
            "Expected a client id to be a text, a whole number or a tuple of those; got "
            f"{part!r:.80}. Fill in a missing id, and convert any other with str()."
        )
    text = unicodedata.normalize("NFC", part.strip())
    return text.encode(errors="backslashreplace").decode()  # SQLite takes no lone surrogate.
