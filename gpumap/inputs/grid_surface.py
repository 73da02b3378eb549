"""The surface that a grid lies in, which is the section that `section = true` asks for."""

from typing import Any

from gpumap.inputs.cells import Grid
from gpumap.settings.surfaces import forcing_period


def _held_variables(grid: Grid) -> dict[str, float]:
    """The variables that have one value in all cells."""
    held = grid.held_values()
    return {name: held[name] for name in grid.system.variables if name in held}


def held_surface(grid: Grid) -> dict[str, Any] | None:
    """Return the surface on which a variable has the value that it has in all cells."""
    variables = grid.system.variables
    held = _held_variables(grid)
    own = dict(zip(variables[len(variables) // 2 :], variables)).get(str(grid.solve))
    if own and own in held:
        return {"at": f"{own} = {held[own]!r}", "direction": grid.direction}
    return next(({"at": f"{name} = {value!r}"} for name, value in held.items()), None)


def grid_surface(grid: Grid) -> dict[str, Any] | None:
    """All cells of a forced model start at one phase of the forcing, so its surface is a strobe."""
    if grid.system.is_map:
        return {"every": 1}
    return {"strobe": True} if forcing_period(grid.system) else held_surface(grid)
