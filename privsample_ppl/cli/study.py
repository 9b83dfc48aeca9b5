"""`privsample study`: the analyst's commands. Each only calls `Study`."""

import argparse
import json
import os
from typing import TYPE_CHECKING, Any

from privsample_ppl.cli import model_file, population, table_options
from privsample_ppl.cli.cache import caching
from privsample_ppl.cli.options import add_budget_options, privacy_from
from privsample_ppl.cli.output import check_outputs, emit, emit_figure, say

if TYPE_CHECKING:
    from privsample_ppl.studies.study import Study


def register(commands: Any) -> None:
    """Add the command, with its five actions."""
    study = commands.add_parser(
        "study",
        help="ask many clients in rounds, with no public data",
        description="A study learns a schema's population, or a model's shared sites, from one "
        "private answer of each client. It lives in a database.",
    )
    actions = study.add_subparsers(title="actions", metavar="ACTION", required=True)

    def add(name: str, run: Any, text: str) -> argparse.ArgumentParser:
        parser = actions.add_parser(name, help=text, description=f"{text.capitalize()}.")
        parser.set_defaults(run=run)
        add_database_options(parser, with_model=name != "new")
        return parser

    parser = add("new", _new, "plan a study, and open its first round")
    parser.add_argument(
        "subject", metavar="SCHEMA|MODEL.py", help="a Table Schema, or a file with a `hierarchy`"
    )
    parser.add_argument(
        "--clients", type=int, required=True, metavar="N", help="how many are expected"
    )
    parser.add_argument("--public", metavar="FILE", help="public rows, for a head start")
    add_budget_options(parser)
    table_options.add_reading_options(parser)

    parser = add("run", _run, "ask the clients of a file, each at most once")
    parser.add_argument(
        "source",
        nargs="?",
        metavar="ROWS|CLIENTS.py",
        help="a table, or a file that defines `clients` (default: the file of --model)",
    )
    parser.add_argument(
        "--insecure-seed", type=int, metavar="SEED", help="repeatable, and so NOT private"
    )
    table_options.add_reading_options(parser)

    parser = add("status", _status, "show how many answers each round has")
    parser.add_argument("--json", action="store_true", help="for programs")

    parser = add("estimate", _estimate, "estimate from all answers so far; it spends no budget")
    population.add_report_flags(parser)

    parser = add("invite", _invite, "make invitations, each good for one answer to the collector")
    parser.add_argument("count", nargs="?", type=int, metavar="N", help="how many (default: 1)")
    parser.add_argument("--count", type=int, dest="counted", metavar="N", help="the same")
    parser.add_argument("--output", metavar="FILE", help="default: standard output")


def add_database_options(parser: argparse.ArgumentParser, with_model: bool = True) -> None:
    """Add the flags that say where a study is, and what its model is."""
    parser.add_argument(
        "--database", required=True, metavar="FILE|URL", help="a SQLite file, or postgresql://..."
    )
    if with_model:
        parser.add_argument(
            "--model", metavar="FILE", help="for a study of a model: the file with its `hierarchy`"
        )


def open_study(database: str, model: str | None, needs_model: bool = True) -> "Study":
    """The study that those flags name."""
    hierarchy = None if model is None else model_file.run(model, ["hierarchy"])["hierarchy"]
    return _loaded(database, hierarchy, needs_model)


def _loaded(database: str, hierarchy: Any, needs_model: bool = True) -> "Study":
    from privsample_ppl.studies.study import Study

    study = Study.load(database, hierarchy)
    if needs_model and study.lacks_model:
        raise ValueError(
            "This is a study of a model, and a database holds no code. Name the file that defines "
            "its `hierarchy` with --model FILE."
        )
    return study


def _is_python(name: str) -> bool:
    return name.lower().endswith(".py")


def _say_if_insecure(study: "Study") -> None:
    if study.insecure:
        say("NOT PRIVATE: some of this study's answers were made with --insecure-seed.")


def _new(args: argparse.Namespace) -> None:
    from privsample_ppl import tables
    from privsample_ppl.errors import whole_number
    from privsample_ppl.privacy.guarantee import rounded_up
    from privsample_ppl.progress import status
    from privsample_ppl.studies.formats import MAX_CLIENTS
    from privsample_ppl.studies.study import Study

    privacy, count = privacy_from(args), whole_number("--clients", args.clients, 1, MAX_CLIENTS)
    if _is_python(args.subject):
        subject = model_file.run(args.subject, ["hierarchy"])["hierarchy"]
    else:
        subject = tables.Schema.load(args.subject)
    with status("Planning the first round"):
        options = {"database": args.database, "public": args.public, **table_options.reading(args)}
        study = Study(subject, privacy, num_clients=count, **options)
    first = study.open_round()
    say(
        f"Made a study of {count:,} clients under {privacy!r}. Its first round is for "
        f"{first.record.num_clients:,} of them, at a pure, local ε = {rounded_up(first.epsilon)}."
    )
    say("Next: `privsample study run` for clients in a file, or `privsample serve` for devices.")


