"""A lasting budget for each client (docs/proofs.md, "The ledger").

It adds up pure ε. A tighter composition would be no valid rule for stopping, since whoever asks
may choose each ε after seeing the earlier releases.
"""

import datetime
import decimal
import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from privsample_ppl import files
from privsample_ppl.errors import real_number
from privsample_ppl.privacy.accounts import (
    DEFAULT_ACCOUNT,
    account_of,
    accounts_of,
    amount_text,
    to_millionths,
)
from privsample_ppl.privacy.ledger_file import LedgerFile, Transaction

_MAX_BUDGET = 1e9  # Its millionths are exact as a float.


class Charge(NamedTuple):
    """What one release took from one account.

    Attributes:
        client_id: As a text. None for the default account.
        date: The day, in UTC, as in 2025-01-31.
        purpose: The mechanism and its budget, or the study.
        epsilon: The pure ε, rounded up to millionths.
    """

    client_id: str | None
    date: str
    purpose: str
    epsilon: float


class StoredAnswer(NamedTuple):
    """The one answer to a study, as JSON, and the collector that it was made for."""

    url: str
    text: str


class Ledger:
    """A file that adds up the pure ε that each client has spent, and refuses to pass a budget.

    Give it to `release` or `join`. Any number of threads and processes may share one.

    Attributes:
        path: The SQLite file.
    """

    def __init__(self, path: files.PathLike, budget: float | None = None) -> None:
        """Open the ledger, or make it if there is no such file.

        Args:
            path: The file. One that is damaged is refused, and never made anew.
            budget: The pure ε that each client may spend in all. A new ledger needs it, and keeps
                it. Another budget for an existing ledger is refused.
        """
        self.path = Path(path).expanduser().resolve()
        self._file = LedgerFile(self.path)
        wanted = None if budget is None else budget_in_millionths(budget)
        if not self.path.exists():
            if wanted is None:
                raise ValueError(
                    f"There is no ledger at {str(path)!r}. Check the name, or start one by giving "
                    "its budget, as in --budget 8 (budget= in Python)."
                )
            files.check_output(self.path)
            self._file.create(wanted)
        if not self.path.is_file():
            raise ValueError(f"Expected the ledger to be a file; got {str(path)!r}. Name a file.")
        with self._file.transaction(writes=False) as transaction:
            self._budget = _budget(transaction)
        if wanted not in (None, self._budget):
            raise ValueError(
                f"The ledger {str(path)!r} keeps its budget of ε = {amount_text(self._budget)}; "
                f"got {budget:g}. Leave the budget out."
            )

    @property
    def budget(self) -> float:
        """The pure ε that each client may spend in all."""
        return self._budget / 1e6

    def spent(self, client_id: Any = None) -> float:
        """The pure ε that this client has spent. Without an id, that of the default account."""
        return self._spent_by(client_id) / 1e6

    def left(self, client_id: Any = None) -> float:
        """The pure ε that this client may still spend."""
        return (self._budget - self._spent_by(client_id)) / 1e6

    def charges(self) -> list[Charge]:
        """What was spent, by whom and on what, with the oldest first."""
        with self._file.transaction(writes=False) as transaction:
            rows = transaction.select(
                "SELECT account, date, purpose, millionths FROM charges "
                "JOIN releases ON number = release ORDER BY number, account"
            )
        return [Charge(name or None, date, what, amount / 1e6) for name, date, what, amount in rows]

    def check(self, epsilon: float, accounts: Sequence[str], study: str | None = None) -> float:
        """Refuse what `charge` would refuse now, or return the ε that it would take."""
        with self._file.transaction(writes=False) as transaction:
            return max(self._costs(transaction, epsilon, accounts, study).values(), default=0) / 1e6

    def charge(
        self, epsilon: float, accounts: Sequence[str], purpose: str, study: str | None = None
    ) -> None:
        """Take ε from each account, once for each time that it is listed, or refuse them all.

        Args:
            epsilon: The pure ε of the release that is about to be drawn.
            accounts: From `accounts_of`.
            purpose: Public words on what the release is for.
            study: What has been paid for this study is used again, and only the rest is taken.
                The caller may then send nothing but what `store_answer` returns.
        """
        today = datetime.datetime.now(datetime.UTC).date().isoformat()
        with self._file.transaction(writes=True) as transaction:
            if costs := self._costs(transaction, epsilon, accounts, study):
                [(number,)] = transaction.select("SELECT ifnull(max(number), 0) + 1 FROM releases")
                # SQLite would turn a number into a text, which the checksum would take for damage.
                row = (number, today, str(purpose), None if study is None else str(study))
                transaction.add("releases", [row])
                # Sorted, so that the file does not keep the order of a shuffled batch.
                transaction.add("charges", [(name, number, costs[name]) for name in sorted(costs)])

    def paid_for(self, study: str) -> float:
        """The ε that the default account has paid for this study, and so the most of its answer."""
        with self._file.transaction(writes=False) as transaction:
            return (_paid_for(transaction, DEFAULT_ACCOUNT, study) or 0) / 1e6

    def stored_answer(self, study: str) -> StoredAnswer | None:
        """The answer that this study has got, if any."""
        with self._file.transaction(writes=False) as transaction:
            return _stored_answer(transaction, study)

    def store_answer(self, study: str, answer: StoredAnswer) -> StoredAnswer:
        """Store this answer unless the study has one. Return the first, which alone may be sent."""
        with self._file.transaction(writes=True) as transaction:
            if first := _stored_answer(transaction, study):
                return first
            transaction.add("answers", [tuple(map(str, (study, *answer)))])
            return answer

    def _spent_by(self, client_id: Any) -> int:
        account = DEFAULT_ACCOUNT if client_id is None else account_of(client_id)
        with self._file.transaction(writes=False) as transaction:
            return _spent(transaction, account)

    def _costs(
        self, transaction: Transaction, epsilon: float, accounts: Sequence[str], study: str | None
    ) -> dict[str, int]:
        """The millionths that each account has to pay. If any cannot, all are refused."""
        if epsilon == math.inf:
            raise ValueError(
                "Expected a release with a pure ε, which a ledger adds up; this one has none. "
                "Use PureLDP, or a Neighborhood as the universe."
            )
        price = to_millionths(real_number("epsilon", epsilon, 0), decimal.ROUND_CEILING)
        budget, costs, lacking = _budget(transaction), {}, []
        for account, times in Counter(map(str, accounts)).items():
            cost = price * times
            if study is not None and (paid := _paid_for(transaction, account, study)) is not None:
                cost -= paid
                if cost <= 0:
                    continue
            costs[account] = cost
            if cost > (left := budget - _spent(transaction, account)):
                lacking.append((account, left))
        if lacking:
            account, left = lacking[0]
            whose = f"The client {account!r:.80}" if account else "The default account"
            others = f" {len(lacking) - 1:,} more lack it too." if len(lacking) > 1 else ""
            raise ValueError(
                f"{whose} has ε = {amount_text(left)} left of its budget of {amount_text(budget)} "
                f"in the ledger {str(self.path)!r}, and this release needs "
                f"{amount_text(costs[account])}.{others} Nothing was released or charged. It takes "
                f"a smaller ε{', or a batch without such clients' if len(costs) > 1 else ''}."
            )
        return costs

    def __repr__(self) -> str:
        return f"Ledger({str(self.path)!r}, budget={amount_text(self._budget)})"


