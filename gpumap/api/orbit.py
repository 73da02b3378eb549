"""One orbit as users meet it."""

import io
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from gpumap.api.sources import Source, resolve
from gpumap.errors import InputError, located, notify, quoted, suggestion
from gpumap.files import Destination
from gpumap.formula.parser import parse
from gpumap.inputs.changes import Changes
from gpumap.inputs.runfile import Run
from gpumap.interrupts import interrupts_kept
from gpumap.jobs.readout import flag_meanings
from gpumap.observers.section.setting import as_table
from gpumap.orbits.start import single_orbit, usual_section, with_curves
from gpumap.orbits.study import Study, study
from gpumap.results.advice import remedies
from gpumap.settings import values
from gpumap.settings.surfaces import sides_of
from gpumap.status import Cause, Status
from gpumap.wording import in_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Orbit:
    """One orbit, from `orbit`. `orbit["megno"]` is its entry in that field of a result.

    Attributes:
        times: The times of the curves.
        curves: Each indicator against those times, by its name.
        path_times: The times of the path.
        path: Closely spaced states, one a row.
        section_times: The times of the section's points.
        section: The crossings of the surface, or a map's iterates, one a row.
        stretching: The centres of the bins of the stretching numbers, if there are indicators.
        spectrum: The density S(s) in those bins.
        elements: For bodies, `a_b`, `e_b` and `inc_b` of each body b along the path.
        precise_state: The final state as `Decimal`s, if `bits` was given.

    Examples:
        >>> one = gpumap.orbit("standard-map", [3.0, 0.5], t_max=500)
        >>> bool(one["megno"] < 3) and len(one.curves["megno"]) == len(one.times)
        True
    """

    def __init__(self, found: Study, precise_state: list[Decimal] | None) -> None:
        self._study = found
        self.times = found.job.model_time(found.job.history_times)
        self.curves = found.curves
        self.path_times = found.path_times
        self.path = found.path
        self.section_times = found.section_times
        self.section = found.section
        self.spectrum = found.arrays.get("ssn")
        self.stretching = None if self.spectrum is None else found.last_axis("ssn").points
        self.elements = found.elements
        self.precise_state = precise_state

    def __getitem__(self, field: str) -> np.ndarray:
        if not isinstance(field, str) or field not in self._study.arrays:
            raise InputError(f"no field {quoted(field)}; {suggestion(field, self._study.arrays)}")
        return self._study.arrays[field]

    def summary(self) -> str:
        """Return the text that `gpumap orbit` prints."""
        job = self._study.job
        arrays = self._study.arrays
        lines = [f"status: {Status(int(arrays['status'])).name.lower()}"]
        codes = {x: int(arrays[job.own_name(x)]) for x in flag_meanings(job)}
        for kind, meanings in flag_meanings(job).items():
            if kind in ("verdict", "event") and codes[kind] >= 0:
                lines.append(f"{kind}: {meanings[codes[kind]]}")
        shown = [x.name for x in job.settings.indicators if not x.report.is_distribution]
        for name in (
            "t_end",
            "initial_state",
            "final_state",
            "energy_error",
            *shown,
            *job.settings.outputs,
        ):
            if name in arrays:
                lines.append(f"{name}: " + " ".join(f"{x:.12g}" for x in np.ravel(arrays[name])))
        lines += dict.fromkeys(
            x for own in job.settings.indicators for x in own.report.orbit_lines(arrays)
        )
        lines.append(f"section points: {len(self.section)}")
        if (period := int(arrays[job.own_name("period")])) > 0:
            lines.append(f"period: {period}")
        if not len(self.section):
            lines.append(f"warning: no crossing of the surface ({self._study.surface})")
        if codes.get("cause"):
            remedy = in_number(2, remedies(job)[Cause(codes["cause"])])
            lines.append(f"warning: orbits like this {remedy}")
        for name, value in zip(job.system.variables, self.precise_state or ()):
            lines.append(f"precise final {name}: {value}")
        return "\n".join(lines)

    def plot(
        self,
        panel: str | None = None,
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
        path: Destination | None = None,
        dpi: float | None = None,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        legend: bool = True,
        color: Any = None,
    ) -> "Figure":
        """Draw the orbit, its section, its outputs, and each indicator beside its theoretical law.

        Args:
            panel: Draws only this: `"path"`, `"section"`, an indicator, an output, a variable, or
                for bodies `"a"`, `"e"` or `"inc"`.
            ax: Your own Axes for that panel. Several orbits can share it, so it gets no laws.
            label: What the legend calls this orbit.
            path: A PNG, PDF or SVG file to write.
            dpi: The dots an inch. By default they are 300, or 200 for a PNG of several panels.
            title: The title. An empty one removes it.
            xlabel: The words on the panel's horizontal axis.
            ylabel: The words on its vertical axis.
            legend: Whether to draw legends.
            color: The orbit's colour.

        Returns:
            The matplotlib figure.
        """
        from gpumap.plots import layout
        from gpumap.plots.look import read_look
        from gpumap.plots.orbit import draw_panel, fill_figure

        target = layout.PictureFile.of(path, dpi)
        look = read_look(title=title, xlabel=xlabel, ylabel=ylabel, legend=legend, color=color)
        with located("panel"):
            panel = None if panel is None else values.text(panel)
        with located("label"):
            label = None if label is None else values.text(label)
        if panel is None and any(x is not None for x in (ax, label, xlabel, ylabel)):
            raise InputError('ax, label, xlabel and ylabel need one panel, as in plot("megno")')
        if ax is None:
            figure = layout.new_figure(for_screen=path is None)
            fill_figure(figure, self._study, panel, label, look)
        elif layout.is_axes(ax):
            draw_panel(ax, self._study, str(panel), label, look, is_alone=False)
            figure = ax.figure.figure
        else:
            raise InputError(f"ax: expected matplotlib Axes, not {quoted(ax)}")
        if target:
            target.save(figure)
        return figure

    def __repr__(self) -> str:
        return self.summary()

    def _repr_png_(self) -> bytes:
        from gpumap.plots.layout import new_figure
        from gpumap.plots.look import Look
        from gpumap.plots.orbit import fill_figure

        figure = new_figure(for_screen=False)
        picture = io.BytesIO()
        fill_figure(figure, self._study, None, None, Look())
        figure.savefig(picture, format="png", dpi=120)
        return picture.getvalue()


