import io
import math

import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import privsample_ppl as ps
from privsample_ppl import diagnostics
from tests.exact import Shift

MECHANISM = ps.ClipMechanism(ps.PureLDP(1.0), ps.Neighborhood(dist.Normal(0.0, 1.0), 3))
EXACT = Shift(1.0, MECHANISM.band.lower, MECHANISM.band.upper)


@pytest.fixture(scope="module")
def q():
    return MECHANISM.distribution(dist.Normal(1.0, 1.0), num_points=64)


@pytest.fixture
def ax():
    return Figure().subplots()


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_the_density_plot_shows_the_exact_curves_inside_the_band(q, ax):
    curves = lines(diagnostics.plot_density(q, ax=ax))
    x, private = curves["private"]
    assert x[0] < -2.5 < 3.5 < x[-1]
    assert private == pytest.approx(np.exp(EXACT.log_phi(x)) * stats.norm.pdf(x), rel=1e-6)
    assert curves["client"][1] == pytest.approx(stats.norm.pdf(x, 1))
    assert curves["reference"][1] == pytest.approx(stats.norm.pdf(x))
    x, edges = ax.collections[0].get_paths()[0].vertices.T
    ends = np.unique((edges / stats.norm.pdf(x)).round(6))
    assert ends == pytest.approx([MECHANISM.band.lower, MECHANISM.band.upper], abs=1e-6)
    assert "not for release" in ax.get_title("right")


def test_a_finite_space_shows_every_outcome(ax):
    mechanism = ps.ClipMechanism(ps.PureLDP(1.0), ps.Universe.finite(5))
    q = mechanism.distribution(dist.Categorical(np.eye(5)[1]))
    exact = np.array([1, math.e, 1, 1, 1]) / (math.e + 4)
    assert lines(diagnostics.plot_density(q, ax=ax))["private"][1] == pytest.approx(exact)
    ax = diagnostics.plot_draws(q, [0, 1, 1, 4], ax=Figure().subplots())
    assert ax.patches[0].get_data().values == pytest.approx([0.25, 0.5, 0, 0, 0.25])


def test_draws_gone_astray_stay_in_view_over_the_exact_density(q, ax):
    draws = np.random.default_rng(0).normal(9, 1, (2, 500))
    x, density = lines(diagnostics.plot_draws(q, draws, ax=ax))["exact"]
    assert density == pytest.approx(np.exp(EXACT.log_phi(x)) * stats.norm.pdf(x), abs=1e-4)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.02)
    assert "not for release" in ax.get_title("right")


def test_panels_put_the_first_coordinate_across_and_keep_titles_as_text():
    reference, client = (dist.Normal(np.array([x, 0.0]), 1.0).to_event(1) for x in (0.0, 1.0))
    mechanism = ps.ClipMechanism(ps.PureLDP(1.0), ps.Neighborhood(reference, 3))
    grid = diagnostics.exact_grid(mechanism.distribution(client, num_points=64), num_points=2**14)
    figure = diagnostics.plot_panels({r"$\nothing$": grid}, figure=Figure())
    figure.savefig(io.BytesIO(), dpi=20)
    assert [ax.get_title() for ax in figure.axes[:3]] == ["client", "reference", r"$\nothing$"]
    mesh = figure.axes[2].collections[0]
    corners = np.asarray(mesh.get_coordinates())
    x, y = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2
    exact = np.exp(EXACT.log_phi(x)) * stats.norm.pdf(x) * stats.norm.pdf(y)
    assert np.asarray(mesh.get_array()) == pytest.approx(exact, rel=1e-3)
    assert "not for release" in figure.get_suptitle()
    with pytest.raises(ValueError, match=r"event shape \(2,\)\. Use plot_panels"):
        diagnostics.plot_density(grid)
    with pytest.raises(ValueError, match="draws whose shape ends in"):
        diagnostics.plot_draws(grid, np.zeros((10, 3)))


def test_the_guarantee_lies_above_the_budget_and_touches_it(ax):
    mechanism = ps.ClipMechanism(ps.GaussianLDP(1.0), MECHANISM.universe)
    curves = lines(diagnostics.plot_tradeoff(mechanism, ax=ax))
    rates, budget = curves["budget"]
    assert budget == pytest.approx(stats.norm.cdf(stats.norm.isf(rates) - 1))
    assert -1e-9 < (curves["guarantee"][1] - budget)[50:-50].min() < 2e-3


def test_the_risk_curve_has_the_published_values(ax):
    diagnostics.plot_risk({"all": ps.Universe.finite(20)}, "tv", budgets=[2, 0.1], ax=ax)
    assert lines(ax)["all"].ravel() == pytest.approx([0.1, 2, 0.94503, 0.72], abs=2e-5)


def test_pyplot_gets_a_figure_only_when_no_axes_are_given(ax):
    before = pyplot.get_fignums()
    diagnostics.plot_risk(MECHANISM.universe, notion=ps.GaussianLDP, budgets=[0, 9], ax=ax)
    assert pyplot.get_fignums() == before
    figure = diagnostics.plot_tradeoff(MECHANISM).figure
    assert pyplot.get_fignums() == [*before, figure.number]
    pyplot.close(figure)


def test_bad_input_is_refused(q):
    with pytest.raises(ValueError, match="Use plot_density"):
        diagnostics.plot_panels(q)
    with pytest.raises(TypeError, match="private distribution"):
        diagnostics.plot_density(MECHANISM)
    with pytest.raises(TypeError, match="ClipMechanism"):
        diagnostics.plot_tradeoff(q)
    with pytest.raises(TypeError, match="Universe"):
        diagnostics.plot_risk(MECHANISM)
