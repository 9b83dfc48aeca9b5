import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import split


def test_points_are_copied_and_their_number_is_not_shown():
    points = np.zeros((137, 2))
    samples = Samples(points)
    points += 1
    assert not samples.points.any()
    assert repr(samples) == "Samples(event_shape=(2,))"


def test_names_shapes_and_types_survive():
    draws = {"z": np.arange(12).reshape(2, 2, 3), "mu": jnp.array([0.5, 1.5])}
    samples = Samples(draws)
    assert samples.event_shape == (7,)
    for name, value in split(samples.points, samples.variables).items():
        np.testing.assert_array_equal(value, np.asarray(draws[name]), strict=True)


def test_every_kind_of_gap_becomes_nan():
    table = pd.DataFrame(
        {"a": pd.array([1, None], "Int64"), "b": pd.array([None, True], "boolean")}
    )
    masked = np.ma.masked_equal([[1, 9], [9, 1]], 9)
    for points in (table, masked, [[1, None], [None, 1]]):
        np.testing.assert_array_equal(Samples(points).points, [[1, np.nan], [np.nan, 1]])


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        (3.0, None, "first axis"),
        (["a", "b"], None, "release.index"),
        (pd.DataFrame({"a": ["1", "2"]}), None, "variable 'a'"),
        ([1j], None, "real numbers"),
        ([[1, 2], [3]], None, "list of Samples"),
        (np.empty((3, 0)), None, "at least one coordinate"),
        ({"a": [1], "b": [1, 2]}, None, "same number of draws"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), None, "distinct"),
        ([1, 2], [1], "one weight for each"),
        ([1, 2], [1, -1], "got -1"),
        ([1, 2], [1, np.nan], "got nan"),
    ],
)
def test_bad_input_is_named(points, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Samples(points, weights)
