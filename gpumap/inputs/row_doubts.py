"""The warnings about a table's rows: those that give no orbit, and those that cannot be meant."""

from collections.abc import Iterator, Mapping

import numpy as np

from gpumap.inputs.cells import StateList
from gpumap.inputs.draws import CORRELATION, ERROR
from gpumap.wording import counted

_KM_PER_S = 4.74047e-3
"""The speed of a proper motion of 1 mas/yr at 1 pc."""
_FASTEST_STAR = 3000.0
"""In km/s. No known star of the Milky Way is faster."""
_LEAST_SPEED_RATIO = 0.02
"""Stars move across the line of sight about as fast as along it."""


def _lost_rows(grid: StateList, numbers: Mapping[str, np.ndarray]) -> Iterator[str]:
    reasons = {
        f"without {name}": np.isnan(grid.columns[name])
        for name in grid.number_columns
        if not name.endswith((ERROR, CORRELATION))
    }
    if length := next((x for x in ("distance", "parallax") if x in numbers), None):
        reasons[f"with a {length} that is not positive"] = numbers[length] <= 0
    if (lost := np.any(list(reasons.values()), axis=0)).any():
        counts = ", ".join(f"{rows.sum():,} {why}" for why, rows in reasons.items() if rows.any())
        yield (
            f"{lost.sum():,} of {len(lost):,} rows are forbidden cells: {counts} "
            f"({grid.row_names(np.flatnonzero(lost))})"
        )


def _beyond_the_sky(grid: StateList, sky: Mapping[str, np.ndarray]) -> Iterator[str]:
    for name, limit in (("dec", 90), ("ra", 360)):
        if len(rows := np.flatnonzero(abs(sky[name]) > limit)):
            hint = "ra and dec may be swapped" if name == "dec" else "it counts in degrees"
            yield (
                f"{counted(len(rows), '[row has|rows have]')} a {name} beyond {limit} degrees, "
                f"such as {sky[name][rows[0]]:g} ({grid.row_names(rows)}); {hint}"
            )


def _wrong_scale(sky: Mapping[str, np.ndarray]) -> Iterator[str]:
    parsecs = sky["distance"] if "distance" in sky else 1e3 / sky["parallax"]
    across = _KM_PER_S * parsecs * np.hypot(sky["pmra"], sky["pmdec"])
    is_usable = (across > 0) & np.isfinite(across + sky["radial_velocity"])
    if not is_usable.any():
        return
    across, along = (np.median(abs(x[is_usable])) for x in (across, sky["radial_velocity"]))
    if across > _FASTEST_STAR or across < min(_LEAST_SPEED_RATIO * along, 1):
        hint = "parallax counts in mas"
        if "distance" in sky:
            hint = 'distance counts in pc (for kpc, say fixed = { distance = "1000*dist" })'
        yield (
            f"the stars typically move at {across:.2g} km/s across the sky, and at {along:.2g} "
            f"along the line of sight; {hint}, and proper motions in mas/yr"
        )


def _odd_errors(grid: StateList) -> Iterator[str]:
    for name in (x for x in grid.number_columns if x.endswith(CORRELATION)):
        if len(rows := np.flatnonzero(abs(grid.columns[name]) > 1)):
            yield f"{name} lies outside -1 to 1 ({grid.row_names(rows)}), and counts as its end"
    if grid.draws and grid.is_sky:
        length = next((x for x in ("distance", "parallax") if x in grid.columns), None)
        if length and length + ERROR not in grid.columns:
            yield f"no column is {length}{ERROR}, so a star's draws all lie at one distance"


@np.errstate(all="ignore")
def row_warnings(grid: StateList) -> list[str]:
    sky = grid.sky_of_rows() if grid.is_sky else {}
    doubts = [*_beyond_the_sky(grid, sky), *_wrong_scale(sky)] if sky else []
    return [*_lost_rows(grid, sky), *doubts, *_odd_errors(grid)]
