"""Initial conditions, from a run file's [grid] table. Cells are made a tile at a time."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula.system import Cells, System
from gpumap.inputs import values
from gpumap.inputs.energy import solve_momentum
from gpumap.inputs.table import read_table

MAX_CELLS = 10**9
MAX_AXIS_POINTS = 10**7
MAX_AXES = 16
KEYS = ("axes", "fixed", "energy", "solve", "direction", "states", "file", "sha256")
_MAX_WRITTEN_NUMBERS = 100_000
_PROBED_CELLS = 2**21


def _parameter_rows(system: System, count: int) -> np.ndarray:
    return np.array(list(system.parameters.values()), float).reshape(-1, 1).repeat(count, axis=1)


@dataclass(frozen=True)
class StateList:
    system: System
    states: np.ndarray
    file: Path | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.states),)

    @property
    def axis_names(self) -> tuple[str, ...]:
        return ("orbit",)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {"orbit": np.arange(len(self.states))}

    def cells(self, indices: np.ndarray) -> Cells:
        states = np.ascontiguousarray(self.states[indices].T, float)
        return Cells(states, _parameter_rows(self.system, len(indices)))

    @property
    def document(self) -> dict[str, Any]:
        """A long table is named by its digest; the result's initial_state holds its rows."""
        if self.states.size <= _MAX_WRITTEN_NUMBERS:
            return {"states": self.states.astype(float).tolist()}
        digest = hashlib.sha256()
        for start in range(0, len(self.states), 2**16):
            digest.update(np.ascontiguousarray(self.states[start : start + 2**16], "<f8").data)
        return {"file": str(self.file or "initial_state.npy"), "sha256": digest.hexdigest()}


@dataclass(frozen=True)
class Lattice:
    system: System
    ranges: dict[str, tuple[float, float, int]]
    fixed: dict[str, float]
    energy: float | None
    solve: str | None
    direction: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count for _, _, count in self.ranges.values())

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(self.ranges)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {name: self._points(name, np.arange(n)) for name, (*_, n) in self.ranges.items()}

    def _points(self, name: str, indices: np.ndarray) -> np.ndarray:
        """The values that numpy.linspace has at these indices."""
        first, last, count = self.ranges[name]
        points = indices * ((last - first) / max(count - 1, 1)) + first
        return np.where((indices == count - 1) & (count > 1), last, points)

    def cells(self, indices: np.ndarray) -> Cells:
        places = np.unravel_index(indices, self.shape)
        given: dict[str, Any] = {**self.system.parameters, **self.fixed}
        given |= {x: self._points(x, place) for x, place in zip(self.ranges, places, strict=True)}
        states = np.empty((self.system.size, len(indices)))
        parameters = _parameter_rows(self.system, len(indices))
        names = (*self.system.variables, *self.system.parameters)
        for row, name in zip((*states, *parameters), names, strict=True):
            row[:] = given.get(name, 0.0)
        if self.solve:
            index = self.system.variables.index(self.solve)
            energy = np.full(len(indices), given.get("energy", self.energy))
            states[index] = solve_momentum(
                self.system, index, states, parameters, energy, self.direction
            )
        return Cells(states, parameters)

    @property
    def document(self) -> dict[str, Any]:
        document: dict[str, Any] = {"axes": {x: list(span) for x, span in self.ranges.items()}}
        if self.fixed:
            document["fixed"] = dict(self.fixed)
        if self.energy is not None:
            document["energy"] = self.energy
        if self.solve:
            document |= {"solve": self.solve, "direction": self.direction}
        return document


Grid = StateList | Lattice


def cell_count(grid: Grid) -> int:
    return math.prod(grid.shape)


def allowed_cells(grid: Grid, wanted: int) -> Cells:
    """Up to `wanted` cells that are not forbidden, spread over the grid."""
    count = cell_count(grid)
    # A stride near the golden section, prime to the count, visits every cell once, evenly.
    stride = next(s for s in range(int(0.618 * count) + 1, count + 2) if math.gcd(s, count) == 1)
    start, block = 0, max(wanted, 256)
    while start < min(count, _PROBED_CELLS):
        cells = grid.cells(np.arange(start, min(start + block, count)) * stride % count)
        allowed = np.flatnonzero(np.isfinite(cells.states).all(axis=0))[:wanted]
        if len(allowed):
            return Cells(*(rows.take(allowed, axis=1) for rows in cells))
        start, block = start + block, min(4 * block, 2**15)
    raise InputError(
        "grid: every cell is forbidden, as no state there has that energy; "
        "change grid.energy or the axes"
    )


