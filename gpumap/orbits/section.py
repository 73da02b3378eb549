"""Poincare sections. Each crossing is located by integrating to it, not by interpolating."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpumap.errors import InputError, located
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.parser import parse
from gpumap.formula.system import Cells, System
from gpumap.inputs.grid import Grid, Lattice
from gpumap.numerics.job import Job
from gpumap.numerics.records import fields_of, new_records
from gpumap.orbits.trajectory import Trajectory
from gpumap.running.backends import make_engine
from gpumap.running.tiles import integrate

_MAX_ITERATIONS = 60


class Surface(NamedTuple):
    text: str
    height: Node
    """Rises through zero at a crossing."""
    variable: int | None
    """The state component that the surface fixes, if it is that simple."""


def default_surface(grid: Grid) -> tuple[str, int]:
    """The surface that the grid lies in, if it does; else the first variable through zero."""
    variables = grid.system.variables
    if isinstance(grid, Lattice) and grid.solve:
        conjugate = variables[variables.index(grid.solve) - len(variables) // 2]
        if conjugate in grid.fixed:
            return f"{conjugate} = {grid.fixed[conjugate]!r}", grid.direction
    fixed = grid.fixed if isinstance(grid, Lattice) else {}
    name = next((name for name in variables if name in fixed), variables[0])
    return f"{name} = {fixed.get(name, 0.0)!r}", 1


def read_surface(text: str, direction: int, system: System) -> Surface:
    if direction not in (1, -1):
        raise InputError(f"direction: must be 1 or -1, not {direction}")
    with located("section"):
        left_text, equals, right_text = text.partition("=")
        left = parse(left_text, system.symbols)
        right = parse(right_text, system.symbols) if equals else graph.ZERO
        height = graph.difference(left, right)
        if not height.varies:
            raise InputError('must depend on the state or on t, as in "x = 0"')
    variable = system.state.index(left) if left in system.state and not right.varies else None
    if (period := dict(system.periods).get(-1 if variable is None else variable)) is not None:
        half = graph.product(graph.const(0.5), period)
        height = graph.difference(Node("mod", (graph.total([height, half]), period)), half)
    return Surface(text, graph.scaled(direction, height), variable)


def _heights(surface: Surface, cells: Cells, times: np.ndarray) -> np.ndarray:
    inputs = {"state": list(cells.states), "parameter": list(cells.parameters), "time": [times]}
    return np.asarray(evaluate_arrays([surface.height], inputs, len(times))[0])


def crossings(path: Trajectory, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """The times and states (one row each) after the start, by the Illinois method."""
    heights = _heights(surface, path.cells(np.arange(len(path.times))), path.times)
    if abs(heights[0]) <= 1e-14 * np.nanmax(abs(heights[:2]), initial=0):
        heights[0] = 0
    before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
    start, cells = path.times[before], path.cells(before)
    if not len(before):
        return start, cells.states.T
    job = Job(path.job.system, replace(path.job.settings, record_every=None))
    engine, first_records = make_engine(job), new_records(job, cells, start)
    far, far_height = start, heights[before]
    near, near_height = path.times[before + 1], heights[before + 1]
    jump, states = near_height - far_height, path.states.take(before + 1, axis=1)
    for _ in range(_MAX_ITERATIONS):
        time = near - near_height * (near - far) / (near_height - far_height)
        time = time.clip(np.nextafter(start, np.inf))
        moving = abs(time - near) > 2 * np.spacing(near)
        if not moving.any():
            break
        records = first_records.copy()
        fields_of(job, records)["stop"][:] = time
        integrate(engine, job, cells, records)
        found = fields_of(job, records)["seen"]
        height = _heights(surface, Cells(found, cells.parameters), time)
        passed = np.sign(height) != np.sign(near_height)
        far = np.where(moving & passed, near, far)
        far_height = np.where(moving, np.where(passed, near_height, far_height / 2), far_height)
        near, near_height = np.where(moving, time, near), np.where(moving, height, near_height)
        states = np.where(moving, found, states)
    # A wrapped angle also changes sign where it jumps, and that is no crossing.
    true = abs(near_height) <= 1e-4 * jump
    return near[true], states.T[true]
