"""From a run's cells as seeds to its distinct periodic orbits."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from gpumap.advancing.engines import announcing_compiles
from gpumap.advancing.stages import GoOn
from gpumap.cpu.engine import usable_cores
from gpumap.errors import InputError
from gpumap.formula.input_traits import input_traits
from gpumap.inputs.cells import allowed_cells, cell_count
from gpumap.inputs.grid_surface import grid_surface
from gpumap.inputs.runfile import Run
from gpumap.numerics.design import Arrays
from gpumap.observers.section.setting import SECTION
from gpumap.periodic import stability
from gpumap.periodic.newton import Cycles, converge, energy_terms, legs_of
from gpumap.periodic.return_map import FlowReturnMap, ReturnMap
from gpumap.planning.choosing import choose_all, choose_backend
from gpumap.planning.refusals import check_run
from gpumap.running.progress import Progress

_SAME = 1e-6
"""Two points are one if they are within this share of the components' sizes."""
_LEGS_AT_ONCE, _ITERATIONS_AT_ONCE = 2**13, 2**15
_FEWEST_SHARES, _FEWEST_SEEDS_IN_SHARE = 4, 16
"""Several shares keep the threads busy, and several seeds in each the lanes."""
_TIME_SCALES_IN_LEG = 3000
"""An orbit has this long to come back to the section, or the run's own length if that is more."""


class Found(NamedTuple):
    run: Run
    """With nothing left open, so that the return map can be made again."""
    arrays: Arrays
    """These have one row an orbit, but `seeds` has a row of (period, tried, converged) for each
    period."""


def _adaptive_integrator(run: Run) -> str:
    """A model's own integrator has fixed steps, and "auto" would stand for it."""
    method = run.settings.method
    if method and method.adaptive:
        return method.name
    return "dopri8" if input_traits(run.system).own_integrator else "auto"


def prepared(run: Run, announce: bool = False) -> Run:
    """Return the whole run of one leg. It is as accurate as the methods allow, unless the user
    has asked for another tolerance."""
    settings = run.settings
    system = run.system
    if system.is_map and system.depends_on_time:
        raise InputError(
            "a map that depends on t has no periodic orbits; make t one of its variables"
        )
    section: dict[str, Any] | None = None
    if not system.is_map:
        usual = (
            {"reset": system.reset_names[0]}
            if system.resets and not system.depends_on_time
            else grid_surface(run.grid)
        )
        section = settings[SECTION] or usual or {"maxima": system.variables[0]}
        section = {x: y for x, y in section.items() if x != "keep"} | {"stop_after": 1}
    changes: dict[str, Any] = {
        "section": section,
        "indicators": ["li"],
        "scales": "auto",
        "deviations": "canonical",
    }
    changes |= dict.fromkeys(("record_every", "transient", "precision"))
    if not system.is_map:
        changes["integrator"] = _adaptive_integrator(run)
        changes["tolerance"] = min(settings.tolerance, 1e-13)
        changes["t_max"] = settings.t_start + abs(settings.t_max - settings.t_start)
    run = run.without_recorders(**changes).without_grid_names()
    check_run(run)
    asked = "cpu" if system.is_map else settings.backend
    backend = choose_backend(asked, announce=announce, cells=cell_count(run.grid))
    run, time_scale = choose_all(run, backend.value)
    if system.is_map or not np.isfinite(time_scale):
        return run
    return run.with_settings(
        t_max=max(run.settings.t_max, settings.t_start + _TIME_SCALES_IN_LEG * time_scale)
    )


def return_map_of(run: Run, go_on: GoOn = lambda: True) -> ReturnMap:
    """`run` comes from `prepared`."""
    return ReturnMap(run) if run.system.is_map else FlowReturnMap(run, run.settings.duration, go_on)


def holds_energy(return_map: ReturnMap) -> bool:
    """Resets may keep the energy, as a billiard's do, or change it."""
    if not return_map.system.conserves_energy or not return_map.system.resets:
        return return_map.system.conserves_energy
    states, parameters = (x.T for x in allowed_cells(return_map.run.grid, 16))
    images = return_map.legs(states, parameters).images
    (before, slopes), (after, _) = (
        energy_terms(return_map, x, parameters) for x in (states, images)
    )
    return not (abs(after - before) > 1e-8 * np.linalg.norm(slopes, axis=1)).any()


