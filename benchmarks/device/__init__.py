"""gpumap on a CUDA card, beside hand-written kernels and diffrax. It ends within ten minutes."""

import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import gpumap
from benchmarks.device.workloads import WORKLOADS, Workload
from benchmarks.report import print_table
from gpumap.api.sources import resolve
from gpumap.cuda import devices
from gpumap.cuda.batch import to_device

FEWEST_CELLS = 2**12
_ENOUGH_SECONDS = 0.5
"""The grid grows until the hand-written kernel takes this long, so a slow card gets less work."""
_TURNS = 3
_SECONDS_FOR_TURNS, _SECONDS_FOR_DIFFRAX = 30, 120
_BLOCK = 128
_OPTIONS = ("--std=c++17",)
"""The compiler may fuse products as it likes, as it would for a user."""
_DOUBLE_LANES = {(6, 0): 32, (7, 0): 32, (8, 0): 32, (9, 0): 64, (10, 0): 64, (6, 1): 4, (5, 2): 4}
"""A processor's float64 instructions in a cycle, from NVIDIA's programming guide. Others have 2."""
_OTHER_METHOD = 1e-2
"""diffrax has another method, and a MEGNO without samples, so it agrees only this well."""
_GOAL_BY_HAND, _GOAL_DIFFRAX = 0.9, 30
DIFFRAX_PLATFORM = "gpu"


class Timing(NamedTuple):
    kernel_seconds: float
    whole_seconds: float
    ends: np.ndarray
    """The last state and the indicator, with one column an orbit."""


def _starts(work: Workload, cells: int) -> np.ndarray:
    run = resolve(work.document(cells), None, {})
    found = run.grid.cells(np.arange(cells))
    return np.vstack([found.states, found.parameters]) if run.grid.swept else found.states


