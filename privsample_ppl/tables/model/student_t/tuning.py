"""Choosing γ and the width of the Student-t reference, from the public rows alone."""

import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from numpy.typing import NDArray

from privsample_ppl.clients.in_jax.batches import element
from privsample_ppl.clients.in_jax.ratios import log_ratio
from privsample_ppl.compiling.packing import Packed, pack
from privsample_ppl.distributions.phi import Phi
from privsample_ppl.errors import UtilityWarning
from privsample_ppl.privacy.calibration import MAX_DEFAULT_GAMMA, default_gamma
from privsample_ppl.progress import status
from privsample_ppl.tables.model.closeness import (
    MIN_ROWS,
    NUM_DRAWS,
    Embed,
    StandIn,
    Whitener,
    stand_ins,
)
from privsample_ppl.tables.model.fitted import Budget
from privsample_ppl.tables.model.student_t.density import FittedDensity
from privsample_ppl.tables.model.student_t.model import StudentT, widened_model
from privsample_ppl.tables.values import ClientRows

_GAMMAS = (0.7, 1.0, 1.5, 2.3, 3.5)  # times the default
_FOLDS = 4
_STAND_INS = 16  # in each fold
_TOLERANCE = 0.005
_MAX_POOL = 2**16


def tune(
    public: ClientRows, budget: Budget, gamma: float | None, progress: bool | None
) -> tuple[StudentT, float]:
    """The model, and the γ under which public clients fare best when it is fitted without them."""
    default = default_gamma(budget.privacy, budget.num_samples) if gamma is None else gamma
    band = budget.band(default)
    model = widened_model(public, band)
    usable = np.flatnonzero(public.counts >= MIN_ROWS)
    if gamma is not None or len(usable) < _FOLDS:
        return model, default

    gammas = sorted({min(float(f"{default * each:.3g}"), MAX_DEFAULT_GAMMA) for each in _GAMMAS})
    whiten, indices = Whitener(public.values), np.arange(len(public.counts))
    totals = np.zeros(len(gammas))
    with status("Choosing gamma", progress, _FOLDS) as task:
        for fold in range(_FOLDS):
            left_out = np.isin(indices, usable[fold::_FOLDS])
            try:
                rest = widened_model(public.take(~left_out), band)
            except ValueError:  # The other clients leave too little to fit.
                return model, default
            clients = stand_ins(public.take(left_out), whiten, _STAND_INS)
            totals += simulate(rest, budget, gammas, clients, whiten).sum(axis=0)
            task.advance()
    # Of the nearly best, take the least γ, whose releases are the fastest.
    return model, gammas[int(np.argmax(totals <= totals.min() + _TOLERANCE * abs(totals.min())))]


def simulate(
    model: StudentT,
    budget: Budget,
    gammas: Sequence[float],
    clients: Sequence[StandIn],
    whiten: Embed,
) -> NDArray:
    """The distance of each client's releases (a row) under each γ (a column).

    One seeded pool serves all, which is far cheaper than real releases and follows the same law.
    """
    with warnings.catch_warnings(action="ignore", category=UtilityWarning):
        mechanisms = [FittedDensity(budget, gamma, model).mechanism for gamma in gammas]
    wanted = 64 / min(mechanism.band.alpha for mechanism in mechanisms)
    size = _MAX_POOL if wanted > _MAX_POOL // 8 else _MAX_POOL // 8
    random = np.random.default_rng(0)
    pool = random.standard_normal((size, len(model.covariance)))
    pool = pool @ np.linalg.cholesky(model.covariance).T
    pool *= np.sqrt((model.df - 2) / random.chisquare(model.df, (size, 1)))
    points, on_device, reference = whiten(model.rows(pool)), jax.device_put(pool), model.reference()

    def distances(client: StandIn) -> Iterator[float]:
        log_ratios = _log_ratios(pack(model.clients([client.fitted])), pack(reference), on_device)
        # The same tickets, on candidates in the same order, take noise out of comparisons.
        order, tickets = np.argsort(np.asarray(log_ratios)), random.random(NUM_DRAWS)
        for mechanism in mechanisms:
            band = mechanism.band
            positions = np.asarray(_positions(mechanism.phi(band), log_ratios), float)[order]
            ends = np.cumsum(band.lower + (band.upper - band.lower) * positions)
            winners, counts = np.unique(ends.searchsorted(tickets * ends[-1]), return_counts=True)
            yield client.distance(points[order[winners]], counts)

    return np.array([list(distances(client)) for client in clients])


@jax.jit
def _log_ratios(client: Packed, reference: Packed, pool: jax.Array) -> jax.Array:
    return log_ratio(element(client.unpack(), jax.numpy.array(0)), reference.unpack(), pool)


@jax.jit
def _positions(phi: Phi, log_ratios: jax.Array) -> jax.Array:
    return phi.solve(log_ratios)[1]
