"""The steps that CONTRIBUTING.md gives for a new kind of client and a new mechanism."""

import statistics

import numpy as np
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.clients import kinds
from privsample_ppl.clients.adapters.numpy_law import NumPyLaw
from privsample_ppl.mechanisms import Mechanism
from privsample_ppl.pools.suggestions import Suggestions


class StandardLibraryNormal(NumPyLaw):
    def log_density(self, points):
        return -(((points - self.given.mean) / self.given.stdev) ** 2) / 2

    def sampler(self):
        return lambda random, count: random.normal(self.given.mean, self.given.stdev, count)


@pytest.mark.parametrize("kind", [ps.ClipMechanism, ps.EnergyMechanism])
def test_one_adapter_makes_a_client_and_a_reference_for_every_mechanism(kind, monkeypatch):
    entry = (lambda given: isinstance(given, statistics.NormalDist), StandardLibraryNormal)
    monkeypatch.setattr(kinds, "KINDS", [entry, *kinds.KINDS])

    def values(normal):
        mechanism = kind(ps.PureLDP(80), ps.Neighborhood(normal(0, 1), 20), num_samples=20)
        return mechanism.release([normal(1, 0.2)], insecure_seed=0).value

    np.testing.assert_allclose(values(statistics.NormalDist), values(stats.norm))


class AboveTheMean(Suggestions):
    def __init__(self, client, reference, randomness):
        self._points_of, self._generators = client.point_sets(reference), randomness.generators()

    def positions(self, clients, candidates):
        means = [self._points_of(index, self._generators)[0].mean() for index in clients]
        return candidates.values > np.array(means)[:, None]


class GreedyMechanism(Mechanism):
    def _suggestions(self, client, request):
        return AboveTheMean(client, self._reference, request.randomness)


def test_a_mechanism_supplies_only_suggestions_and_cannot_leave_the_band():
    mechanism = GreedyMechanism(ps.PureLDP(1), ps.Neighborhood(ps.Samples(np.arange(4.0)), 3))
    index = mechanism.release([ps.Samples([2.5])] * 4000, insecure_seed=0).index
    lower, upper = mechanism.band.lower / 4, mechanism.band.upper / 4
    assert stats.chisquare(np.bincount(index), 4000 * np.r_[[lower] * 3, upper]).pvalue > 1e-3
    assert stats.chisquare(np.bincount(index)).pvalue < 1e-9
