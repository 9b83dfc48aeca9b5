"""Draws that follow the law of a tempered release, with a record of the tempering behind them."""

import math

import jax
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.rebuilding import in_float64
from privsample_ppl.compiling.packing import pack, widened
from privsample_ppl.diagnostics.chains.runs import Chains
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.mcmc.tempering.choice import winner
from privsample_ppl.mcmc.tempering.pilot import effective_share, pilot
from privsample_ppl.mcmc.tempering.release import positions
from privsample_ppl.mcmc.tempering.run import Plan, Step, run
from privsample_ppl.mcmc.tempering.swarm import Swarm
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.progress import Task

# A release takes one draw from each run. Here a run gives several, and ESS allows for that.
_DRAWS_PER_RUN = 20
_STAGE_FIELDS = ("beta", "ess", "acceptance_rate", "num_moves", "log_z")


def run_tempered(
    q: PrivateDistribution, method: str, seed: int, shape: tuple[int, int], task: Task
) -> Chains:
    """Draw as tempered releases do. `shape` is (chains, draws).

    Each chain plans its temperatures with a pilot of its own, and then makes several runs.
    """
    target, randomness = q.target(), Randomness(seed)
    band = Band(float(q.phi.alpha), float(q.phi.log_upper - q.phi.log_lower))
    num_runs = max(4, math.ceil(shape[1] / _DRAWS_PER_RUN))
    draws, records = [], []
    task.total = shape[0] * num_runs
    with jax.enable_x64(True):
        swarm = Swarm(widened(pack(target.client)), in_float64(pack(target.reference)), 0, method)
        for _ in range(shape[0]):
            plan = pilot(swarm, band.log_upper, randomness, lambda gone: None).plan
            for indices in np.array_split(np.arange(shape[1]), num_runs):
                steps = list(run(plan, swarm, randomness))
                records.append(_record(plan, steps))
                fresh, last = swarm.fresh(randomness).values, steps[-1] if steps else None
                wanted = positions(last, band, q.phi) if last else np.empty(0)
                for value in fresh[: len(indices)]:
                    index = winner(band, last.log_shares, wanted, randomness) if last else None
                    draws.append(_draw(last, index, value))
                task.advance()

    values, *columns = (
        np.reshape(each, shape + np.shape(each[0])) for each in zip(*draws, strict=True)
    )
    names = ("refresh_acceptance", "acceptance_rate", "diverging", "n_steps", "tree_depth")
    stats = dict(zip(names if method == "nuts" else names[:4], columns, strict=False))
    values = values.astype(jax.dtypes.canonicalize_dtype(float))
    return Chains(
        values, stats | {"lp": np.asarray(q.log_prob(values))}, _padded(records, shape[0])
    )


def _draw(last: Step | None, index: int | None, fresh: NDArray) -> tuple[object, ...]:
    """A value, whether it is a fresh draw, and facts about its last move."""
    if last is None or index is None:
        return np.array(fresh), 1.0, math.nan, False, 0, 0
    move = last.feedback.moves
    facts = move.accept_prob, move.diverging, move.num_steps, move.tree_depth
    return np.array(last.particles.values[index]), 0.0, *(each[index] for each in facts)


def _record(plan: Plan, steps: list[Step]) -> NDArray:
    """A row for each stage. log Z is that of the mean of w^β under the reference."""
    rows = [
        (
            stage.beta,
            effective_share(step.log_weights) * len(step.log_weights),
            step.feedback.moves.accept_prob.mean(),
            stage.num_moves,
            step.log_z + stage.beta * stage.offset,
        )
        for stage, step in zip(plan.stages, steps, strict=False)
    ]
    return np.reshape(rows, (-1, len(_STAGE_FIELDS)))


def _padded(records: list[NDArray], num_chains: int) -> dict[str, NDArray]:
    """Arrays of shape (chain, run, stage), which are NaN past the end of a run."""
    table = np.full((len(records), max(1, *map(len, records)), len(_STAGE_FIELDS)), np.nan)
    for rows, record in zip(table, records, strict=True):
        rows[: len(record)] = record
    columns = np.moveaxis(table, -1, 0).reshape(len(_STAGE_FIELDS), num_chains, -1, table.shape[1])
    return dict(zip(_STAGE_FIELDS, columns, strict=True))


def log_z_spread(tempering: dict[str, NDArray]) -> float:
    """The standard deviation of the last log Z among one plan's runs, pooled over chains."""
    log_z = tempering["log_z"]
    last = np.maximum(np.isfinite(log_z).sum(-1, keepdims=True) - 1, 0)
    return float(np.sqrt(np.take_along_axis(log_z, last, -1).var(1, ddof=1).mean()))
