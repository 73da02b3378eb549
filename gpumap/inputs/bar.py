"""Notices a bar that turns against a table's stars, or has turned before they start. The two usual
frames of the Milky Way are mirror images, so a pattern speed that is right in one has the wrong
sign in the other."""

from collections.abc import Iterator

import numpy as np

from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.system import GALAXY_VARIABLES
from gpumap.inputs.cells import Grid, allowed_cells

_STARS = 1024


@np.errstate(all="ignore")
def contrary_bar(grid: Grid, t_max: float) -> Iterator[str]:
    """A pattern that turns at the speed W within the frame has dH/dt = -W dH/dphi."""
    system = grid.system
    if not (grid.lists_objects and system.is_hamiltonian and system.variables == GALAXY_VARIABLES):
        return
    states, parameters = allowed_cells(grid, _STARS)
    x, y, _, vx, vy, _ = states
    count = len(x)
    # At rest H is the potential alone, and its slope by the momenta is the frame's own turning.
    at_rest = np.concatenate([states[:3], np.zeros((3, count))])
    inputs = {
        "state": at_rest,
        "parameter": parameters,
        "time": [np.linspace(t_max, grid.time, count)],
    }
    slopes = evaluate_arrays(gradient(system.energy, [*system.state, graph.TIME]), inputs, count)
    torques = x * slopes[1] - y * slopes[0]
    if not (abs(torques) > 1e-9 * np.hypot(x, y) * np.hypot(*slopes[:2])).any():
        return
    frame = np.nanmedian((y * slopes[3] - x * slopes[4]) / (x**2 + y**2))
    sun = getattr(grid, "sun", {})
    if abs(turned := frame * grid.time) > 1e-6 and system.is_galaxy and "azimuth" not in sun:
        yield (
            f"the stars are put into the turning frame as it stands at t = 0, but by t_start it "
            f"has turned by {turned:.6g} radians; to start them in the frame at rest, set "
            f"grid.sun.azimuth = {(np.pi - turned) % (2 * np.pi) - np.pi:.10g}, or else to 0"
        )
    speed = frame - np.nansum(slopes[6] * torques) / np.nansum(torques**2)
    if (share := np.mean(speed * (x * vy - y * vx) < 0)) > 0.5:
        yield (
            f"the bar turns against {share:.0%} of the stars; if they are the disc's, change the "
            "sign of its pattern speed"
        )
