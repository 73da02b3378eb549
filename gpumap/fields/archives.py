"""Opens an array of an npz file. It names no dimensions, so their lengths tell them apart."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError, first_line, quoted, suggestion
from gpumap.fields.variables import REGRID, Gridded, Variable


def _shape_in(archive: Any, name: str) -> tuple[int, ...]:
    """Read only the header, so that too large an array is refused before it is loaded."""
    with archive.zip.open(f"{name}.npy") as member:
        is_first = np.lib.format.read_magic(member) == (1, 0)
        header = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
        return tuple(header[not is_first](member)[0])


def _without_mesh(points: np.ndarray, name: str) -> tuple[np.ndarray, int | None]:
    """Return the one line of what `meshgrid` made, and its dimension."""
    if points.ndim < 2:
        return points, None
    for axis in range(points.ndim):
        lines = np.moveaxis(points, axis, -1).reshape(-1, points.shape[axis])
        if (lines == lines[0]).all():
            return lines[0], axis
    raise InputError(
        f"the coordinate {quoted(name)} has {points.ndim} dimensions, as a curvilinear grid's do; "
        f"{REGRID}"
    )


def _gridded(archive: Any, variable: str, names: Sequence[str]) -> Gridded:
    for name in (x for x in (variable, *names) if x not in archive):
        raise InputError(f"the file has no array {quoted(name)}; {suggestion(name, archive)}")
    shape = tuple(x for x in _shape_in(archive, variable) if x != 1)
    lines = {name: _without_mesh(archive[name].squeeze(), name) for name in names}
    long = [name for name, (points, _) in lines.items() if points.ndim]
    lengths, warnings = [len(lines[name][0]) for name in long], []
    if sorted(lengths) != sorted(shape):
        raise InputError(f"the values have the shape {shape}, and the axes {tuple(lengths)}")
    order = [axis for _, axis in lines.values() if axis is not None]
    if sorted(order) != list(range(len(shape))):
        order = list(
            np.argsort(shape, kind="stable")[np.argsort(np.argsort(lengths, kind="stable"))]
        )
        if alike := [x for x, length in zip(long, lengths) if lengths.count(length) > 1]:
            warnings.append(
                f"{' and '.join(alike)} are equally long, so the array is TAKEN to have them in "
                "that order; netCDF, or axes from meshgrid, would leave no doubt"
            )
    dimensions = tuple(long[order.index(i)] for i in range(len(shape)))
    whole = cache(lambda: archive[variable].squeeze())
    return Gridded(
        Variable(variable, dimensions, shape, {}, lambda index: whole()[index]),
        {x: Variable.of(x, (x,) * points.ndim, points) for x, (points, _) in lines.items()},
        warnings,
    )


@contextmanager
def opened(path: Path, variable: str, names: Sequence[str]) -> Iterator[Gridded]:
    """`names` are those of all its coordinates."""
    try:
        with np.load(path) as archive:
            yield _gridded(archive, variable, names)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path} is damaged ({first_line(error)})") from None