def _guesses(
    return_map: ReturnMap, seeds: np.ndarray, parameters: np.ndarray, count: int
) -> np.ndarray:
    """Return the first crossings of each seed. An orbit that runs away starts again from its seed,
    as most periodic orbits of such a model are too unstable to be followed for one turn."""
    points = [return_map.first_points(seeds, parameters)]
    for _ in range(count - 1):
        images = return_map.legs(points[-1], parameters).images
        is_near = abs(return_map.gaps(images, points[0], parameters)).max(axis=1) < 10
        points.append(np.where(is_near[:, None], images, points[0]))
    return np.stack(points, axis=1)


def _with_least_periods(return_map: ReturnMap, cycles: Cycles) -> dict[int, Cycles]:
    period = cycles.points.shape[1]
    found = {}
    for divisor in (x for x in range(1, period + 1) if period % x == 0):
        gaps = return_map.gaps(
            np.roll(cycles.points, divisor, axis=1), cycles.points, cycles.of_each_point
        )
        repeats = abs(gaps).max(axis=(1, 2)) < _SAME
        found[divisor] = cycles.take(repeats)._replace(points=cycles.points[repeats, :divisor])
        cycles = cycles.take(~repeats)
    return found


def _distinct(return_map: ReturnMap, cycles: Cycles) -> Cycles:
    """Keep each orbit once, beginning at its point that lies furthest in one arbitrary
    direction."""
    if not len(cycles.points):
        return cycles
    places = return_map.places(cycles.points, cycles.of_each_point)
    firsts = (places @ np.cos(np.arange(places.shape[2]) + 0.3)).argmax(axis=1)
    rows = np.arange(len(firsts))
    period = places.shape[1]
    cycles = cycles._replace(
        points=cycles.points[rows[:, None], (firsts[:, None] + np.arange(period)) % period]
    )
    sets = np.unique(np.c_[cycles.parameters, 0 * rows], axis=0, return_inverse=True)[1].ravel()
    keys = np.c_[places[rows, firsts], sets]
    # Thousands of seeds find the same orbit. Rounding thins them out before pairs are sought.
    kept = np.sort(np.unique(np.round(keys / (0.1 * _SAME)) + 0.0, axis=0, return_index=True)[1])
    pairs = KDTree(keys[kept]).query_pairs(_SAME, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(kept),) * 2)
    groups = connected_components(links, directed=False)[1]
    return cycles.take(kept[np.unique(groups, return_index=True)[1]])


def _moves(return_map: ReturnMap, cycles: Cycles) -> np.ndarray:
    """An equilibrium may lie on the section, and the spiral into it then looks like a cycle."""
    if not return_map.is_on_surface or not len(cycles.points):
        return np.ones(len(cycles.points), bool)
    model = return_map.at(cycles.points[:, 0], cycles.parameters)
    return np.asarray(
        abs(model.right_sides.T / return_map.sizes).max(axis=1) > 10 * _SAME * model.rate
    )


@np.errstate(all="ignore")
def _from_seeds(
    return_map: ReturnMap, indices: np.ndarray, periods: Sequence[int], has_energy: bool
) -> tuple[list[Cycles], np.ndarray]:
    states, parameters = (x.T for x in return_map.run.grid.cells(indices))
    allowed = np.isfinite(states).all(axis=1)
    states = states[allowed]
    parameters = parameters[allowed]
    found = []
    counts = np.zeros((len(periods), 2), int)
    if not len(states):
        return [], counts
    energies = energy_terms(return_map, states, parameters)[0] if has_energy else None
    points = _guesses(return_map, states, parameters, max(periods))
    for row, period in zip(counts, periods):
        cycles, converged = converge(return_map, Cycles(points[:, :period], parameters, energies))
        cycles = cycles.take(converged)
        cycles = cycles.take(_moves(return_map, cycles))
        row[:] = len(states), len(cycles.points)
        least = _with_least_periods(return_map, cycles)
        found += [_distinct(return_map, own) for x, own in least.items() if x in periods]
    return found, counts


