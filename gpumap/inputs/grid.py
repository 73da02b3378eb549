"""Initial conditions, from a run file's [grid] table. Cells are made a tile at a time."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula.system import Cells, System
from gpumap.inputs import values
from gpumap.inputs.axes import Axis, read_axis
from gpumap.inputs.derived import Derivation, Fixed, check_new_names, read_fixed, words_of
from gpumap.inputs.energy import solve_momentum
from gpumap.inputs.table import read_table

MAX_CELLS = 10**9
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
    time: float = 0.0

    @property
    def swept(self) -> list[str]:
        return []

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
    ranges: dict[str, Axis]
    fixed: Fixed
    energy: float | str | None
    solve: str | None
    direction: int
    time: float = 0.0
    """Of the initial states."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.ranges.values())

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(self.ranges)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {name: axis.points() for name, axis in self.ranges.items()}

    @property
    def swept(self) -> list[str]:
        """The parameters that the grid sets."""
        return [name for name in self.system.parameters if name in (*self.ranges, *self.fixed)]

    @cached_property
    def derivation(self) -> Derivation:
        energy = {} if self.energy is None else {"energy": self.energy}
        return Derivation(self.system, self.fixed | energy, self.ranges)

    def cells(self, indices: np.ndarray) -> Cells:
        places = np.unravel_index(indices, self.shape)
        given = {x: axis.points(place) for (x, axis), place in zip(self.ranges.items(), places)}
        known = self.derivation.values(given, len(indices), self.time)
        cells = self.derivation.cells(known, len(indices))
        if self.solve:
            index = self.system.variables.index(self.solve)
            cells.states[index] = solve_momentum(
                self.system, index, cells, known["energy"], self.direction, self.time
            )
        return cells

    @property
    def document(self) -> dict[str, Any]:
        document: dict[str, Any] = {"axes": {x: axis.document for x, axis in self.ranges.items()}}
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


def spread_indices(grid: Grid, wanted: int) -> np.ndarray:
    """Up to `wanted` cells that are not forbidden, spread over the grid."""
    count = cell_count(grid)
    # A stride near the golden section, prime to the count, visits every cell once, evenly.
    stride = next(s for s in range(int(0.618 * count) + 1, count + 2) if math.gcd(s, count) == 1)
    start, block = 0, max(wanted, 256)
    found: list[int] = []
    while start < min(count, 64 * wanted if found else _PROBED_CELLS) and len(found) < wanted:
        indices = np.arange(start, min(start + block, count)) * stride % count
        found += indices[np.isfinite(grid.cells(indices).states).all(axis=0)].tolist()
        start, block = start + block, min(4 * block, 2**15)
    if not found:
        raise InputError(
            "grid: every cell is forbidden, as no state there has that energy or those values; "
            "change grid.energy, grid.fixed or the axes"
        )
    return np.array(found[:wanted])


def allowed_cells(grid: Grid, wanted: int) -> Cells:
    return grid.cells(spread_indices(grid, wanted))


def _read_solve(table: dict[str, Any], system: System, axes: dict[str, Any]) -> dict[str, Any]:
    has_energy = "energy" in table or ("energy" in axes and "energy" not in system.symbols)
    if "solve" not in table:
        if has_energy or "direction" in table:
            raise InputError('grid.solve: name the momentum to solve for, as in solve = "px"')
        return {"energy": None, "solve": None, "direction": 1}
    with located("grid.solve"):
        if not system.is_mechanical:
            raise InputError(f"a {system.kind} has no energy; give every variable a value")
        if "energy" in system.symbols:
            raise InputError("the model has its own 'energy'; rename that")
        momenta = system.variables[system.size // 2 :]
        (solve,) = values.table({values.text(table["solve"]): None})
        if solve not in momenta:
            raise InputError(
                f"{quoted(solve)} is no momentum or velocity; choose from {', '.join(momenta)}"
            )
    with located("grid.energy"):
        if ("energy" in table) == ("energy" in axes):
            raise InputError("solve needs the energy once, as grid.energy or as an axis")
        energy = None
        if "energy" in table:
            energy = read_fixed({"value": table["energy"]})["value"]
    with located("grid.direction"):
        direction = values.number(table.get("direction", 1))
        if direction not in (1, -1):
            raise InputError(f"must be 1 or -1, not {direction:g}")
    return {"energy": energy, "solve": solve, "direction": int(direction)}


def _read_lattice(table: dict[str, Any], system: System) -> Lattice:
    with located("grid.axes"):
        axes = values.table(table.get("axes", {}))
        if not 1 <= len(axes) <= MAX_AXES:
            raise InputError(f"give 1 to {MAX_AXES} axes, or else grid.states or grid.file")
    with located("grid.fixed"):
        fixed = read_fixed(table.get("fixed", {}))
        if "energy" in fixed and "energy" not in system.symbols:
            raise InputError("give the energy as grid.energy")
    solving = _read_solve(table, system, axes)
    used = words_of(fixed | {"energy": solving["energy"]})
    for key, names in (("axes", axes), ("fixed", fixed)):
        with located(f"grid.{key}"):
            check_new_names(system, names, used)
    ranges = {}
    for name, value in axes.items():
        with located(f"grid.axes.{name}"), values.knowing(system, [*axes, *fixed]):
            ranges[name] = read_axis(value)
    lattice = Lattice(system, ranges, fixed, **solving)
    if (count := cell_count(lattice)) > MAX_CELLS:
        raise InputError(f"grid.axes: {count:,} cells are more than the limit of {MAX_CELLS:,}")
    given = [*ranges, *fixed, lattice.solve]
    for name in (*system.variables, *fixed):
        if given.count(name) > 1:
            raise InputError(f"grid: '{name}' is in more than one of axes, fixed and solve")
        if name not in given and name in system.variables:
            raise InputError(f"grid: '{name}' has no value; add it, as in fixed = {{ {name} = 0 }}")
    lattice.cells(np.arange(1))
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
