"""The flags for tables of rows, and the arguments in Python that they stand for."""

import argparse
import csv
import re
from typing import Any

_READING = "client_column row_per_client encoding decimal sheet date_order keep_text header_row"
_COLUMNS = "schema columns all_columns kind levels range"
_TABLE_ONLY = f"public mechanism_file max_epsilon purpose {_COLUMNS} {_READING}"
FIXED_BY_FILE = (
    f"public {_COLUMNS} epsilon delta nu shuffled_clients mechanism purpose gamma samples"
)


def add_release_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `release` needs for a table. Each is None unless it is given."""
    group = add_reading_options(parser)
    add_column_options(group)
    group.add_argument("--public", metavar="FILE", help="public rows to fit the mechanism on")
    group.add_argument(
        "--mechanism-file", metavar="FILE", help="in place of --public: made by `privsample fit`"
    )
    group.add_argument(
        "--max-epsilon",
        type=float,
        metavar="EPSILON",
        help="refuse a mechanism file that would spend a larger pure epsilon in all",
    )
    add_purpose(group)


def add_purpose(parser: Any) -> None:
    """Add `--for`."""
    parser.add_argument(
        "--for",
        dest="purpose",
        choices=("client", "population"),
        help="keep each release close to its client (default), or let `privsample estimate` "
        "correct many releases",
    )


def add_public_options(parser: argparse.ArgumentParser, output: str) -> None:
    """Add the public rows and their flags. `output` says what is written."""
    parser.add_argument(
        "public", metavar="PUBLIC", help="public rows: CSV, .xlsx, .parquet, .dta or .sav"
    )
    parser.add_argument("--output", metavar="FILE", help=f"where to write {output}")
    parser.add_argument(
        "--samples",
        type=int,
        metavar="K",
        help="rows to release for each client; they share the budget",
    )
    add_column_options(add_reading_options(parser))


def add_reading_options(parser: argparse.ArgumentParser) -> Any:
    """Add the flags that say how a file is read and whose its rows are, and return their group."""
    group = parser.add_argument_group("tables")
    group.add_argument(
        "--client-column",
        action="append",
        metavar="NAME",
        help="the column of client ids, which are public; repeat it, or use commas, for an id of "
        "several columns (default: the file is one client)",
    )
    group.add_argument(
        "--row-per-client",
        action="store_true",
        default=None,
        help="every row is a client of its own and has no id; the order of the rows is public",
    )
    add_file_options(group)
    return group


def add_file_options(group: Any) -> None:
    """Add the flags that say how a file is read."""
    group.add_argument("--encoding", help="the code page of files that are not Unicode, as cp1252")
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help=". or , where 1,234 is in doubt"
    )
    group.add_argument("--date-order", choices=("dmy", "mdy"), help="where 01/02/2024 is in doubt")
    group.add_argument("--sheet", metavar="NAME", help="where several sheets hold a table")
    group.add_argument(
        "--header-row",
        type=_row_or_span,
        metavar="N",
        help="the header's row, or its rows as in 1-2, where that is in doubt; for `release`, in "
        "the private file",
    )
    group.add_argument(
        "--keep-text",
        action="append",
        metavar="TEXT",
        help="a real id or label that looks like a gap or a summary, as NA; may be repeated",
    )


def add_column_options(group: Any) -> None:
    """Add the flags that choose the features, and say what they hold."""
    group.add_argument(
        "--schema", metavar="FILE", help="a Table Schema of the columns, in place of guesses"
    )
    group.add_argument(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="the features, with spaces or commas between (default: the numeric public columns)",
    )
    group.add_argument(
        "--all-columns",
        action="store_true",
        default=None,
        help="take texts, booleans and dates too, but no identifiers or free text",
    )
    group.add_argument(
        "--kind",
        action="append",
        metavar="NAME=KIND",
        help="take a column as a number, count, amount, boolean, category, ordered, date or "
        "timestamp; may be repeated, as may the next two",
    )
    group.add_argument(
        "--levels", action="append", metavar="NAME=A,B,C", help="all levels of a column, in order"
    )
    group.add_argument(
        "--range", action="append", metavar="NAME=LOW,HIGH", help="the range of a number or date"
    )


def _row_or_span(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+(-\d+)?", text):
        raise argparse.ArgumentTypeError(f"expected a row such as 3, or rows as 1-2; got {text!r}")
    return tuple(map(int, text.split("-")))


def refuse_table_options(args: argparse.Namespace) -> None:
    """Refuse the flags that mean nothing for a model file."""
    if given := given_flags(args, _TABLE_ONLY):
        raise ValueError(f"Expected a table of rows with {given}; got a model file. Leave it out.")


def fitting(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments that `fit` and `evaluate` share."""
    return {
        **column_choices(args),
        "num_samples": 1 if args.samples is None else args.samples,
        "mechanism": args.mechanism or "energy",
        **reading(args),
    }


def column_choices(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments that choose the features, and say what they hold."""
    columns = args.columns and [name for row in csv.reader(args.columns) for name in row if name]
    return {
        "schema": args.schema,
        "columns": columns,
        "all_columns": bool(args.all_columns),
        "kinds": _by_column(args, "kind", "clinic=category"),
        "levels": {
            name: next(csv.reader([levels], skipinitialspace=True))
            for name, levels in _by_column(args, "levels", "size=S,M,L").items()
        },
        "ranges": {
            name: [_bound(each) for each in ends.split(",")]
            for name, ends in _by_column(args, "range", "age=0,120").items()
        },
    }


def _by_column(args: argparse.Namespace, flag: str, example: str) -> dict[str, str]:
    """The NAME=VALUE pairs of a repeated flag. A name that holds = goes in double quotes."""
    found = {}
    for pair in getattr(args, flag) or ():
        parts = re.fullmatch(r'(?:"(.+?)"|(.+?))=(.+)', pair)
        if not parts or (parts[1] or parts[2]) in found:
            raise ValueError(
                f"Expected --{flag} as in --{flag} {example}, once for a column; got {pair!r}."
            )
        found[parts[1] or parts[2]] = parts[3]
    return found


def _bound(text: str) -> float | str:
    """An end of a range: a number, or else a date."""
    try:
        return float(text)
    except ValueError:
        return text.strip()


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for reading a file."""
    given = {name: getattr(args, name, None) for name in _READING.split()}
    return {name: each for name, each in given.items() if each is not None}


def given_flags(args: argparse.Namespace, names: str) -> str:
    """In words, the flags among these names that were given."""
    given = [name for name in names.split() if getattr(args, name, None) is not None]
    return " and ".join(f"--{name.replace('_', '-').replace('purpose', 'for')}" for name in given)
