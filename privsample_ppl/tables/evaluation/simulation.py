"""Scores of the product's own releases. A few seeded pools stand in for many real releases."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from privsample_ppl.pools.energy import EnergySolver, usable
from privsample_ppl.tables.evaluation.trial import Trial
from privsample_ppl.tables.model.closeness import NUM_DRAWS, StandIn
from privsample_ppl.tables.model.fitted import Fitted
from privsample_ppl.tables.model.rows.energy import FittedEnergy
from privsample_ppl.tables.model.student_t.density import FittedDensity

_REPEATS = 4  # for each client
_CLIENTS_PER_POOL = 4


def simulated_score(fitted: Fitted, trial: Trial) -> float:
    """The score that releases of this mechanism have, up to a little noise."""
    clients, budget = trial.clients * _REPEATS, fitted.budget
    if isinstance(fitted, FittedEnergy):
        return _by_energy(fitted, clients) / trial.unit
    if not isinstance(fitted, FittedDensity):
        raise TypeError(f"The {budget.kind} mechanism has no score.")
    from privsample_ppl.tables.model.student_t.tuning import simulate

    distances = simulate(fitted.model, budget, [fitted.gamma], clients, trial.whiten)
    return float(distances.mean()) / trial.unit


def _by_energy(fitted: FittedEnergy, clients: Sequence[StandIn]) -> float:
    reference, band = fitted.reference, fitted.budget.band(fitted.gamma)
    random, distances = np.random.default_rng(0), []

    def released(group: Sequence[StandIn]) -> Iterator[NDArray]:
        pool = reference.embed(reference.draw(random, fitted.pool_size))
        solver = EnergySolver(band, pool)
        for client in group:
            rows, _ = usable(client.fitted, None, np.isfinite(client.fitted).any(axis=1))
            positions = solver.positions(reference.embed(rows))
            weights = band.lower + (band.upper - band.lower) * positions
            yield random.choice(pool, NUM_DRAWS, p=weights / weights.sum())

    for start in range(0, len(clients), _CLIENTS_PER_POOL):
        group = clients[start : start + _CLIENTS_PER_POOL]
        # The solver spreads a client's weights over one pool more evenly than chance would. Pairs
        # of real releases come from two pools, and so must these.
        for client, one, other in zip(group, released(group), released(group), strict=True):
            across = cdist(np.r_[one, other], client.scored).mean()
            distances.append(2 * across - cdist(one, other).mean() - client.spread)
    return float(np.mean(distances))
