"""The release of one vector: its band, and its moments."""

import math

import numpy as np
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.privacy.randomness import Randomness
from privsample_ppl.records import privacy_record
from privsample_ppl.studies.budgets import StudyBudget, moments_of
from privsample_ppl.studies.questions import Question, band_of
from privsample_ppl.studies.sphere import release_vectors

COUNT = 4000


def question(epsilon, pool_size=16, top=4):
    return Question("score", 1, privacy_record(ps.PureLDP(epsilon)), pool_size, top)


def releases(vector, asked, seed=0):
    with np.errstate(all="ignore"):
        return release_vectors(np.tile(vector, (COUNT, 1)), asked, Randomness(seed))


def leaves_band(values, band):
    """On the sphere in three dimensions, a coordinate of the reference is uniform."""
    counts = np.histogram(values[:, 0], np.linspace(-1, 1, 9))[0]
    too_many = stats.binom.sf(counts - 1, COUNT, band.upper / 8)
    too_few = stats.binom.cdf(counts, COUNT, band.lower / 8)
    return min(too_many.min(), too_few.min()) < 1e-4


@pytest.mark.parametrize("first", [1.0, -1e300, 0.0, math.nan, math.inf])
def test_any_vector_is_released_inside_the_band(first):
    values = releases([first, 0.0, 0.0], question(1.0))
    assert not leaves_band(values, band_of(question(1.0)))
    assert np.allclose(np.linalg.norm(values, axis=1), 1, atol=1e-5)
    assert (values == np.round(values, 6)).all()


def test_that_check_catches_a_wider_band():
    assert leaves_band(releases([1.0, 0.0, 0.0], question(1.5)), band_of(question(1.0)))


def test_in_one_dimension_it_is_randomised_response():
    asked = StudyBudget(ps.PureLDP(1), 100).question("score", 1, 1000, 100)
    assert moments_of(asked, 1).first == pytest.approx(math.tanh(0.5))
    agreeing = int((releases([1.0], asked) == 1).sum())
    assert stats.binomtest(agreeing, COUNT, math.e / (1 + math.e)).pvalue > 0.01


@pytest.mark.parametrize(("dimension", "pool_size", "top"), [(2, 4, 1), (6, 32, 2), (40, 16, 8)])
def test_the_moments_are_those_of_the_real_pool(dimension, pool_size, top):
    asked, vector = question(4.0, pool_size, top), 0.7 * np.eye(dimension)[0]
    along, (first, second) = releases(vector, asked)[:, 0], moments_of(asked, dimension)
    assert stats.ttest_1samp(along, 0.7 * first).pvalue > 0.005
    assert stats.ttest_1samp(along**2, 1 / dimension + second * (1 - 1 / dimension)).pvalue > 0.005
    assert stats.ttest_1samp(along, 0.8 * first).pvalue < 0.005


def test_no_two_clients_share_a_pool():
    assert len(np.unique(releases([1.0, 0.0, 0.0], question(30.0)), axis=0)) == COUNT
