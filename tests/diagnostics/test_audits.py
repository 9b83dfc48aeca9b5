"""The audit's bound is valid, comes close to ε, and catches samplers that leak."""

import math

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import privsample_ppl as ps
from benchmarks.audit import PRIVACY, UNIVERSE, WORST_PAIR, short_chain, unprojected_mixture
from privsample_ppl.diagnostics import audit, audit_releases

CLIP = ps.ClipMechanism(PRIVACY, UNIVERSE)


# The band of a chain has its quick test among those of releases, with hostile clients.
@pytest.mark.parametrize(
    "method", ["pool", *(pytest.param(each, marks=pytest.mark.slow) for each in ("nuts", "slice"))]
)
def test_every_method_comes_close_to_its_epsilon_and_stays_below(method):
    found = audit(CLIP, *WORST_PAIR, method=method, num_releases=2000, seed=0)
    assert 0.65 < found.epsilon <= found.claimed == 1
    assert "is within the claimed 1;" in repr(found)
    assert "not for release" in repr(found)


def test_several_samples_are_audited_together():
    mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Universe.finite(2), num_samples=2)
    clients = (dist.Categorical(np.array(chances)) for chances in ([1.0, 0.0], [0.0, 1.0]))
    assert 1.7 < audit(mechanism, *clients, num_releases=4000, seed=0).epsilon <= 2


def test_a_release_that_ignores_the_band_is_called_a_breach():
    class Leaky(ps.ClipMechanism):
        def release(self, client, method, *, insecure_seed):
            mean, count = float(client.base_dist.loc), client.batch_shape[0]
            value = unprojected_mixture(self, mean, count, insecure_seed).astype("float32")
            return ps.Release(value, self.guarantee, method, self.band, True)

    clients = dist.Normal(3.0, 1.0), dist.Normal(-3.0, 1.0)
    found = audit(Leaky(PRIVACY, UNIVERSE), *clients, num_releases=2000, seed=0)
    assert found.epsilon > 3
    assert "BREACHES the claimed 1;" in repr(found)


@pytest.mark.parametrize("sampler", [unprojected_mixture, short_chain])
def test_leaky_samplers_are_caught(sampler):
    found = audit_releases(sampler(CLIP, 3.0, 2000, 0), sampler(CLIP, -3.0, 2000, 1))
    assert found.epsilon > 3
    assert found.claimed is None


def test_the_bound_is_that_of_clopper_and_pearson():
    first, second = np.arange(4000) < 3000, np.arange(8000) < 800
    found = audit_releases(first, second, confidence=0.9)
    ends = [
        stats.binomtest(round(rate * size), size).proportion_ci(0.9)
        for rate, size in zip(found.rates, (3000, 6000), strict=True)
    ]
    assert found.epsilon == pytest.approx(math.log(ends[0].low / ends[1].high), rel=1e-9)
    assert found.epsilon == pytest.approx(math.log(7.5), abs=0.15)
    assert audit_releases(second, first).epsilon > 1.8


def test_the_bound_holds_as_often_as_it_says_however_many_sets_are_tried():
    # Laplace noise has ε = 1 on a whole half-line, so many sets tie and the luckiest stands out.
    rng = np.random.default_rng(0)
    bounds = [
        audit_releases(rng.laplace(size=1000), rng.laplace(1, size=1000), confidence=0.8).epsilon
        for _ in range(100)
    ]
    assert np.mean(np.greater(bounds, 1)) < 0.2
    assert np.median(bounds) > 0.75
    alike = [audit_releases(*rng.normal(size=(2, 200, 20))).epsilon for _ in range(20)]
    assert np.count_nonzero(alike) <= 1


def test_a_leak_spread_over_coordinates_and_one_that_needs_a_score():
    first, second = np.random.default_rng(0).normal(size=(2, 2000, 25))
    assert audit_releases(first + 0.4, second).epsilon > 2.5
    found = audit_releases(1.5 * first, second, score=lambda rows: (rows**2).sum(1))
    assert found.epsilon > 3 > audit_releases(1.5 * first, second).epsilon


def test_nan_for_one_client_alone_is_a_leak():
    first, second = np.random.default_rng(0).choice([0.0, 1.0], (2, 2000))
    first[::5] = np.nan
    found = audit_releases(first, second)
    assert found.rates == (pytest.approx(0.2, abs=0.02), 0)
    assert found.epsilon > 4


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: audit(PRIVACY, *WORST_PAIR), TypeError, "Expected a ClipMechanism"),
        (lambda: audit(CLIP, *WORST_PAIR, num_releases=3), ValueError, "num_releases"),
        (lambda: audit(CLIP, *WORST_PAIR, num_releases=10**9), ValueError, "num_releases"),
        (lambda: audit(CLIP, *WORST_PAIR, confidence=95), ValueError, "confidence"),
        (lambda: audit(CLIP, *WORST_PAIR, method="gibbs"), ValueError, "Expected method"),
        (lambda: audit(CLIP, dist.Normal(np.zeros(2)), dist.Normal()), ValueError, "single"),
        (lambda: audit_releases(np.zeros(50), np.zeros((50, 2))), ValueError, "one shape"),
        (lambda: audit_releases(np.zeros(50), 1.0), ValueError, "at least 16"),
        (lambda: audit_releases(["a"] * 50, ["b"] * 50), TypeError, "Map to them with `score`"),
        (lambda: audit_releases(np.ones(50), np.ones(50), score=sum), ValueError, "one number"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
