"""From a path or a URL to durable transactions, whose errors name the database and no password."""

import contextlib
import os
import re
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sql
from sqlalchemy.dialects import postgresql, sqlite

from privsample_ppl import files

_LOCK_WAIT = 60  # seconds that SQLite waits for another process
_CONNECT_WAIT = 10  # seconds, for a connection to PostgreSQL
_POOL_SIZE = 8  # connections to PostgreSQL that one process may hold


class _Access(NamedTuple):
    """An engine, and the lock that a thread holds while it uses it."""

    engine: sql.Engine
    turn: AbstractContextManager[Any]


class Database:
    """A SQLite file, a PostgreSQL database or, for None, SQLite in memory.

    Attributes:
        name: What messages call it.
        path: The file, if it is one.
        address: Equal for two objects that reach one database by the same name or path.
    """

    def __init__(self, where: files.PathLike | None) -> None:
        url = (
            _parsed(where) if isinstance(where, str) and re.match(r"[\w+]{2,}://", where) else None
        )
        self.is_sqlite: bool = url is None or url.get_backend_name() == "sqlite"
        self.path: Path | None = None
        self.name: str
        if url is not None and not self.is_sqlite:
            self.name = url.set(query={}).render_as_string(hide_password=True)
            self._writer = self._reader = _Access(_postgresql(url), contextlib.nullcontext())
        else:
            file = where if url is None else url.database
            self.path = None if file is None else _file(file)
            self.name = "The study" if file is None else os.fspath(file)
            # SQLite has one writer. Threads that queue here do not poll for its lock.
            self._writer = self._reader = _Access(_sqlite(self.path), threading.RLock())
            if self.path:  # Reads go on while the writer waits for another process.
                self._reader = _Access(_sqlite(self.path), threading.RLock())
        self.address = self.path or self.name
        # Closing the last connection moves SQLite's log into the one file.
        self.close = weakref.finalize(self, _dispose, self._reader, self._writer)

    def transaction(self) -> AbstractContextManager[sql.Connection]:
        """Statements that take effect together, and are on disk when the block ends."""
        return self._begin(self._writer)

    def reading(self) -> AbstractContextManager[sql.Connection]:
        """A connection for queries, which wait for no writer."""
        return self._begin(self._reader)

    @contextlib.contextmanager
    def _begin(self, access: _Access) -> Iterator[sql.Connection]:
        try:
            with access.turn, access.engine.begin() as connection:
                yield connection
        except (sql.exc.DBAPIError, sql.exc.TimeoutError) as error:
            # The driver's first line names the cause. What follows may quote a row.
            reason = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise OSError(
                f"Could not use the study's database {self.name}: {reason}. Check that it is a "
                "study, that it can be reached and that its disk has room."
            ) from None

    def insert_new(self, table: sql.Table) -> sql.Insert:
        """An insert that skips a row whose key is taken."""
        return (sqlite if self.is_sqlite else postgresql).insert(table).on_conflict_do_nothing()

    def table_names(self) -> list[str]:
        """The tables that it has. A file that does not exist is not created."""
        if self.path and not self.path.exists():
            return []
        with self.transaction() as connection:
            return sql.inspect(connection).get_table_names()

    def create(self, metadata: sql.MetaData) -> None:
        """Make the tables that are missing."""
        if self.path:
            files.check_output(self.path)
        with self.transaction() as connection:
            if self.path:  # With a write-ahead log, readers and the writer do not wait.
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
            metadata.create_all(connection)


def _dispose(*accesses: _Access) -> None:
    for access in accesses:
        access.engine.dispose()


def _parsed(text: str) -> sql.URL:
    scheme = text.partition("://")[0]
    if scheme not in ("postgresql", "postgres", "postgresql+psycopg", "sqlite"):
        raise ValueError(
            f"Expected a file or a postgresql:// URL as the database; got {scheme}://."
        )
    try:
        url = sql.make_url(text)
    except (ValueError, sql.exc.ArgumentError):
        url = None
    if url is None or (scheme == "sqlite" and url.database in (None, "", ":memory:")):
        # The URL may hold a password, so it is not quoted.
        raise ValueError("Expected a file, or a URL such as postgresql://user@host:5432/name.")
    return url


def _file(where: files.PathLike) -> Path:
    if not isinstance(where, str | os.PathLike):
        raise TypeError(f"Expected the database's path or URL; got {type(where).__name__}.")
    path = Path(where).resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"Expected the database to be a file; got {str(where)!r}. Name a file.")
    return path


def _sqlite(path: Path | None) -> sql.Engine:
    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(path or ":memory:", _LOCK_WAIT, check_same_thread=False)
        try:
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA fullfsync = ON")  # On macOS, a plain sync is not durable.
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    return sql.create_engine("sqlite://", creator=connect, poolclass=sql.StaticPool)


def _postgresql(url: sql.URL) -> sql.Engine:
    query = {"connect_timeout": str(_CONNECT_WAIT), **url.query}
    try:
        engine = sql.create_engine(
            url.set(drivername="postgresql+psycopg", query=query),
            isolation_level="READ COMMITTED",  # After a lock, a read must see its holder's changes.
            pool_size=_POOL_SIZE,
            max_overflow=0,
            pool_pre_ping=True,  # The server may have restarted since a connection was last used.
        )
    except ImportError:
        raise ImportError(
            "A study in PostgreSQL needs psycopg. Install the extra `postgresql`, or run "
            "pip install 'psycopg[binary]'."
        ) from None
    sql.event.listen(engine, "connect", _commit_to_disk)
    return engine


def _commit_to_disk(connection: Any, _: object) -> None:
    """Overrule a server that acknowledges commits early. Every other setting is durable."""
    connection.execute(
        "SELECT set_config('synchronous_commit', 'on', false) "
        "WHERE current_setting('synchronous_commit') = 'off'"
    )
    connection.commit()
