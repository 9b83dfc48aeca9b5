"""The tables of a study's database (docs/studies.md). The version stands in `study.record`.

No table holds a time, an address or an order of arrival, and none ties an answer to an invitation
or to an id.
"""

from sqlalchemy import BigInteger, Column, Index, Integer, LargeBinary, MetaData, Table, Text

metadata = MetaData()

# One row. Whoever changes tallies updates it first, and so holds a lock.
study = Table(
    "privsample_study",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("record", Text, nullable=False),
)

# The key lets only one process open each round.
rounds = Table(
    "privsample_rounds",
    metadata,
    Column("round", Integer, primary_key=True, autoincrement=False),
    Column("digest", Text, nullable=False, unique=True),
    Column("record", Text, nullable=False),
    Column("notes", Text, nullable=False),
)

# Arrays are little-endian doubles.
tallies = Table(
    "privsample_tallies",
    metadata,
    Column("round", Integer, primary_key=True),
    Column("question", Integer, primary_key=True),
    Column("answers", BigInteger, nullable=False),
    Column("total", LargeBinary, nullable=False),
    Column("products", LargeBinary, nullable=False),
)

# An answer waits here until it is added to its tally. Then only its identifier stays.
answers = Table(
    "privsample_answers",
    metadata,
    Column("identifier", LargeBinary, primary_key=True),
    Column("round", Integer),
    Column("question", Integer),
    Column("value", LargeBinary),
    sqlite_with_rowid=False,
)
is_waiting = answers.c.round.is_not(None)
Index(
    "privsample_waiting",
    answers.c.round,
    answers.c.question,
    sqlite_where=is_waiting,
    postgresql_where=is_waiting,
)

# The hashes of the invitations that are not yet used.
invitations = Table(
    "privsample_invitations",
    metadata,
    Column("hash", LargeBinary, primary_key=True),
    sqlite_with_rowid=False,
)

# The hashes of the ids that `Study.run` has asked.
asked = Table(
    "privsample_asked",
    metadata,
    Column("hash", LargeBinary, primary_key=True),
    sqlite_with_rowid=False,
)

left_out = Table(
    "privsample_left_out",
    metadata,
    Column("reason", Text, primary_key=True),
    Column("answers", BigInteger, nullable=False),
)
