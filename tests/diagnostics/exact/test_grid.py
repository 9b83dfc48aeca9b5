import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import privsample_ppl as ps
from privsample_ppl.diagnostics import exact_grid
from privsample_ppl.distributions.phi import Phi, Scale
from tests.exact import Shift

STANDARD = dist.Normal(0.0, 1.0)
X = np.linspace(-5, 8, 261)


def private(client, reference=STANDARD, epsilon=1.0, gamma=3.0, kind=ps.ClipMechanism):
    """Few points leave q's own scale rough, which must not matter to the grid."""
    mechanism = kind(ps.PureLDP(epsilon), ps.Neighborhood(reference, gamma))
    return mechanism.distribution(client, num_points=64), mechanism.band


def normal(mean):
    return dist.Normal(np.asarray(mean, float), 1.0).to_event(1)


@pytest.mark.parametrize(
    ("epsilon", "gamma", "shift", "log_scale", "mean"),
    [
        (1, 3, 1.0, -0.0240917, 0.366878),
        (1, 3, 4.0, -5.5200002, 0.3809994),
        (4, 20, 3.0, -1.0889848, 1.4204859),
        (8, 200, 4.0, -1.493332, 2.5399013),
    ],
)
def test_a_gaussian_shift_has_its_known_law(epsilon, gamma, shift, log_scale, mean):
    q, band = private(dist.Normal(shift, 1.0), epsilon=epsilon, gamma=gamma)
    grid, exact = exact_grid(q), Shift(shift, band.lower, band.upper)
    assert grid.log_scale == pytest.approx(log_scale, abs=1e-6)
    assert np.sum(grid.mass * grid.points) == pytest.approx(mean, abs=1e-6)
    assert np.abs(grid.cdf(X) - exact.cdf(X)).max() <= grid.error < 1e-6
    assert grid.density(X) == pytest.approx(np.exp(exact.log_phi(X)) * stats.norm.pdf(X), rel=1e-6)
    x, density = grid.marginal()
    assert density == pytest.approx(np.exp(exact.log_phi(x)) * stats.norm.pdf(x), abs=1e-4)
    assert max(grid.outside, grid.client_outside) < 1e-9


def test_the_mixture_projects_a_client_outside_the_universe():
    q, band = private(dist.Normal(3.0, 1.0), kind=ps.MixtureMechanism)
    weight = (1 - band.lower) / (1 - 1 / 3)
    exact = Shift(3.0, band.lower, band.upper, 1 - weight, weight)
    grid = exact_grid(q)
    assert grid.log_scale == pytest.approx(exact.log_scale, abs=1e-6)
    assert grid.cdf(X) == pytest.approx(exact.cdf(X), abs=1e-6)


@pytest.mark.parametrize(
    ("dim", "num_points", "bound"),
    [(2, None, 2e-4), pytest.param(3, 80**3, 1e-2, marks=pytest.mark.slow)],
)
def test_the_error_covers_each_marginal_in_more_dimensions(dim, num_points, bound):
    q, band = private(normal(3 * np.eye(dim)[-1]), normal(np.zeros(dim)), 4, 20)
    grid = exact_grid(q, num_points=num_points)
    assert grid.points.shape == (*grid.mass.shape, dim)
    along = np.abs(grid.cdf(X, dim - 1) - Shift(3.0, band.lower, band.upper).cdf(X))
    across = np.abs(grid.cdf(X, 0) - stats.norm.cdf(X))
    assert max(along.max(), across.max()) <= grid.error < bound


def test_the_grid_uses_neither_the_samplers_solver_nor_its_scale(monkeypatch):
    q, _ = private(dist.Normal(1.0, 1.0))
    q._scale = Scale(jnp.array(5.0), jnp.array(5.0))
    for name in ("solve", "log_value"):
        monkeypatch.delattr(Phi, name)
    assert exact_grid(q).log_scale == pytest.approx(-0.0240917, abs=1e-6)


def test_it_works_in_float64_and_leaves_the_setting_alone():
    q, band = private(dist.Normal(jnp.array(1.0), 1.0))
    exact = Shift(1.0, band.lower, band.upper)
    assert exact_grid(q).density(12.0) == pytest.approx(
        math.exp(exact.log_phi(12.0)) * stats.norm.pdf(12.0), rel=1e-12, abs=0
    )
    assert jnp.zeros(()).dtype == np.float32


def test_a_narrow_unnormalised_client_is_found(x64):
    q, band = private(lambda x: 50 - ((x - 1) / 1e-3) ** 2 / 2)
    grid = exact_grid(q)
    # All of the client lies where q is at the band's upper end.
    entropy = stats.norm(1, 1e-3).entropy()
    expected = -entropy - math.log(band.upper) - stats.norm.logpdf(1) + 1e-6 / 2
    assert grid.divergence("kl").value == pytest.approx(expected, abs=1e-6)
    assert math.isnan(grid.client_outside)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_numpy_array_that_float32_code_closed_over_serves_both_precisions(as_function):
    mean = np.array([1.5, 0.0])
    normal = dist.Normal(mean).to_event(1)
    client = (lambda x: jnp.sum(mean * x - x**2 / 2) - jnp.sum(mean)) if as_function else normal
    universe = ps.Neighborhood(dist.Normal(np.zeros(2)).to_event(1), gamma=3)
    mechanism = ps.ClipMechanism(ps.PureLDP(1), universe)
    closed_over = jax.jit(lambda x: x + mean)
    closed_over(0.0)
    found = ps.divergence(client, mechanism.distribution(client), "tv").value
    fresh = dist.Normal(mean.copy()).to_event(1)
    expected = ps.divergence(fresh, mechanism.distribution(fresh), "tv").value
    assert found == pytest.approx(expected, abs=1e-4)
    assert mechanism.release(client).value.dtype == np.float32


