"""The estimate of how many releases are typical, against normal models whose answer is known."""

import numpy as np
import pytest
from scipy import stats

from privsample_ppl.pools.reach import typical_share_of_top


def estimates_and_truth(size, noise, num_draws, num_at_top):
    """The prior is standard normal, and each coordinate is seen once, as ½."""
    variance = 1 / (1 + noise**-2)
    under_prior = stats.ncx2(size, size / 4)  # the law of the squared distance from the data
    under_posterior = stats.ncx2(size, size / 4 * variance, scale=variance)
    truth = under_prior.cdf(under_posterior.ppf(0.99)) * num_draws / max(1, num_at_top)
    pools = -under_prior.rvs((10, num_draws), random_state=0) / (2 * noise**2)
    return np.array([typical_share_of_top(pool, num_at_top / num_draws) for pool in pools]), truth


@pytest.mark.parametrize("num_at_top", [64, 0.01])
@pytest.mark.parametrize(("size", "noise"), [(2, 1e-4), (10, 0.05), (48, 0.3)])
def test_a_posterior_out_of_reach_has_few(size, noise, num_at_top):
    found, truth = estimates_and_truth(size, noise, 2**16, num_at_top)
    assert truth < 0.01
    assert found.max() < 0.05


@pytest.mark.parametrize("num_at_top", [64, 0.01])
@pytest.mark.parametrize(("size", "noise"), [(1, 0.001), (10, 0.3), (1000, 6.0)])
def test_one_within_reach_raises_no_alarm(size, noise, num_at_top):
    found, truth = estimates_and_truth(size, noise, 2**16, num_at_top)
    assert truth > 0.9
    assert found.min() > 0.2


@pytest.mark.parametrize("rest", [-np.inf, np.nan, -1e30])
def test_one_draw_with_a_density_tells_nothing_of_the_peak(rest):
    assert typical_share_of_top(np.r_[0.0, np.full(1023, rest)], 1e-9) == 1
