"""One device's one answer to a study (docs/proofs.md, "A device").

Whatever can refuse comes before consent, and looks at no data. After consent the data reach only a
child process, and nothing that it does changes whether or when the answer is sent.
"""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from privsample_ppl import files
from privsample_ppl.device.connection import Connection
from privsample_ppl.device.consent import agrees, open_ledger, printable, quote, tell
from privsample_ppl.device.worker import DataProcess, PrivateResult
from privsample_ppl.errors import ClientWarning, real_number, warn, warn_of_client
from privsample_ppl.privacy.accounts import DEFAULT_ACCOUNT
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.guarantee import Guarantee, rounded_up
from privsample_ppl.privacy.ledger import Ledger, StoredAnswer, budget_in_millionths
from privsample_ppl.progress import status
from privsample_ppl.records import ShuffledRecord
from privsample_ppl.studies.formats import ANSWER
from privsample_ppl.studies.hierarchies.records import SitesRecord
from privsample_ppl.studies.rounds import Answer, Round

TABLE_DELAY = 10.0  # seconds from consent to the answer
MODEL_DELAY = 60.0  # A model is compiled in that time.

_READING = ("sheet", "encoding", "decimal", "date_order", "header_row", "keep_text")
_MAX_DELAY = 86_400.0
_READING_SHARE = 0.8  # of the delay. The rest is for killing the child, and for the lottery.
_LOTTERY_SLACK = 10  # The lottery gets at least this many times what it took without data.


def join(
    url: str,
    source: Any,
    *,
    ledger: Ledger | files.PathLike | None = None,
    budget: float | None = None,
    invitation: str | None = None,
    yes: bool = False,
    max_epsilon: float | None = None,
    delay: float | None = None,
    **reading: Any,
) -> Answer | None:
    """Answer a study over HTTP, once. Return the answer that was sent, or None without consent.

    It shows what is asked, and at what ε, on standard error. After consent it always answers: data
    that cannot be used give pure noise, and a `ClientWarning`. Joining again sends the same
    answer, and spends nothing.

    Args:
        url: The study's address. It must be HTTPS, unless it is on this machine.
        source: One client's rows, as a DataFrame or the path of a table. Or the path of a `.py`
            file that defines `hierarchy`, and below it `client`.
        ledger: A `Ledger` or its path. By default, the one in the user's data folder.
        budget: For a new ledger: the pure ε that may be spent in all. Without it, that is asked.
        invitation: The one-use code that the analyst gave you, unless the study is open.
        yes: Consent without being asked.
        max_epsilon: Refuse a study that asks for a larger pure ε.
        delay: Seconds from consent to the answer: 10 for a table, and 60 for a model. The server
            sees it, so do not choose it by looking at your data.
        reading: For a table: `sheet`, `encoding`, `decimal`, `date_order`, `header_row` and
            `keep_text`, as in `TableMechanism.release`.
    """
    connection = Connection(url, invitation)
    source, is_model = _checked_source(source, reading)
    if delay is None:
        delay = MODEL_DELAY if is_model else TABLE_DELAY
    delay = real_number("delay", delay, 0.1, _MAX_DELAY)
    if max_epsilon is not None:
        real_number("max_epsilon", max_epsilon, 0)
    if budget is not None:
        budget_in_millionths(budget)
    if not isinstance(yes, bool):
        raise TypeError(f"Expected yes to be True or False; got {yes!r:.80}.")

    with DataProcess() as worker:
        with status("Preparing"):
            has_early_client = worker.prepare(source, is_model, reading)
        if has_early_client:
            warn(
                f"{source} defines `client` before `hierarchy`, where the delay cannot hide how "
                "long your data take to load, or that they fail to. Load them below `hierarchy`.",
                UserWarning,
            )
        ledger = open_ledger(ledger, budget, is_unattended=yes)
        with status("Fetching the round"):
            text = connection.fetch_round()
        asked = Round.parse(text)
        study = _ledger_name(asked, connection)
        if stored := ledger.stored_answer(study):
            return _send_again(stored, ledger.paid_for(study), connection, yes, max_epsilon)

        if connection.lacks_invitation:
            raise ValueError(
                "Expected an invitation for this study; got none. Nothing was spent. Ask the "
                "analyst for one, and give it with --invitation (invitation= in Python)."
            )
        _check_round(asked, is_model)
        _check_cap(asked.epsilon, max_epsilon)
        cost = ledger.check(asked.epsilon, [DEFAULT_ACCOUNT], study)
        with status("Checking the round"):
            worker.check_round(text)
        _show(asked, connection.url, ledger, cost, delay)
        if not (yes or agrees("Answer this study?")):
            tell("Nothing was sent or spent.")
            return None
        return _answer(asked, worker, ledger, connection, delay)


def _checked_source(source: Any, reading: Mapping[str, Any]) -> tuple[Any, bool]:
    """The source, and whether it is a model file. No byte of a file is read here."""
    if unknown := [name for name in reading if name not in _READING]:
        raise TypeError(
            f"Expected options for reading one client's rows, among {_READING}; got {unknown[0]}."
        )
    if not isinstance(source, str | os.PathLike):
        if source is None or isinstance(source, bytes | int | float | Iterator):
            raise TypeError(f"Expected a table, or the path of a file; got {source!r:.80}.")
        return source, False
    path = Path(source)
    if not path.exists():
        raise ValueError(f"The file {str(source)!r} does not exist. Check its name and folder.")
    is_parquet_folder = path.is_dir() and path.suffix.lower() in (".parquet", ".pq")
    if not (path.is_file() or is_parquet_folder):
        raise ValueError(f"Expected a file; got {str(source)!r}, a folder, a pipe or a device.")
    if not os.access(path, os.R_OK):
        raise ValueError(f"The file {str(source)!r} cannot be read. Check its permissions.")
    is_model = path.suffix.lower() == ".py"
    if is_model and reading:
        raise ValueError(
            f"Expected a table with {' and '.join(reading)}; got a model file. Leave that out."
        )
    return path.absolute(), is_model


