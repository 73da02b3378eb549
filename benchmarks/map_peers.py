"""accuracy = "map" against heyoka and REBOUND, each at its loosest setting that draws the same map.

A peer follows each orbit only for as long as gpumap did, and only its own calls are timed: the
indicators are worked out in NumPy, for free. It draws the same map if at most 1% of the cells are
regular, predictable, and off by over 2% of an indicator's range, against its own tightest setting.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import heyoka
import numpy as np
import rebound

import gpumap
from benchmarks.heyoka_peer import algebra
from benchmarks.report import on_one_core, print_table
from gpumap.api.sources import resolve
from gpumap.formula.evaluate import evaluate
from gpumap.formula.system import Cells, System
from gpumap.inputs.cells import spread_indices
from harness.run_files import USERS_FILES, users_file

_CELLS = 256
_NUDGE = 1e-7


class Sample(NamedTuple):
    system: System
    cells: Cells
    transient: float
    durations: np.ndarray
    """For how long gpumap followed each cell after the transient, in rising order."""


Setting = Callable[[Sample, bool], tuple[np.ndarray, float]]
"""Gives the indicators with one row a cell, and the seconds. With True only the seconds count."""


def _variational(system: System, number: type) -> Any:
    state = heyoka.make_vars(*(f"s{i}" for i in range(system.size)))
    parameters = [heyoka.par[i] for i in range(len(system.parameters))]
    rates = evaluate(system.right_sides, {"state": state, "parameter": parameters}, algebra(number))
    return heyoka.var_ode_sys(list(zip(state, rates)), heyoka.var_args.vars)


def _by_heyoka(
    tolerance: float, number: type, sample: Sample, is_timed: bool
) -> tuple[np.ndarray, float]:
    """A Hamiltonian gets FLI, MEGNO and GALI from samples at each unit of time, and any other flow
    its Lyapunov spectrum."""
    system, size = sample.system, sample.system.size
    batch = 8 if number is np.float64 else 16
    integrator = heyoka.taylor_adaptive_batch(
        _variational(system, number),
        np.full((size * (size + 1), batch), 0.1, number),
        tol=number(tolerance),
        fp_type=number,
        fast_math=True,
        force_avx512=True,
    )
    leg = 100 if system.is_hamiltonian else 1 if number is np.float32 else 2
    seconds, rows = 0.0, []
    for lanes in np.arange(len(sample.durations)).reshape(-1, batch):
        integrator.state[:size] = sample.cells.states[:, lanes]
        integrator.pars[:] = sample.cells.parameters[: len(integrator.pars), lanes]
        vectors = np.repeat(np.eye(size)[None], batch, axis=0)
        logs, history = np.zeros((batch, size)), []
        for begun in np.arange(-sample.transient, sample.durations[lanes].mean(), leg):
            integrator.set_time(number(0))
            integrator.state[size:] = vectors.reshape(batch, -1).T
            started = perf_counter()
            if is_timed or not system.is_hamiltonian:
                integrator.propagate_until(number(leg))
            else:
                times = np.arange(leg + 1, dtype=number)[:, None].repeat(batch, axis=1)
                grid = integrator.propagate_grid(times)[-1][1:, size:].reshape(
                    leg, size, size, batch
                )
                history.append(np.log(np.linalg.norm(grid, axis=1)).swapaxes(1, 2) + logs)
            seconds += perf_counter() - started
            vectors = np.nan_to_num(
                integrator.state[size:].T.reshape(batch, size, size).astype(float)
            )
            if system.is_hamiltonian:
                norms = np.linalg.norm(vectors, axis=1)
                vectors /= norms[:, None]
            else:
                vectors, triangle = np.linalg.qr(vectors)
                norms = abs(np.diagonal(triangle, axis1=1, axis2=2))
            logs += np.log(norms) * (begun >= 0)
        rows.append(
            _from_norms(np.concatenate(history))
            if history
            else logs / sample.durations[lanes, None]
        )
    return np.concatenate(rows), seconds


def _from_norms(logs: np.ndarray) -> np.ndarray:
    """`logs` has the axes (sample, cell, vector). The values end where gpumap's saturate."""
    first = logs[:, :, 0]
    y = 2 * (first - np.cumsum(first, axis=0) / np.arange(1, len(logs) + 1)[:, None])
    fli, gali = logs.max(axis=(0, 2)) / np.log(10), -logs[-1].sum(axis=1) / np.log(10)
    return np.column_stack([fli.clip(max=20), y.mean(axis=0).clip(max=30), gali.clip(-16)])


