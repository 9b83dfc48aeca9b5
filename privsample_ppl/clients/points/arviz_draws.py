"""The draws in ArviZ data of either major version. Both are xarray, so ArviZ is not imported."""

import math
import os
from collections.abc import Sequence
from typing import Any

import xarray as xr


def read_draws(
    data: Any, var_names: str | Sequence[str] | None, group: str
) -> dict[str, xr.DataArray]:
    """Each chosen variable, with the draws of all chains along its first axis."""
    if isinstance(data, str | os.PathLike):
        with _opened(os.fspath(data)) as tree:
            return read_draws(tree, var_names, group)
    dataset = _dataset(data, group)
    draws = {}
    for name in _chosen(var_names, [str(name) for name in dataset.data_vars], group):
        variable = dataset[name]
        axes = [axis for axis in ("chain", "draw", "sample") if axis in variable.dims]
        if "draw" in axes and "sample" in axes:  # Then "sample" is an axis of the model's own.
            axes.remove("sample")
        if axes in ([], ["chain"]):
            raise ValueError(
                f"Expected {name!r} to have the dimension 'draw' or 'sample'; got {variable.dims}. "
                "Choose a group of draws, such as 'posterior' or 'prior'."
            )
        draws[name] = _with_chains_joined(variable.transpose(*axes, ...), len(axes))
    return draws


def _with_chains_joined(variable: xr.DataArray, num_leading: int) -> xr.DataArray:
    """A copy in memory whose leading axes are one. The others keep their names and labels."""
    leading, own = variable.shape[:num_leading], variable.dims[num_leading:]
    values = variable.to_numpy().reshape(math.prod(leading), *variable.shape[num_leading:])
    labels = {axis: variable[axis].to_numpy() for axis in own if axis in variable.coords}
    return xr.DataArray(values, labels, (variable.dims[0], *own))


def _opened(path: str) -> xr.DataTree:
    if not os.path.isfile(path):
        raise ValueError(f"The file {path!r} does not exist. Check its name and folder.")
    try:
        # An absolute path is never taken for an address to fetch.
        return xr.open_datatree(os.path.abspath(path), engine="h5netcdf", decode_timedelta=False)
    except (KeyError, OSError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"Expected {path!r} to be a NetCDF-4 file; reading it failed with "
            f"{type(error).__name__}: {error}. Write it with the to_netcdf method of ArviZ's data."
        ) from error


def _dataset(data: Any, group: str) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="x" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return data
    if isinstance(data, xr.DataTree):
        if not data.children:
            return data.to_dataset()
        groups = list(data.children)
    elif callable(getattr(data, "groups", None)):
        groups = list(data.groups())
    else:
        raise TypeError(
            "Expected an InferenceData, a DataTree, a Dataset or the path of a NetCDF file; got a "
            f"{type(data).__name__}. Convert a fit with arviz.from_numpyro or its kin, or pass a "
            "dict of draws to Samples itself."
        )
    if group not in groups:
        raise ValueError(f"Expected group to be one of {groups}; got {group!r}.")
    return _dataset(data[group], group)


def _chosen(var_names: str | Sequence[str] | None, present: list[str], group: str) -> list[str]:
    """The names asked for. As in ArviZ, "~name" asks for all but that one."""
    asked = [var_names] if isinstance(var_names, str) else var_names
    names = present if asked is None else list(dict.fromkeys(map(str, asked)))
    left_out = {name[1:] for name in names if name.startswith("~") and name not in present}
    kept = [name for name in names if name in present or not name.startswith("~")]
    unknown = [name for name in [*kept, *sorted(left_out)] if name not in present]
    chosen = [name for name in kept or present * bool(left_out) if name not in left_out]
    if unknown or not chosen:
        raise ValueError(
            f"Expected var_names among the variables of {group!r}, {present!r:.300}; got "
            f"{repr(unknown[0]) if unknown else 'none'}."
        )
    return chosen
