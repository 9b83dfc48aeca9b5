"""`diagnose`: do these chains draw from the right density?"""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from privsample_ppl import arviz_bridge
from privsample_ppl.compiling.chunks import dimension
from privsample_ppl.diagnostics.chains import agreement, verdict
from privsample_ppl.diagnostics.chains.draw_statistics import (
    Evidence,
    gather,
    unbounded,
)
from privsample_ppl.diagnostics.chains.report import COLUMNS, Diagnosis
from privsample_ppl.diagnostics.chains.runs import MIN_DRAWS, Chains, read_chains, run_chains
from privsample_ppl.diagnostics.chains.tempered_runs import log_z_spread, run_tempered
from privsample_ppl.diagnostics.exact.numpy_densities import check_law
from privsample_ppl.distributions.phi import FAR_UPPER
from privsample_ppl.distributions.private import PrivateDistribution
from privsample_ppl.errors import whole_number
from privsample_ppl.mcmc.reference_check import check_movable
from privsample_ppl.progress import status

MAX_NUMBERS = 2**25  # chains × draws × dimension

_MAX_CHAIN_UPPER = 2048
_STREAM = 0x5EED  # Keeps our keys apart from those that a user derives from the same seed.


def diagnose(
    q: PrivateDistribution,
    method: str = "nuts",
    num_chains: int = 4,
    num_samples: int = 1000,
    seed: int = 0,
    *,
    num_warmup: int = 200,
    chains: Any = None,
    progress: bool | None = None,
    route: str | None = None,
) -> Diagnosis:
    """Run chains on `q`, or take yours, and judge them. The result is not for release.

    Args:
        q: The private distribution of one client, from `mechanism.distribution`.
        method: "nuts" or "slice", each with refresh moves.
        num_chains: R-hat needs at least two.
        num_samples: The draws to keep from each chain.
        seed: Fixes the chains, and the independent draws that they are compared with.
        num_warmup: The cycles that tune each chain, and are then dropped.
        chains: Chains made elsewhere, to judge in place of new ones: an array of shape
            (chain, draw, *event), a NumPyro `MCMC` that has run, or ArviZ data.
        progress: Say what is happening, on standard error, if it takes long.
        route: "chain", or "tempered" for the draws of tempered releases. The default is "chain"
            unless `band.upper` is above 2,048, where refresh moves no longer reach.
    """
    check_law(q, private=True)
    key = jax.random.key(np.uint32(whole_number("seed", seed, 0, 2**32 - 1)))
    chain_key, *keys = jax.random.split(jax.random.fold_in(key, _STREAM), 3)
    if chains is None:
        shape = (
            whole_number("num_chains", num_chains, 1),
            whole_number("num_samples", num_samples, MIN_DRAWS),
        )
        num_warmup = whole_number("num_warmup", num_warmup, 0, MAX_NUMBERS)
        _check_size(q, math.prod(shape))
        with status("Sampling", progress) as task:
            if _is_tempered(q, method, route):
                run = run_tempered(q, method, seed, shape, task)
            else:
                run = run_chains(q, method, chain_key, shape, num_warmup, task)
    else:
        run = read_chains(chains, q)
        _check_size(q, math.prod(run.draws.shape[:2]))

    if chains is not None:
        source = "made elsewhere"
    else:
        source = f"by tempered {method}" if run.tempering else f"by {method}"
    with status("Judging the draws", progress):
        return _diagnosis(q, source, run, keys)


def _diagnosis(q: PrivateDistribution, source: str, run: Chains, keys: list[Array]) -> Diagnosis:
    # Where the runs end at β, a nat of the reference's mass is worth 1/β nats of log w.
    beta = np.nan_to_num(run.tempering["beta"]).max() if run.tempering else 0.0
    evidence = gather(q, run.draws, keys[0], verdict.TEMPERED_ERROR / beta if beta else 0.0)
    checks = [verdict.check_support(evidence.possible)]
    if run.tempering:
        checks.append(verdict.check_log_z(log_z_spread(run.tempering)))
    elif "diverging" in run.stats:
        checks.append(verdict.check_divergences(run.stats["diverging"]))
    summary = pd.DataFrame(np.nan, evidence.names, COLUMNS)
    if np.isfinite(evidence.chains).all():
        summary, more = _judge(q, evidence, keys[1])
        checks += more
    return Diagnosis(source, run, evidence, summary, checks)


def _is_tempered(q: PrivateDistribution, method: str, route: str | None) -> bool:
    if method not in ("nuts", "slice"):
        raise ValueError(f"Expected method to be one of ['nuts', 'slice']; got {method!r}.")
    if route not in (None, "chain", "tempered"):
        raise ValueError(f"Expected route to be 'chain', 'tempered' or None; got {route!r}.")
    check_movable(q.target().reference, method)
    return route == "tempered" if route else q.phi.log_upper > math.log(_MAX_CHAIN_UPPER)


def _check_size(q: PrivateDistribution, num_draws: int) -> None:
    if num_draws * dimension(q) > MAX_NUMBERS:
        raise ValueError(
            f"Expected chains × draws × dimension to be at most {MAX_NUMBERS:,}; got "
            f"{num_draws * dimension(q):,}. Keep fewer draws."
        )


def _judge(
    q: PrivateDistribution, evidence: Evidence, key: Array
) -> tuple[pd.DataFrame, list[verdict.Check]]:
    chains, names = evidence.chains, evidence.names
    summary = pd.DataFrame(arviz_bridge.convergence(chains), names)
    with np.errstate(invalid="ignore"):
        values = unbounded(chains)
        summary["mean"], summary["sd"] = values.mean((0, 1)), values.std((0, 1), ddof=1)
    summary.loc[summary["sd"].isna(), "mcse_mean"] = np.nan

    ess = np.minimum(summary["ess_bulk"], summary["ess_tail"]).to_numpy()
    comparison = pd.DataFrame(agreement.compare(evidence, ess), names)
    summary["z"] = comparison["z"]
    truths = pd.Series("independent draws", names)
    if evidence.grid is not None:
        truths.iloc[: dimension(q)] = "the exact grid"

    varies = _varies(evidence)
    judged = varies if varies.any() else ~varies
    checks = [
        verdict.check_r_hat(summary[judged], len(chains)),
        *verdict.check_ess(summary[judged]),
        *verdict.check_agreement(comparison[judged], truths[judged]),
        # Fresh draws from the reference do not reach the top of a wide band.
        verdict.check_scale(float(q.log_prob_error), evidence.clip)
        if q.phi.log_upper > math.log(FAR_UPPER)
        else verdict.check_mass(*agreement.total_mass(q, key)),
    ]
    return summary.loc[judged, COLUMNS], checks


def _varies(evidence: Evidence) -> NDArray:
    """False where a statistic is constant in the chains and (nearly) so under q too.

    Such are log h of a uniform reference, and the diagonal of a correlation matrix.
    """
    first = evidence.chains[0, 0]
    rounding = 8 * np.spacing(np.abs(first).astype(evidence.dtype))
    in_chains = (np.abs(evidence.chains - first) <= rounding).all((0, 1))
    under_q = (np.abs(evidence.independent - first) <= rounding).mean(0) > 0.995
    return ~(in_chains & under_q)
