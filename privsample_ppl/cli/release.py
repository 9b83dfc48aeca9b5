"""`privsample release`."""

import argparse
import csv
import io
import sys
from typing import TYPE_CHECKING, Any

from privsample_ppl import files
from privsample_ppl.cli import model_file
from privsample_ppl.cli.options import add_privacy_options, say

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
    add_privacy_options(parser, model_file.DEFAULT_GAMMA)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    if args.output is not None:
        files.check_output(args.output, [args.source])
    mechanism, client = model_file.load(args.source, args, args.samples)
    release = mechanism.release(
        client, args.method, insecure_seed=args.insecure_seed, progress=True
    )
    emit(_as_csv(release, mechanism), args.output)
    announce(release, mechanism)


def emit(data: bytes, output: str | None) -> None:
    """Write `data` to the file `output`, or to standard output."""
    if output is None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    else:
        files.write_atomically(output, data)


def announce(release: "Release", mechanism: "Mechanism") -> None:
    """State the guarantee in plain words."""
    from privsample_ppl.privacy.guarantee import rounded_up
    from privsample_ppl.privacy.notions import ApproxLDP, GaussianLDP

    guarantee, privacy = release.guarantee, mechanism.privacy
    say(f"Released by {release.method}, with gamma = {mechanism.universe.c2:g}.")
    if release.insecure:
        say("NOT PRIVATE: made with --insecure-seed. Without it, the guarantee would be as below.")
    say(f"Guarantee for each client: {guarantee}.")
    if isinstance(privacy, ApproxLDP):
        delta = rounded_up(min(privacy.delta, guarantee.delta(privacy.epsilon)))
        say(f"It is also (ε, δ)-LDP with ε = {rounded_up(privacy.epsilon)} and δ = {delta}.")
    if isinstance(privacy, GaussianLDP):
        say(f"It is also Gaussian LDP with ν = {rounded_up(guarantee.nu)}.")
    if release.method != "pool":
        say("An MCMC guarantee assumes real arithmetic and JAX's generator; the pool's does not.")


def _as_csv(release: "Release", mechanism: "Mechanism") -> bytes:
    """A header, and a row for each sample of each client."""
    import numpy as np

    event_shape = mechanism.universe.reference.event_shape
    value = release.value
    if mechanism.num_samples is not None:  # Keep a client's samples together.
        value = np.moveaxis(value, 0, value.ndim - len(event_shape) - 1)
    samples = release.guarantee.num_samples
    header = ["_".join(map(str, ("x", *index))) for index in np.ndindex(event_shape)]
    clients = value.reshape(-1, samples, len(header))
    named = len(clients) > 1
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["client"] * named + header)
    for number, rows in enumerate(clients):
        writer.writerows([number] * named + [str(cell) for cell in row] for row in rows)
    return text.getvalue().encode()
