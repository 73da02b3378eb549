"""Opens a netCDF file, and mends what xarray would pass over in silence."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError

_KNOWN_TO_SCIPY = (b"CDF\x01", b"CDF\x02")
_SIGNATURES = (b"CDF", b"\x89HDF")


def _is_cut_short(path: Path, head: bytes, dataset: Any) -> bool:
    """The netCDF library reads the lost end of a netCDF 3 file as zeros, as after a download that
    broke off. SciPy notices any loss, but does not know the newest of the three layouts."""
    from scipy.io import netcdf_file

    if head in _KNOWN_TO_SCIPY:
        try:
            netcdf_file(path).close()
        except ValueError:
            return True
    stored = (x.size * x.encoding["dtype"].itemsize for x in dataset.variables.values())
    return head.startswith(b"CDF") and sum(stored) > path.stat().st_size


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file as an xarray.Dataset."""
    with path.open("rb") as stream:
        head = stream.read(4)
    if not head.startswith(_SIGNATURES):
        raise InputError(f"{path} is neither netCDF nor npz")
    try:
        import xarray
    except ImportError:
        raise InputError('netCDF needs the extra fields, as in pip install ".[fields]"') from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)  # About very early dates.
        with xarray.open_dataset(path, decode_timedelta=False) as dataset:
            if _is_cut_short(path, head, dataset):
                raise InputError(f"{path} is damaged: its end is missing")
            yield dataset


def valid_range(array: Any) -> tuple[float, float]:
    """The CF conventions count values beyond these limits as missing. Whole limits of packed data
    are packed too."""
    attributes, packing = array.attrs, array.encoding
    ends = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
    limits = []
    for limit in attributes.get("valid_range", ends):
        scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
        is_packed = isinstance(limit, np.integer)
        limits.append(float(limit) * scale + offset if is_packed else float(limit))
    low, high = sorted(limits)
    # Unpacking rounds, and so may take a value at a limit a little beyond it.
    slack = 1e-6 * max((abs(x) for x in limits if np.isfinite(x)), default=0.0)
    return low - slack, high + slack
