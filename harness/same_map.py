"""How far a whole map of accuracy = "map" is from that at full accuracy.

It shares no code with gpumap's own comparison.
"""

from typing import NamedTuple

import numpy as np

import gpumap
from gpumap.advancing.side_runs import advance
from gpumap.api.sources import resolve
from gpumap.formula.system import Cells
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all
from harness.random_runs import sound_run

_NUDGE = 1e-7
_REGULAR, _CHAOTIC, _SATURATED = 0, 1, 1


class Shares(NamedTuple):
    """Shares of the allowed cells. The first two are beyond those that a twin changes."""

    verdicts: float
    fates: float
    values: float
    """Predictable cells with an output off by over 1e-3 of its range, or an indicator by 2%."""


def large_sound_run(seed):
    """A random run with enough cells for a trial."""
    document = sound_run(seed)
    axes = document["grid"]["axes"]
    for axis in axes.values():
        axis[2] = 49 if len(axes) > 1 else 2401
    return document


def _rows(result):
    depth = result["status"].ndim
    return {x: result[x].reshape(-1, *result[x].shape[depth:]) for x in result.fields}


def _flips(first, second):
    return (np.minimum(first["verdict"], second["verdict"]) == _REGULAR) & (
        np.maximum(first["verdict"], second["verdict"]) == _CHAOTIC
    )


def _other_fates(first, second):
    fates = [np.where(x["status"] == _SATURATED, 0, x["status"]) for x in (first, second)]
    return (fates[0] != fates[1]) | (first.get("event", 0) != second.get("event", 0))


@np.errstate(all="ignore")
def _worst_errors(full, other, bounds):
    """Return each cell's largest error, in units of its bound."""
    errors = [np.zeros(len(full["status"]))]
    for name, share in bounds.items():
        a, b = (x[name].reshape(len(x[name]), -1) for x in (full, other))
        a, b = (np.log10(x) if "gali" in name else x for x in (a, b))
        a, b = (np.where(np.isfinite(x), x, np.nan) for x in (a, b))
        span = np.fmax.reduce(a, axis=0) - np.fmin.reduce(a, axis=0)
        errors.append(np.nan_to_num(abs(a - b) / (share * span)).max(axis=1))
    return np.max(errors, axis=0)


def compare(document, **options):
    """Return the result of accuracy = "map", and its `Shares` against a full run."""
    cheap = gpumap.run(document, accuracy="map", backend="cpu", progress=False, **options)
    run = choose_all(resolve(document, None, options), "cpu").run
    cells = run.grid.cells(np.arange(cheap["status"].size))
    is_allowed = np.isfinite(cells.states).all(axis=0)
    cells = cells.take(np.flatnonzero(is_allowed))
    ours = {name: rows[is_allowed] for name, rows in _rows(cheap).items()}
    full, twin = (
        advance(Job.of(run), Cells(cells.states * x, cells.parameters), on_all_cores=True).arrays
        for x in (1, 1 + _NUDGE)
    )
    for arrays in (ours, full, twin):
        arrays.setdefault("verdict", np.full(len(cells.states.T), -1))
    bounds = dict.fromkeys(run.settings.names, 0.02) | dict.fromkeys(run.settings.outputs, 1e-3)
    size = np.fmax.reduce(abs(full["final_state"]), axis=0)
    follows = (abs(twin["final_state"] - full["final_state"]) <= 0.1 * size).all(axis=1)
    is_predictable = follows & (full["verdict"] != _CHAOTIC) & ~_other_fates(full, ours)
    is_predictable &= _worst_errors(full, twin, bounds) < 0.25
    return cheap, Shares(
        _flips(full, ours).mean() - _flips(full, twin).mean(),
        _other_fates(full, ours).mean() - _other_fates(full, twin).mean(),
        (is_predictable & (_worst_errors(full, ours, bounds) > 1)).mean(),
    )
