"""Picks the one orbit to study, and the run that follows it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, notify
from gpumap.inputs.cells import StateList
from gpumap.inputs.grid_surface import held_surface
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import NO_RECORDERS
from gpumap.observers.section.setting import SECTION
from gpumap.planning.choosing import choose_all, choose_backend, choose_times
from gpumap.planning.refusals import check_run
from gpumap.results.advice import early_warnings
from gpumap.settings import values

_MAX_CURVE_POINTS = 100_000
_MAX_SPECTRUM_SIZE = 12


def _state_at(run: Run, at: Mapping[str, Any]) -> tuple[np.ndarray, dict[str, float]]:
    grid = run.grid
    with located("at"), values.knowing(run.system, grid.swept):
        place = values.number_table(at, grid.axis_names)
        if grid.continuous_axes:
            grid = grid.sliced({x: y.middle for x, y in grid.continuous_axes.items()} | place)
            axes = grid.continuous_axes
            for name in (x for x in place if x in run.grid.repeat_axes):
                if place[name] not in range(axes[name].count):
                    last = axes[name].count - 1
                    raise InputError(f"{name} must be a whole number from 0 to {last}")
            grid = grid.over({x: y.held_at(place.get(x, y.middle)) for x, y in axes.items()})
            place = {}
        picks = [place.get(name, 0) for name in grid.axis_names]
        for name, pick, length in zip(grid.axis_names, picks, grid.shape):
            if pick not in range(length):
                raise InputError(f"{name} must be a whole number from 0 to {length - 1}")
        cells = grid.cells(np.array([np.ravel_multi_index(tuple(map(int, picks)), grid.shape)]))
        if not np.isfinite(cells.states).all():
            raise InputError(
                "this point is forbidden: no state there has that energy or those values"
            )
    return cells.states.T, dict(zip(run.system.parameters, map(float, cells.parameters[:, 0])))


def single_orbit(run: Run, at: Mapping[str, Any]) -> Run:
    """The run of the orbit at this point of the grid: by default its middle, or a list's first."""
    states, parameters = _state_at(run, at)
    run, time_scale = choose_times(run, announce=True)  # As for the whole grid.
    for warning in early_warnings(run, time_scale):
        notify(f"warning: {warning}")
    system = run.system.with_parameters(parameters)
    return Run(
        system,
        replace(StateList.of(system, states), time=run.settings.t_start),
        run.settings,
        origin=run.origin,
    )


def usual_section(run: Run) -> dict[str, Any]:
    """The run's own section with all its crossings, or else the surface that the grid lies in."""
    if section := run.settings[SECTION]:
        return {key: value for key, value in section.items() if key != "keep"}
    if run.system.is_map:
        return {"every": 1}
    if run.system.resets:
        return {"reset": run.system.reset_names[0]}
    return held_surface(run.grid) or {"at": f"{run.system.variables[0]} = 0.0"}


def with_curves(run: Run, section: Any, given: Mapping[str, Any]) -> Run:
    """The run that records whole curves, with nothing left open.

    `given` are the settings that the user chose.
    """
    settings = run.settings
    extras = ["li", "ssn"]
    if run.system.size <= _MAX_SPECTRUM_SIZE:
        extras.append("lyapunov")
    samples_per_point = np.ceil(settings.duration / settings.dt / _MAX_CURVE_POINTS)
    run = run.with_settings(
        indicators=[*settings.names, *extras] if settings.names else [],
        **NO_RECORDERS | {"outputs": settings.outputs, "section": section},
        saturation=given.get("saturation", False),
        record_every=given.get("record_every") or samples_per_point * settings.dt,
    )
    check_run(run)
    # One orbit would be one thread of a GPU, so only an explicit "cuda" goes there.
    asked = "cuda" if settings.backend == "cuda" else "cpu"
    return choose_all(run, choose_backend(asked).value).run
