"""A whole run: model, grid and settings, from a file, a preset or a dictionary."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.fields.declaration import with_files_in
from gpumap.files import as_path
from gpumap.formula.system import System
from gpumap.inputs import grid, library, model, settings
from gpumap.inputs.array_files import with_array_files_in
from gpumap.inputs.cells import Grid
from gpumap.inputs.field_spans import with_spans
from gpumap.inputs.grid_surface import grid_surface
from gpumap.inputs.text import read_bytes
from gpumap.inputs.toml import read_toml
from gpumap.observers.outputs.setting import words_in_outputs
from gpumap.settings import values
from gpumap.settings.choice import Choice
from gpumap.settings.rules import Rules
from gpumap.version import FORMAT_VERSION
from gpumap.wording import encodable

MAX_RUN_FILE_BYTES = 10 * 10**6
_TABLES: dict[str, Mapping[str, Any]] = {
    "model": model.KEYS,
    "grid": grid.KEYS,
    "run": settings.DECLARED,
}

Document = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Run:
    system: System
    grid: Grid
    settings: settings.Settings
    first_format: int = field(default=FORMAT_VERSION, compare=False)
    """The format in which the run was begun. Only results/migration gives it a meaning."""
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """About how its input was read, which the run's text no longer shows."""
    origin: str = field(default="", compare=False)
    """The name of the run file or the preset."""
    given: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """The keys of [run] that the user gave, as plain data. gpumap's choices do not change them."""
    choices: Mapping[str, Choice] = field(default_factory=dict, compare=False)
    """The values that gpumap has chosen, by their keys."""
    earlier_ends: tuple[float, ...] = field(default=(), compare=False)
    """Each t_max from which the run has been extended."""
    reads_on: bool = field(default=True, compare=False)
    """Whether a field of many files is read further if other settings need that."""

    @property
    def title(self) -> str:
        return self.name or self.system.kind

    @property
    def name(self) -> str:
        """It is empty for a model that was typed in Python."""
        return encodable(str(self.system.document.get("name") or self.origin))

    def named_after(self, source: Any) -> "Run":
        is_named = isinstance(source, str | os.PathLike)
        return (
            replace(self, origin=encodable(" ".join(as_path(source).stem.split())))
            if is_named
            else self
        )

    @property
    def document(self) -> Document:
        return {
            "model": self.system.document,
            "grid": self.grid.document,
            "run": self.settings.document,
        }

    @property
    def text(self) -> str:
        return tomli_w.dumps(encodable(self.document))

    @property
    def users_settings(self) -> dict[str, Any]:
        """The [run] table without what gpumap chose, so that another grid gets its own choices.

        A formula stays one. What the user gave as an object, such as a Quantity, is its value.
        """
        given = {key: x for key, x in self.given.items() if key in settings.DECLARED}
        try:
            make_run(self.system, self.grid, given)
        except InputError:
            resolved = self.settings.document
            return {
                key: x if key in self.choices else resolved.get(key, x) for key, x in given.items()
            }
        return given

    def with_warnings(self, *warnings: str) -> "Run":
        return replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *warnings))))

    def with_settings(self, **changes: Any) -> "Run":
        """The run with these keys of [run] replaced, and checked like any others.

        Another integrator leaves the settings of the present one behind.
        """
        table = self.settings.document
        for key in settings.keys_of_other_integrators(
            changes.get("integrator", table["integrator"])
        ):
            table.pop(key, None)
        without_value = {key for key, x in self.settings.by_key.items() if x is None} - set(changes)
        if changes.get("integrator", table["integrator"]) != table["integrator"]:
            without_value = {key for key in without_value if not settings.owners_of(key)}
        run = make_run(self.system, self.grid, table | changes, without_value, self.reads_on)
        rules = self.settings.rules
        if (
            rules.datasets is not None
            and run.with_rules(rules).settings.subjects != self.settings.subjects
        ):
            rules = replace(rules, datasets=None)  # The list is about other measurements.
        before = self.settings.by_key
        after = run.settings.by_key
        choices = {key: x for key, x in self.choices.items() if before.get(key) == after.get(key)}
        changed = replace(self, grid=run.grid, settings=run.settings, choices=choices)
        if run.system is not self.system:  # Its fields have been read on.
            changed = replace(changed, system=run.system).with_warnings(
                *run.system.reading_warnings
            )
        return changed.with_rules(rules)

    def choosing(self, choice: Choice) -> "Run":
        """The run with this value, and with the reason for it."""
        run = self.with_settings(**{choice.key: choice.value})
        return replace(run, choices={**run.choices, choice.key: choice})

    def with_rules(self, rules: Rules) -> "Run":
        cells = self.grid
        if cells.solve and cells.tests_roots != rules.tests_labels:
            cells = replace(cells, tests_roots=rules.tests_labels)
        return replace(self, grid=cells, settings=replace(self.settings, rules=rules))

    def without_recorders(self, **changes: Any) -> "Run":
        """The run without its outputs and without what its recorders keep, such as a section."""
        return self.with_settings(**settings.NO_RECORDERS | changes)

    def without_grid_names(self) -> "Run":
        """Return a run without outputs, whose cells have the model's parameters and no others."""
        cells = self.grid.carrying([])
        return replace(self, system=self.system.with_grid_names([]), grid=cells)


