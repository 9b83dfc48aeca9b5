"""What a device's owner is shown and asked. All of it goes to standard error."""

import sys
from pathlib import Path

from privsample_ppl import files
from privsample_ppl.privacy.ledger import Ledger, budget_in_millionths
from privsample_ppl.progress import paused

_MAX_LINE = 2000  # characters of one line of the analyst's text


def default_ledger_path() -> Path:
    """The ledger in the user's data folder."""
    import platformdirs

    return platformdirs.user_data_path("privsample", appauthor=False) / "ledger.db"


def open_ledger(
    ledger: Ledger | files.PathLike | None, budget: float | None, is_unattended: bool
) -> Ledger:
    """The given ledger, or the default one. A new one's budget is asked for if it is not given."""
    if isinstance(ledger, Ledger):
        return ledger if budget is None else Ledger(ledger.path, budget)
    path = default_ledger_path() if ledger is None else Path(ledger).expanduser()
    if budget is None and not path.exists():
        budget = _ask_budget(path, is_unattended)
    if ledger is None:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    return Ledger(path, budget)


def _ask_budget(path: Path, is_unattended: bool) -> float:
    remedy = (
        f"Expected a budget for the new ledger {str(path)!r}. Give --budget (budget= in Python)."
    )
    if is_unattended and not (sys.stdin and sys.stdin.isatty()):
        raise ValueError(remedy)
    tell(
        f"This starts a ledger at {path}. Its budget is the most ε that all of your answers may "
        "ever spend together, and cannot be changed. A smaller one hides more. 8 allows two "
        "studies at ε = 4."
    )
    while True:
        reply = _ask("Your budget:", remedy)
        try:
            budget_in_millionths(float(reply))
        except ValueError:
            tell(f"Expected a number above 0, such as 8; got {reply!r}.")
        else:
            return float(reply)


def quote(text: str) -> None:
    """Show the analyst's words, set off so that no line of them can pass for ours."""
    for line in text.split("\n"):
        tell(f"  | {line[:_MAX_LINE]}{'...' * (len(line) > _MAX_LINE)}")


def agrees(question: str) -> bool:
    """Whether the owner says yes. Anything else is a no."""
    remedy = "Expected a reply, and there is no one to ask. Give --yes (yes=True in Python)."
    return _ask(f"{question} [y/N]", remedy).lower() in ("y", "yes")


def tell(line: str) -> None:
    """Print one line, as text."""
    if sys.stderr is not None:
        print(printable(line), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """The text, with an escape for each character that could move, hide or reorder others."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _ask(question: str, remedy: str) -> str:
    try:
        with paused():
            print(question, end=" ", file=sys.stderr, flush=True)
            return input().strip()
    except (EOFError, OSError, RuntimeError):  # Standard input is empty, closed or missing.
        tell("")
        raise ValueError(remedy) from None