def test_a_function_that_fixes_float32_is_evaluated_in_it():
    data = jnp.ones(3, jnp.float32)

    def client(x):
        start = jnp.zeros((), data.dtype)
        return jax.lax.scan(lambda total, row: (total - (x - row) ** 2 / 6, None), start, data)[0]

    assert exact_grid(private(client)[0]).divergence("kl").value == pytest.approx(0.2144943, 1e-5)


def test_a_client_on_a_small_interval_has_no_finite_scale():
    q, band = private(dist.Uniform(0.0, 0.3))
    grid, share = exact_grid(q), stats.norm.cdf(0.3) - 0.5
    rest = (1 - band.upper * share) / (1 - share)
    assert grid.log_scale == -math.inf
    assert grid.density([-1, 0.1]) == pytest.approx([rest, band.upper] * stats.norm.pdf([-1, 0.1]))
    assert abs(grid.cdf(0.3) - (rest / 2 + band.upper * share)) <= grid.error < 1e-5


def test_mass_off_the_references_support_is_reported():
    grid = exact_grid(private(dist.Normal(1.0, 1.0), dist.Exponential(1.0))[0])
    assert grid.client_outside == pytest.approx(stats.norm.cdf(-1), abs=1e-9)
    assert grid.cdf([-1, 0, np.inf]) == pytest.approx([0, 0, 1], abs=1e-12)
    assert grid.density(-1.0) == 0
    assert integrate.quad(grid.density, 0, 40, points=[1, 3], epsabs=1e-5)[0] == pytest.approx(
        1, 1e-5
    )


def test_a_heavy_tailed_reference_is_covered():
    grid = exact_grid(private(STANDARD, dist.Cauchy(0.0, 1.0), epsilon=0)[0])
    x = np.array([-1e4, -30, 0.5, 1e3])
    assert grid.cdf(x) == pytest.approx(stats.cauchy.cdf(x), abs=1e-6)
    assert grid.outside < 1e-9


@pytest.mark.slow
def test_a_simplex_has_the_marginals_of_a_mixture():
    # This client is a multiple 3·x[0] of the reference, so it lies inside the universe.
    reference, client = dist.Dirichlet(np.ones(3)), dist.Dirichlet(np.array([2.0, 1.0, 1.0]))
    mechanism = ps.MixtureMechanism(ps.PureLDP(1.0), ps.Universe(reference, 0, 3))
    grid, weight = (
        exact_grid(mechanism.distribution(client, num_points=64)),
        mechanism.mixing_weight,
    )
    x = np.linspace(0, 1, 101)
    for coordinate, shapes in enumerate([(2, 2), (1, 3), (1, 3)]):
        exact = weight * stats.beta.cdf(x, *shapes) + (1 - weight) * stats.beta.cdf(x, 1, 2)
        assert np.abs(grid.cdf(x, coordinate) - exact).max() <= grid.error < 3e-3


def test_a_point_mass_gets_randomised_response():
    mechanism = ps.ClipMechanism(ps.PureLDP(1.0), ps.Universe.finite(5))
    grid = exact_grid(mechanism.distribution(dist.Categorical(np.eye(5)[1])))
    exact = np.array([1, math.e, 1, 1, 1]) / (math.e + 4)
    outcomes, chances = grid.marginal()
    assert outcomes.tolist() == [0, 1, 2, 3, 4]
    assert chances == pytest.approx(exact, abs=1e-12)
    assert grid.density() == pytest.approx(exact, abs=1e-12)
    assert grid.cdf([-1, 1, 1.5, 9]) == pytest.approx([0, exact[:2].sum(), exact[:2].sum(), 1])
    assert grid.error < 1e-12


def test_a_vector_of_bits_is_listed_whole():
    reference = dist.Bernoulli(np.full(2, 0.5)).to_event(1)
    q, _ = private(dist.Bernoulli(np.array([0.55, 0.4])).to_event(1), reference)
    grid = exact_grid(q)
    assert len(grid.points) == 4
    assert grid.marginal(1)[1] == pytest.approx([0.6, 0.4])


def test_the_report_says_that_it_is_not_for_release():
    assert "not for release" in repr(exact_grid(private(STANDARD)[0]))


def test_four_dimensions_are_refused_with_a_pointer_to_the_estimators():
    q, _ = private(normal(np.ones(4)), normal(np.zeros(4)))
    with pytest.raises(ValueError, match=r"got 4 dimensions\. Use the estimators divergence"):
        exact_grid(q)


def test_bad_input_is_refused():
    q, _ = private(STANDARD)
    with pytest.raises(TypeError, match="private distribution; got an object of type Normal"):
        exact_grid(STANDARD)
    with pytest.raises(ValueError, match=r"one client; got batch shape \(2,\)"):
        exact_grid(private(dist.Normal(np.zeros(2), 1.0))[0])
    with pytest.raises(ValueError, match="num_points"):
        exact_grid(q, num_points=10**9)
    with pytest.raises(ValueError, match="coordinate"):
        exact_grid(q).cdf(0.0, 1)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(exact_grid)(q)
