"""`privsample join`."""

import argparse
from typing import Any

from privsample_ppl.cli.ledger import add_ledger_options
from privsample_ppl.cli.table_options import add_file_options, reading

DECLINED = 1  # the exit status when the owner says no


def register(commands: Any) -> None:
    """Add the command and its flags."""
    parser = commands.add_parser(
        "join",
        help="answer a study over HTTP, once",
        description="Show what a study asks and at what epsilon, ask for consent, and send one "
        "private answer. Joining again sends the same answer, and spends nothing.",
    )
    parser.add_argument("url", metavar="URL", help="the study's address, from its analyst")
    parser.add_argument(
        "source",
        metavar="ROWS|MODEL.py",
        help="a table of your own rows, or a Python file that defines `hierarchy` and `client`",
    )
    parser.add_argument("--invitation", metavar="CODE", help="the one-use code that you were given")
    parser.add_argument("--yes", action="store_true", help="consent without being asked")
    parser.add_argument(
        "--max-epsilon",
        type=float,
        metavar="EPSILON",
        help="refuse a study that asks for a larger pure epsilon",
    )
    parser.add_argument(
        "--delay",
        type=float,
        metavar="SECONDS",
        help="the time from consent to the answer, whatever your data; if they are not read by "
        "then, the answer is pure noise (default: 10 for a table, 60 for a model)",
    )
    add_ledger_options(parser, "one in your data folder")
    add_file_options(parser.add_argument_group("tables"))
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from privsample_ppl.device.joining import join

    answer = join(
        args.url,
        args.source,
        ledger=args.ledger,
        budget=args.budget,
        invitation=args.invitation,
        yes=args.yes,
        max_epsilon=args.max_epsilon,
        delay=args.delay,
        **reading(args),
    )
    return DECLINED if answer is None else 0
