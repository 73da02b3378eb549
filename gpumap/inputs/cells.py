"""The kinds of grid, a lattice of axes and a list of states, and samples of any grid's cells."""

import hashlib
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.formula.system import Cells, System
from gpumap.inputs.axes import Axis
from gpumap.inputs.base_grid import Grid as Grid
from gpumap.inputs.draws import drawn
from gpumap.inputs.stars import SKY_UNITS, SkyFrame
from gpumap.inputs.tables.request import ID
from gpumap.wording import counted, in_number, some

IN_THE_RESULT = "in the result"
"""This text stands in the stored run for the states of a long table that has no file."""
MAX_WRITTEN_NUMBERS = 100_000
_PROBED_CELLS = 2**21


@dataclass(frozen=True, kw_only=True)
class Lattice(Grid):
    ranges: dict[str, Axis]

    @property
    def given(self) -> Collection[str]:
        return self.ranges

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
    def continuous_axes(self) -> dict[str, Axis]:
        return self.ranges

    def over(self, ranges: dict[str, Axis]) -> Self:
        return replace(self, ranges=ranges)

    def given_values(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        places = zip(self.ranges.items(), np.unravel_index(indices, self.shape))
        return {name: axis.points(place) for (name, axis), place in places}

    def places(self, indices: np.ndarray) -> list[np.ndarray]:
        pairs = zip(super().places(indices), self.ranges.values())
        return [place + axis.first_place for place, axis in pairs]

    @property
    def document(self) -> dict[str, Any]:
        # TOML puts tables after lists, so a mix of both would lose the axes' order.
        as_lists = all(axis.is_plain for axis in self.ranges.values())
        axes = {
            name: [axis.first, axis.last, axis.count] if as_lists else axis.table
            for name, axis in self.ranges.items()
        }
        return {"axes": axes} | self.shared_keys


@dataclass(frozen=True, kw_only=True)
class StateList(Grid):
    columns: dict[str, np.ndarray]
    """The table's columns, by the run's names for them. The orbits' ids stand under ID."""
    id_name: str | None = None
    file: Path | None = None
    origins: dict[str, str | int] = field(default_factory=dict)
    """Where the file has each column."""
    draws: int | None = None
    sun: dict[str, Any] = field(default_factory=dict)

    lists_objects: ClassVar[bool] = True

    @classmethod
    def of(cls, system: System, states: np.ndarray) -> "StateList":
        """`states` has one row an orbit."""
        return cls(system=system, columns=dict(zip(system.variables, states.T)))

    @property
    def number_columns(self) -> list[str]:
        return [name for name in self.columns if name != ID]

    @property
    def conversions(self) -> tuple[str, ...]:
        if not (frame := self.sky_frame):
            return ()
        said = "places and motions on the sky become galactocentric states in these units"
        return said, frame.description

    @property
    def sky_frame(self) -> SkyFrame | None:
        return SkyFrame(self.system, self.sun) if self.is_sky else None

    @property
    def is_sky(self) -> bool:
        """Whether the table has Gaia's columns, and not the variables."""
        has_variables = not self.columns.keys().isdisjoint(self.system.variables)
        return (
            self.system.is_galaxy
            and {*self.columns, *self.fixed} >= {"ra", "pmdec"}
            and not has_variables
            and self.fixed.keys().isdisjoint(self.system.variables)
        )

    @property
    def given(self) -> Collection[str]:
        return [*self.number_columns, *(self.system.variables if self.is_sky else ())]

    @property
    def carried_names(self) -> tuple[str, ...]:
        return (*(x for x in self.swept if x in self.columns), *filter(None, [self.id_name]))

    @property
    def shape(self) -> tuple[int, ...]:
        return (max(map(len, self.columns.values()), default=1), *filter(None, [self.draws]))

    @property
    def axis_names(self) -> tuple[str, ...]:
        return ("orbit", "draw") if self.draws else ("orbit",)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return dict(zip(self.axis_names, map(np.arange, self.shape)))

    def given_values(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        rows, draws = np.divmod(indices, self.draws or 1)
        given = {x: self.columns[x][rows].astype(float) for x in self.number_columns}
        if self.draws:
            given = drawn(given, rows, draws, self.seed, self.is_sky)
        if frame := self.sky_frame:
            given |= dict(zip(self.system.variables, frame.states(self._sky(given, indices))))
        return given

    def _sky(self, given: dict[str, np.ndarray], indices: np.ndarray) -> dict[str, np.ndarray]:
        """Return Gaia's columns for these cells. `fixed` may give some of them."""
        if not self.fixed.keys().isdisjoint(SKY_UNITS):
            unknown = dict.fromkeys(self.system.variables, np.nan)
            known = unknown | given | self.drawn_values(indices)
            given = self.derivation.values(known, len(indices), self.time)
        return {name: given[name] for name in SKY_UNITS if name in given}

    def sky_of_rows(self) -> dict[str, np.ndarray]:
        given = {name: self.columns[name].astype(float) for name in self.number_columns}
        return self._sky(given, np.arange(self.shape[0]) * (self.draws or 1))

    def row_names(self, rows: np.ndarray) -> str:
        if ID not in self.columns:
            return super().row_names(rows)
        ids = some([quoted(str(x)) for x in self.columns[ID][rows[:5]]])
        return f"{in_number(len(rows), '[row|rows]')} {ids}"

    def named_cells(self, indices: np.ndarray, among: int) -> str:
        if not self.columns:
            return "the system is"
        rows = self.row_names(np.unique(indices // (self.draws or 1)))
        if among < cell_count(self):
            return f"about {max(len(indices) / among, 0.01):.0%} of the cells, as in {rows}, are"
        cells = counted(len(indices), "[cell|cells]")
        return f"{cells}, in {rows}, {in_number(len(indices), '[is|are]')}"

    def why_forbidden(self) -> str:
        whole = f"the table: {self.shape[0]:,} of {self.shape[0]:,} rows are forbidden"
        found = (f"grid: {text}" for text in self.warnings if text.startswith(whole))
        return next(found, None) or super().why_forbidden()

    def parameter_axes(self) -> list[str]:
        """A table has no axes of parameters, so its columns stand in for them."""
        names = (name for name in (*self.swept, "energy") if name in self.columns)
        return [name for name in names if np.ptp(self.columns[name])]

    def held_values(self) -> dict[str, float]:
        held = super().held_values()
        if self.shape[0] > 1 and not self.draws:
            columns = ((name, self.columns[name]) for name in self.number_columns)
            held |= {name: float(column[0]) for name, column in columns if np.ptp(column) == 0}
        return held

    @property
    def input_file(self) -> Path | None:
        return self.file

    def held_by(self, result: Path) -> Self:
        return replace(self, file=result, origins={})

    def carried_columns(self) -> dict[str, np.ndarray]:
        """The table's ids and parameters. Each draw carries the values of its row."""
        columns = {x: self.columns[x].astype(float) for x in self.swept if x in self.columns}
        if self.id_name:
            columns = {"id": self.columns[ID]} | columns | {self.id_key: self.columns[ID]}
            columns.pop("orbit id", None)
        return {name: np.broadcast_to(x, self.shape[::-1]).T for name, x in columns.items()}

    def unwritten_columns(self) -> dict[str, np.ndarray]:
        return self.stored_columns if self.is_long else {}

    @cached_property
    def _sorted_rows(self) -> np.ndarray:
        keys = [self.columns[name] for name in sorted(self.number_columns)]
        order = np.argsort(keys[0]) if keys else np.arange(1)
        has_ties = bool(keys) and not np.diff(keys[0][order].astype(float)).all()
        return np.lexsort(keys[::-1]) if has_ties else order

    def in_order(self, ranks: np.ndarray) -> np.ndarray:
        """Rows are ranked by their values, so that a sample is the same however they are listed."""
        rows, draws = np.divmod(ranks, self.draws or 1)
        return np.asarray(self._sorted_rows[rows] * (self.draws or 1) + draws)

    @property
    def is_plain(self) -> bool:
        """Whether it holds the states, without gaps, and nothing else."""
        has_only_states = tuple(self.columns) == self.system.variables and not self.fixed
        return has_only_states and not (self._has_gaps or self.sun)

    @cached_property
    def _has_gaps(self) -> bool:
        return any(np.isnan(self.columns[name]).any() for name in self.number_columns)

    @property
    def is_long(self) -> bool:
        return self.shape[0] * len(self.columns) > MAX_WRITTEN_NUMBERS

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for start in range(0, self.shape[0], 2**16):
            block = [self.columns[name][start : start + 2**16] for name in self.number_columns]
            digest.update(np.ascontiguousarray(np.stack(block, axis=1), "<f8").data)
        digest.update("\n".join(map(str, self.columns.get(ID, ()))).encode())
        return digest.hexdigest()

    @property
    def id_key(self) -> str:
        """What the ids are called where they are stored beside the other columns."""
        is_free = self.id_name not in self.columns and str(self.id_name).isidentifier()
        return str(self.id_name) if is_free else "orbit id"

    @property
    def shared_keys(self) -> dict[str, Any]:
        own = {"draws": self.draws, "sun": self.sun}
        return super().shared_keys | {key: value for key, value in own.items() if value}

    @property
    def stored_columns(self) -> dict[str, np.ndarray]:
        return {self.id_key if name == ID else name: x for name, x in self.columns.items()}

    def _with_columns(self, table: dict[str, Any]) -> dict[str, Any]:
        return (
            ({"states": table} if table else {})
            | ({"id": self.id_key} if self.id_name else {})
            | self.shared_keys
        )

    @property
    def whole_document(self) -> dict[str, Any]:
        return self._with_columns(self.stored_columns)

    @property
    def document(self) -> dict[str, Any]:
        """A long table is named by its digest, and the result holds its rows."""
        if not self.is_long and self.is_plain:
            return {"states": np.stack(list(self.columns.values()), axis=1).astype(float).tolist()}
        if not self.is_long:
            return self._with_columns({x: y.tolist() for x, y in self.stored_columns.items()})
        document: dict[str, Any] = (
            {"file": str(self.file)} if self.file else {"states": IN_THE_RESULT}
        )
        document |= {
            "sha256": self.digest,
            "columns": {x: self.origins.get(x, x) for x in self.number_columns},
        }
        return (
            document
            | ({"id": self.origins.get(ID, self.id_key)} if self.id_name else {})
            | self.shared_keys
        )


def cell_count(grid: Grid) -> int:
    return math.prod(grid.shape)


def spread_ranks(count: int, start: int, stop: int) -> np.ndarray:
    """Return a part of an order that visits each of so many cells once, evenly. Its stride is near
    the golden section, and prime to the count."""
    stride = next(s for s in range(int(0.618 * count) + 1, count + 2) if math.gcd(s, count) == 1)
    return np.arange(start, min(stop, count)) * stride % count


def spread_indices(grid: Grid, wanted: int) -> np.ndarray:
    """Return up to `wanted` cells that are not forbidden, spread over the grid."""
    count = cell_count(grid)
    start = 0
    block = max(wanted, 256)
    found: list[int] = []
    while start < min(count, 64 * wanted if found else _PROBED_CELLS) and len(found) < wanted:
        indices = spread_ranks(count, start, start + block)
        indices = grid.in_order(indices) if wanted > 1 else indices
        found += indices[np.isfinite(grid.cells(indices).states).all(axis=0)].tolist()
        start, block = start + block, min(4 * block, 2**15)
    if not found:
        raise InputError(grid.why_forbidden())
    return np.array(found[:wanted])


def allowed_cells(grid: Grid, wanted: int) -> Cells:
    return grid.cells(spread_indices(grid, wanted))
