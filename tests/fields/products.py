"""Writes netCDF files by the netCDF4 library alone, so that a test decides every attribute."""

import netCDF4
import numpy as np

from gpumap import Model

ON_EARTH = {"variables": ["lon", "lat"], "sphere": 6371e3, "units": {"length": "m", "time": "s"}}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
METRES_A_DEGREE = np.radians(6371e3)


def write(path, axes, variables, kind="NETCDF4", unlimited=None):
    """Each axis and variable is its stored numbers with their attributes."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, (points, _) in axes.items():
            file.createDimension(name, None if name == unlimited else len(points))
        shape = [len(points) for points, _ in axes.values()]
        for name, (numbers, attributes) in (axes | variables).items():
            numbers, attributes = np.asarray(numbers), dict(attributes)
            if numbers.dtype == np.int64 and kind != "NETCDF4":
                numbers = numbers.astype("i4")
            dimensions = (name,) if name in axes else tuple(axes)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, numbers.dtype, dimensions, fill_value=fill)
            variable.setncatts(attributes)
            variable.set_auto_maskandscale(False)
            variable[:] = numbers if name in axes else np.broadcast_to(numbers, shape)
    return str(path)


def model_of(entry, **keys):
    return Model(flow=["1", "1"], **ON_EARTH | keys, fields={"u": entry})


def warnings_of(entry, **keys):
    return " ".join(model_of(entry, **keys)._warnings)


def data_of(entry):
    return model_of(entry)._system.fields["u"].data
