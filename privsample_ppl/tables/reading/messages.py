"""Lists of names for messages, and errors that are only warnings in a study."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from privsample_ppl.errors import warn_of_client


@contextmanager
def refusing(lenient: bool) -> Iterator[None]:
    """Run a check of private cells. If `lenient`, its error becomes a warning to their owner."""
    try:
        yield
    except ValueError as error:
        if not lenient:
            raise
        warn_of_client(f"{error} The table was read all the same.")


def listed(names: Sequence[object], most: int = 20) -> str:
    """Names for a message. They are quoted, so control characters cannot reach a terminal."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name)[:80] for name in names[:most]) + more
