"""Notices a Sun that does not fit the galaxy into which it puts the stars."""

from collections.abc import Iterator

import numpy as np

from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.units import SPEED
from gpumap.inputs.cells import Grid, allowed_cells

_AZIMUTHS = 16
_LEEWAY, _LEEWAY_OF_OWN_SUN = 0.04, 0.1
"""Fits of the Milky Way agree with their Sun to 2%. A bar that is added to one of them raises its
circular speed by some more."""
_FACTOR_OF_CHOSEN_SUN = 2
"""A Sun that the user has chosen is doubted only where it may be in the wrong unit."""


@np.errstate(all="ignore")
def unfit_sun(grid: Grid) -> Iterator[str]:
    system = grid.system
    frame = grid.sky_frame
    if frame is None or not system.is_hamiltonian:
        return
    if abs(azimuth := frame.sun.get("azimuth", 0)) > 2 * np.pi:
        yield f'grid.sun.azimuth counts in radians; for degrees, write "{azimuth:g}*deg"'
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
    ratio = frame.circular_speed / circular
    if frame.sun.keys() & {"base", "galcen_v_sun"}:
        if not 1 / _FACTOR_OF_CHOSEN_SUN < abs(ratio) < _FACTOR_OF_CHOSEN_SUN:
            yield (
                f"the Sun's motion assumes {ratio:.3g} times this galaxy's circular speed; "
                f"galcen_v_sun counts in {system.units.label(SPEED)}, and includes that speed"
            )
    elif abs(ratio - 1) > leeway:
        yield (
            f"the Sun's motion assumes a circular speed of {frame.circular_speed:.4g}, but this "
            f"galaxy's is {circular:.4g} there, which distorts every star's orbit; set grid.sun, "
            "with galcen_v_sun"
        )
