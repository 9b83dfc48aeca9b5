import arviz as az
import numpy as np
import pytest
import xarray as xr

from privsample_ppl.clients.kinds import as_reference
from privsample_ppl.clients.points.samples import Samples
from privsample_ppl.clients.points.variables import split

DRAWS = {
    "mu": np.arange(10.0).reshape(2, 5),
    "theta": np.arange(60.0).reshape(2, 5, 3, 2),
    "z": np.arange(10).reshape(2, 5) % 3,
}


@pytest.fixture(scope="module")
def data():
    groups = {"posterior": DRAWS, "prior": {"mu": -DRAWS["mu"]}}
    return az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)


def named(samples):
    return split(samples.points, samples.variables)


@pytest.mark.parametrize("form", ["whole", "group", "transposed", "stacked", "file"])
def test_every_form_gives_the_draws_of_all_chains(data, form, tmp_path):
    posterior = xr.Dataset({name: data["posterior"][name] for name in DRAWS})
    data.to_netcdf(str(tmp_path / "fit.nc"))
    given = {
        "whole": data,
        "group": data["posterior"],
        "transposed": posterior.transpose(..., "draw", "chain"),
        "stacked": posterior.stack(sample=("chain", "draw")),
        "file": tmp_path / "fit.nc",
    }
    found = named(Samples.from_arviz(given[form]))
    assert set(found) == set(DRAWS)
    for name, value in DRAWS.items():
        np.testing.assert_array_equal(found[name], np.concatenate(value), strict=True)


def test_variables_and_groups_are_chosen(data):
    assert list(named(Samples.from_arviz(data, var_names=["z", "mu"]))) == ["z", "mu"]
    assert list(named(Samples.from_arviz(data, "theta"))) == ["theta"]
    assert list(named(Samples.from_arviz(data, ["~theta"]))) == ["mu", "z"]
    assert Samples.from_arviz(data, group="prior").points.min() == -9


def test_mistakes_are_named(data, tmp_path):
    (tmp_path / "text.nc").write_text("no NetCDF")
    for arguments, options, message in [
        ((data, ["sigma"]), {}, "'theta'.*got 'sigma'"),
        ((data, ["~sigma"]), {}, "got 'sigma'"),
        ((data, []), {}, "got none"),
        ((data,), {"group": "warmup"}, "'prior'.*got 'warmup'"),
        ((xr.Dataset({"y": ("row", [1.0])}),), {}, "dimension 'draw'"),
        ((DRAWS,), {}, "dict of draws"),
        ((tmp_path / "none.nc",), {}, "does not exist"),
        ((tmp_path / "text.nc",), {}, "NetCDF-4"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            Samples.from_arviz(*arguments, **options)


EFFECT = xr.DataArray(
    np.arange(24.0).reshape(2, 3, 2, 2),
    {"arm": ["drug", "placebo"], "year": [2020, 2021]},
    ("chain", "draw", "arm", "year"),
    "effect",
)


def aligned(client, reference=EFFECT):
    client = client if isinstance(client, Samples) else Samples.from_arviz(client)
    return as_reference(Samples.from_arviz(reference)).aligned(client.points, client.variables)


@pytest.mark.parametrize(
    "client",
    [
        EFFECT.sel(arm=["placebo", "drug"]),
        EFFECT.transpose("year", "draw", "arm", "chain").sel(year=[2021, 2020]),
        EFFECT.transpose(..., "year", "arm").drop_vars(["arm", "year"]),
        EFFECT.transpose(..., "year", "arm").rename(arm="group", year="when"),
        EFFECT.assign_coords(arm=[b"drug", b"placebo"], year=[2020.0, 2021.0])[..., ::-1, ::-1],
        EFFECT.rename(arm="effect_dim_0").assign_coords(effect_dim_0=[0, 1]),
        Samples(EFFECT.stack(row=("chain", "draw")).T.to_dataset()),
        Samples({"effect": EFFECT.to_numpy().reshape(6, 2, 2)}),
    ],
    ids=["labels", "axes", "names", "renamed", "types", "counted", "dataset", "plain"],
)
def test_a_client_is_aligned_by_the_names_and_labels_of_its_axes(client):
    np.testing.assert_array_equal(aligned(client), EFFECT.to_numpy().reshape(6, 4))


def test_counted_labels_are_followed_where_they_are_in_another_order():
    counted = EFFECT.assign_coords(arm=[0, 1])
    np.testing.assert_array_equal(aligned(counted.sel(arm=[1, 0]), counted), aligned(EFFECT))


@pytest.mark.parametrize("labels", [["surgery", "diet"], ["drug", "drug"], ["Drug", "placebo"]])
def test_other_labels_are_refused(labels):
    with pytest.raises(ValueError, match=r"labels \['drug', 'placebo'\] along arm"):
        aligned(EFFECT.assign_coords(arm=labels))


def test_numbers_as_labels_are_matched_by_position_only_if_they_count():
    counted = EFFECT.assign_coords(arm=[0, 1])
    from_one = aligned(EFFECT.assign_coords(arm=[1, 2]), counted)
    np.testing.assert_array_equal(from_one, aligned(EFFECT))
    with pytest.raises(ValueError, match="along arm"):
        aligned(EFFECT.assign_coords(arm=[1, 7]), counted)


def test_one_labelled_array_is_aligned_and_keeps_its_shape():
    draws = EFFECT.isel(chain=0)
    other = draws.transpose("draw", "year", "arm").sel(arm=["placebo", "drug"])
    found = as_reference(Samples(draws)).aligned_samples(Samples(other))
    np.testing.assert_array_equal(found, draws.to_numpy())
