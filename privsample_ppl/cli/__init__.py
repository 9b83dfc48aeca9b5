"""The `privsample` command: parsing and printing only.

Its modules import JAX inside their functions, so that `--help` and `--version` answer at once.
"""

import argparse
import contextlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from privsample_ppl import __version__
from privsample_ppl.cli import (
    diagnose,
    examples,
    interrupts,
    join,
    ledger,
    population,
    release,
    serve,
    study,
    tables,
)
from privsample_ppl.cli.cache import without_any_cache
from privsample_ppl.cli.output import say
from privsample_ppl.progress import status


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        # An abbreviation would stop working once another flag shared its first letters.
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        say(f"privsample: error: {message}. See `{self.prog} --help`.")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Without `argv` the process is the command: Ctrl-C ends it at once, and a model file's prints
    stay off standard output until it exits. With `argv` the caller keeps its handling of signals,
    and gets its standard output back on return.
    """
    with interrupts.exit_on_interrupt() if argv is None else contextlib.nullcontext():
        return _run(argv)


def _run(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every console can show an ε.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _Parser(
        prog="privsample", description="Release realistic samples under local differential privacy."
    )
    parser.add_argument("--version", action="version", version=f"privsample {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    examples.register(commands)
    release.register(commands)
    diagnose.register(commands)
    tables.register(commands)
    population.register(commands)
    study.register(commands)
    serve.register(commands)
    join.register(commands)
    ledger.register(commands)
    parser.set_defaults(owns_process=argv is None, shows_loading=None, no_cache=False)
    args = parser.parse_args(argv)

    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"privsample: warning: {message}")
        try:
            with status("Loading", args.shows_loading), without_any_cache(args.no_cache):
                return args.run(args) or 0
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            with contextlib.suppress(BrokenPipeError):
                sys.stdout.close()
            return 141
        except (ImportError, OSError, TypeError, ValueError) as error:
            say(f"privsample: error: {error}")
            return 2
        except KeyboardInterrupt:
            say(interrupts.MESSAGE)
            return interrupts.STATUS
