"""`privsample estimate` and `privsample shuffle`: what is done with many releases."""

import argparse
from typing import TYPE_CHECKING, Any

from privsample_ppl.cli.output import announce_shuffled, check_outputs, emit, emit_figure, say

if TYPE_CHECKING:
    import pandas as pd

    from privsample_ppl.population.estimate import Estimate

_SHOWN_CORRELATIONS = 20


def register(commands: Any) -> None:
    """Add both commands."""
    parser = commands.add_parser(
        "estimate",
        help="estimate the population from many releases, with intervals",
        description="Correct the releases of a mechanism from `privsample fit --for population`. "
        "This spends no budget.",
    )
    _add_inputs(parser)
    add_report_flags(parser)
    parser.set_defaults(run=_estimate)

    parser = commands.add_parser(
        "shuffle",
        help="join devices' releases, without ids and in secret random order",
        description="For a party between the devices and the analyst: check the releases of a "
        "mechanism from `privsample fit --for population`, and hide who sent which.",
    )
    _add_inputs(parser)
    parser.add_argument("--output", metavar="FILE", help="default: standard output")
    parser.set_defaults(run=_shuffle)


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("releases", nargs="+", metavar="RELEASES", help="files of released rows")
    parser.add_argument(
        "--mechanism-file", required=True, metavar="FILE", help="the one that made the releases"
    )
    parser.add_argument(
        "--client-column",
        action="append",
        metavar="NAME",
        help="the column of client ids, if there is one, so that no client counts twice",
    )


def add_report_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what to write of an estimate."""
    parser.add_argument("--level", type=float, default=0.9, help="of the intervals (default: 0.9)")
    parser.add_argument("--output", metavar="FILE", help="write all estimates, as CSV")
    parser.add_argument("--synthetic", metavar="FILE", help="write corrected rows, as CSV")
    parser.add_argument(
        "--synthetic-rows", type=int, metavar="N", help="default: as many as there are releases"
    )
    parser.add_argument("--plot", metavar="FILE", help="draw each column: .png, .svg or .pdf")


def check_report_flags(args: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse bad flags, and outputs that would replace an input, before the slow work begins."""
    check_outputs(inputs, args.output, args.synthetic, plot=args.plot)
    if not 0 < args.level < 1:
        raise ValueError(f"Expected --level between 0 and 1, such as 0.95; got {args.level:g}.")
    if args.synthetic_rows is not None:
        from privsample_ppl.errors import whole_number
        from privsample_ppl.population.estimate import MAX_SYNTHETIC

        whole_number("--synthetic-rows", args.synthetic_rows, 1, MAX_SYNTHETIC)
        if args.synthetic is None:
            raise ValueError("Expected --synthetic FILE with --synthetic-rows. Name the file.")


def _estimate(args: argparse.Namespace) -> None:
    check_report_flags(args, [*args.releases, args.mechanism_file])

    from privsample_ppl import tables

    mechanism = tables.load(args.mechanism_file)
    report(mechanism.estimate(args.releases, client_column=args.client_column), args)


def report(estimate: "Estimate", args: argparse.Namespace) -> None:
    """Print an estimate's summary, and write the files that the flags name."""
    from privsample_ppl.progress import status
    from privsample_ppl.tables.writing import as_csv

    with status("Summarising"):
        summary = estimate.summary(args.level)
        if args.output is not None:
            emit(as_csv(summary.reset_index()).encode(), args.output)
        if args.synthetic is not None:
            emit(as_csv(estimate.synthetic(args.synthetic_rows)).encode(), args.synthetic)
        if args.plot is not None:
            from matplotlib.figure import Figure

            emit_figure(estimate.plot(figure=Figure(layout="constrained")), args.plot)
    _show(summary)
    plain = " `released` is what plain averages give, and leans toward `public`."
    say(
        f"From {estimate.num_releases:,} releases. `low` and `high` end a {100 * args.level:g}% "
        f"interval.{plain if 'released' in summary else ''}"
    )
    if estimate.doubts:
        say("Read the warnings above before you rely on these estimates.")


def _show(summary: "pd.DataFrame") -> None:
    """Print the summary, with only the strongest of many correlations."""
    is_pair = summary.index.get_level_values("statistic").str.startswith("correlation with ")
    weakest = summary["estimate"][is_pair].abs().fillna(0).sort_values()[:-_SHOWN_CORRELATIONS]
    # The names come from a file, and must not steer a terminal.
    shown = summary.drop(weakest.index).rename(lambda n: n if n.isprintable() else repr(n)[1:-1])
    print(shown.to_string(float_format=lambda x: f"{x:.4g}" if abs(x) < 1000 else f"{x:.6g}"))
    if len(weakest):
        say(f"Not shown: {len(weakest):,} weaker correlations. --output writes them all.")


def _shuffle(args: argparse.Namespace) -> None:
    check_outputs([*args.releases, args.mechanism_file], args.output)

    from privsample_ppl import tables

    mechanism = tables.load(args.mechanism_file)
    release = mechanism.shuffle(args.releases, client_column=args.client_column)
    emit(release.to_csv().encode(), args.output)
    say("Shuffling adds no noise. What follows holds only for rows that this mechanism released.")
    say(f"Guarantee for each client: {release.guarantee}.")
    count = len(release.table) // release.guarantee.num_samples
    announce_shuffled(release.guarantee, mechanism.privacy, max(1, count))
    if args.client_column is None:
        say("Without --client-column, rows were counted for clients. None may have sent twice.")
