"""Chains to judge: run here with the package's kernels, or read from another sampler."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import NDArray
from numpyro.infer import MCMC

from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.mcmc.moves import MAX_DOUBLINGS
from privsample_ppl.mcmc.numpyro_kernels import RefreshNUTS, RefreshSlice
from privsample_ppl.progress import Task

MIN_DRAWS = 8

_KERNELS = {"nuts": RefreshNUTS, "slice": RefreshSlice}
# ArviZ's name for each field of a kernel's state.
_SHARED_FIELDS = {
    "diverging": "diverging",
    "n_steps": "num_steps",
    "refresh_acceptance": "refresh_acceptance",
    "step_size": "step_size",
}
_NUTS_FIELDS = {"acceptance_rate": "accept_prob", "tree_depth": "tree_depth", "energy": "energy"}


class Chains(NamedTuple):
    """Draws of shape (chain, draw, *event), and what the sampler reported about each.

    Tempered draws also have facts about each stage, of shape (chain, run, stage).
    """

    draws: NDArray
    stats: dict[str, NDArray]
    tempering: dict[str, NDArray] | None = None


def run_chains(
    q: PrivateDistribution,
    method: str,
    key: Array,
    shape: tuple[int, int],
    num_warmup: int,
    task: Task,
) -> Chains:
    """Run chains on `q`, each from its own draw of the reference. `shape` is (chains, draws).

    NumPyro's `MCMC` would compile again for every call. Stepping the kernel here compiles once
    for each shape of client, and can be interrupted.
    """
    kernel = _KERNELS[method](q)
    fields = _SHARED_FIELDS | (_NUTS_FIELDS if method == "nuts" else {})
    state = kernel.init(jax.random.split(key, shape[0]), num_warmup)
    rows, task.total = [], num_warmup + shape[1]
    for _ in range(num_warmup + shape[1]):
        state = kernel.sample(state)
        row = [state.z["x"], *(getattr(state, field) for field in fields.values())]
        rows.append([np.array(value) for value in row])
        task.advance()
    draws, *stats = (np.stack(column, 1) for column in zip(*rows[num_warmup:], strict=True))
    named = dict(zip(fields, stats, strict=True)) | {"lp": np.asarray(q.log_prob(draws))}
    if method == "nuts":
        named["reached_max_tree_depth"] = named["tree_depth"] >= MAX_DOUBLINGS
    return Chains(draws, named)


def read_chains(chains: Any, q: PrivateDistribution) -> Chains:
    """The draws in an array, a NumPyro `MCMC` or ArviZ data, and any divergences among them."""
    reported: Mapping = {}
    if isinstance(chains, MCMC):
        if chains.last_state is None:
            raise ValueError("Expected an MCMC with draws; got one without. Call its `run` first.")
        reported = chains.get_extra_fields(group_by_chain=True)
        chains = chains.get_samples(group_by_chain=True)
    elif isinstance(chains, Mapping) and "posterior" in chains:
        reported = chains.get("sample_stats", {})
        chains = chains["posterior"]
    if isinstance(chains, Mapping):
        names = list(getattr(chains, "data_vars", chains))
        if "x" not in names and len(names) != 1:
            raise ValueError(
                f'Expected chains of one variable, or of one named "x"; got {names}. '
                "Pass the array of the variable that follows q."
            )
        chains = chains["x" if "x" in names else names[0]]

    draws = _by_chain(chains)
    if draws.dtype.kind not in ("biu" if q.is_discrete else "fiu"):
        raise TypeError(
            f"Expected chains of {'whole ' * q.is_discrete}numbers; got dtype {draws.dtype}. "
            "Pass an array, a NumPyro MCMC or ArviZ data."
        )
    if draws.ndim < 2 or draws.shape[2:] != q.event_shape or not draws[:, MIN_DRAWS - 1 :].size:
        raise ValueError(
            f"Expected chains of shape (chain, draw) + {q.event_shape}, with at least {MIN_DRAWS} "
            f"draws each; got shape {draws.shape}. Keep the chains apart, on the first axis."
        )
    stats = {"diverging": _by_chain(reported["diverging"])} if "diverging" in reported else {}
    return Chains(draws, stats)


def _by_chain(values: Any) -> NDArray:
    if isinstance(values, xr.DataArray) and {"chain", "draw"} <= set(values.dims):
        values = values.transpose("chain", "draw", ...)
    return np.array(values)
