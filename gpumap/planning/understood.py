"""Says in words how gpumap has read the model and the grid."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gpumap.formula.input_traits import input_traits
from gpumap.formula.result_traits import result_traits
from gpumap.formula.system import Cells, System
from gpumap.inputs.cells import Grid, allowed_cells, cell_count
from gpumap.inputs.runfile import Run
from gpumap.planning.field_lines import field_lines
from gpumap.settings.choice import as_written
from gpumap.wording import counted

_LONGEST_ENTRY = 300
_MOST_STARS = 200
_MODEL_KEYS_SHOWN_APART = ("name", "parameters", "events", "escape", "units", "fields")


def _entries(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        text = as_written(value)
        if len(text) > _LONGEST_ENTRY:
            text = text[:_LONGEST_ENTRY] + " ..."
        yield f"  {key} = {text}"


def _named(names: Iterable[str], numbers: np.ndarray) -> str:
    return ", ".join(f"{name} = {number + 0.0:.10g}" for name, number in zip(names, numbers))


def _model_lines(system: System) -> Iterator[str]:
    yield f"model, with the state ({', '.join(system.variables)}):"
    yield from _entries(
        {x: y for x, y in system.document.items() if x not in _MODEL_KEYS_SHOWN_APART}
    )


def _grid_lines(run: Run) -> Iterator[str]:
    grid = run.grid
    yield "grid:"
    for name, points in grid.axes.items():
        if name in grid.continuous_axes:
            spacing = ", logarithmic" if grid.is_log(name) else ""
            spacing += ", as shares of the allowed span" if name in grid.share_axes else ""
            yield f"  {name}: {len(points):,} from {points[0]:.10g} to {points[-1]:.10g}{spacing}"
        else:
            yield f"  {name}: {len(points):,}"
    yield from (f"  {remark}" for remark in grid.remarks)
    yield from _entries(grid.shared_keys)


def _cell_lines(system: System, cells: Cells) -> Iterator[str]:
    yield f"  state: {_named(system.variables, cells.states[:, 0])}"
    if system.parameters:
        yield f"  parameters: {_named(system.parameters, cells.parameters[:, 0])}"
    described = result_traits(system).described(cells.states[:, 0], cells.parameters[:, 0])
    yield from (f"  {line}" for line in described)


def _star_lines(grid: Grid) -> Iterator[str]:
    if not (grid.lists_objects and grid.system.is_galaxy):
        return
    rows = np.arange(min(grid.shape[0], _MOST_STARS))
    states = grid.cells(rows * (cell_count(grid) // grid.shape[0])).states
    yield "stars:"
    for row, state in zip(rows, states.T):
        text = _named(grid.system.variables, state) if np.isfinite(state).all() else "forbidden"
        yield f"  {grid.row_names(np.array([row]))}: {text}"
    if others := grid.shape[0] - len(rows):
        yield f"  and {others:,} more"


def _first_cell_lines(run: Run) -> Iterator[str]:
    cells = run.grid.cells(np.arange(1))
    if np.isfinite(cells.states).all():
        yield "first cell:"
    else:
        yield "first cell: forbidden; one that is allowed has"
        cells = allowed_cells(run.grid, 1)
    yield from _cell_lines(run.system, cells)


def _event_lines(system: System) -> Iterator[str]:
    yield "events that end an orbit:" if system.event_names else "events: none"
    conditions = dict(system.document.get("events", {}))
    if "escape" in system.document:
        conditions["escape"] = system.document["escape"]
    conditions = result_traits(system).usual_conditions | conditions
    for name in system.event_names:
        yield f"  {name}: {conditions[name]}"


def _standing_conversions(run: Run) -> Iterator[str]:
    """Those that are made whenever a cell or a field is, and not once while the input is read."""
    system = run.system
    if system.units.has_degrees and input_traits(system).gives_states:
        yield "the bodies' angles are degrees, and are multiplied by pi/180"
    for name, entry in system.document.get("fields", {}).items():
        if unit := entry.get("time_unit"):
            origin = entry.get("epoch", "the first of them")
            yield f"the dates of the field {name} count in {unit}, from {origin}"
    yield from run.grid.conversions


def _unit_lines(run: Run, conversions: Iterable[str]) -> Iterator[str]:
    units = run.system.units.texts
    made = [*conversions, *_standing_conversions(run)]
    if units or made:
        own = ", ".join(f"{key} in {unit}" for key, unit in units.items())
        yield f"units: {own or 'the model names none'}"
        yield from (f"  {text}" for text in made or ["nothing is converted"])


def understood_lines(
    run: Run, conversions: Iterable[str], given_keys: Collection[str]
) -> list[str]:
    """`conversions` are those that were noted while the input was read."""
    settings = run.settings
    count = cell_count(run.grid)
    size = counted(count, "[cell|cells]")
    if len(run.grid.shape) > 1:
        size += f" ({' x '.join(map(str, run.grid.shape))})"
    given = {
        key: value
        for key, value in settings.document.items()
        if key in given_keys and key not in run.choices
    }
    return [
        f"{run.title}: {size}, from t = {settings.t_start:g} to {settings.t_max:g}",
        *_model_lines(run.system),
        *field_lines(run),
        *_grid_lines(run),
        *_first_cell_lines(run),
        *_star_lines(run.grid),
        *_event_lines(run.system),
        *(f"  {text}" for text in result_traits(run.system).notices),
        *_unit_lines(run, conversions),
        "given, as it was read:",
        *_entries(given),
    ]