def _described(return_map: ReturnMap, cycles: Cycles, longest: int) -> Arrays:
    count, period, size = cycles.points.shape
    cycles = cycles._replace(points=return_map.wrapped(cycles.points, cycles.of_each_point))
    legs, gaps = legs_of(return_map, cycles)
    own, errors, is_stable, is_decided = stability.stability_of(return_map, cycles)
    multipliers = np.c_[own, np.ones((count, size - own.shape[1]))]
    order = np.lexsort((-multipliers.imag, -np.log(abs(multipliers)).round(6)), axis=1)
    arrays = {
        "period": np.full(count, period),
        "time": legs.times.sum(axis=1),
        "state": cycles.points[:, 0],
        "multipliers": np.take_along_axis(multipliers, order, axis=1),
        "stable": is_stable,
        "decided": is_decided,
        "isolated": (abs(own - 1) > errors.clip(1e-5)).all(axis=1),
        "residual": abs(gaps).max(axis=(1, 2)),
        "points": np.pad(
            cycles.points, [(0, 0), (0, longest - period), (0, 0)], constant_values=np.nan
        ),
        "parameters": cycles.parameters,
    }
    return arrays | ({} if cycles.energies is None else {"energy": cycles.energies})


def _joined(parts: list[Cycles]) -> Cycles:
    energies = [x.energies for x in parts if x.energies is not None]
    points = np.concatenate([x.points for x in parts])
    parameters = np.concatenate([x.parameters for x in parts])
    return Cycles(points, parameters, np.concatenate(energies) if energies else None)


def _table(
    return_map: ReturnMap, found: list[Cycles], periods: Sequence[int], has_energy: bool
) -> Arrays:
    size = return_map.system.size
    longest = max(periods)
    by_period = (
        [x for x in found if x.points.shape[1] == period and len(x.points)] for period in periods
    )
    parts = [
        _described(return_map, _distinct(return_map, _joined(own)), longest)
        for own in by_period
        if own
    ]
    if not parts:
        shapes = {
            "state": (size,),
            "multipliers": (size,),
            "points": (longest, size),
            "parameters": (len(return_map.system.parameters),),
        }
        kinds = {
            "period": int,
            "time": float,
            "state": float,
            "multipliers": complex,
            "stable": bool,
            "decided": bool,
            "isolated": bool,
        }
        kinds |= dict.fromkeys(("residual", "points", "parameters"), float)
        if has_energy:
            kinds["energy"] = float
        return {name: np.zeros((0, *shapes.get(name, ())), kind) for name, kind in kinds.items()}
    arrays = {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}
    keys = (
        *arrays["state"].T[::-1].round(8),
        arrays["time"].astype(np.float32),
        *arrays["parameters"].T[::-1],
        arrays["period"],
    )
    return {name: rows[np.lexsort(keys)] for name, rows in arrays.items()}


def _seeds_in_share(seeds: int, longest_period: int, is_map: bool) -> int:
    legs = _ITERATIONS_AT_ONCE if is_map else _LEGS_AT_ONCE
    most = min(legs // longest_period, math.ceil(seeds / _FEWEST_SHARES))
    return max(most, _FEWEST_SEEDS_IN_SHARE)


def find_orbits(
    run: Run, periods: Sequence[int], progress: bool, go_on: GoOn = lambda: True
) -> Found:
    """The shares of the seeds do not depend on the threads, and so neither does the answer."""
    stop = Event()
    with announcing_compiles(progress), np.errstate(all="ignore"):
        run = prepared(run, progress)
        return_map = return_map_of(run, lambda: go_on() and not stop.is_set())
        has_energy = holds_energy(return_map)
    count = cell_count(run.grid)
    each = _seeds_in_share(count, max(periods), run.system.is_map)
    spans = [(first, min(first + each, count)) for first in range(0, count, each)]
    found = list[Cycles]()
    seeds = np.zeros((len(periods), 2), int)
    bar = Progress(count, 0, progress)
    with ThreadPoolExecutor(run.settings.threads or usable_cores()) as pool:
        try:
            work = [
                pool.submit(_from_seeds, return_map, np.arange(*x), periods, has_energy)
                for x in spans
            ]
            for span, task in zip(spans, work):
                own, counts = task.result()
                found += own
                seeds += counts
                bar.finish(span)
                bar.show()
        except BaseException:
            stop.set()  # After Ctrl-C the threads end soon.
            pool.shutdown(cancel_futures=True)
            raise
        finally:
            bar.close()
    with np.errstate(all="ignore"):
        return Found(
            run, _table(return_map, found, periods, has_energy) | {"seeds": np.c_[periods, seeds]}
        )
