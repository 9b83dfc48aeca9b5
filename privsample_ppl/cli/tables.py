"""`privsample fit`, `privsample evaluate`, and `privsample release` for a table of rows."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from privsample_ppl import files
from privsample_ppl.cli import forecast, schema
from privsample_ppl.cli.cache import caching
from privsample_ppl.cli.options import add_privacy_options, privacy_from
from privsample_ppl.cli.output import (
    SHOWN_DELTA,
    announce,
    announce_shuffled,
    check_outputs,
    emit,
    emit_figure,
    say,
)
from privsample_ppl.cli.table_options import (
    FIXED_BY_FILE,
    add_public_options,
    add_purpose,
    fitting,
    given_flags,
    reading,
    refuse_table_options,
)
from privsample_ppl.progress import status

if TYPE_CHECKING:
    from privsample_ppl.privacy.ledger import Ledger
    from privsample_ppl.tables import TableMechanism


def register(commands: Any) -> None:
    """Add `schema`, `fit` and `evaluate`."""
    schema.register(commands)
    parser = commands.add_parser(
        "fit",
        help="make a mechanism file from public rows",
        description="Fit a mechanism on public rows, for `privsample release --mechanism-file`.",
    )
    add_public_options(parser, "the mechanism, as JSON")
    add_purpose(parser)
    add_privacy_options(parser, "chosen from public facts")
    parser.set_defaults(run=_fit)

    parser = commands.add_parser(
        "evaluate",
        help="show what each epsilon buys, on public or test rows or for MODEL.py",
        description="Score releases against rows that their clients held back, beside "
        "baselines. The scores are not private: use public or test rows. For a model file, "
        "show how far its client lies from the reference, and how far each epsilon goes.",
    )
    add_public_options(parser, "the scores, as CSV")
    parser.add_argument(
        "--test", metavar="FILE", help="rows to score (default: every second public client)"
    )
    parser.add_argument(
        "--epsilon",
        type=float,
        nargs="+",
        help="the budgets of pure LDP to try (default: 1 2 4 8, and for a model 16 32 64 too)",
    )
    parser.add_argument(
        "--client", type=int, metavar="N", help="for a model: the client to take from a batch"
    )
    parser.add_argument(
        "--mechanism", choices=("energy", "clip", "mixture"), help="default: energy"
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the scores: .png, .svg or .pdf")
    parser.set_defaults(run=_evaluate)


def release(args: argparse.Namespace, ledger: "Ledger | None") -> None:
    """Release the rows in `args.source`."""
    check_outputs([args.source, args.public, args.mechanism_file, args.schema], args.output)
    if args.mechanism_file is not None:
        if given := given_flags(args, FIXED_BY_FILE):
            raise ValueError(
                f"Expected --mechanism-file without {given}: the file settles that. "
                "To cap its budget, use --max-epsilon."
            )
    elif args.public is None:
        raise ValueError(
            "Expected --public with a table of public rows, or --mechanism-file; got neither. "
            "The mechanism must never be fitted on the private rows."
        )
    elif args.max_epsilon is not None:
        raise ValueError("Expected --max-epsilon only with --mechanism-file. Use --epsilon here.")
    elif args.method != "pool" and args.mechanism is None and args.purpose != "population":
        args.mechanism = "clip"  # MCMC needs a density.
    _release(args, ledger)


def _caching(args: argparse.Namespace, kind: str | None) -> contextlib.AbstractContextManager[None]:
    """The cache of compiled programs, wherever there are any. It would bring in JAX."""
    uses_jax = kind in ("clip", "mixture") or args.method != "pool"
    # Clients are fitted in NumPy. JAX sees their number and their dimension, which are public.
    return caching(uses_jax and not args.no_cache)


def _release(args: argparse.Namespace, ledger: "Ledger | None") -> None:
    from privsample_ppl import tables
    from privsample_ppl.tables.reading.limits import MAX_BYTES, MAX_FEATURES, local_file
    from privsample_ppl.tables.reading.messages import listed

    if args.source != "-" and not Path(args.source).exists():
        local_file(args.source, MAX_BYTES)  # It refuses the name, before time goes into a fit.
    if args.mechanism_file is not None:
        mechanism = tables.load(args.mechanism_file, max_epsilon=args.max_epsilon)
        say(f"{args.mechanism_file} asks for {mechanism.privacy!r}.")
        say(f"Features: {listed(mechanism.columns, MAX_FEATURES)}.")
    elif files.overlap(args.source, args.public):
        raise ValueError(
            f"Expected public rows apart from the private ones; got {args.source!r} as both. "
            "Public rows get no protection: releases reveal their ranges and ranks."
        )
    else:
        with _caching(args, args.mechanism):
            # The flag describes the private file, and the public one has a layout of its own.
            mechanism = _fitted(argparse.Namespace(**vars(args) | {"header_row": None}))
        _describe(mechanism)
    with status("Releasing"), _caching(args, mechanism.kind):
        result = mechanism.release(
            args.source,
            method=args.method,
            insecure_seed=args.insecure_seed,
            shuffle=args.shuffle,
            ledger=ledger,
            **reading(args),
        )
    with status("Writing"):
        emit(result.to_csv().encode(), args.output)
    count = len(result.table) // result.guarantee.num_samples
    announce(result, mechanism.privacy, mechanism.gamma, count if args.shuffle else None)
    _state_totals(mechanism)


def _fit(args: argparse.Namespace) -> None:
    check_outputs([args.public, args.schema], args.output)
    mechanism = _fitted(args)
    emit(mechanism.to_json().encode(), args.output)
    _describe(mechanism)
    say(f"With gamma = {mechanism.gamma:g}, each release will have {mechanism.guarantee}.")
    announce_shuffled(mechanism.guarantee, mechanism.privacy, None)
    _state_totals(mechanism)


def _evaluate(args: argparse.Namespace) -> None:
    if args.public.lower().endswith(".py"):
        refuse_table_options(argparse.Namespace(**vars(args) | {"public": None}))
        forecast.run(args)
        return
    if args.client is not None:
        raise ValueError("Expected a model file with --client; got a table. Use --client-column.")
    check_outputs([args.public, args.test, args.schema], args.output, plot=args.plot)

    from privsample_ppl.tables.evaluation.plot import plot
    from privsample_ppl.tables.evaluation.scores import evaluate

    scores = evaluate(
        args.public, args.test, epsilons=args.epsilon or (1, 2, 4, 8), **fitting(args)
    )
    formats = dict.fromkeys(("epsilon", "gamma"), "{:g}".format)
    print(scores.reset_index().to_string(index=False, formatters=formats, float_format="%.2f"))
    say(
        "Scores are energy distances from releases to their client's rows: 0 is perfect, and 1 is "
        "the public rows alone. They are not private."
    )
    if args.output is not None:
        emit(scores.round(4).to_csv(lineterminator="\n").encode(), args.output)
    if args.plot is not None:
        emit_figure(plot(scores), args.plot)


def _fitted(args: argparse.Namespace) -> "TableMechanism":
    privacy, options = privacy_from(args), fitting(args)
    if args.purpose == "population":
        if args.mechanism is not None:
            raise ValueError(
                f"Expected --for population without --mechanism; got {args.mechanism}, whose "
                "releases cannot be corrected. Leave one of the two out."
            )
        options["mechanism"] = "population"

    from privsample_ppl.tables import fit

    with status("Fitting"):
        mechanism = fit(args.public, privacy, gamma=args.gamma, **options)
    if mechanism.has_single_rows and args.purpose is None:
        say(
            "Every public client has one row. If you want to learn about the population, add "
            "--for population: plain averages of these releases lean toward the public rows."
        )
    return mechanism


def _describe(mechanism: "TableMechanism") -> None:
    say("Features, which --schema, --kind, --levels and --range can change:")
    for line in mechanism.describe().splitlines():
        say(f"- {line}")


def _state_totals(mechanism: "TableMechanism") -> None:
    from privsample_ppl.privacy.guarantee import rounded_up

    total = mechanism.guarantee
    if total.num_samples > 1:
        say(
            f"Each sample has ε = {rounded_up(total.band.epsilon)}. Together they also meet "
            f"ε = {rounded_up(total.epsilon_at(SHOWN_DELTA))} with δ = {SHOWN_DELTA:g}, "
            f"and Gaussian ν = {rounded_up(total.nu)}."
        )
