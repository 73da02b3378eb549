"""Finds the periodic orbit that passes nearest to one point of a grid."""

from dataclasses import replace

import numpy as np

from gpumap.advancing.stages import GoOn
from gpumap.errors import InputError
from gpumap.inputs.runfile import Run
from gpumap.periodic.search import Found, find_orbits, return_map_of

_LONGEST_PERIOD = 8
_SEEDS, _REACH = 5, 0.04
"""So many seeds along each axis lie within this share of it, on both sides of the point."""


def nearest_orbit(run: Run, at: dict[str, float], go_on: GoOn) -> Found:
    """Parameters keep the point's own values."""
    ranges = {}
    held = run.grid.parameter_axes()
    for name, axis in run.grid.continuous_axes.items():
        points = axis.points()
        value = at[name]
        reach = (
            0.0 if name in held else _REACH * (abs(value) if axis.is_log else float(np.ptp(points)))
        )
        ranges[name] = axis.over(value - reach, value + reach, _SEEDS if reach else 1)
    grid = run.grid.over(ranges)
    found = find_orbits(replace(run, grid=grid), range(1, _LONGEST_PERIOD + 1), False, go_on)
    arrays = found.arrays
    return_map = return_map_of(found.run, go_on)
    if not len(arrays["period"]):
        raise InputError(f"No periodic orbit of period 1 to {_LONGEST_PERIOD} was found near here.")
    state, parameters = (x.T for x in grid.cells(np.array([np.prod(grid.shape) // 2])))
    with np.errstate(all="ignore"):
        gaps = return_map.gaps(
            arrays["points"],
            return_map.first_points(state, parameters),
            arrays["parameters"][:, None],
        )
    best = int(
        np.fmin.reduce(np.linalg.norm(np.nan_to_num(gaps, nan=1e9), axis=2), axis=1).argmin()
    )
    return found._replace(
        arrays={x: rows if x == "seeds" else rows[best : best + 1] for x, rows in arrays.items()}
    )