def _run(args: argparse.Namespace) -> None:
    from privsample_ppl.studies.roll import numbered

    source = args.source or args.model
    if source is None:
        raise ValueError("Expected the clients; got none. Name a table of rows, or a model file.")
    if _is_python(source):
        is_one_file = args.model in (None, source)
        names = model_file.run(source, ["hierarchy", "clients"] if is_one_file else ["clients"])
        clients, ids = names["clients"], None
        if is_one_file:
            study = _loaded(args.database, names["hierarchy"])
        else:
            study = open_study(args.database, args.model)
        if isinstance(clients, list | tuple) or hasattr(clients, "__next__"):
            clients = list(clients)
            ids = names.get("ids", numbered(source, len(clients)))
    else:
        study, clients, ids = open_study(args.database, args.model), source, None
    with caching(False):  # A compiled program shows how many rows its clients have.
        count = study.ask(
            clients, ids=ids, insecure_seed=args.insecure_seed, **table_options.reading(args)
        )
    _say_if_insecure(study)
    say(
        f"{count:,} clients answered, each under {study.privacy!r}. The study has "
        f"{study.num_answers:,} answers, of {study.num_clients:,} expected. Next: "
        "`privsample study estimate`."
    )


def _status(args: argparse.Namespace) -> None:
    study = open_study(args.database, args.model, needs_model=False)
    table, sizes = study.status(), study.round_sizes()
    answers = sum(count for count, _ in sizes)
    _say_if_insecure(study)
    if not args.json:
        print(table.to_string())
        print(
            f"{answers:,} answers, of {study.num_clients:,} expected, under {study.privacy!r}. "
            f"Round {len(sizes) - 1} is open, with {sizes[-1][0]:,} of {sizes[-1][1]:,}."
        )
        return
    document = {
        "answers": answers,
        "clients": study.num_clients,
        "epsilon": float(table["epsilon"].max()),
        "round": len(sizes) - 1,
        "rounds": [{"answers": count, "clients": planned} for count, planned in sizes],
        "questions": table.reset_index().to_dict("records"),
        "left_out": study.left_out,
        "insecure": study.insecure,
    }
    print(json.dumps(document, indent=1))


def _estimate(args: argparse.Namespace) -> None:
    from privsample_ppl.progress import status

    population.check_report_flags(args, [args.database, args.model])
    if args.model is not None and args.synthetic is not None:
        raise ValueError("Expected --synthetic only for a study of a schema. Leave it out.")
    study = open_study(args.database, args.model)
    _say_if_insecure(study)
    with status("Estimating"):
        estimate = study.estimate()
    if args.model is None:
        population.report(estimate, args)
    else:
        _report_shared_sites(estimate, args)


def _report_shared_sites(estimate: Any, args: argparse.Namespace) -> None:
    from privsample_ppl.tables.writing import as_csv

    summary = estimate.summary(args.level)
    if args.output is not None:
        emit(as_csv(summary.rename_axis("site").reset_index()).encode(), args.output)
    if args.plot is not None:
        from matplotlib.figure import Figure

        emit_figure(estimate.plot(Figure(layout="constrained")), args.plot)
    print(summary.to_string(float_format="{:.4g}".format))
    say(
        f"From {estimate.num_answers:,} answers. `low` and `high` end a {100 * args.level:g}% "
        "interval."
    )
    if estimate.doubts:
        say("Read the warnings above before you rely on these estimates.")


def _invite(args: argparse.Namespace) -> None:
    counts = {each for each in (args.count, args.counted) if each is not None} or {1}
    if len(counts) > 1:
        raise ValueError(f"Expected one number of invitations; got {sorted(counts)}.")
    check_outputs([args.database, args.model], args.output)
    if args.output is not None and os.path.isfile(args.output) and os.path.getsize(args.output):
        raise ValueError(f"{args.output} exists, and may hold invitations. Name a new file.")
    invitations = open_study(args.database, args.model, needs_model=False).invite(counts.pop())
    emit("".join(f"{each}\n" for each in invitations).encode(), args.output)
    say("Give each client one line. The study keeps only hashes, so it cannot show them again.")