def _by_hand(cupy: Any, work: Workload, starts: np.ndarray) -> tuple[Timing, float]:
    """Also returns the float64 instructions that the method needs for all the orbits."""
    follow = cupy.RawModule(code=work.source, options=_OPTIONS).get_function("follow")
    indicators, cells = len(work.settings["indicators"]), starts.shape[1]
    stream = cupy.cuda.Stream(non_blocking=True)
    with stream:
        began = perf_counter()
        numbers = to_device(cupy, np.vstack([starts, np.zeros((indicators + 1, cells))]))
        stream.synchronize()
        launched = perf_counter()
        arguments = numbers, np.int64(cells), np.int64(work.settings["t_max"])
        follow((-(-cells // _BLOCK),), (_BLOCK,), arguments)
        stream.synchronize()
        seconds = perf_counter() - launched
        found = numbers.get().reshape(-1, cells)
    ends = found[:-1] if indicators else found[:3]
    return Timing(seconds, perf_counter() - began, ends), float(found[-1].sum())


def _by_gpumap(work: Workload, cells: int) -> Timing:
    result = gpumap.run(work.document(cells), backend="cuda", progress=False)
    rows = [result[x].reshape(cells, -1).T for x in ("final_state", *work.settings["indicators"])]
    return Timing(result.attrs["compute_seconds"], result.attrs["whole_seconds"], np.vstack(rows))


def _gap(first: np.ndarray, second: np.ndarray) -> float:
    """Chaos parts a few orbits, so this is the gap that nine tenths of them keep within."""
    gaps = np.nan_to_num(abs(first - second), nan=1e300).max(axis=0)
    return float(np.quantile(gaps, 0.9))


def _against_diffrax(work: Workload, starts: np.ndarray, ours: Timing) -> tuple[str, bool]:
    """Return the table's entry, and whether nothing disagrees."""
    if "map" in resolve(work.document(FEWEST_CELLS), None, {}).system.kind:
        return "it has no maps", True
    if not importlib.util.find_spec("diffrax"):
        return "not installed", True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "orbits.npz")
        np.savez(path, starts=starts)
        words = [work.name, str(work.settings["t_max"]), DIFFRAX_PLATFORM, str(path)]
        try:
            subprocess.run(
                [sys.executable, "-m", "benchmarks.device.by_diffrax", *words],
                cwd=Path(__file__).parents[2],
                capture_output=True,
                text=True,
                check=True,
                timeout=_SECONDS_FOR_DIFFRAX,
            )
        except subprocess.TimeoutExpired:
            return f"stopped after {_SECONDS_FOR_DIFFRAX} s", True
        except subprocess.CalledProcessError as error:
            return f"not run: {(error.stderr.splitlines() or ['it crashed'])[-1][:80]}", True
        found = dict(np.load(path))
    gap = _gap(found["ends"], ours.ends[:, :: int(found["stride"])])
    if gap > _OTHER_METHOD:
        return f"DISAGREES by {gap:.0e}", False
    seconds = found["seconds"] * starts.shape[1] / found["ends"].shape[1]
    return _ratio(seconds / ours.kernel_seconds, _GOAL_DIFFRAX), True


def _ratio(speed: float, goal: float) -> str:
    return f"{speed:.3g} ({'met' if speed >= goal else 'MISSED'})"


def _peak(cupy: Any, number: int) -> float:
    """The card's float64 instructions a second."""
    facts = cupy.cuda.runtime.getDeviceProperties(number)
    sizes = cupy.cuda.Device(number).attributes
    lanes = _DOUBLE_LANES.get((facts["major"], facts["minor"]), 2)
    return float(lanes * sizes["MultiProcessorCount"] * 1e3 * sizes["ClockRate"])


def _row(cupy: Any, number: int, work: Workload) -> tuple[list[str], bool]:
    cells = FEWEST_CELLS
    while (
        cells < work.most_cells
        and _by_hand(cupy, work, _starts(work, cells))[0].kernel_seconds < _ENOUGH_SECONDS
    ):
        cells *= 2
    starts = _starts(work, cells)
    _by_gpumap(work, FEWEST_CELLS)  # This compiles.
    rounds: list[tuple[Timing, Timing]] = []
    deadline = perf_counter() + _SECONDS_FOR_TURNS
    while not rounds or (len(rounds) < _TURNS and perf_counter() < deadline):
        theirs, instructions = _by_hand(cupy, work, starts)
        cupy.get_default_memory_pool().free_all_blocks()
        rounds.append((_by_gpumap(work, cells), theirs))
    rounds.sort(key=lambda x: x[1].kernel_seconds / x[0].kernel_seconds)
    ours, theirs = rounds[(len(rounds) - 1) // 2]
    gap = _gap(ours.ends, theirs.ends)
    of_diffrax, diffrax_agrees = _against_diffrax(work, starts, ours)
    at_peak = instructions / _peak(cupy, number)
    return [
        work.title,
        f"{cells:,}",
        *(f"{x.kernel_seconds:.3g} s, {x.whole_seconds:.3g} s" for x in (ours, theirs)),
        f"{gap:.0e}" if gap <= work.agreement else f"DISAGREES by {gap:.0e}",
        _ratio(theirs.kernel_seconds / ours.kernel_seconds, _GOAL_BY_HAND),
        of_diffrax,
        ", ".join(f"{at_peak / x.kernel_seconds:.0%}" for x in (ours, theirs)),
    ], gap <= work.agreement and diffrax_agrees


def main(workloads: Sequence[Workload] = WORKLOADS) -> None:
    found = devices.survey()
    if found.problem:
        print(f"\nNo CUDA card can be used, so nothing was timed: {found.problem}")
        return
    cupy, card = devices.import_cupy(), found.devices[0]
    header = [
        "work",
        "orbits",
        "gpumap: kernels, whole run",
        "by hand: kernel, with its copies",
        "gap",
        f"speed against by hand (goal {_GOAL_BY_HAND})",
        f"against diffrax (goal {_GOAL_DIFFRAX})",
        "share of the float64 peak: gpumap, by hand",
    ]
    agreements = []

    def rows() -> Any:
        for work in workloads:
            row, agrees = _row(cupy, card.number, work)
            agreements.append(agrees)
            yield row

    one_card = patch.object(devices, "survey", lambda *_: devices.Survey((card,), ()))
    with one_card, devices.using(cupy, card.number):
        print_table(f"On one {card.name}", header, rows())
    if not all(agreements):
        sys.exit("The results disagree, so their times mean nothing.")
