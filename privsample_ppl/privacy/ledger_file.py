"""A ledger's SQLite file: its layout, its transactions, and how damage is noticed.

Rows are only ever added. SQLite notices a file that is cut short, but not a changed digit, so the
file also keeps a checksum of all its rows.
"""

import contextlib
import hashlib
import os
import secrets
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

_APPLICATION_ID = int.from_bytes(b"psLg")
_VERSION = 1
_LAYOUT = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {_VERSION};
CREATE TABLE budget (millionths INTEGER NOT NULL);
CREATE TABLE releases (
    number INTEGER PRIMARY KEY,
    date TEXT NOT NULL,
    purpose TEXT NOT NULL,
    study TEXT
);
CREATE TABLE charges (
    account TEXT NOT NULL,
    release INTEGER NOT NULL REFERENCES releases,
    millionths INTEGER NOT NULL,
    PRIMARY KEY (account, release)
) WITHOUT ROWID;
CREATE TABLE answers (
    study TEXT PRIMARY KEY,
    url TEXT NOT NULL,
    answer TEXT NOT NULL
) WITHOUT ROWID;
CREATE TABLE checksum (value TEXT NOT NULL);
INSERT INTO checksum VALUES ('0');
"""
_TABLES = ("budget", "releases", "charges", "answers")
_LOCK_SECONDS = 60.0  # how long a process waits for another's transaction
_SYSTEM_FAILURES = {
    sqlite3.SQLITE_BUSY: "Close the program that holds it",
    sqlite3.SQLITE_CANTOPEN: "Check its name and permissions",
    sqlite3.SQLITE_FULL: "Make room on its disk",
    sqlite3.SQLITE_IOERR: "Check its disk, and make room there",
    sqlite3.SQLITE_PERM: "Check its permissions",
    sqlite3.SQLITE_READONLY: "Make it and its folder writable",
}


class Transaction:
    """The file, for as long as no other process can change it."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def select(self, query: str, *values: object) -> list[Any]:
        """The rows that a query gives."""
        return self._connection.execute(query, values).fetchall()

    def add(self, table: str, rows: Sequence[tuple]) -> None:
        """Add whole rows to a table, and to the checksum."""
        marks = ", ".join("?" * len(rows[0]))
        self._connection.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)
        total = self._stored_checksum() + _checksum(table, rows)
        self._connection.execute("UPDATE checksum SET value = ?", (str(total),))

    def is_whole(self) -> bool:
        """Whether the file is sound, and holds just the rows that were added."""
        if self.select("PRAGMA integrity_check") != [("ok",)]:
            return False
        total = sum(
            _checksum(table, self._connection.execute(f"SELECT * FROM {table}"))
            for table in _TABLES
        )
        return self.select("SELECT value FROM checksum") == [(str(total),)]

    def _stored_checksum(self) -> int:
        return int(self.select("SELECT value FROM checksum")[0][0])


class LedgerFile:
    """A path. Each transaction connects anew, so threads and forked processes may share this."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._last_checked: tuple[int, ...] | None = None

    def create(self, budget: int) -> None:
        """Make the file, unless another process has. It appears whole, or not at all."""
        draft = self.path.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            draft.touch(mode=0o600, exist_ok=False)
            with self._naming_failures(), contextlib.closing(_connect(draft)) as connection:
                connection.executescript(f"BEGIN; {_LAYOUT}")
                Transaction(connection).add("budget", [(budget,)])
                connection.execute("COMMIT")
            with contextlib.suppress(FileExistsError):
                _publish(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)

    @contextlib.contextmanager
    def transaction(self, *, writes: bool) -> Iterator[Transaction]:
        """A transaction on the checked file. It is durable once the block ends without an error."""
        with self._naming_failures(), contextlib.closing(_connect(self.path)) as connection:
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            transaction = Transaction(connection)
            self._check(transaction)
            yield transaction
            connection.execute("COMMIT")
            self._last_checked = self._state()

    def _check(self, transaction: Transaction) -> None:
        # An emptied file is a valid SQLite database, but one without this number.
        if transaction.select("PRAGMA application_id") != [(_APPLICATION_ID,)]:
            raise self._damaged("it is empty, or another program's")
        [(version,)] = transaction.select("PRAGMA user_version")
        if version != _VERSION:
            raise ValueError(
                f"The ledger {str(self.path)!r} has version {version} of the layout, and this "
                f"privsample reads version {_VERSION}. Upgrade privsample_ppl."
            )
        # Reading every row before each of many releases would take quadratic time.
        if self._state() != self._last_checked and not transaction.is_whole():
            raise self._damaged("its rows are not those that were written")

    def _state(self) -> tuple[int, ...]:
        """Numbers that change when anything writes to the file."""
        status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    @contextlib.contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            primary_code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if primary_code not in _SYSTEM_FAILURES:
                raise self._damaged(ascii(str(error))[1:-1][:100]) from None
            raise OSError(
                f"Could not use the ledger {str(self.path)!r}: {error}. "
                f"{_SYSTEM_FAILURES[primary_code]}, and try again."
            ) from None

    def _damaged(self, reason: str) -> ValueError:
        return ValueError(
            f"The ledger {str(self.path)!r} is damaged, or is no ledger: {reason}. Restore a copy "
            "made since its last release. A new ledger would forget what has been spent."
        )


def _connect(path: Path) -> sqlite3.Connection:
    # With mode=rw a file that has gone missing is an error, and not a new database.
    connection = sqlite3.connect(
        f"{path.as_uri()}?mode=rw", uri=True, timeout=_LOCK_SECONDS, isolation_level=None
    )
    try:
        connection.execute("PRAGMA synchronous = EXTRA")  # A commit outlasts a loss of power,
        connection.execute("PRAGMA fullfsync = ON")  # on macOS too.
    except BaseException:
        connection.close()
        raise
    return connection


def _publish(draft: Path, path: Path) -> None:
    """Give the draft's content this name, or raise `FileExistsError`. Nothing is replaced."""
    try:
        os.link(draft, path)
    except FileExistsError:
        raise
    except OSError:  # FAT has no links. There a kill may leave half a file, which is refused.
        with path.open("xb") as file:
            file.write(draft.read_bytes())


def _checksum(table: str, rows: Iterable[tuple]) -> int:
    """A sum of hashes, so that a new row is added to it without reading the others."""
    hashes = (hashlib.blake2b(ascii((table, row)).encode(), digest_size=16) for row in rows)
    return sum(int.from_bytes(each.digest()) for each in hashes)
