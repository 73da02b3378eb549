"""The computations behind the explorer's clicks and boxes."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gpumap.errors import InputError
from gpumap.files import scratch_file
from gpumap.inputs.derived import words_of
from gpumap.inputs.runfile import Run
from gpumap.orbits.start import single_orbit, usual_section, with_curves
from gpumap.orbits.study import Study, study
from gpumap.periodic.nearest import nearest_orbit
from gpumap.periodic.search import Found
from gpumap.planning.map_accuracy.candidates import reopened
from gpumap.planning.options import Options
from gpumap.results.reader import Store
from gpumap.running import session

Box = Mapping[str, tuple[float, float]]
_COARSE_POINTS = (24, 80)


def shown_axes(run: Run) -> list[str]:
    ranges = run.grid.continuous_axes
    axes = run.grid.pictured([name for name, axis in ranges.items() if axis.count > 1])
    axes = [name for name in axes if name not in run.grid.repeat_axes]
    if len(axes) < 2:
        raise InputError("the explorer needs a grid with two axes or more")
    return axes


def on_this_machine(run: Run) -> Run:
    """The result may come from a GPU or a larger machine."""
    backend = "cpu" if run.settings.backend == "cpu" else "auto"
    return run.with_settings(backend=backend, threads=None)


def as_shown(run: Run) -> Run:
    """Return the run whose axes have the values that its picture shows."""
    shown = shown_axes(run)
    hidden = {x: float(y[len(y) // 2]) for x, y in run.grid.axes.items() if x not in shown}
    return replace(run, grid=run.grid.sliced(hidden))


def at_cell(run: Run, at: Mapping[str, float]) -> tuple[Run, dict[str, float]]:
    """Return the slice that holds this point of the picture, and the point's true values."""
    grid = run.grid.sliced(dict(at))
    true = {
        x: float(grid.axes[x][np.argmin(abs(run.grid.axes[x] - at[x]))])
        for x in run.grid.share_axes
    }
    return replace(run, grid=grid), {**at, **true}


def zoomed(run: Run, box: Box, most_points: int | None = None) -> Run:
    """The run over the box, with as many points as before. Other axes keep the value shown."""
    ranges = {}
    run = as_shown(run)
    for name, points in run.grid.axes.items():
        middle = float(points[len(points) // 2])
        count = min(len(points), most_points or len(points))
        axis = run.grid.continuous_axes[name]
        ranges[name] = axis.over(*box.get(name, (middle, middle)), count if name in box else 1)
        if axis.repeats and name not in (*words_of(run.grid.fixed), *run.system.grid_names):
            ranges[name] = replace(axis, last=0.0, count=1)  # As a value, it would pass for a slip.
    return replace(reopened(run), grid=run.grid.over(ranges))


def compute_view(run: Run, cancel: threading.Event) -> Iterator[Store]:
    """Coarse pictures first, then the run itself."""
    axes = {name: run.grid.axes[name] for name in shown_axes(run)}
    box = {name: (float(points[0]), float(points[-1])) for name, points in axes.items()}
    preview = run.with_settings(audit=False, accuracy=run.given.get("accuracy", "map"))
    coarse = [zoomed(preview, box, n) for n in _COARSE_POINTS if 2 * n <= max(run.grid.shape)]
    options = Options(progress=False, is_temporary=True, cancel=cancel)
    for each in (*coarse, run):
        with scratch_file("view.h5") as path:
            yield session.execute(each, path, options)


def compute_periodic_orbit(
    run: Run, at: dict[str, float], cancel: threading.Event
) -> Iterator[Found]:
    yield nearest_orbit(*at_cell(run, at), lambda: not cancel.is_set())


def compute_orbit(run: Run, at: Mapping[str, float], cancel: threading.Event) -> Iterator[Study]:
    yield study(
        with_curves(single_orbit(*at_cell(run, at)), usual_section(run), {}),
        lambda: not cancel.is_set(),
    )
