"""The fields' data as flat arrays, for a journal and for a result."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gpumap.fields.data import Data, from_arrays
from gpumap.formula.system import System

MAX_STORED_BYTES = 32 * 2**20
"""Larger data stays in its file, if it has one. Only its path, digest and axes are stored."""


def stored_arrays(system: System) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for number, (name, field) in enumerate(system.fields.items()):
        data: Data = field.data
        is_small = data.held is not None and data.held.nbytes <= MAX_STORED_BYTES
        own = data.as_arrays(is_small or "file" not in system.document["fields"][name])
        arrays |= {f"{number} {key}": array for key, array in own.items()}
    return arrays


@contextmanager
def restored(arrays: Mapping[str, np.ndarray]) -> Iterator[list[Data]]:
    """Within this, a run that names the stored data finds it."""
    by_field: dict[str, dict[str, np.ndarray]] = {}
    for name, array in arrays.items():
        number, _, key = name.partition(" ")
        by_field.setdefault(number, {})[key] = array
    alive = list(map(from_arrays, by_field.values()))
    yield alive


def look_beside(system: System, result: Path) -> None:
    """Have the fields look for their files around this result too, which may have moved."""
    for field in system.fields.values():
        if (folder := result.absolute().parent) not in field.data.folders:
            field.data.folders.append(folder)
