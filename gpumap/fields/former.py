"""Reads netCDF and xarray's arrays as 0.3.0 did, for the runs that it stored.

Such a run knows its data by a digest, so it needs the very same numbers to go on.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.fields import data_arrays
from gpumap.fields.variables import Gridded, Index, Variable, real_numbers


def _with_former_units(coordinate: Variable) -> Variable:
    """Of all the attributes, only the units of a longitude had a meaning."""
    units = coordinate.text("units")
    if units:
        units = "degrees_east" if re.fullmatch(r"degrees?_?e(ast)?", units.lower()) else "1"
    return coordinate._replace(attributes={"units": units})


def gridded(array: Any, limits: Sequence[float] = (-np.inf, np.inf)) -> Gridded:
    def read(index: Index) -> np.ndarray:
        values = real_numbers(array[index].values, "values")
        values[(values < limits[0]) | (values > limits[1])] = np.nan
        return values

    variable, coordinates, _ = data_arrays.gridded(array)
    return Gridded(
        variable._replace(attributes={}, read=read),
        {name: _with_former_units(x) for name, x in coordinates.items()},
        [],
    )


def _valid_range(array: Any) -> tuple[float, float]:
    ends = array.attrs.get("valid_min", -np.inf), array.attrs.get("valid_max", np.inf)
    scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
    low, high = sorted(
        float(x) * scale + offset if isinstance(x, np.integer) else float(x)
        for x in array.attrs.get("valid_range", ends)
    )
    slack = 1e-6 * max((abs(x) for x in (low, high) if np.isfinite(x)), default=0.0)
    return low - slack, high + slack


@contextmanager
def by_xarray(path: Path, variable: str, names: Sequence[str]) -> Iterator[Any]:
    import xarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)  # About very early dates.
        with xarray.open_dataset(path, decode_timedelta=False) as dataset:
            yield dataset.set_coords([x for x in names if x in dataset.data_vars])[variable]


@contextmanager
def opened(path: Path, variable: str, names: Sequence[str]) -> Iterator[Gridded]:
    with by_xarray(path, variable, names) as array:
        yield gridded(array, _valid_range(array))
