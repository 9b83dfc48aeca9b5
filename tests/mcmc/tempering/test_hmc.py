"""The particles' Hamiltonian move keeps its target, whatever the tuning, force or support."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from privsample_ppl.compiling.packing import pack
from privsample_ppl.mcmc.tempering import hmc, swarm, tuning
from privsample_ppl.mcmc.tempering.run import Stage
from privsample_ppl.privacy.randomness import Randomness

COUNT = 40_000
SCALES = np.array([1.0, 0.3])
SHEAR = np.array([[1.0, 0.6], [-0.2, 0.8]])


def gumbel(points):
    """At β = ½ it is skewed, with energy errors of any size on its steep side."""
    z = points / SCALES
    slopes = np.ones_like(z) / SCALES
    return hmc.Locations(
        points, -z.sum(1), -slopes, -2 * np.exp(-z).sum(1), 2 * np.exp(-z) * slopes
    )


def wrong_force(points):
    return gumbel(points)._replace(ratio_gradients=np.sin(3 * points))


def half_normal(points):
    z, inside = points / SCALES, (points > 0).all(1)
    log_ratios, slopes = np.where(inside, 0, -np.inf), np.where(inside[:, None], 0 * z, np.nan)
    return hmc.Locations(points, -(z**2).sum(1) / 2, -z / SCALES, log_ratios, slopes)


def fit_after_moves(locate, law, step, shape=None, accepts_all=False):
    random = np.random.default_rng(0)
    start = points = law.rvs(size=(COUNT, 2), random_state=random) * SCALES
    stage = Stage(0.5, 1.0, hmc.HamiltonianTuning(np.array([1.0, 0.5]), shape, step, 3))
    for _ in range(3):
        found = hmc.trajectories(locate, locate(points), stage, random)
        points = np.where(found.accepts[:, None] | accepts_all, found.ends.points, points)
        if accepts_all:
            break
    assert np.mean(points != start) > 0.5
    return min(stats.kstest(column, law.cdf).pvalue for column in (points / SCALES).T)


@pytest.mark.parametrize(
    ("locate", "law", "step", "shape"),
    [
        (gumbel, stats.gumbel_r, 0.3, None),
        (gumbel, stats.gumbel_r, 0.9, SHEAR),
        (wrong_force, stats.gumbel_r, 0.2, SHEAR),
        (half_normal, stats.halfnorm, 0.15, None),
    ],
)
def test_a_move_keeps_its_target(locate, law, step, shape):
    assert fit_after_moves(locate, law, step, shape) > 0.001


def test_without_its_metropolis_step_it_would_not():
    assert fit_after_moves(gumbel, stats.gumbel_r, 0.6, accepts_all=True) < 1e-6


def narrowest_cluster(force, spread, num_steps):
    """The width of the closest 1% of the particles, after a move under a force that swings back."""

    def locate(points):
        gradients = np.where(np.abs(points) < 100, force, -force)
        zeros = np.zeros(len(points))
        return hmc.Locations(points, -np.abs(points[:, 0]), gradients, zeros, 0 * points)

    random = np.random.default_rng(0)
    points = random.laplace(size=(COUNT, 1))
    stage = Stage(1.0, 0.0, hmc.HamiltonianTuning(np.array([spread]), None, 1.0, num_steps))
    found = hmc.trajectories(locate, locate(points), stage, random)
    ends = np.sort(np.where(found.accepts, found.ends.points[:, 0], points[:, 0]))
    return (ends[COUNT // 100 :] - ends[: -(COUNT // 100)]).min()


@pytest.mark.parametrize("num_steps", [2, 4])
def test_a_huge_force_cannot_gather_the_particles(num_steps, monkeypatch):
    assert narrowest_cluster(2.0**80, 1.0, num_steps) > 0.015  # The law itself gives 0.02.
    monkeypatch.setattr(hmc, "_MAX_FORCE", np.inf)
    assert narrowest_cluster(2.0**80, 1.0, num_steps) > 0.015
    monkeypatch.setattr(hmc, "_MAX_DETOUR", 1e300)
    assert narrowest_cluster(2.0**80, 1.0, num_steps) == 0


def test_nor_can_it_wipe_out_their_momenta(monkeypatch):
    """Without a momentum at the end, a move is accepted far too often."""

    def mean_after_move():
        def locate(points):
            gradients = np.where(points < 0, 2.0**160, -(2.0**160))
            zeros = np.zeros(len(points))
            return hmc.Locations(points, -np.abs(points[:, 0]), gradients, zeros, 0 * points)

        random = np.random.default_rng(0)
        points = random.laplace(size=(COUNT, 1))
        stage = Stage(1.0, 0.0, hmc.HamiltonianTuning(np.array([2.0**-80]), None, 1.5, 1))
        found = hmc.trajectories(locate, locate(points), stage, random)
        return np.abs(np.where(found.accepts[:, None], found.ends.points, points)).mean()

    assert mean_after_move() == pytest.approx(1, abs=0.015)
    monkeypatch.setattr(hmc, "_MAX_FORCE", np.inf)
    assert mean_after_move() != pytest.approx(1, abs=0.015)


@pytest.fixture(scope="module")
def betas():
    """A swarm whose law at β is Beta(2 + 4β, 3 − β). Its moves need a Jacobian."""
    with jax.enable_x64(True):
        return swarm.Swarm(pack(dist.Beta(6.0, 2.0)), pack(dist.Beta(2.0, 3.0)), 0, "nuts")


def moved(betas, values, monkeypatch, step=0.8):
    monkeypatch.setattr(swarm, "fresh_draws", lambda *_: values)
    randomness = Randomness(int(values[0] * 1e6))
    stage = Stage(0.5, 0.0, hmc.HamiltonianTuning(np.ones(1), None, step, 2))
    with jax.enable_x64(True):
        particles = betas.fresh(randomness)
        for _ in range(4):
            particles, _ = betas.move(particles, stage, randomness)
    return particles


def test_a_swarm_keeps_the_tempered_law_and_knows_w_where_it_is(betas, monkeypatch):
    law = stats.beta(4, 2.5)
    starts = law.rvs((60, betas.size), random_state=0)
    blocks = [moved(betas, values, monkeypatch) for values in starts]
    values = np.array([block.values for block in blocks])
    assert np.mean(values != starts) > 0.95
    assert stats.kstest(values.ravel(), law.cdf).pvalue > 0.001
    exact = stats.beta.logpdf(values, 6, 2) - stats.beta.logpdf(values, 2, 3)
    np.testing.assert_allclose([block.log_ratios for block in blocks], exact, atol=1e-9)


def test_no_particle_leaves_a_place_that_floats_do_not_resolve(betas, monkeypatch):
    starts = np.resize([1 - 1e-9, 1 - 1e-14], betas.size)
    has_moved = moved(betas, starts, monkeypatch, step=1.5).values != starts
    assert has_moved[0::2].all()
    assert not has_moved[1::2].any()


def test_the_tuning_whitens_a_correlated_normal_law():
    factor = np.array([[100.0, 0, 0], [0.99, 0.05, 0], [-3, 1, 0.5]])
    points = np.random.default_rng(0).normal(size=(128, 3)) @ factor.T
    covariance = factor @ factor.T
    first = tuning.first_tuning("nuts", points)
    found = tuning.hamiltonian_tuning(first, points, -points @ np.linalg.inv(covariance))
    widths = np.linalg.svd(np.linalg.solve(found.velocities(np.eye(3)).T, factor))[1]
    assert widths.max() / widths.min() < 3


@pytest.mark.parametrize("size", [0.0, 1e-300, 1e300, np.inf, np.nan])
def test_no_gradient_and_no_spread_of_points_can_break_the_tuning(size):
    rows = np.random.default_rng(0).normal(size=(128, 3))
    first = tuning.first_tuning("nuts", rows)
    for points, gradients in [(rows, size * rows), (size * rows, rows), (size * rows,) * 2]:
        found = tuning.hamiltonian_tuning(first, points, gradients)
        assert np.isfinite(found.velocities(np.eye(3))).all()
        assert 1 <= found.num_steps <= tuning.MAX_STEPS
