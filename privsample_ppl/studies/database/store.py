"""Every transaction on a study's database. Any number of threads and processes may share one."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import sqlalchemy as sql
from numpy.typing import NDArray

from privsample_ppl.studies.database import layout
from privsample_ppl.studies.database.batching import GroupCommit
from privsample_ppl.studies.database.connections import Database
from privsample_ppl.studies.formats import (
    NOTES,
    ROUND,
    STUDY,
    NotesRecord,
    RoundRecord,
    RoundState,
    StudyRecord,
)
from privsample_ppl.studies.questions import Tally
from privsample_ppl.studies.rounds import Round

ROWS_AT_ONCE = 2000

_DOUBLES = np.dtype("<f8")
_COUNTED = {"preserve_rowcount": True}  # Else an insert's count of rows may be lost.
_REASONS = ("malformed", "repeated", "foreign")
# Built once, since they run for every answer.
_IS_INVITATION = layout.invitations.c.hash == sql.bindparam("hash")
_IS_ANSWER = layout.answers.c.identifier == sql.bindparam("identifier")
_LOOK_UP = sql.select(sql.exists().where(_IS_ANSWER), sql.exists().where(_IS_INVITATION))
_USE_UP = layout.invitations.delete().where(_IS_INVITATION)

Admission = Literal["counted", "repeated", "uninvited"]


class Arrival(NamedTuple):
    """A checked answer, as a row of the table of answers."""

    identifier: bytes
    round: int
    question: int
    value: bytes

    @classmethod
    def of(cls, identifier: str, round: int, question: int, value: NDArray | int) -> "Arrival":
        """From an answer's own identifier and release."""
        return cls(bytes.fromhex(identifier), round, question, _packed(value))


