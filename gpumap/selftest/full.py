"""`gpumap selftest --full`: every preset on each back end, and the times of some."""

import os
import platform
import sys
import threading
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpumap.api.result import Result
from gpumap.api.sources import resolve
from gpumap.cpu.engine import processor_name, usable_cores
from gpumap.cuda.devices import Survey, import_cupy, survey
from gpumap.errors import InputError
from gpumap.files import check_writable, scratch_file
from gpumap.inputs.library import preset_names, preset_text
from gpumap.planning.options import Options
from gpumap.planning.refusals import check_run
from gpumap.results.journal import Journal
from gpumap.results.summary import speeds
from gpumap.running import session
from gpumap.selftest.quick import checked_orbits, worst_error
from gpumap.selftest.runs import NO_FMA, can_compare_bits, differences, quiet_run, shrunk
from gpumap.selftest.stages import Finding, Outcome, Report, Stage
from gpumap.version import version_with_digest

_ALL_SECONDS = 285.0
_CHECK_SECONDS, _TIMING_SECONDS = 90.0, 60.0
_MOST_AT_ONCE = 4
"""The checks mostly wait for the compilers, which can work side by side."""
_CELLS, _SHARE_OF_TIME = 80, 0.05
"""A small run fills more than two warps, and leaves the last one partly empty."""
_IN_SINGLE = {"precision": "single", "tolerance": 1e-4}
_RESUMED = "henon-heiles"
_TIMED = ("standard-map", "exit-basins", "two-planets", "henon-heiles")


def _small(preset: str, precision: str, share_of_time: float = _SHARE_OF_TIME) -> dict[str, Any]:
    """Raises an InputError if no method can compute the preset in this precision."""
    axes = tomllib.loads(preset_text(preset))["grid"]["axes"]
    points = round(_CELLS ** (1 / len(axes)))
    document = shrunk(preset, points, share_of_time)
    document["run"]["audit"] = False
    if precision == "double":
        return document
    # An orbit that starts on the edge of its field's data is a subnormal number away from it. A GPU
    # flushes that to zero, and so ends a moment sooner. So these grids leave their rims out.
    for name, values in resolve(shrunk(preset, points + 2), None, {}).grid.axes.items():
        document["grid"]["axes"][name][:2] = (float(f"{x:.6g}") for x in values[[1, -2]])
    document["run"] |= _IN_SINGLE
    try:
        check_run(resolve(document, None, {}))
    except InputError:
        document["run"]["integrator"] = "dopri8"
        check_run(resolve(document, None, {}))
    return document


def _compared(expected: Result, found: Result, agreement: str) -> Finding:
    if lines := differences(expected, found):
        return Finding(
            Outcome.FAILED, f"other bits: {'; '.join(lines[:3])}", {"differences": lines}
        )
    return Finding(Outcome.OK, agreement)


def _references(backend: str, cancel: threading.Event) -> Finding:
    errors = {}
    for case, integrator in checked_orbits():
        errors[f"{case['name']}, {integrator}"] = worst_error(case, backend, integrator)
        if cancel.is_set():
            raise KeyboardInterrupt
    if wrong := [name for name, error in errors.items() if not error <= 1]:
        return Finding(Outcome.FAILED, f"beyond the tolerance: {'; '.join(wrong)}")
    return Finding(Outcome.OK, f"worst error {max(errors.values()):.0e} of its tolerance")


def _preset(preset: str, precision: str, has_gpu: bool, cancel: threading.Event) -> Finding:
    try:
        document = _small(preset, precision)
    except InputError as error:
        return Finding(Outcome.SKIPPED, str(error))
    on_cpu = quiet_run(document, cancel, backend="cpu")
    method = on_cpu._store.run.settings.method
    work = f"{on_cpu['status'].size} cells" + (f" by {method.name}" if method else "")
    if not has_gpu:
        return Finding(Outcome.OK, f"{work}, on the CPU")
    on_gpu = quiet_run(on_cpu, cancel, backend="cuda")  # A result holds its resolved settings.
    if not can_compare_bits():
        return Finding(Outcome.SKIPPED, f"{work} ran on both, but {NO_FMA}")
    return _compared(on_cpu, on_gpu, f"{work}, with the same bits on both")