def _asked_section(section: Any, direction: Any, run: Run) -> dict[str, Any]:
    with located("section"):
        table = (section is not None and as_table(section)) or usual_section(run)
        if values.is_formula(section) and "at" in table:
            # In this short form "0 = x" means the same as "x = 0".
            left, right = sides_of(values.text(table["at"]))
            table |= {} if parse(left, run.system.names).varies else {"at": f"{right} = {left}"}
    if direction is not None and run.system.is_map and "at" not in table:
        notify("warning: direction has no effect, as a map's iterates cross no surface")
        return table
    return table if direction is None else table | {"direction": direction}


def orbit(
    source: Source,
    state: Any = None,
    *,
    at: Mapping[str, float] | None = None,
    section: str | Mapping[str, Any] | None = None,
    direction: int | None = None,
    bits: int | None = None,
    axes: Mapping[str, Any] | None = None,
    shape: Sequence[int] | int | str | None = None,
    fixed: Mapping[str, Any] | None = None,
    energy: float | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Orbit:
    """Follow one orbit in detail, with saturation off.

    Args:
        source: As for `run`.
        state: The initial state.
        at: In place of a state, a point of the source's grid, as in `{"y": 0.05, "py": 0}`.
        section: The surface of its Poincaré section, such as `"x = 0"`, or a table as in a run
            file. By default it is the run's own, or the surface that the grid lies in.
        direction: 1 keeps the rising crossings, -1 the falling ones, and 0 both.
        bits: If given, the final state is also computed to this precision.
        axes: As for `run`.
        shape: As for `run`.
        fixed: As for `run`.
        energy: As for `run`.
        parameters: As for `run`.
        seed: As for `run`.
        **settings: Keys of `[run]`.

    Returns:
        The orbit, with its path, its section and each indicator against time.

    Examples:
        >>> one = gpumap.orbit("standard-map", [3.0, 0.5], t_max=500)
        >>> one.section.shape
        (500, 2)
    """
    changes = Changes(axes, shape, fixed, energy, parameters, seed)
    return follow(source, state, at, section, direction, bits, settings, changes)


def _with_state(source: Source, state: Any, settings: dict[str, Any], changes: Changes) -> Run:
    """The state takes the place of the grid, so only the changes of parameters still count."""
    grid = {"states": [state]}
    if not changes:
        return resolve(source, grid, settings)
    known = resolve(source, grid, settings).system.parameters
    fixed = changes.table("fixed")
    held = {name: value for name, value in fixed.items() if name in known}
    for name in changes.given:
        if name != "parameters" and not (name == "fixed" and held == fixed):
            notify(f"warning: {changes.place(name)} has no effect, as the state is given in full")
    own = Changes(parameters=held | changes.table("parameters"), are_flags=changes.are_flags)
    return resolve(source, grid, settings, changes=own)


@interrupts_kept()
def follow(
    source: Source,
    state: Any,
    at: Any,
    section: Any,
    direction: Any,
    bits: Any,
    settings: dict[str, Any],
    changes: Changes,
) -> Orbit:
    """This is `orbit`, for the command line too."""
    with located("at"):
        at = values.table({} if at is None else at)
    if state is not None and at:
        raise InputError("give either a state or a point of the grid, not both")
    if state is None:
        run = resolve(source, None, settings, changes=changes)
    else:
        run = _with_state(source, state, settings, changes)
    surface = _asked_section(section, direction, run)
    run, precise = with_curves(single_orbit(run, at), surface, settings), None
    if bits is not None:
        from gpumap.orbits.precise import MAX_BITS, precise_state

        with located("bits"):
            if (bits := values.count(bits, MAX_BITS)) < 53:
                raise InputError("must be at least 53, the precision of a double")
        start = list(run.grid.cells(np.arange(1)).states[:, 0])
        precise = precise_state(run.system, start, run.settings.t_start, run.settings.t_max, bits)
    return Orbit(study(run), precise)
