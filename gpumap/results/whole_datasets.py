"""Makes, fills and reads whole HDF5 datasets, by h5py's low-level calls.

Its usual calls take several times as long for a small array, and most of the time of a small run
would go there.
"""

from typing import Any

import numpy as np
from h5py import Dataset, h5d, h5p, h5s, h5t


def create_guarded(
    group: Any, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]
) -> Dataset:
    """Make a dataset whose damage shows when it is read."""
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_chunk(chunks)
    # Zeros are their own Fletcher sum. Deflate, here without compression, refuses a blank sector.
    properties.set_deflate(0)
    properties.set_fletcher32()
    properties.set_obj_track_times(False)
    kind = h5t.py_create(np.dtype(dtype), logical=True)
    parent, _, own = name.rpartition("/")
    group = group.require_group(parent) if parent else group
    space = h5s.create_simple(shape)
    return Dataset(h5d.create(group.id, own.encode(), kind, space, dcpl=properties))


def write_whole(dataset: Dataset, values: np.ndarray) -> None:
    dataset.id.write(h5s.ALL, h5s.ALL, np.ascontiguousarray(values).reshape(dataset.shape))


def open_dataset(group: Any, name: str) -> h5d.DatasetID:
    return h5d.open(group.id, name.encode())


def read_whole(dataset: h5d.DatasetID) -> np.ndarray:
    values = np.empty(dataset.shape, dataset.dtype)
    if values.size:
        dataset.read(h5s.ALL, h5s.ALL, values)
    return values
