"""Store a Dataset as a group of a NetCDF-4 file, through h5py.

A state reads and writes its files with every scene. Through h5netcdf that takes ten times as long,
and the netCDF4 library is not safe beside a reader's threads. So the few conventions that make an
HDF5 group a NetCDF one are kept here. The tests read the result with both libraries.
"""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import xarray as xr

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable."
_OF_HDF5 = "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"
_NOT_METADATA = *_OF_HDF5, "dtype", "coordinates"
_PACKED = {"compression": "gzip", "compression_opts": 1, "fletcher32": True}
_MOST_IN_CHUNK = 2**24  # values; an array up to this size is one chunk, which is fastest


def write_attrs(target: h5py.HLObject, attrs: Mapping[Any, Any]) -> None:
    """Write attributes as NetCDF has them: text as characters, and a number as a list of one.

    Args:
        target: An HDF5 file, group or dataset that is open for writing.
        attrs: Strings, numbers or arrays of numbers, by name.
    """
    for name, value in attrs.items():
        if isinstance(value, str):
            text = value.encode(errors="replace")
            target.attrs.create(name, text, dtype=h5py.string_dtype(length=max(len(text), 1)))
        else:
            target.attrs[name] = np.atleast_1d(value)


def write_group(group: h5py.Group, dataset: xr.Dataset) -> None:
    """Write a Dataset as a NetCDF-4 group. Numeric arrays are compressed, and get checksums.

    Args:
        group: An empty HDF5 group.
        dataset: The variables, coordinates and attributes to store.
    """
    write_attrs(group, dataset.attrs)
    others = [name for name in dataset.coords if name not in dataset.dims]
    stored = {}
    for name, variable in dataset.variables.items():
        located_by = [other for other in others if set(dataset[other].dims) <= set(variable.dims)]
        stored[name] = _write_variable(group, str(name), variable)
        if located_by and name in dataset.data_vars:
            write_attrs(stored[name], {"coordinates": " ".join(map(str, located_by))})

    scales = {}
    for dim, size in dataset.sizes.items():
        is_variable = dim in stored
        scales[dim] = stored[dim] if is_variable else group.create_dataset(dim, (size,), ">f4")
        scales[dim].make_scale(dim if is_variable else f"{_NO_VARIABLE}{size:10}")
    for name, variable in dataset.variables.items():
        for axis, dim in enumerate(variable.dims if name not in scales else ()):
            h5py.h5ds.attach_scale(stored[name].id, scales[dim].id, axis)


def _write_variable(group: h5py.Group, name: str, variable: xr.Variable) -> h5py.Dataset:
    values, attrs, form = variable.values, dict(variable.attrs), {}
    if values.dtype.kind == "b":
        values, attrs["dtype"] = values.astype(np.int8), "bool"  # as xarray has it
    elif values.dtype.kind in "UO":
        values = values.astype(h5py.string_dtype())
    elif values.ndim and values.size:
        form = _PACKED | {"chunks": values.shape if values.size <= _MOST_IN_CHUNK else True}
    if values.dtype.kind == "f" and name not in variable.dims:
        attrs["_FillValue"] = values.dtype.type(np.nan)
    stored = group.create_dataset(name, data=values, **form)
    write_attrs(stored, attrs)
    return stored


def read_attrs(source: h5py.HLObject) -> dict[str, Any]:
    """Read attributes as NetCDF means them: text as str, and one number as a scalar.

    Args:
        source: An HDF5 file, group or dataset.

    Returns:
        The attributes by name, without those that only serve the encoding.
    """
    attrs = {}
    for name in source.attrs:
        if name in _NOT_METADATA or name.startswith("_"):
            continue
        value = source.attrs[name]
        value = value.item() if np.size(value) == 1 and hasattr(value, "item") else value
        attrs[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attrs


def read_group(group: h5py.Group) -> xr.Dataset:
    """Read a NetCDF-4 group into memory.

    Args:
        group: A group as ``write_group`` wrote it.

    Returns:
        Its variables and attributes. Auxiliary coordinates come back as data variables.
    """
    stored = dict(group.items())
    dims = {item.id: name for name, item in stored.items() if item.is_scale}
    variables = {}
    for name, item in stored.items():
        if item.id not in dims:
            own_dims = [dims[axis[0].id] for axis in item.dims]
        elif not h5py.h5ds.get_scale_name(item.id).startswith(_NO_VARIABLE.encode()):
            own_dims = [name]
        else:
            continue
        values = item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
        values = values.astype(bool) if "dtype" in item.attrs else values
        variables[name] = xr.Variable(own_dims, values, read_attrs(item))
    return xr.Dataset(variables, attrs=read_attrs(group))
