"""Bands against the paper's closed forms, published values and brute force."""

import itertools
import math
from fractions import Fraction

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

import privsample_ppl as ps
from privsample_ppl.privacy.calibration import default_gamma, mixing_weight, widest_band


def weight(privacy, c1, c2):
    return mixing_weight(widest_band(privacy, c1, c2), c1)


def vertices(band, cells):
    """The extreme densities of a band on equal cells, where α·cells is whole."""
    for top in itertools.combinations(range(cells), round(band.alpha * cells)):
        yield np.where(np.isin(range(cells), top), band.upper, band.lower) / cells


@pytest.mark.parametrize(
    ("nu", "c1", "c2", "expected"),
    [
        (0.1, 1 / 3, 3, 0.0484306294),
        (1, 1 / 3, 3, 0.5169312666),
        (2, 1 / 3, 3, 0.9781048736),
        (1.5, 0.5, 2, 1.0),
        (1.5, 1 / 6, 6, 0.5452011031),
        (1, 0, 20, 0.1879191737),
    ],
)
def test_gaussian_mixing_weights(nu, c1, c2, expected):
    assert weight(ps.GaussianLDP(nu), c1, c2) == pytest.approx(expected, abs=1e-9)
    own = ps.FunctionalLDP(lambda rate: ndtr(ndtri(1 - rate) - nu))
    assert expected - 1e-7 <= weight(own, c1, c2) <= expected + 1e-10


@pytest.mark.parametrize(("c1", "c2"), [(0, 20), (1 / 3, 3), (0.2, 7.7)])
@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 0), (1, 0), (1, 0.05), (0, 0.1)])
def test_the_papers_closed_forms(epsilon, delta, c1, c2):
    growth = math.exp(epsilon)
    expected = (growth - 1 + delta * (c2 - c1) / (1 - c1)) / ((1 - c1) * growth + c2 - 1)
    privacy = ps.ApproxLDP(epsilon, delta) if delta else ps.PureLDP(epsilon)
    assert weight(privacy, c1, c2) == pytest.approx(expected, rel=1e-9)


def test_an_asymmetric_tradeoff_binds_both_orders():
    one_way = ps.FunctionalLDP(lambda rate: (1 - rate) / math.e)
    assert weight(one_way, 0, 20) == pytest.approx((math.e - 1) / (math.e + 19), rel=1e-8)
    rates = np.linspace(0, 1, 11)
    np.testing.assert_allclose(one_way.tradeoff(rates), ps.PureLDP(1).tradeoff(rates), atol=1e-12)


@pytest.mark.parametrize("alpha", [1 / 6, 3 / 6, 5 / 6])
@pytest.mark.parametrize("epsilon", [0.0, 0.4, 1.9])
def test_the_profile_is_that_of_the_worst_pair(alpha, epsilon):
    band = ps.Band(alpha, 2.0)
    pairs = itertools.product(vertices(band, 6), repeat=2)
    worst = max(np.maximum(p - math.exp(epsilon) * q, 0).sum() for p, q in pairs)
    assert worst <= band.delta(epsilon) <= worst + 1e-9
    rates = np.linspace(0, 1, 200_001)
    from_curve = np.max(1 - band.tradeoff(rates) - math.exp(epsilon) * rates)
    assert from_curve == pytest.approx(worst, abs=1e-4)


@given(st.floats(0, 60), st.floats(0, 0.999), st.floats(1.001, 1e6))
def test_rounding_favours_privacy(epsilon, c1, c2):
    band = widest_band(ps.PureLDP(epsilon), c1, c2)
    assert band.epsilon <= epsilon
    assert 0 < band.lower <= 1 <= band.upper
    # A partial sum of the series is below e^ε, so this is a proof and no approximation.
    term, growth = Fraction(1), Fraction(1)
    power = Fraction(math.floor(Fraction(epsilon) * 2**80), 2**80)
    for count in range(1, 40 + 4 * int(epsilon)):
        term *= power / count
        growth += term
    assert Fraction(band.upper) <= growth * Fraction(band.lower)


@pytest.mark.parametrize("privacy", [ps.GaussianLDP(0.7), ps.ApproxLDP(1, 0.01), ps.PureLDP(2)])
@pytest.mark.parametrize("samples", [1, 3])
def test_the_band_meets_its_budget_and_a_wider_one_does_not(privacy, samples):
    band = widest_band(privacy, 0.01, 50, samples)
    rates = np.r_[np.geomspace(1e-9, 0.01, 3000), np.linspace(0.01, 1, 20_000)]

    def margin(band):
        return np.min(ps.Guarantee(band, samples).tradeoff(rates) - privacy.tradeoff(rates))

    assert margin(band) > -1e-12
    assert margin(ps.Band(band.alpha, band.epsilon * 1.01)) < -1e-6


def test_extreme_budgets():
    assert widest_band(ps.PureLDP(0), 1 / 3, 3).upper == 1
    assert widest_band(ps.PureLDP(1), 1, 1).lower == 1
    assert weight(ps.PureLDP(1e-9), 0, 4) == pytest.approx(2.5e-10, rel=1e-8)
    assert widest_band(ps.PureLDP(1000), 0, 4).log_lower == pytest.approx(math.log(4) - 1000)


def test_an_unused_budget_is_reported():
    with pytest.warns(ps.UtilityWarning, match=r"spends only ε = 1\.387"):
        mechanism = ps.MixtureMechanism(ps.GaussianLDP(1.5), ps.Neighborhood(dist.Normal(), 2))
    assert mechanism.mixing_weight == 1
    assert mechanism.guarantee.epsilon == pytest.approx(math.log(4))


@pytest.mark.parametrize(("epsilon", "gamma"), [(0, 2), (1, 3.3), (4, 14.8), (1000, 1000)])
def test_default_gamma(epsilon, gamma):
    assert default_gamma(ps.PureLDP(epsilon)) == gamma


def test_printed_figures_are_rounded_up():
    assert "ε = 1.001" in str(ps.Guarantee(ps.Band(0.25, 1.00001)))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ps.PureLDP(-1), ValueError, "epsilon .* at least 0; got -1"),
        (lambda: ps.PureLDP(math.nan), ValueError, "got nan"),
        (lambda: ps.PureLDP(math.inf), ValueError, "finite .* got inf"),
        (lambda: ps.PureLDP("1"), TypeError, "got '1'"),
        (lambda: ps.ApproxLDP(1, 1), ValueError, "delta .* got 1"),
        (lambda: ps.GaussianLDP(-0.5), ValueError, "nu .* got -0.5"),
        (lambda: ps.FunctionalLDP(0.5), TypeError, "function .* got 0.5"),
        (lambda: ps.FunctionalLDP(lambda x: 1 - x**2), ValueError, "at most 1 − x"),
        (lambda: ps.FunctionalLDP(lambda x: 0.5 - x), ValueError, "at least 0"),
        (lambda: ps.FunctionalLDP(lambda x: x * (1 - x)), ValueError, "non-increasing"),
        (lambda: ps.FunctionalLDP(lambda x: min(0.5, 1 - x)), ValueError, "convex"),
        (lambda: ps.FunctionalLDP(lambda x: math.nan), ValueError, "finite number"),
        (lambda: ps.FunctionalLDP(lambda x: 1 / x), ValueError, "failed at 0"),
    ],
)
def test_bad_budgets(make, error, message):
    with pytest.raises(error, match=message):
        make()
