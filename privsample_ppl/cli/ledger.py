"""`privsample ledger`, and the flags by which other commands use a ledger."""

import argparse
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from privsample_ppl import files
from privsample_ppl.cli.output import emit, say
from privsample_ppl.device.consent import default_ledger_path, printable
from privsample_ppl.privacy.accounts import account_of, amount_text
from privsample_ppl.privacy.ledger import Charge, Ledger

_ACCOUNTS_SHOWN = 20


def register(commands: Any) -> None:
    """Add the command and its flags."""
    parser = commands.add_parser(
        "ledger",
        help="show what was spent, on what, and what is left",
        description="Show what each account of a ledger has spent, on what, and what it has left.",
    )
    which = parser.add_mutually_exclusive_group()
    which.add_argument("file", nargs="?", metavar="FILE", help="default: the ledger of `join`")
    which.add_argument("--ledger", metavar="FILE", help="the same, as other commands spell it")
    parser.add_argument(
        "--client",
        nargs="+",
        metavar="ID",
        help="show this client alone; give each part of an id of several columns",
    )
    parser.add_argument("--json", action="store_true", help="write every account, as JSON")
    parser.set_defaults(run=_run)


def add_ledger_options(parser: argparse.ArgumentParser, default: str) -> None:
    """Add `--ledger` and `--budget`. `default` says which ledger is used without them."""
    group = parser.add_argument_group("ledger")
    group.add_argument(
        "--ledger",
        metavar="FILE",
        help=f"the file that adds up each client's pure epsilon (default: {default})",
    )
    group.add_argument(
        "--budget",
        type=float,
        metavar="EPSILON",
        help="for a new ledger: the pure epsilon that each client may spend in all",
    )


def ledger_from(args: argparse.Namespace) -> Ledger | None:
    """The ledger that the flags of `release` name, if any."""
    if args.ledger is None:
        if args.budget is not None:
            raise ValueError(
                "Expected --budget with --ledger FILE, which keeps it. The ε of one release is "
                "--epsilon."
            )
        return None
    if args.output is not None and (
        files.overlap(args.output, args.ledger)
        or Path(args.output).resolve() == Path(args.ledger).expanduser().resolve()
    ):
        raise ValueError(f"The output {args.output!r} is also the ledger. Choose another name.")
    return Ledger(args.ledger, args.budget)


def _run(args: argparse.Namespace) -> None:
    path = args.file or args.ledger or default_ledger_path()
    if not Path(path).expanduser().exists():
        raise ValueError(
            f"There is no ledger at {str(path)!r}. Name one that `release --ledger` or `join` made."
        )
    ledger = Ledger(path)
    accounts: dict[str | None, list[Charge]] = defaultdict(list)
    for charge in ledger.charges():
        accounts[charge.client_id].append(charge)
    if args.client is not None:
        name = account_of(tuple(args.client))
        accounts = {name: accounts[name]}
    if args.json:
        emit(_as_json(ledger, accounts).encode(), None)
        return
    print("\n".join(map(printable, _lines(ledger, accounts))))
    if len(accounts) > _ACCOUNTS_SHOWN:
        say(
            f"These are the {_ACCOUNTS_SHOWN} of {len(accounts):,} accounts that have least left. "
            "See another with --client, or all with --json."
        )


def _lines(ledger: Ledger, accounts: dict[str | None, list[Charge]]) -> Iterator[str]:
    budget = _millionths(ledger.budget)
    yield f"{ledger.path}: a budget of ε = {amount_text(budget)} for each client."
    if not accounts:
        yield "Nothing has been spent."
    for name in sorted(accounts, key=lambda name: -_spent(accounts[name]))[:_ACCOUNTS_SHOWN]:
        spent = _spent(accounts[name])
        whose = "Default account" if name is None else f"Client {name}"
        yield f"{whose}: {amount_text(spent)} spent, {amount_text(budget - spent)} left"
        for charge in accounts[name]:
            yield f"  {charge.date}  ε = {amount_text(_spent([charge]))}  {charge.purpose}"


def _as_json(ledger: Ledger, accounts: dict[str | None, list[Charge]]) -> str:
    entries = [
        {
            "client_id": name,
            "spent": _spent(charges) / 1e6,
            "left": (_millionths(ledger.budget) - _spent(charges)) / 1e6,
            "charges": [
                {"date": each.date, "purpose": each.purpose, "epsilon": each.epsilon}
                for each in charges
            ],
        }
        for name, charges in accounts.items()
    ]
    return json.dumps({"budget": ledger.budget, "accounts": entries}, indent=1) + "\n"


def _spent(charges: Iterable[Charge]) -> int:
    return sum(_millionths(charge.epsilon) for charge in charges)


def _millionths(amount: float) -> int:
    """The whole number that an amount of the ledger was made from."""
    return round(amount * 1e6)
