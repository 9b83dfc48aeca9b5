"""The cosine metric."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import privsample_ppl as ps
from privsample_ppl.clients.points.metric import directions


def test_distances_follow_cosine_similarity_at_any_length():
    points = np.random.default_rng(0).normal(size=(6, 5))
    lengths = np.array([1e-300, 1e-20, 1, 7, 1e20, 1e300])[:, None]
    squared = pdist(directions(points * lengths), "sqeuclidean")
    np.testing.assert_allclose(squared, 2 * pdist(points, "cosine"))


def test_zeros_gaps_and_infinities_have_finite_embeddings():
    odd = np.array([[0, 0], [np.nan, -3], [np.inf, 1], [np.nan, np.nan]])
    np.testing.assert_allclose(directions(odd), [[0, 0], [0, -1], [1, 0], [0, 0]], atol=1e-12)


def test_a_release_follows_the_clients_direction_and_not_its_length():
    public = np.array([[100.0, 0], [0, 100], [0.1, 0.1], [0, 0]])
    universe = ps.Neighborhood(ps.Samples(public), gamma=100)
    clients = [ps.Samples([[0.1, 0.0]])] * 50 + [ps.Samples([[0.0, 0.0]])]

    def share_along_first_axis(metric):
        mechanism = ps.EnergyMechanism(ps.PureLDP(8), universe, metric=metric)
        return np.mean(mechanism.release(clients, insecure_seed=0).index == 0)

    assert share_along_first_axis(None) < 0.2 < 0.8 < share_along_first_axis("cosine")


def test_single_numbers_have_no_direction():
    with pytest.raises(ValueError, match="only the sign"):
        ps.EnergyMechanism(ps.PureLDP(1), ps.Neighborhood(ps.Samples([1.0, 2.0])), metric="cosine")
