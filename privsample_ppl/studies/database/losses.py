"""Whether copying one study over another would lose anything that cannot be had again."""

import sqlalchemy as sql

from privsample_ppl.studies.database import layout
from privsample_ppl.studies.database.store import StudyStore


def what_would_be_lost(source: StudyStore, target: StudyStore) -> str | None:
    """In words, what the target holds and the source lacks."""
    if target.header() is None:
        return None
    ours, theirs = _counts(source), _counts(target)
    answers = (layout.answers.c.identifier, layout.asked.c.hash)
    has_other_answers = any(count > ours.get(key, 0) for key, count in theirs.items())
    if has_other_answers or (any(theirs.values()) and _lacking(source, target, *answers)):
        return f"{sum(theirs.values()):,} answers"
    # Each answer that the source has gained may have used one up.
    used = sum(ours.get(key, 0) - count for key, count in theirs.items())
    if (unused := _lacking(source, target, layout.invitations.c.hash)) > used:
        return f"{unused:,} unused invitations"
    return None


def _counts(store: StudyStore) -> dict[tuple[str, int], int]:
    """The number of answers by the digest of their round, and by their question."""
    counts = store.counts()
    with store.database.transaction() as connection:
        rounds = connection.execute(sql.select(layout.rounds.c.round, layout.rounds.c.digest))
        digests = {row.round: row.digest for row in rounds}
    return {
        (digests[index], question): count
        for index, own in enumerate(counts)
        for question, count in enumerate(own)
    }


def _lacking(source: StudyStore, target: StudyStore, *keys: sql.Column) -> int:
    """How many of the target's rows the source does not have, in the tables with these keys."""
    count = 0
    with source.database.transaction() as ours, target.database.transaction() as theirs:
        for key in keys:
            for turn in theirs.scalars(sql.select(key)).partitions(1000):
                found = ours.scalar(sql.select(sql.func.count()).where(key.in_(turn)))
                count += len(turn) - (found or 0)
    return count
