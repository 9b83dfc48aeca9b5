import numpy as np
import numpyro.distributions as dist
import pytest

import privsample_ppl as ps
from privsample_ppl.bayes import estimate_frequencies


def mixture(universe, epsilon=1.0):
    return ps.MixtureMechanism(ps.PureLDP(epsilon), universe)


def test_it_is_the_estimator_of_randomised_response():
    counts = np.array([5, 0, 2, 3])
    truthful, other = np.array([np.e, 1]) / (np.e + 3)
    estimate = estimate_frequencies(mixture(ps.Universe.finite(4)), np.repeat(range(4), counts))
    assert estimate == pytest.approx((counts / 10 - other) / (truthful - other))


def test_it_is_unbiased_for_clients_that_differ_and_any_reference():
    mechanism = mixture(ps.Universe(dist.Categorical(np.array([0.5, 0.3, 0.2])), 0.0, 5.0))
    clients = np.array([[0.0, 0.0, 1.0], [0.1, 0.6, 0.3]])
    release = mechanism.release(dist.Categorical(clients).expand((20_000, 2)), insecure_seed=0)
    bound = 4 * 0.5 / np.sqrt(40_000) / mechanism.mixing_weight
    assert estimate_frequencies(mechanism, release) == pytest.approx(clients.mean(0), abs=bound)
    naive = np.bincount(release.value.ravel()) / 40_000
    assert naive != pytest.approx(clients.mean(0), abs=5 * bound)


def test_outcomes_need_not_start_at_zero():
    mechanism = mixture(ps.Universe(dist.DiscreteUniform(3, 4), 0.0, 2.0), np.log(3))
    assert estimate_frequencies(mechanism, [4, 4, 4, 3]) == pytest.approx([0, 1], abs=1e-9)


@pytest.mark.parametrize(
    ("mechanism", "released", "error", "message"),
    [
        (ps.ClipMechanism(ps.PureLDP(1), ps.Universe.finite(2)), [0], TypeError, "linear"),
        (mixture(ps.Neighborhood(dist.Normal(), 3)), [0], ValueError, "finite space; got Normal"),
        (mixture(ps.Universe.finite(2), 0.0), [0], ValueError, "ε above 0"),
        (mixture(ps.Universe.finite(2)), [], ValueError, "at least one"),
        (mixture(ps.Universe.finite(2)), [0, 2], ValueError, "from 0 to 1; got 2"),
        (mixture(ps.Universe.finite(2)), [0.5], ValueError, "got 0.5"),
    ],
)
def test_refusals(mechanism, released, error, message):
    with pytest.raises(error, match=message):
        estimate_frequencies(mechanism, released)
