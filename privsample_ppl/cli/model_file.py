"""Model files: Python scripts that define `reference` and `client`, and perhaps `gamma`."""

import argparse
import contextlib
import math
import runpy
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any

from privsample_ppl.cli import sample_models
from privsample_ppl.cli.cache import caching
from privsample_ppl.cli.options import privacy_from
from privsample_ppl.errors import whole_number
from privsample_ppl.progress import status

if TYPE_CHECKING:
    from privsample_ppl.mechanisms import Mechanism

DEFAULT_GAMMA = "the model's `gamma`, or else one that spends the budget and suits the method"


def load(
    path: str, args: argparse.Namespace, num_samples: int | None = None
) -> tuple["Mechanism", Any]:
    """Run the model file. Return the mechanism that it and the flags describe, and its client."""
    from privsample_ppl.privacy.calibration import MAX_GAMMA, MAX_SAMPLES, default_gamma

    privacy = privacy_from(args)
    count = 1 if num_samples is None else whole_number("--samples", num_samples, 1, MAX_SAMPLES)
    names = run(path)

    gamma = names.get("gamma") if args.gamma is None else args.gamma
    if sample_models.wants_energy(args.mechanism, names):
        return sample_models.energy(privacy, names, gamma, num_samples), names["client"]

    from privsample_ppl.mechanisms.density import ClipMechanism, MixtureMechanism
    from privsample_ppl.universes import Neighborhood

    if gamma is None and args.method == "pool":  # A larger γ would only make its pool larger.
        gamma = default_gamma(privacy, count, MAX_GAMMA)
    kind = MixtureMechanism if args.mechanism == "mixture" else ClipMechanism
    universe = Neighborhood(names["reference"], gamma)
    return kind(privacy, universe, num_samples=num_samples), names["client"]


def one_client(client: Any, reference: Any, index: int | None) -> Any:
    """The client at the index that `--client` gives, or the only one."""
    import jax.numpy as jnp

    from privsample_ppl.clients.in_jax.batches import element
    from privsample_ppl.clients.in_jax.intake import as_client

    clients = as_client(client, reference, with_sampler=True)
    count = math.prod(clients.batch_shape)
    if index is None and count != 1:
        raise ValueError(f"Expected one client; got a batch of {count:,}. Pick one with --client.")
    return element(clients, jnp.array(whole_number("--client", index or 0, 0, count - 1)))


def run(name: str) -> dict[str, Any]:
    """The names that the model file defines."""
    path = Path(name)
    if not path.is_file():
        raise ValueError(f"The model file {str(path)!r} does not exist. Check its name and folder.")
    # As for any script, the modules beside it can be imported.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        # What the script prints may depend on the client, and must stay out of the output.
        with status(f"Running {name!r}"), contextlib.redirect_stdout(sys.stderr), caching(False):
            names = runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise ValueError(
            f"The model file {str(path)!r} failed{where} with {type(error).__name__}: {error}. "
            "Run it with python to see the traceback."
        ) from error
    finally:
        sys.path.pop(0)
    missing = [name for name in ("reference", "client") if name not in names]
    if missing:
        raise ValueError(
            f"The model file {str(path)!r} does not define {' or '.join(missing)}. "
            "Assign a distribution or Samples to each of `reference` and `client`."
        )
    return names