def grid_for_outputs(read: Callable[[System], Grid], system: System, table: Any) -> Grid:
    """Read a grid whose cells carry those of its own names that the outputs of this [run] table
    use. The run must take its system from that grid."""
    words = words_in_outputs(table)
    foreign = [x for x in words if x not in system.names]
    cells = read(system.with_grid_names(foreign)).carrying(foreign)
    hidden = [x for x in words if x in system.yielding_names and x in cells.own_names]
    warnings = (
        f"run.outputs: '{x}' is the model's own there, and not the grid's; rename the grid's"
        for x in hidden
    )
    return replace(cells, warnings=(*cells.warnings, *warnings)) if hidden else cells


def make_run(
    system: System,
    cells: Grid,
    table: Any,
    without_value: Collection[str] = (),
    reads_on: bool = True,
) -> Run:
    with values.knowing(system, cells.swept):
        surface = partial(grid_surface, cells)
        checked = settings.read_settings(table, system, surface, cells.held_values, without_value)
    cells = cells if cells.time == checked.t_start else replace(cells, time=checked.t_start)
    if reads_on and (wider := with_spans(system, cells, checked, table)):
        return make_run(wider, replace(cells, system=wider), table, without_value)
    given = {key: x for key, x in values.table(table).items() if x is not None}
    return Run(
        system,
        cells,
        checked,
        warnings=(*system.reading_warnings, *cells.warnings, *checked.warnings),
        given=values.as_plain_data(given),
        choices={x.key: x for x in checked.defaults},
    )


def _tables(document: Mapping[str, Any]) -> Document:
    for outer, table in [("", document), *document.items()]:
        for key in table if isinstance(table, Mapping) else ():
            homes = [name for name, keys in _TABLES.items() if key in keys]
            if homes and outer not in homes and outer in ("", *_TABLES):
                raise InputError(f"the key '{key}' belongs under [{homes[0]}]")
    result = {}
    for name, table in ({name: {} for name in _TABLES} | values.table(document, _TABLES)).items():
        with located(name):
            is_table = name == "grid" and grid.is_table(table)
            result[name] = {"states": table} if is_table else values.table(table)
    return result


def read_document(source: str | os.PathLike[str] | Mapping[str, Any]) -> tuple[Document, Path]:
    """The three tables of a run file, preset or dictionary, and the folder it refers to."""
    if isinstance(source, Mapping):
        return _tables(source), Path()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a preset, run file, dictionary or Model, not {quoted(source)}")
    name = source if source in library.preset_names() else str(as_path(source))
    if name in library.preset_names() and not os.path.isfile(name):
        return _tables(library.preset_document(name)), Path()
    if not os.path.exists(name):
        hint = suggestion(name, library.preset_names())
        raise InputError(f"{quoted(name)} is neither a file nor a preset; {hint}")
    with located(name):
        tables = _tables(read_toml(read_bytes(Path(name), MAX_RUN_FILE_BYTES)))
        folder = Path(name).parent
    return tables | {
        "model": with_array_files_in(with_files_in(tables["model"], folder), folder)
    }, folder


def override_settings(table: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A [run] table with flags or keyword arguments laid over it."""
    dropped = [key for key, x in settings.DECLARED.items() if changes.keys() & set(x.dropped_by)]
    if "integrator" in changes:
        dropped += settings.keys_of_other_integrators(str(changes["integrator"]))
    table = {key: value for key, value in table.items() if key not in dropped}
    return table | dict(changes)


def read_run(document: Document, folder: Path = Path()) -> Run:
    system = model.read_system(document["model"])
    read = partial(grid.read_grid, document["grid"], folder=folder)
    cells = grid_for_outputs(read, system, document["run"])
    return make_run(cells.system, cells, document["run"])