def _by_whfast(step: float, sample: Sample, is_timed: bool) -> tuple[np.ndarray, float]:
    """It has the bodies of resonance.toml, whose elements are Jacobi's."""
    seconds, megnos = 0.0, []
    jupiter = 9.5459e-4
    for (axis, ecc), duration in zip(sample.cells.parameters.T, sample.durations):
        simulation = rebound.Simulation()
        simulation.G = 0.01720209895**2
        simulation.add(m=0.82)
        for mass, a, e, *angles in (
            (0.1872, 0.6813, 0.1684, 162.58, 105.76),
            (0.6579, axis, ecc, 7.41, 269.52),
        ):
            pomega, longitude = np.radians(angles)
            simulation.add(m=mass * jupiter, a=a, e=e, pomega=pomega, l=longitude)
        simulation.move_to_com()
        simulation.integrator = "whfast"  # With MEGNO, REBOUND refuses to leave its safe mode.
        simulation.dt = step
        simulation.init_megno(seed=1)
        started = perf_counter()
        simulation.integrate(duration, exact_finish_time=0)
        seconds += perf_counter() - started
        megnos.append([min(simulation.megno(), 30)])
    return np.array(megnos), seconds


def _ladders(name: str) -> tuple[Setting, list[dict[str, Setting]]]:
    """Return the tightest setting, and ladders from the loosest."""
    if name == "resonance":
        steps = (20, 14, 10, 7, 5, 3.5)
        return partial(_by_whfast, 2), [
            {f"WHFast, step {x}": partial(_by_whfast, x) for x in steps}
        ]
    return partial(_by_heyoka, 1e-13, np.float64), [
        {
            f"heyoka, {kind.__name__}, 1e-{k}": partial(_by_heyoka, 10.0**-k, kind)
            for k in range(2, last)
        }
        for kind, last in ((np.float32, 8), (np.float64, 12))
    ]


def _row(name: str) -> list[str]:
    document = users_file(name)
    result: gpumap.Result = on_one_core(document, accuracy="map")
    run = resolve(document, None, {})
    indices = spread_indices(run.grid, _CELLS // 2 if name == "resonance" else _CELLS)
    durations = result["t_end"].ravel() - run.settings.transient
    indices = indices[np.argsort(durations[indices])]
    sample = Sample(run.system, run.grid.cells(indices), run.settings.transient, durations[indices])
    tightest, ladders = _ladders(name)
    full, _ = tightest(sample, False)
    cells = sample.cells
    nudged = Cells(
        cells.states * (1 + _NUDGE), cells.parameters * (1 + _NUDGE * (name == "resonance"))
    )
    twin, _ = tightest(sample._replace(cells=nudged), False)
    bound = 0.02 * (30 if name == "resonance" else np.ptp(full, axis=0))
    is_compared = (result["verdict"].ravel()[indices] == 0) & (abs(twin - full) < bound / 4).all(
        axis=1
    )
    times = {}
    for ladder in ladders:
        for label, setting in ladder.items():
            values, _ = setting(sample, False)
            if (is_compared & ~(abs(values - full) <= bound).all(axis=1)).mean() <= 0.01:
                times[label] = min(setting(sample, True)[1] for _ in range(2)) / len(indices)
                break
    best = min(times, key=times.__getitem__)
    again = on_one_core(document, accuracy="map").attrs
    allowed = np.isfinite(result["initial_state"]).all(axis=-1).sum()
    speeds = (times[best] * allowed / again[x] for x in ("compute_seconds", "whole_seconds"))
    return [f"`{name}`", best, f"{1e3 * times[best]:.2f}", *(f"{x:.1f}" for x in speeds)]


def _rows(names: Sequence[str]) -> Iterator[list[str]]:
    with np.errstate(all="ignore"):
        yield from map(_row, names)


def main(names: Sequence[str] = USERS_FILES) -> None:
    header = ["file", "fastest peer", "its ms an orbit", "speed of our kernels", "of our whole run"]
    print_table('accuracy = "map" against the peers, on one core', header, _rows(names))


if __name__ == "__main__":
    main(sys.argv[1:] or USERS_FILES)
