"""The one module that imports ArviZ, and so the one that knows how 0.23 and 1.x differ."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

# ArviZ 1.x would leave a lazy stand-in for NumPyro. Importing `numpyro.distributions` through that
# runs it twice, after which `numpyro.factor` fails. So the real one comes first.
import numpyro  # noqa: F401
import xarray as xr
from numpy.typing import NDArray

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

# 0.23 plots only its own InferenceData. 1.x replaced that class with xarray's DataTree.
_HAS_INFERENCE_DATA = az.__version__.startswith("0.")


def convergence(values: NDArray) -> dict[str, NDArray]:
    """ArviZ's measures for each column of finite `values`, of shape (chain, draw, column)."""
    # R-hat is NaN for one chain, which 0.23 would also log.
    undefined = np.full(values.shape[-1], np.nan)
    return {
        "mcse_mean": _measure(az.mcse, values, method="mean"),
        "ess_bulk": _measure(az.ess, values, method="bulk"),
        "ess_tail": _measure(az.ess, values, method="tail", prob=(0.05, 0.95)),
        "r_hat": _measure(az.rhat, values) if len(values) > 1 else undefined,
    }


def ess_of_mean(values: NDArray) -> NDArray:
    """How many independent draws would give the mean of each column as accurately."""
    return _measure(az.ess, values.astype(float), method="mean")


def as_data(groups: dict[str, dict[str, NDArray]], attrs: dict[str, str]) -> Any:
    """Groups of arrays of shape (chain, draw, …), in the container of the installed ArviZ."""
    tree = xr.DataTree.from_dict(
        {
            name: _dataset(arrays, "stage" if name == "tempering" else None)
            for name, arrays in groups.items()
        }
    )
    tree.attrs = attrs
    return az.InferenceData.from_datatree(tree) if _HAS_INFERENCE_DATA else tree


def as_netcdf(data: Any) -> bytes:
    """The NetCDF file of what `as_data` returned. Either version reads the other's."""
    tree = data.to_datatree() if _HAS_INFERENCE_DATA else data
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.nc")
        tree.to_netcdf(path, engine="h5netcdf")
        return path.read_bytes()


def _dataset(arrays: dict[str, NDArray], shared: str | None = None) -> xr.Dataset:
    """Built by hand, as `az.from_dict` takes other arguments in each version."""
    variables = {
        name: (
            ("chain", "draw", *(shared or f"{name}_dim_{axis}" for axis in range(array.ndim - 2))),
            array,
        )
        for name, array in arrays.items()
    }
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def _measure(function: Any, values: NDArray, **options: Any) -> NDArray:
    if not _HAS_INFERENCE_DATA:  # 1.x would take these from the user's settings.
        options["sample_dims"] = ["chain", "draw"]
    with np.errstate(divide="ignore", invalid="ignore"):  # A column that never moves gives 0/0.
        return function(_dataset({"x": values}), **options)["x"].to_numpy()
