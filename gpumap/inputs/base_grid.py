"""What every kind of grid tells the shared code. Cells are made a tile at a time."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from gpumap.formula.input_traits import input_traits
from gpumap.formula.system import Cells, System
from gpumap.inputs.axes import Axis
from gpumap.inputs.derived import Derivation, Fixed
from gpumap.inputs.energy import solve_momentum, solve_unknown
from gpumap.inputs.stars import SkyFrame
from gpumap.wording import counted, in_number, some


@dataclass(frozen=True, kw_only=True)
class Grid:
    """A kind of grid writes the first four members. The other questions have default answers."""

    system: System
    fixed: Fixed = field(default_factory=dict)
    written_fixed: Fixed | None = None
    """`fixed` as the user wrote it, where an array stands for its components."""
    energy: float | str | None = None
    solve: str | None = None
    direction: int = 1
    seed: int = 0
    time: float = 0.0
    """The model's time at the initial states."""
    tests_roots: bool = True
    """The run's rule `tests_labels`, for the root of the energy."""
    warnings: tuple[str, ...] = ()
    """Where the reading of the input is in doubt."""
    remarks: tuple[str, ...] = ()
    """How the input was understood. A run shows these as it starts."""

    lists_objects: ClassVar[bool] = False
    """Whether the cells may stand for real things, such as stars, and not for a scan of states."""

    @property
    def given(self) -> Collection[str]:
        """The names that differ from cell to cell before any formula is applied."""
        raise NotImplementedError

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The points along each axis of the result's datasets."""
        raise NotImplementedError

    def given_values(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values of the `given` names, for these cells of the flattened grid."""
        raise NotImplementedError

    @property
    def document(self) -> dict[str, Any]:
        """The [grid] table that reads back as this grid. It includes `shared_keys`."""
        raise NotImplementedError

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def swept(self) -> list[str]:
        """The parameters that the grid sets."""
        return [name for name in self.system.parameters if name in (*self.given, *self.fixed)]

    @property
    def shared_keys(self) -> dict[str, Any]:
        """The keys of [grid] that say how the rest of a cell follows from the given names."""
        fixed = self.written_fixed or self.fixed
        document: dict[str, Any] = {"fixed": dict(fixed)} if fixed else {}
        if self.energy is not None:
            document["energy"] = self.energy
        if self.seed:
            document["seed"] = self.seed
        return document | ({"solve": self.solve, "direction": self.direction} if self.solve else {})

    @property
    def solves_momentum(self) -> bool:
        return self.solve in self.system.variables[self.system.size // 2 :]

    @cached_property
    def derivation(self) -> Derivation:
        energy = {} if self.energy is None else {"energy": self.energy}
        unknown = None if self.solves_momentum else self.solve
        return Derivation(self.system, self.fixed | energy, self.given, unknown)

    def examined(self) -> list[str]:
        """Refuse now what only later cells would show, and return any warnings."""
        return []

    def cells(self, indices: np.ndarray) -> Cells:
        return self.cells_of(self.given_values(indices) | self.drawn_values(indices), len(indices))

    def places(self, indices: np.ndarray) -> list[np.ndarray]:
        """Return where these cells lie along each axis, for their random numbers."""
        return list(np.unravel_index(indices, self.shape))

    def drawn_values(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        draws = self.derivation.draws
        return draws.numbers(self.seed, self.places(indices)) if draws.symbols else {}

    @property
    def own_names(self) -> list[str]:
        """The names that have a value in each cell, and that the model does not declare."""
        names = [*self.given, *self.derivation.formulas, *filter(None, [self.solve])]
        return [x for x in dict.fromkeys(names) if x not in self.system.symbols]

    def carrying(self, names: Collection[str]) -> Self:
        """Return the same grid, whose cells have those `own_names` as their last parameters."""
        system = self.system.with_grid_names([x for x in names if x in self.own_names])
        return self if system is self.system else replace(self, system=system)

    @property
    def repeat_axes(self) -> list[str]:
        """The axes that only number the members of an ensemble."""
        return [name for name, axis in self.continuous_axes.items() if axis.repeats]

    def cells_of(self, given: dict[str, np.ndarray], count: int) -> Cells:
        """Return the cells in which the `given` names have these values."""
        derivation = self.derivation
        known = derivation.values(given, count, self.time)
        if derivation.unknown:
            root = solve_unknown(derivation, known, count, self.direction)
            known = derivation.values(given | {derivation.unknown: root}, count, self.time)
            cells = derivation.cells(known, count)
            cells.states[:, np.isnan(root)] = np.nan
            return cells
        cells = derivation.cells(known, count)
        if self.solve:
            index = self.system.variables.index(self.solve)
            cells.states[index] = solve_momentum(
                self.system,
                index,
                cells,
                known["energy"],
                self.direction,
                self.time,
                self.tests_roots,
            )
        return cells

    def in_order(self, ranks: np.ndarray) -> np.ndarray:
        """The indices of the cells that have these ranks."""
        return ranks

    def parameter_axes(self) -> list[str]:
        """Return the axes along which the model or the energy changes."""
        found = []
        for place, (name, count) in enumerate(zip(self.axis_names, self.shape)):
            line = [np.full(3, length // 2) for length in self.shape]
            line[place] = np.array([0, count // 3, count - 1])
            cells = self.cells(np.ravel_multi_index(line, self.shape))
            parameters = cells.parameters[: self.system.model_parameter_count]
            is_energy = name == "energy" and self.solve and count > 1
            if is_energy or (np.ptp(parameters, axis=1) > 0).any():
                found.append(name)
        return found

    @property
    def conversions(self) -> tuple[str, ...]:
        """The conversions of units and frames that it makes for each cell, in words."""
        return ()

    def why_forbidden(self) -> str:
        """The error for a grid that has no allowed cell."""
        parameters = self.cells(np.arange(1)).parameters
        return input_traits(self.system).why_forbidden(parameters, self.time)

    def named_cells(self, indices: np.ndarray, among: int) -> str:
        """Name some cells of a sample, and add the verb "is" or "are"."""
        places = zip(self.axes.items(), np.unravel_index(indices[0], self.shape))
        first = ", ".join(f"{name} = {points[i]:g}" for (name, points), i in places)
        if among < math.prod(self.shape):
            return f"about {max(len(indices) / among, 0.01):.0%} of the cells, as at {first}, are"
        return (
            counted(len(indices), "[cell|cells]")
            + f", as at {first}, {in_number(len(indices), '[is|are]')}"
        )

    def held_values(self) -> dict[str, float]:
        """Return the names that are known to have one value in all cells."""
        return {name: value for name, value in self.fixed.items() if isinstance(value, float)}

    # About grids whose cells have neighbours.

    @property
    def continuous_axes(self) -> dict[str, Axis]:
        """All the axes, if they are ranges of values, and none if they only number the cells.

        Images, basins and the explorer need these. Without them, cells are drawn as points.
        """
        return {}

    def over(self, ranges: dict[str, Axis]) -> Self:
        """Return the same grid with other `continuous_axes`."""
        raise NotImplementedError

    @property
    def share_axes(self) -> list[str]:
        """The axes that run from 0 to 1 across a span, which changes along the `slice_axes`."""
        return []

    @property
    def slice_axes(self) -> list[str]:
        return []

    def pictured(self, free: list[str]) -> list[str]:
        """Return the first two of these axes, for a picture. Only a single slice has true values on
        the `share_axes`, so the `slice_axes` come last where there are others. Repeats come after
        even those."""
        last = self.slice_axes if self.share_axes else []
        chosen = sorted(free, key=lambda name: (name in self.repeat_axes, name in last))[:2]
        return [name for name in free if name in chosen]

    def sliced(self, values: dict[str, float]) -> Self:
        """Return the grid with these values on its `slice_axes`. Other names are ignored."""
        return self

    def is_log(self, axis: str) -> bool:
        return axis in self.continuous_axes and self.continuous_axes[axis].is_log

    # About grids that bring data of their own.

    @property
    def sky_frame(self) -> SkyFrame | None:
        """What turns its places on the sky into states, if it has such."""
        return None

    def row_names(self, rows: np.ndarray) -> str:
        """Name the first few of these rows. They count from 1, as a user counts them."""
        return f"{in_number(len(rows), '[row|rows]')} {some([str(x + 1) for x in rows[:5]])}"

    @property
    def input_file(self) -> Path | None:
        return None

    @property
    def whole_document(self) -> dict[str, Any]:
        """As `document`, but it needs no file, and may hold arrays."""
        return self.document

    def held_by(self, result: Path) -> Self:
        """Return the same grid, whose document looks for its data in this result file."""
        return self

    @property
    def carried_names(self) -> tuple[str, ...]:
        """The names of the user's that become datasets, and to which gpumap's own names yield."""
        return ()

    def carried_columns(self) -> dict[str, np.ndarray]:
        """Return the datasets that the result takes from the grid, each with the grid's shape."""
        return {}

    def unwritten_columns(self) -> dict[str, np.ndarray]:
        """Return the data that is too long for the document, and so is stored beside it."""
        return {}

    @property
    def is_plain(self) -> bool:
        """Whether its data is the initial states and nothing else."""
        return False
