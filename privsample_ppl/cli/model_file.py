"""Model files: Python scripts that define `reference` and `client`, and perhaps `gamma`."""

import argparse
import contextlib
import math
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from privsample_ppl.cli import sample_models
from privsample_ppl.cli.cache import caching
from privsample_ppl.cli.options import privacy_from
from privsample_ppl.device.model_file import running
from privsample_ppl.errors import whole_number
from privsample_ppl.progress import status

if TYPE_CHECKING:
    from privsample_ppl.mechanisms import Mechanism

DEFAULT_GAMMA = "the model's `gamma`, or else one that spends the budget and suits the method"


def load(
    path: str, args: argparse.Namespace, num_samples: int | None = None
) -> tuple["Mechanism", Any]:
    """Run the model file. Return the mechanism that it and the flags describe, and its client."""
    mechanism, names = load_names(path, args, num_samples)
    return mechanism, names["client"]


def load_names(
    path: str, args: argparse.Namespace, num_samples: int | None
) -> tuple["Mechanism", dict[str, Any]]:
    """As `load`, with all that the file defines in place of its client."""
    from privsample_ppl.privacy.calibration import MAX_GAMMA, MAX_SAMPLES, default_gamma

    privacy = privacy_from(args)
    count = 1 if num_samples is None else whole_number("--samples", num_samples, 1, MAX_SAMPLES)
    names = run(path)

    gamma = names.get("gamma") if args.gamma is None else args.gamma
    if sample_models.wants_energy(args.mechanism, names):
        return sample_models.energy(privacy, names, gamma, num_samples), names

    from privsample_ppl.mechanisms.density import ClipMechanism, MixtureMechanism
    from privsample_ppl.universes import Neighborhood

    if gamma is None and args.method == "pool":  # A larger γ would only make its pool larger.
        gamma = default_gamma(privacy, count, MAX_GAMMA)
    kind = MixtureMechanism if args.mechanism == "mixture" else ClipMechanism
    universe = Neighborhood(names["reference"], gamma)
    return kind(privacy, universe, num_samples=num_samples), names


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


def run(name: str, needed: Sequence[str] = ("reference", "client")) -> dict[str, Any]:
    """The names that the model file defines. It is refused unless they include `needed`."""
    path = Path(name)
    # What the script prints may depend on the client, and must stay out of the output.
    with (
        running(path),
        status(f"Running {name!r}"),
        contextlib.redirect_stdout(sys.stderr),
        caching(False),
    ):
        names = runpy.run_path(str(path))
    if missing := [name for name in needed if name not in names]:
        remedy = "Assign a distribution or Samples to each of `reference` and `client`."
        if "reference" not in needed:
            remedy = f"Assign {' and '.join(f'`{name}`' for name in needed)} in it."
        raise ValueError(
            f"The model file {str(path)!r} does not define {' or '.join(missing)}. {remedy}"
        )
    return names
