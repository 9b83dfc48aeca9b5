"""`privsample release`."""

import argparse
import math
from typing import TYPE_CHECKING, Any

from privsample_ppl import files
from privsample_ppl.cli import model_file, sample_models, table_options, tables
from privsample_ppl.cli.cache import caching
from privsample_ppl.cli.ledger import add_ledger_options, ledger_from
from privsample_ppl.cli.model_rows import as_csv
from privsample_ppl.cli.options import add_privacy_options
from privsample_ppl.cli.output import announce, say
from privsample_ppl.cli.stdout_guard import guarded_output
from privsample_ppl.privacy.ledger import Ledger, pending_charge

if TYPE_CHECKING:
    from privsample_ppl.mechanisms import Mechanism, Release


def register(commands: Any) -> None:
    """Add the command and its flags."""
    parser = commands.add_parser(
        "release",
        help="release a private sample for each client",
        description="Release a private sample for each client, as CSV. "
        "Every run spends the budget again.",
    )
    parser.add_argument(
        "source",
        metavar="MODEL.py|ROWS",
        help="a Python file that defines `reference` and `client`, or a table of private rows",
    )
    parser.add_argument("--output", metavar="FILE", help="default: standard output")
    parser.add_argument(
        "--method",
        choices=("pool", "nuts", "slice"),
        default="pool",
        help="default: pool, whose guarantee is the strongest",
    )
    parser.add_argument(
        "--samples", type=int, metavar="K", help="samples for each client; they share the budget"
    )
    parser.add_argument(
        "--insecure-seed",
        type=int,
        metavar="SEED",
        help="make the output repeatable, and so NOT private; for tests",
    )
    parser.add_argument(
        "--shuffle",
        action="store_true",
        help="write the releases without ids and in secret random order",
    )
    parser.add_argument(
        "--site-names",
        action="store_true",
        help="for the posterior of a ps.bayes.Model: name the columns after its sites",
    )
    parser.add_argument(
        "--no-cache", action="store_true", help="neither read nor keep compiled programs"
    )
    add_privacy_options(parser, f"{model_file.DEFAULT_GAMMA}; for a table, from public rows")
    add_ledger_options(parser, "none")
    table_options.add_release_options(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    ledger = ledger_from(args)
    if not args.source.lower().endswith(".py"):
        if args.site_names:
            raise ValueError("Expected a model file with --site-names; got a table. Leave it out.")
        tables.release(args, ledger)
    else:
        _release_model(args, ledger)
    if ledger is not None:
        say(f"Charged to {args.ledger}. `privsample ledger {args.ledger}` shows what is left.")


def _release_model(args: argparse.Namespace, ledger: Ledger | None) -> None:
    table_options.refuse_table_options(args)
    if args.output is not None:
        files.check_output(args.output, [args.source])
    with guarded_output(args.output, until_exit=args.owns_process) as write:
        mechanism, names = model_file.load_names(args.source, args, args.samples)
        by_name = _is_by_name(mechanism, args.site_names)
        with caching(False):
            release = _release(mechanism, names, args, ledger)
        write(as_csv(release, mechanism, not args.shuffle, by_name))
    size = math.prod(mechanism.universe.reference_copy.event_shape) * release.guarantee.num_samples
    count = release.value.size // size if args.shuffle else None
    announce(release, mechanism.privacy, mechanism.universe.c2, count)


def _release(
    mechanism: "Mechanism", names: dict[str, Any], args: argparse.Namespace, ledger: Ledger | None
) -> "Release":
    client = names["client"]
    paying: dict[str, Any] = {"ledger": ledger, "client_ids": names.get("client_ids")}
    options = {"method": args.method, "insecure_seed": args.insecure_seed, "shuffle": args.shuffle}
    if not sample_models.is_in_jax(mechanism):
        return mechanism.release(client, **options, **paying)

    from privsample_ppl.clients.in_jax.cacheable import public_form

    form, is_client = (None, False) if args.no_cache else public_form(client)
    if form is not None:
        # The ledger refuses either kind of mixture here, before one has touched the cache.
        count, epsilon = math.prod(form.batch_shape), mechanism.guarantee.epsilon
        pending_charge(ledger, paying["client_ids"], count, epsilon, purpose="")
        # A mixture that is too large for its form fills the cache like any other, so that the
        # cache does not tell them apart. That release is then dropped, and costs nothing.
        with caching(True):
            release = mechanism.release(form, **options, **(paying if is_client else {}))
        if is_client:
            return release
    return mechanism.release(client, **options, **paying)


def _is_by_name(mechanism: "Mechanism", site_names: bool) -> bool:
    """Whether columns take the reference's names. A model's sites do so only on request."""
    has_names = mechanism.universe.reference_copy.variables is not None
    if not sample_models.is_in_jax(mechanism):
        return has_names
    if site_names and not has_names:
        raise ValueError(
            f"Expected a reference from a ps.bayes.Model with --site-names; got a "
            f"{type(mechanism.universe.reference).__name__}. Use model.prior(), or leave the flag "
            "out."
        )
    return site_names
