"""What the commands print: data on standard output, everything else on standard error."""

import contextlib
import io
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from privsample_ppl import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from privsample_ppl.mechanisms import Release
    from privsample_ppl.privacy.guarantee import Guarantee
    from privsample_ppl.privacy.notions import Notion

SHOWN_DELTA = 1e-6


def say(text: str) -> None:
    """Print `text` as one line on standard error."""
    if sys.stderr is not None:  # `print` would fall back on standard output.
        print(" ".join(text.split()) + "\n", end="", file=sys.stderr)  # in one piece


def emit(data: bytes, output: str | None) -> None:
    """Write `data` to the file `output`, or to standard output."""
    if output is None:
        write_to(sys.stdout, data)
    else:
        files.write_atomically(output, data)


def emit_figure(figure: "Figure", path: str) -> None:
    """Write a picture, in the format that its name ends in."""
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix.lower()[1:], dpi=120)
    emit(picture.getvalue(), path)


def check_outputs(
    inputs: Iterable[str | None], *tables: str | None, plot: str | None = None
) -> None:
    """Refuse, before any work, names of text files and of a picture that cannot serve."""
    given = [path for path in inputs if path is not None]
    if plot is not None and Path(plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"Expected --plot to end in .png, .svg or .pdf; got {plot!r}.")
    taken = set()
    for name in (each for each in (*tables, plot) if each is not None):
        files.check_output(name, given)
        if Path(name).suffix.lower() in (".xlsx", ".xlsm", ".xls", ".parquet", ".pq"):
            raise ValueError(f"Expected the name of a text file, such as out.csv; got {name!r}.")
        if Path(name).resolve() in taken:
            raise ValueError(f"Expected two files for two outputs; got {name!r} twice.")
        taken.add(Path(name).resolve())


def write_to(stream: TextIO, data: bytes) -> None:
    """Write UTF-8 `data` to a stream, whatever the stream's own encoding."""
    with files.naming_failures("standard output"):
        try:
            if hasattr(stream, "buffer"):
                stream.buffer.write(data)
            else:
                stream.write(data.decode())
            stream.flush()
        except OSError:
            with contextlib.suppress(OSError):  # Or Python would try again as it exits.
                stream.close()
            raise


def announce(release: "Release", privacy: "Notion", gamma: float, shuffled: int | None) -> None:
    """State the guarantee in plain words. `shuffled` is the number of clients, if they were."""
    from privsample_ppl.privacy.guarantee import rounded_up
    from privsample_ppl.privacy.notions import ApproxLDP, GaussianLDP

    guarantee = release.guarantee
    method = f"tempered {release.method}" if release.route == "tempered" else release.method
    say(f"Released by {method}, with gamma = {gamma:g}.")
    if release.insecure:
        say("NOT PRIVATE: made with --insecure-seed. Without it, the guarantee would be as below.")
    say(f"Guarantee for each client: {guarantee}.")
    if isinstance(privacy, ApproxLDP):
        delta = rounded_up(min(privacy.delta, guarantee.delta(privacy.epsilon)))
        say(f"It is also (ε, δ)-LDP with ε = {rounded_up(privacy.epsilon)} and δ = {delta}.")
    if isinstance(privacy, GaussianLDP):
        say(f"It is also Gaussian LDP with ν = {rounded_up(guarantee.nu)}.")
    announce_shuffled(guarantee, privacy, shuffled)
    if release.method != "pool":
        say("An MCMC guarantee assumes real arithmetic and JAX's generator; the pool's does not.")


def announce_shuffled(guarantee: "Guarantee", privacy: "Notion", count: int | None) -> None:
    """State what shuffling `count` clients gives, or without a count what the budget expects."""
    from privsample_ppl.errors import UtilityWarning, warn
    from privsample_ppl.privacy.guarantee import rounded_up
    from privsample_ppl.privacy.notions import ShuffledDP

    budget = privacy if isinstance(privacy, ShuffledDP) else None
    clients = count or (budget and budget.num_clients)
    if not clients:
        return
    delta = budget.delta if budget else min(SHOWN_DELTA, 0.1 / clients)
    say("That is the local guarantee. It trusts only whoever runs `release` on a client's data.")
    say(
        f"{'With the' if count else 'Once the'} releases of {clients:,} clients "
        f"{'' if count else 'are '}shuffled, each client also has (ε, δ)-DP with "
        f"ε = {rounded_up(guarantee.shuffled(clients, delta))} and δ = {rounded_up(delta)}. That "
        "trusts the shuffler to keep the order secret, and all of those clients to run the "
        "mechanism and keep their own release from the analyst."
    )
    if budget and clients < budget.num_clients:
        warn(
            f"The budget of ε = {budget.epsilon:g} needs {budget.num_clients:,} clients, and these "
            f"are {clients:,}. Shuffle them with more before the analyst sees them.",
            UtilityWarning,
        )