def _resume(backend: str, precision: str, cancel: threading.Event) -> Finding:
    run = resolve(_small(_RESUMED, precision, share_of_time=0.5), None, {"backend": backend})
    options = Options(progress=False, is_temporary=True, cancel=cancel)
    at_once = threading.Event()
    at_once.set()
    with scratch_file() as unbroken, scratch_file() as path:
        expected = Result(session.execute(run, unbroken, options))
        with suppress(KeyboardInterrupt):
            session.execute(run, path, replace(options, cancel=at_once, checkpoint_seconds=0))
        if "live" not in Journal(path).tiles().values():
            return Finding(Outcome.FAILED, "the stopped run has stored no unfinished orbit")
        resumed = Result(session.execute(run, path, options))
    return _compared(expected, resumed, "the bits of an unbroken run")


def _timing(preset: str, backend: str, cancel: threading.Event) -> Finding:
    result = quiet_run(preset, cancel, backend=backend)
    attrs, cells = result.attrs, result["status"].size
    figures = {
        "cells": cells,
        "device": attrs["device"],
        "kernel_seconds": float(attrs["compute_seconds"]),
        "whole_seconds": float(attrs["whole_seconds"]),
    }
    return Finding(Outcome.OK, speeds(attrs, cells), figures)


def _checks(backends: list[str]) -> Iterator[Stage]:
    for backend in backends:
        yield Stage(f"reference orbits, {backend}", partial(_references, backend), _CHECK_SECONDS)
    for precision in ("double", "single"):
        for backend in backends:
            work = partial(_resume, backend, precision)
            yield Stage(f"stop and resume, {backend}, {precision}", work, _CHECK_SECONDS)
        for preset in preset_names():
            work = partial(_preset, preset, precision, "cuda" in backends)
            yield Stage(f"{preset}, {precision}", work, _CHECK_SECONDS)


def _timings(backends: list[str]) -> Iterator[Stage]:
    for backend in backends:
        for preset in _TIMED:
            work = partial(_timing, preset, backend)
            yield Stage(f"time of {preset}, {backend}", work, _TIMING_SECONDS, must_end=False)


def _facts(found: Survey) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "gpumap": version_with_digest(),
        "python": platform.python_version(),
        "system": platform.platform(),
        "cpu": f"{processor_name()}, {usable_cores()} cores",
        "gpus": [device.name for device in found.devices],
        "gpu_faults": [str(fault) for fault in found.faults],
    }
    if found.devices:
        cupy = import_cupy()
        facts |= {"cupy": cupy.__version__, "driver": cupy.cuda.runtime.driverGetVersion()}
    return facts


def _leave_if_hung(report: Report, status: int) -> None:
    """Python would wait for the stage's threads for ever."""
    if report.has_hung_stage:
        sys.stdout.flush()
        os._exit(status)


def run_full_selftest(path: Path | None) -> bool:
    if path:
        check_writable(path, "report")
    found = survey()
    facts = _facts(found)
    print(f"{facts['gpumap']} on {', '.join([facts['cpu'], *facts['gpus']])}")
    for fault in found.faults:
        print(f"{'a GPU is left out' if found.devices else 'cuda not tested'}: {fault}")
    backends = ["cuda", "cpu"] if found.devices else ["cpu"]
    report = Report(path, facts, _ALL_SECONDS)
    try:
        report.run(_checks(backends), min(usable_cores(), _MOST_AT_ONCE))
        report.run(_timings(backends))
    except KeyboardInterrupt:
        _leave_if_hung(report, 130)
        raise
    if passed := report.finish():
        print("selftest passed" + ("" if found.devices else ", on the CPU alone"))
    else:
        print(f"selftest FAILED: {'; '.join(report.failures)}")
    _leave_if_hung(report, 0 if passed else 1)
    return passed