def _ledger_name(asked: Round, connection: Connection) -> str:
    """A study's name is public. Another host that claims it must neither get nor use its answer."""
    return f"{asked.record.study} at {connection.host}"


def _check_round(asked: Round, is_model: bool) -> None:
    if is_model != isinstance(asked.record.subject, SitesRecord):
        wanted, given = ("a table", "a model file") if is_model else ("a model file", "a table")
        raise ValueError(
            f"Expected {wanted} for this study; got {given}. Ask the analyst for help."
        )
    if any(isinstance(each.privacy, ShuffledRecord) for each in asked.record.questions):
        raise ValueError(
            "Expected a local budget; got a shuffled one, which does not hold against a server "
            "that sees who sends what. Tell the analyst."
        )


def _check_cap(epsilon: float, max_epsilon: float | None) -> None:
    if max_epsilon is not None and epsilon > max_epsilon:
        raise ValueError(
            f"Expected a study with pure ε of at most {max_epsilon:g}; got one that spends "
            f"ε = {rounded_up(epsilon)}. Stay out of it, or raise the cap."
        )


def _show(asked: Round, url: str, ledger: Ledger, cost: float, delay: float) -> None:
    """The analyst's words come first, so that they cannot push ours off the screen."""
    tell(f"The study at {url} asks:")
    quote(asked.describe())
    tell(f"You send one answer, under {Guarantee(Band(0.5, asked.epsilon))}.")
    left = ledger.left()
    tell(f"Of your budget of {ledger.budget:.15g} in {ledger.path}, ε = {left:.15g} is left.")
    tell(f"This takes {cost:.15g} of that. The answer leaves in {delay:g} s, whatever your data.")


def _answer(
    asked: Round, worker: DataProcess, ledger: Ledger, connection: Connection, delay: float
) -> Answer:
    """Pay, draw, store and send. Until it has been sent, nothing is printed from this thread."""
    study = _ledger_name(asked, connection)
    purpose = f"study {asked.record.study} at {connection.url}"
    ledger.charge(asked.epsilon, [DEFAULT_ACCOUNT], purpose, study)
    result = PrivateResult()
    try:
        with status(f"Answering after {delay:g} s"):
            answer, result = _draw_on_time(asked, worker, delay)
            # Stored only now: another process would send it as soon as it is there.
            stored = ledger.store_answer(study, StoredAnswer(connection.url, answer.to_json()))
            answer = _send(stored, connection)
    finally:
        _warn_owner(result)
    tell(f"The answer was counted. Your ledger has ε = {ledger.left():.15g} left.")
    return answer


def _draw_on_time(asked: Round, worker: DataProcess, delay: float) -> tuple[Answer, PrivateResult]:
    """Return at a time that is fixed before any data are read."""
    question = asked.toss()
    # The server can make the lottery slow, so it is timed, once a first run has filled its caches.
    asked.answer(question, None)
    before = time.thread_time()
    asked.answer(question, None)
    lottery_seconds = _LOTTERY_SLACK * (time.thread_time() - before)

    reading_ends = time.monotonic() + _READING_SHARE * delay
    sending_starts = reading_ends + max((1 - _READING_SHARE) * delay, lottery_seconds)
    result = worker.suggest(question, reading_ends)
    _sleep_until(reading_ends)
    answer = asked.answer(question, result.suggestion)
    _sleep_until(sending_starts)
    return answer, result


def _sleep_until(moment: float) -> None:
    time.sleep(max(0.0, moment - time.monotonic()))


def _send_again(
    stored: StoredAnswer,
    epsilon: float,
    connection: Connection,
    yes: bool,
    max_epsilon: float | None,
) -> Answer | None:
    tell(f"You have answered this study, at {stored.url}. Sending that answer again costs nothing.")
    if stored.url != connection.url:  # Another port or path of a host may be another analyst's.
        _check_cap(epsilon, max_epsilon)
        if not (yes or agrees(f"It has ε = {epsilon:.15g}. Send it to {connection.url} too?")):
            tell("Nothing was sent.")
            return None
    answer = _send(stored, connection)
    tell("The collector has it. No data were read. Another person needs a --ledger of their own.")
    return answer


def _send(stored: StoredAnswer, connection: Connection) -> Answer:
    try:
        connection.send_answer(stored.text)
    except (ConnectionError, ValueError) as error:
        kind = ConnectionError if isinstance(error, ConnectionError) else ValueError
        raise kind(f"{error} The answer is stored: joining again sends it, at no cost.") from None
    return Answer(ANSWER.parse(stored.text, "The stored answer"))


def _warn_owner(result: PrivateResult) -> None:
    """Where warnings are errors, raising one would change the caller's next request by the data."""
    for text in result.warnings:
        with _shown_if_raised():
            warn(printable(text), ClientWarning)
    if result.failure is not None:
        reason = printable(result.failure)
        with _shown_if_raised():
            warn_of_client(f"Your data could not be used, so the answer is pure noise. {reason}")


@contextlib.contextmanager
def _shown_if_raised() -> Iterator[None]:
    try:
        yield
    except ClientWarning as warning:
        warnings.showwarning(warning, ClientWarning, __file__, 0)