class StudyStore:
    """One study's state. Only rounds are kept in memory, since they never change."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._rounds: dict[int, RoundRecord] = {}
        self._indices: dict[str, int] = {}  # of each round, by its digest
        self._answer_insert = database.insert_new(layout.answers)
        self._admissions: GroupCommit[tuple[Arrival, bytes | None], Admission] = GroupCommit()

    def header(self) -> StudyRecord | None:
        """What is fixed for the study, or None if the database holds none."""
        if layout.study.name not in self.database.table_names():
            return None
        texts = self._read(sql.select(layout.study.c.record))
        return STUDY.parse(texts[0][0], self.database.name) if texts else None

    def create(self, header: StudyRecord, first: Round, notes: Any) -> None:
        """Begin a study, with its first round."""
        self._make_tables()
        with self.database.transaction() as connection:
            connection.execute(layout.study.insert(), {"id": 1, "record": STUDY.to_json(header)})
            counts = [{"reason": reason, "answers": 0} for reason in _REASONS]
            connection.execute(layout.left_out.insert(), counts)
            self._insert_round(connection, first, notes)

    def copy_to(self, target: "StudyStore") -> None:
        """Make the target hold this study, in one step."""
        target._make_tables()
        with self._locked() as source, target._locked() as copy:
            for table in layout.metadata.tables.values():
                copy.execute(table.delete())
                for rows in source.execute(table.select()).mappings().partitions(ROWS_AT_ONCE):
                    copy.execute(table.insert(), [dict(row) for row in rows])

    def add_round(self, round: Round, notes: Any) -> bool:
        """Open a round, unless another process has opened the one with its index."""
        with self.database.transaction() as connection:
            return self._insert_round(connection, round, notes)

    def last_index(self) -> int:
        """The index of the open round."""
        return self._read(sql.select(sql.func.max(layout.rounds.c.round)))[0][0] or 0

    def round(self, index: int) -> RoundRecord:
        """The round with this index."""
        if index not in self._rounds:
            self._rounds[index] = ROUND.parse(self._stored("record", index), self.database.name)
        return self._rounds[index]

    def index_of(self, digest: str) -> int | None:
        """The index of the round with this digest, if the study has it."""
        if digest not in self._indices:
            rows = self._read(sql.select(layout.rounds.c.digest, layout.rounds.c.round))
            self._indices = {row.digest: row.round for row in rows}
        return self._indices.get(digest)

    def counts(self) -> list[list[int]]:
        """How many answers each question of each round has had. It changes nothing."""
        tallies, answers = layout.tallies.c, layout.answers.c
        waiting = sql.select(answers.round, answers.question, sql.func.count())
        waiting = waiting.where(layout.is_waiting).group_by(answers.round, answers.question)
        # One statement sees one moment, so an answer on its way to a tally counts once.
        rows = self._read(
            sql.select(tallies.round, tallies.question, tallies.answers).union_all(waiting)
        )
        found: dict[int, Counter[int]] = {}
        for round, question, count in rows:
            found.setdefault(round, Counter())[question] += count
        return [[own[at] for at in sorted(own)] for _, own in sorted(found.items())]

    def states(self) -> list[RoundState]:
        """All rounds, with the tallies of all answers so far."""
        self.fold()
        tallies = layout.tallies
        rows = self._read(tallies.select().order_by(tallies.c.round, tallies.c.question))
        states = []
        for index, own in itertools.groupby(rows, lambda row: row.round):
            notes = NOTES.parse(self._stored("notes", index), self.database.name).notes
            round = self.round(index)
            with STUDY.blaming(self.database.name):
                states.append(RoundState(round, notes, tuple(map(_tally, own))))
        return states

    def left_out(self) -> Counter[str]:
        """How many answers were not counted, for each reason that came up."""
        rows = self._read(layout.left_out.select())
        return Counter({row.reason: row.answers for row in rows if row.answers})

    def put(self, arrivals: Sequence[Arrival], left_out: Mapping[str, int]) -> int:
        """Store the answers that are new, and say how many. Count the rest as left out."""
        counts = layout.left_out.c
        with self.database.transaction() as connection:
            stored = sum(self._insert_answer(connection, arrival) for arrival in arrivals)
            for reason, count in {**left_out, "repeated": len(arrivals) - stored}.items():
                if count:
                    update = layout.left_out.update().where(counts.reason == reason)
                    connection.execute(update.values(answers=counts.answers + count))
        return stored

    def admit(self, arrival: Arrival, invitation: bytes | None) -> Admission:
        """Store one answer, and in the same step use up the invitation with this hash, if any."""
        # Repeats and strangers are settled by a read, and so hold up no write.
        ((is_stored, is_invited),) = self._read(
            _LOOK_UP, identifier=arrival.identifier, hash=invitation or b""
        )
        if is_stored:
            return "repeated"
        if invitation is not None and not is_invited:
            return "uninvited"
        return self._admissions.submit((arrival, invitation), self._admit_all)

    def add_invitations(self, hashes: Iterable[bytes]) -> None:
        """Let each of these be used once."""
        with self.database.transaction() as connection:
            # Sorted, so that not even the rows' places on disk show who got which.
            rows = [{"hash": each} for each in sorted(hashes)]
            connection.execute(layout.invitations.insert(), rows)

    def fold(self) -> None:
        """Add the answers that wait to their tallies, and keep only their identifiers."""
        answers = layout.answers
        waiting = answers.select().where(layout.is_waiting)
        waiting = waiting.order_by(answers.c.round, answers.c.question)
        is_more = bool(self._read(waiting.limit(1)))
        takes_indices = self.round(0).settings.takes_indices
        while is_more:
            with self._locked() as connection:
                rows = connection.execute(waiting.limit(ROWS_AT_ONCE)).all()
                for (index, question), own in itertools.groupby(rows, lambda row: row[1:3]):
                    values = np.array([np.frombuffer(row.value, _DOUBLES) for row in own])
                    released = values[:, 0].astype(int) if takes_indices else values
                    _count(connection, index, question, released)
                done = answers.c.identifier.in_([row.identifier for row in rows])
                connection.execute(
                    answers.update().where(done).values(round=None, question=None, value=None)
                )
            is_more = len(rows) == ROWS_AT_ONCE

    def already_asked(self, hashes: Sequence[bytes]) -> set[bytes]:
        """Those of these clients who have answered."""
        column, found = layout.asked.c.hash, set[bytes]()
        for start in range(0, len(hashes), ROWS_AT_ONCE):
            among = column.in_(hashes[start : start + ROWS_AT_ONCE])
            found.update(row.hash for row in self._read(sql.select(column).where(among)))
        return found

    def put_batch(self, index: int, values: Sequence[NDArray], hashes: Sequence[bytes]) -> bool:
        """Count each question's releases, and note their clients as asked, in one step.

        If one of them was asked meanwhile, nothing is kept and this gives False.
        """
        with self._locked() as connection:
            if hashes:
                asked = layout.asked
                if connection.execute(asked.select().where(asked.c.hash.in_(hashes))).first():
                    return False
                connection.execute(asked.insert(), [{"hash": each} for each in sorted(hashes)])
            for question, own in enumerate(values):
                if len(own):
                    _count(connection, index, question, own)
        return True

    def _admit_all(self, group: list[tuple[Arrival, bytes | None]]) -> list[Admission]:
        verdicts: dict[int, Admission] = {}
        with self.database.transaction() as connection:
            # In the order of their keys, so that two servers with the same answers cannot deadlock.
            for at in sorted(range(len(group)), key=lambda at: group[at][0].identifier):
                verdicts[at] = self._admit_one(connection, *group[at])
        return [verdicts[at] for at in range(len(group))]

    def _admit_one(
        self, connection: sql.Connection, arrival: Arrival, invitation: bytes | None
    ) -> Admission:
        if not self._insert_answer(connection, arrival):
            return "repeated"
        if invitation is None or connection.execute(_USE_UP, {"hash": invitation}).rowcount:
            return "counted"
        # Another answer has just used the invitation.
        undo = layout.answers.delete().where(_IS_ANSWER)
        connection.execute(undo, {"identifier": arrival.identifier})
        return "uninvited"

    @contextlib.contextmanager
    def _locked(self) -> Iterator[sql.Connection]:
        """A transaction during which no other changes a tally."""
        with self.database.transaction() as connection:
            connection.execute(layout.study.update().values(id=1))
            yield connection

    def _read(self, statement: sql.Executable, **values: Any) -> Sequence[sql.Row]:
        with self.database.reading() as connection:
            return connection.execute(statement, values).all()

    def _stored(self, column: str, index: int) -> str:
        rows = self._read(sql.select(layout.rounds.c[column]).where(layout.rounds.c.round == index))
        if not rows:
            raise ValueError(f"{self.database.name} has lost round {index}. {STUDY.remedy}")
        return rows[0][0]

    def _make_tables(self) -> None:
        others = set(self.database.table_names()) - set(layout.metadata.tables)
        if others and self.database.is_sqlite:
            raise ValueError(
                f"{self.database.name} is a database of something else. Name a new file."
            )
        self.database.create(layout.metadata)

    def _insert_round(self, connection: sql.Connection, round: Round, notes: Any) -> bool:
        record = round.record
        row = {"round": record.index, "digest": round.digest, "record": round.to_json()}
        row["notes"] = NOTES.to_json(NotesRecord(notes))
        if not _inserts(connection, self.database.insert_new(layout.rounds), row):
            return False
        tallies = [
            {"round": record.index, "question": at, **_columns(record.settings.empty_tally(each))}
            for at, each in enumerate(record.questions)
        ]
        connection.execute(layout.tallies.insert(), tallies)
        return True

    def _insert_answer(self, connection: sql.Connection, arrival: Arrival) -> bool:
        return _inserts(connection, self._answer_insert, arrival._asdict())


def _inserts(connection: sql.Connection, insert: sql.Insert, row: dict[str, Any]) -> bool:
    """Run an insert that may skip its row, and say whether it did not."""
    return bool(connection.execute(insert, row, execution_options=_COUNTED).rowcount)


def _count(connection: sql.Connection, index: int, question: int, values: NDArray) -> None:
    tallies = layout.tallies
    own = (tallies.c.round == index) & (tallies.c.question == question)
    tally = _tally(connection.execute(tallies.select().where(own)).one()).plus(values)
    connection.execute(tallies.update().where(own), _columns(tally))


def _tally(row: sql.Row) -> Tally:
    total, products = (np.frombuffer(each, _DOUBLES) for each in (row.total, row.products))
    side = len(total) if products.size else 0
    return Tally(row.answers, total, products.reshape(side, side))


def _columns(tally: Tally) -> dict[str, Any]:
    total, products = _packed(tally.total), _packed(tally.products)
    return {"answers": tally.count, "total": total, "products": products}


def _packed(numbers: NDArray | int) -> bytes:
    return np.asarray(numbers, _DOUBLES).tobytes()