def pending_charge(
    ledger: Ledger | None, client_ids: Any, count: int, epsilon: float, purpose: str
) -> Callable[[], None]:
    """Refuse a release that the ledger cannot pay for, or return the function that pays.

    Call that function before anything is drawn. It checks again, and pays once however often it is
    called. Until then, a mistake in the caller's input costs nothing.
    """
    if ledger is None:
        return lambda: None
    if not isinstance(ledger, Ledger):
        raise TypeError(f"Expected ledger to be ps.Ledger(path, budget); got {ledger!r:.80}.")
    accounts = accounts_of(client_ids, count)
    ledger.check(epsilon, accounts)
    return functools.cache(lambda: ledger.charge(epsilon, accounts, purpose))


def budget_in_millionths(budget: float) -> int:
    """A checked budget, rounded down."""
    return to_millionths(real_number("budget", budget, 1e-6, _MAX_BUDGET), decimal.ROUND_FLOOR)


def _budget(transaction: Transaction) -> int:
    return transaction.select("SELECT millionths FROM budget")[0][0]


def _spent(transaction: Transaction, account: str) -> int:
    query = "SELECT ifnull(sum(millionths), 0) FROM charges WHERE account = ?"
    return transaction.select(query, account)[0][0]


def _paid_for(transaction: Transaction, account: str, study: str) -> int | None:
    query = (
        "SELECT sum(millionths) FROM charges JOIN releases ON number = release "
        "WHERE account = ? AND study = ?"
    )
    return transaction.select(query, account, study)[0][0]


def _stored_answer(transaction: Transaction, study: str) -> StoredAnswer | None:
    rows = transaction.select("SELECT url, answer FROM answers WHERE study = ?", study)
    return StoredAnswer(*rows[0]) if rows else None
