"""Writes odd-calendar-called-damaged.nc beside this script."""

from pathlib import Path

import numpy as np
import xarray

coords = {
    "time": (
        "time",
        np.arange(0.0, 60, 5),
        {"units": "days since 0001-01-01 00:00:00", "calendar": "THIRTY_DAY_MONTHS"},
    ),
    "lat": ("lat", np.arange(-5.0, 6), {"units": "degrees_north"}),
    "lon": ("lon", np.arange(21.0), {"units": "degrees_east", "standard_name": "longitude"}),
}
shape = [len(own[1]) for own in coords.values()]
u = np.broadcast_to(0.5, shape).astype(float)
about = {"units": "m s-1"}
data = {"u": (list(coords), u, about), "v": (list(coords), 0 * u, about)}
xarray.Dataset(data, coords).to_netcdf(Path(__file__).with_suffix(".nc"), engine="scipy")