def _axis(value: Any) -> tuple[float, float, int]:
    items = values.listed(value)
    if len(items) != 3:
        raise InputError(f"expected [first, last, count], not {quoted(items)}")
    first, last = values.number(items[0]), values.number(items[1])
    count = values.count(items[2], MAX_AXIS_POINTS)
    if count > 1 and not 0 < abs(last - first) < math.inf:
        raise InputError("first and last must differ, by a finite amount")
    return first, last, count


def _read_solve(table: dict[str, Any], system: System, axes: dict[str, Any]) -> dict[str, Any]:
    has_energy = "energy" in table or ("energy" in axes and "energy" not in system.symbols)
    if "solve" not in table:
        if has_energy or "direction" in table:
            raise InputError('grid.solve: name the momentum to solve for, as in solve = "px"')
        return {"energy": None, "solve": None, "direction": 1}
    with located("grid.solve"):
        if not system.is_hamiltonian:
            raise InputError(f"a {system.kind} has no energy; give every variable a value")
        if "energy" in system.symbols:
            raise InputError("the model has its own 'energy'; rename that")
        momenta = system.variables[system.size // 2 :]
        (solve,) = values.table({values.text(table["solve"]): None})
        if solve not in momenta:
            raise InputError(f"{quoted(solve)} is no momentum; choose from {', '.join(momenta)}")
    with located("grid.energy"):
        if ("energy" in table) == ("energy" in axes):
            raise InputError("solve needs the energy once, as grid.energy or as an axis")
        energy = values.number(table["energy"]) if "energy" in table else None
    with located("grid.direction"):
        direction = values.number(table.get("direction", 1))
        if direction not in (1, -1):
            raise InputError(f"must be 1 or -1, not {direction:g}")
    return {"energy": energy, "solve": solve, "direction": int(direction)}


def _read_lattice(table: dict[str, Any], system: System) -> Lattice:
    names = [*system.variables, *system.parameters]
    with located("grid.axes"):
        axes = values.table(table.get("axes", {}), [*names, "energy"])
        if not 1 <= len(axes) <= MAX_AXES:
            raise InputError(f"give 1 to {MAX_AXES} axes, or else grid.states or grid.file")
    ranges = {}
    for name, value in axes.items():
        with located(f"grid.axes.{name}"):
            ranges[name] = _axis(value)
    with located("grid.fixed"):
        fixed = values.number_table(table.get("fixed", {}), names)
    lattice = Lattice(system, ranges, fixed, **_read_solve(table, system, axes))
    if (count := cell_count(lattice)) > MAX_CELLS:
        raise InputError(f"grid.axes: {count:,} cells are more than the limit of {MAX_CELLS:,}")
    given = [*ranges, *fixed, lattice.solve]
    for name in names:
        if given.count(name) > 1:
            raise InputError(f"grid: '{name}' is in more than one of axes, fixed and solve")
        if name not in given and name in system.variables:
            raise InputError(f"grid: '{name}' has no value; add it, as in fixed = {{ {name} = 0 }}")
    return lattice


def _read_file(table: dict[str, Any], system: System, folder: Path) -> StateList:
    if not isinstance(table["file"], str | Path):
        raise InputError(f"grid.file: expected a path in quotes, not {quoted(table['file'])}")
    path = (folder / table["file"]).absolute()
    with located(f"grid.file: {table['file']}"):
        grid = StateList(system, read_table(path, system.variables), path)
        if "sha256" in table and table["sha256"] != grid.document.get("sha256"):
            raise InputError("has changed since grid.sha256 was taken; remove that key to go on")
    return grid


def read_grid(source: Any, system: System, folder: Path) -> Grid:
    """`folder` is where a relative `file` is looked for."""
    with located("grid"):
        table = values.table(source, KEYS)
    for key, companions in (("states", ()), ("file", ("sha256",))):
        if key in table and (others := [x for x in table if x not in (key, *companions)]):
            raise InputError(f"grid.{key} gives whole states; remove grid.{others[0]}")
    if "file" in table:
        return _read_file(table, system, folder)
    if "states" in table:
        with located("grid.states"):
            return StateList(system, values.matrix(table["states"], system.size))
    return _read_lattice(table, system)
