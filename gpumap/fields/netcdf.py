"""Opens a variable of a netCDF file. The netCDF4 library masks and unpacks it."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError, quoted, suggestion
from gpumap.fields.netcdf3 import is_cut_short
from gpumap.fields.packing import Packing
from gpumap.fields.variables import Gridded, Index, Variable, real_numbers

_UNKNOWN_FORMAT = -51
_SIGNS_OF_DAMAGE = ("HDF error", "truncated", "Invalid argument", "Can't open HDF5 attribute")
_lock = threading.RLock()
"""The netCDF library serves one thread at a time."""


def _attributes(variable: Any) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def _read(variable: Any, index: Index, masks: bool) -> Any:
    variable.set_auto_mask(masks)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # It names the attributes that it passes over.
        return variable[index or ...]


def _values(variable: Any, packing: Packing, notes: list[str], index: Index) -> np.ndarray:
    has_limits = bool(np.isfinite(packing.limits).any())
    # netCDF4 would hold such limits against the packed numbers, and so mask nearly everything.
    mistakes_limits = packing.has_unpacked_limits and packing.can_store_limits
    found = _read(variable, index, masks=not mistakes_limits)
    values = real_numbers(found, "values")
    if mistakes_limits or not packing.can_store_missing_value:
        values[packing.is_marked(values)] = np.nan
    if mistakes_limits:
        is_invalid = packing.is_invalid(values)
        values[is_invalid] = np.nan
        notes += [packing.range_warning(are_masked=True)] * bool(is_invalid.any())
    elif has_limits and not packing.can_store_limits and packing.is_invalid(values).any():
        notes.append(f"{packing.range_warning(False)}, as that range is not of the variable's type")
    elif has_limits and np.ma.is_masked(found):
        hidden = real_numbers(_read(variable, index, masks=False), "values")[found.mask]
        is_invalid = packing.is_invalid(hidden) & ~packing.is_marked(hidden) & (abs(hidden) < 1e30)
        notes += [packing.range_warning(are_masked=True)] * bool(is_invalid.any())
    return values


def _points(variable: Any, index: Index) -> Any:
    """A coordinate's valid range is often stale, as in a region that a server has cut out."""
    points = np.asarray(_read(variable, index, masks=False))
    if points.dtype.kind not in "fiu":
        return points
    fills = {x: y for x, y in _attributes(variable).items() if x == "_FillValue"}
    is_unwritten = (abs(points) > 1e30) | Packing(points.dtype, fills).is_marked(points)
    return np.ma.masked_where(is_unwritten, points)


def _described(variable: Any, read: Any) -> Variable:
    return Variable(variable.name, variable.dimensions, variable.shape, _attributes(variable), read)


def _gridded(dataset: Any, name: str, file: str) -> Gridded:
    *groups, own = name.strip("/").split("/")
    visible = dict(dataset.variables)
    for group in groups:
        if group not in dataset.groups:
            raise InputError(
                f"{file} has no group {quoted(group)}; {suggestion(group, dataset.groups)}"
            )
        dataset = dataset.groups[group]
        visible |= dataset.variables
    if own not in dataset.variables:
        names = [x for x in dataset.variables if x not in dataset.dimensions]
        names += [f"{x}/{y}" for x, group in dataset.groups.items() for y in group.variables]
        raise InputError(f"{file} has no variable {quoted(name)}; {suggestion(own, names)}")
    variable, notes = dataset.variables[own], list[str]()
    if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind not in "fiu":
        raise InputError(f"the values of {quoted(name)} must be real numbers")
    packing = Packing(variable.dtype, _attributes(variable))
    listed = str(packing.attributes.get("coordinates", "")).split()
    coordinates = {
        key: _described(x, partial(_points, x))
        for key, x in visible.items()
        if set(x.dimensions) <= set(variable.dimensions)
        and (x.ndim < 2 or key in listed or key.lower().startswith(("lon", "lat")))
    }
    return Gridded(
        _described(variable, partial(_values, variable, packing, notes)), coordinates, notes
    )


@contextmanager
def opened(path: Path, name: str) -> Iterator[Gridded]:
    import netCDF4

    if is_cut_short(path):
        raise InputError(f"{path} is damaged: its end is missing")
    try:
        with _lock, netCDF4.Dataset(path) as dataset:
            yield _gridded(dataset, name, path.name)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        if getattr(error, "errno", None) == _UNKNOWN_FORMAT:
            raise InputError(f"{path} is neither netCDF nor npz") from None
        if any(sign in cause for sign in _SIGNS_OF_DAMAGE):
            raise InputError(f"{path} is damaged, or still being written ({cause})") from None
        raise
