"""Notices a Sun that moves too fast or too slowly for the galaxy into which it puts the stars."""

from collections.abc import Iterator

import numpy as np

from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.inputs.cells import Grid, allowed_cells

_AZIMUTHS = 16
_LEEWAY, _LEEWAY_OF_OWN_SUN = 0.04, 0.1
"""Fits of the Milky Way agree with their Sun to 2%. A bar that is added to one of them raises its
circular speed by some more."""


@np.errstate(all="ignore")
def unfit_sun(grid: Grid) -> Iterator[str]:
    system = grid.system
    frame = grid.sky_frame
    if frame is None or not system.is_hamiltonian or frame.sun.keys() & {"base", "galcen_v_sun"}:
        return
    angles = np.linspace(0, 2 * np.pi, _AZIMUTHS, endpoint=False)
    at_rest = np.zeros((6, _AZIMUTHS))
    at_rest[:2] = frame.values["galcen_distance"] * np.array([np.cos(angles), np.sin(angles)])
    inputs = {
        "state": at_rest,
        "parameter": allowed_cells(grid, 1).parameters[:, 0],
        "time": [np.float64(grid.time)],
    }
    slopes = evaluate_arrays(gradient(system.energy, system.state[:2]), inputs, _AZIMUTHS)
    circular = np.sqrt((slopes * at_rest[:2]).sum(axis=0).mean())
    leeway = _LEEWAY_OF_OWN_SUN if "solar_circle" in system.document else _LEEWAY
    if abs(frame.circular_speed / circular - 1) > leeway:
        yield (
            f"the Sun's motion assumes a circular speed of {frame.circular_speed:.4g}, but this "
            f"galaxy's is {circular:.4g} there, which distorts every star's orbit; set grid.sun, "
            "with galcen_v_sun"
        )
