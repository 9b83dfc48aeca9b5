"""`privsample schema`: a guess at the columns of public rows, for the analyst to edit."""

import argparse
from typing import Any

from privsample_ppl.cli.output import check_outputs, emit, say
from privsample_ppl.cli.table_options import (
    add_column_options,
    add_reading_options,
    column_choices,
    reading,
)
from privsample_ppl.progress import status


def register(commands: Any) -> None:
    """Add `schema`."""
    parser = commands.add_parser(
        "schema",
        help="guess a Table Schema from public rows, for you to edit",
        description="Guess what each column of public rows can hold, and write that as a Table "
        "Schema for `fit --schema` or `study new`. It takes every usable column, unless you name "
        "some. With --schema, it fills in what that one leaves out.",
    )
    parser.add_argument(
        "public", metavar="PUBLIC", help="public rows: CSV, .xlsx, .parquet, .dta or .sav"
    )
    parser.add_argument("--output", metavar="FILE", help="where to write the schema, as JSON")
    add_column_options(add_reading_options(parser))
    parser.set_defaults(run=_guess)


def _guess(args: argparse.Namespace) -> None:
    check_outputs([args.public, args.schema], args.output)

    from privsample_ppl.tables.model.rows.description import columns_in_words
    from privsample_ppl.tables.reading import Options
    from privsample_ppl.tables.schema.edits import checked_edits
    from privsample_ppl.tables.schema.public import Wishes, read_public_rows

    given = column_choices(args)
    edits = checked_edits(given["kinds"], given["levels"], given["ranges"])
    all_columns = given["all_columns"] or not given["columns"]
    wishes = Wishes(given["schema"], given["columns"], all_columns, edits)
    with status("Guessing"):
        public = read_public_rows(args.public, Options(**reading(args)), wishes)
    emit(public.schema.to_json().encode(), args.output)
    for line in columns_in_words(public.codebook):
        say(f"- {line}")
    say("No release will leave these levels and ranges. Add what the public rows lack.")
