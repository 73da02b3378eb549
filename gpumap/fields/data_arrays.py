"""Takes an `xarray.DataArray`, and masks what xarray has left although its file marks it."""

from functools import partial
from typing import Any

import numpy as np

from gpumap.fields.packing import Packing
from gpumap.fields.variables import Gridded, Index, Variable, real_numbers

_MOST_MARKS = 8
"""More different values than these beyond the valid range are data, and no marks of a gap."""


def _is_range_stale(values: np.ndarray, is_invalid: np.ndarray, is_from_file: bool) -> bool:
    """xarray keeps the attributes after arithmetic, such as a conversion of units by hand. The
    encoding is lost then, unless the arithmetic was done in place."""
    share = is_invalid.sum() / np.isfinite(values).sum()
    are_many = len(np.unique(values[is_invalid])) > _MOST_MARKS
    return bool(share == 1 or (are_many and (share > 0.5 or not is_from_file)))


def _values(array: Any, notes: list[str], index: Index) -> np.ndarray:
    values = real_numbers(array[index].values, "values")
    attributes = {**array.attrs, **array.encoding}
    if still_packed := sorted({"scale_factor", "add_offset"} & array.attrs.keys()):
        notes.append(f"its {still_packed[0]} is NOT applied; open it with mask_and_scale=True")
        attributes = {x: y for x, y in attributes.items() if x not in still_packed}
    is_from_file = "dtype" in array.encoding
    packing = Packing(np.dtype(array.encoding.get("dtype", array.dtype)), attributes)
    if is_from_file or {"missing_value", "_FillValue"} & attributes.keys():
        values[packing.is_marked(values)] = np.nan
    if (is_invalid := packing.is_invalid(values)).any():
        # The same file by its name would have netCDF4's mask.
        applies = packing.can_store_limits or not is_from_file
        applies = applies and not _is_range_stale(values, is_invalid, is_from_file)
        values[is_invalid & applies] = np.nan
        notes.append(packing.range_warning(applies))
    return values


def _described(array: Any, read: Any) -> Variable:
    dimensions = tuple(map(str, array.dims))
    return Variable(str(array.name), dimensions, array.shape, array.attrs, read)


def gridded(array: Any) -> Gridded:
    notes: list[str] = []
    coordinates = {
        str(name): _described(own, lambda index, own=own: own[index].values)
        for name, own in array.coords.items()
    }
    return Gridded(_described(array, partial(_values, array, notes)), coordinates, notes)
