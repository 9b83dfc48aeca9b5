"""`privsample diagnose`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from privsample_ppl import files
from privsample_ppl.cli import model_file
from privsample_ppl.cli.cache import caching
from privsample_ppl.cli.options import add_privacy_options
from privsample_ppl.cli.output import emit_figure, say
from privsample_ppl.errors import whole_number
from privsample_ppl.progress import status

if TYPE_CHECKING:
    from privsample_ppl.diagnostics.chains.report import Diagnosis
    from privsample_ppl.distributions.private import PrivateDistribution

_FILES = ("report.txt", "summary.csv", "chains.nc", "chains.png", "density.png")


def register(commands: Any) -> None:
    """Add the command and its flags."""
    parser = commands.add_parser(
        "diagnose",
        help="check that chains draw from a model's private density",
        description="Run chains on a model's private density and judge them. The exit status is 1 "
        "if the verdict is a failure. All output depends on the client, and is not for release.",
    )
    parser.add_argument(
        "model", metavar="MODEL.py", help="a Python file that defines `reference` and `client`"
    )
    parser.add_argument(
        "--output",
        metavar="FOLDER",
        help=f"gets {', '.join(_FILES)}, in place of any from before (default: MODEL-diagnosis)",
    )
    parser.add_argument("--method", choices=("nuts", "slice"), default="nuts", help="default: nuts")
    for flag, default, meaning in (
        ("--chains", 4, "chains to run"),
        ("--draws", 1000, "draws to keep from each chain"),
        ("--warmup", 200, "cycles that tune each chain"),
        ("--seed", 0, "fixes the chains"),
    ):
        described = f"{meaning} (default: {default})"
        parser.add_argument(flag, type=int, default=default, metavar="N", help=described)
    parser.add_argument(
        "--client", type=int, metavar="N", help="the client to take from a batch, counted from 0"
    )
    add_privacy_options(parser, model_file.DEFAULT_GAMMA)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    folder = Path(f"{Path(args.model).stem}-diagnosis" if args.output is None else args.output)
    _check_folder(folder, args.model)
    for name, least in (("chains", 1), ("draws", 8), ("warmup", 0)):
        whole_number(f"--{name}", getattr(args, name), least)
    mechanism, client = model_file.load(args.model, args)

    from privsample_ppl.diagnostics.chains.diagnosis import diagnose
    from privsample_ppl.mcmc.routes import prefers_tempering
    from privsample_ppl.mechanisms.density import DensityMechanism

    if (
        not isinstance(mechanism, DensityMechanism)
        or not mechanism.universe.reference_copy.is_in_jax
    ):
        raise ValueError(
            "diagnose judges chains, which need the clip or the mixture and densities in JAX. "
            "This model is released from a pool: check it with ps.diagnostics.audit."
        )
    with status("Solving for the private density") as task, caching(False):
        q = mechanism.distribution(
            model_file.one_client(client, mechanism.universe.reference, args.client)
        )
        route = "tempered" if prefers_tempering(mechanism.band) else None
        options = (args.method, args.chains, args.draws, args.seed)
        report = diagnose(q, *options, num_warmup=args.warmup, route=route)
        task.action = "Drawing the plots"
        try:
            _write(folder, report, q)
        finally:  # A full disk should not cost the verdict.
            print(report, flush=True)
    say(f"Wrote the report, the chains and the plots to {str(folder)!r}. They are not for release.")
    return 0 if report.ok else 1


def _check_folder(folder: Path, model: str) -> None:
    if folder.is_dir():
        for name in _FILES:
            files.check_output(folder / name, [model])
    elif folder.exists():
        raise ValueError(f"Expected --output to be a folder; got the file {str(folder)!r}.")
    else:
        files.check_output(folder)


def _write(folder: Path, report: "Diagnosis", q: "PrivateDistribution") -> None:
    from matplotlib.figure import Figure

    from privsample_ppl.diagnostics.plots import NOTICE

    text, table, chains, *pictures = (folder / name for name in _FILES)
    folder.mkdir(exist_ok=True)
    report.save(chains)
    files.write_atomically(text, f"{report}\n".encode())
    summary = report.summary.to_csv(index_label=f"statistic ({NOTICE})", lineterminator="\n")
    files.write_atomically(table, summary.encode())
    traces = report.plot(
        figure=Figure((9, 8 if "tempering" in report.data else 5.5), layout="constrained")
    )
    for path, figure in zip(pictures, (traces, _density(report, q)), strict=True):
        if figure is None:
            path.unlink(missing_ok=True)  # One from an earlier model would pass for this one's.
        else:
            emit_figure(figure, str(path))


def _density(report: "Diagnosis", q: "PrivateDistribution") -> Any:
    """The exact density with the draws over it, or None where no grid reaches."""
    from matplotlib.figure import Figure

    from privsample_ppl.compiling.chunks import dimension
    from privsample_ppl.diagnostics import plots

    grid, size = report.grid, dimension(q)
    if grid is None:
        return None
    figure = Figure((9, 6.6 if size == 2 else 3.6), layout="constrained")
    if size == 1:
        left, *axes = figure.subplots(1, 2)
        plots.plot_density(grid, ax=left)
    elif size == 2:
        top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
        plots.plot_panels(grid, figure=top)
        axes = bottom.subplots(1, 2)
    else:
        figure.set_figwidth(12)
        axes = figure.subplots(1, min(size, 4))
    for coordinate, ax in enumerate(axes):
        plots.plot_draws(grid, report.data.posterior["x"], coordinate=coordinate, ax=ax)
    return figure
