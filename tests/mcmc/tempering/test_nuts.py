"""The particles' NUTS move keeps its target, whatever the step, the force or the support."""

import numpy as np
import pytest
from scipy import stats

from privsample_ppl.mcmc.tempering import nuts

COUNT = 40_000
SCALES = np.array([1.0, 0.3])


def gumbel(points):
    """Skewed, with energy errors of any size on its steep side."""
    z = points / SCALES
    return -(z + np.exp(-z)).sum(1), (np.exp(-z) - 1) / SCALES, points[:, 0]


def wrong_force(points):
    return gumbel(points)[0], np.sin(3 * points), points[:, 0]


def half_normal(points):
    z = points / SCALES
    inside = (points > 0).all(1)
    gradients = np.where(inside[:, None], -z / SCALES, np.nan)
    return np.where(inside, -(z**2).sum(1) / 2, -np.inf), gradients, points[:, 0]


def fit_after_moves(evaluate, law, step):
    random = np.random.default_rng(0)
    start = points = law.rvs(size=(COUNT, 2), random_state=random) * SCALES
    for _ in range(3):
        held, _ = nuts.nuts(evaluate, points, np.full(COUNT, step), 4, random)
        points = held.points
    assert np.mean(points != start) > 0.5
    assert np.array_equal(held.kept, points[:, 0])
    return min(stats.kstest(column, law.cdf).pvalue for column in (points / SCALES).T)


@pytest.mark.parametrize(
    ("evaluate", "law", "step"),
    [
        (gumbel, stats.gumbel_r, 0.15),
        (gumbel, stats.gumbel_r, 0.6),
        (wrong_force, stats.gumbel_r, 0.2),
        (half_normal, stats.halfnorm, 0.1),
    ],
)
def test_a_move_keeps_its_target(evaluate, law, step):
    assert fit_after_moves(evaluate, law, step) > 0.001


def test_without_the_check_for_turns_inside_a_leg_it_would_not(monkeypatch):
    monkeypatch.setattr(nuts, "_turns_inside", lambda leg: np.zeros(COUNT, bool))
    assert fit_after_moves(gumbel, stats.gumbel_r, 0.15) < 1e-6
