"""`gpumap selftest`: each back end against independent reference orbits, and against the CPU.

reference_orbits.json was computed with heyoka 7.13 and mpmath, from the unnormalised
state-transition matrix in 113-bit arithmetic.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

import gpumap
from gpumap import catalogue
from gpumap.cuda.devices import survey
from gpumap.errors import GpuRefusal, RunError
from gpumap.inputs.settings import INTEGRATORS
from gpumap.results.summary import speeds
from gpumap.selftest.runs import NO_FMA, can_compare_bits, differences

_TOLERANCES = {"final_state": 1e-5, "li": 1e-6, "megno": 1e-4, "fli": 1e-4, "ofli": 1e-4}
_LOG_TOLERANCE, _RLI_TOLERANCE = 1e-3, 0.2
_CHECKED = {
    "henon-heiles-b-quasiperiodic": ("dopri8", "bulirsch-stoer", "symplectic", "taylor"),
    "henon-heiles-d-chaotic": ("dopri8", "bulirsch-stoer", "symplectic", "taylor"),
    "triaxial-box": ("dopri8",),
    "standard-map-island": ("auto",),
}
_PORTRAIT_SHAPES = {"cpu": (64, 32), "cuda": (505, 249)}
"""The GPU needs many orbits to be busy. Every eighth of its points is one of the CPU's."""


def reference_orbits() -> list[dict[str, Any]]:
    return list(json.loads(Path(__file__).with_name("reference_orbits.json").read_bytes()))


def reference_errors(case: dict[str, Any], **settings: Any) -> dict[str, float]:
    """Each quantity's error as a share of its tolerance."""
    expected = case["expected"]
    result = gpumap.run(
        {"model": case["model"], "grid": {"states": [case["state"]]}},
        t_max=case["t_max"],
        dt=case["dt"],
        indicators=[name for name in expected if name != "final_state"],
        tolerance=1e-13,
        deviations="canonical",
        saturation=False,
        progress=False,
        **settings,
    )
    errors = {}
    for name, value in expected.items():
        found = result[name][0]
        if name in _TOLERANCES:
            errors[name] = float(np.max(abs(found - value))) / _TOLERANCES[name]
        elif name == "rli":
            errors[name] = abs(found / value - 1) / _RLI_TOLERANCE
        else:
            errors[name] = abs(np.log10(found / value)) / _LOG_TOLERANCE
    return errors


def _verdict(passed: bool) -> str:
    return "ok" if passed else "FAILED"


def checked_orbits() -> list[tuple[dict[str, Any], str]]:
    """The reference orbits that the self-tests follow, each with an integrator."""
    return [(case, x) for case in reference_orbits() for x in _CHECKED.get(case["name"], ())]


def worst_error(case: dict[str, Any], backend: str, integrator: str) -> float:
    errors = reference_errors(case, backend=backend, integrator=integrator)
    return float(np.max(list(errors.values())))


def _check_references(backend: str) -> bool:
    verdicts = []
    for case, integrator in checked_orbits():
        worst = worst_error(case, backend, integrator)
        verdicts.append(worst <= 1)
        print(
            f"{backend:5}{case['name']:30}{integrator:16}{_verdict(verdicts[-1])}: "
            f"worst error {worst:.0e} of its tolerance",
            flush=True,
        )
    return all(verdicts)


def _section(y: list[float], rows: int) -> dict[str, Any]:
    axes = {"y": y, "py": [-0.05, 0.05, rows]}
    return {"axes": axes, "fixed": {"x": 0}, "energy": 0.118, "solve": "px"}


def _timed_portrait(backend: str) -> np.ndarray:
    columns, rows = _PORTRAIT_SHAPES[backend]
    result = gpumap.run(
        "henon-heiles",
        grid=_section([0.3, 0.4, columns], rows),
        t_max=1000,
        integrator="dopri8",
        backend=backend,
        progress=False,
    )
    print(
        f"{backend:5}regular Henon-Heiles orbits to t = 1000, dopri8 on {result.attrs['device']}:"
        f"\n{'':5}{speeds(result.attrs, columns * rows)}",
        flush=True,
    )
    return result["megno"]


def _check_bits() -> bool:
    if not can_compare_bits():
        print(f"cuda and cpu, bits not compared: {NO_FMA}")
        return True
    passed = True
    for integrator in INTEGRATORS[1:]:
        usual = "henon-heiles", _section([-0.1, 0.1, 8], 4)
        preset, grid = catalogue.INTEGRATORS[integrator].selftest_run or usual
        on_cpu, on_gpu = (
            gpumap.run(
                preset,
                grid=grid,
                t_max=1000,
                integrator=integrator,
                backend=backend,
                progress=False,
            )
            for backend in ("cpu", "cuda")
        )
        lines = differences(on_cpu, on_gpu)
        said = f"FAILED: other bits: {'; '.join(lines[:3])}" if lines else "the same bits"
        print(f"cuda and cpu, {integrator}: {said}", flush=True)
        passed &= not lines
    return passed


def _check_gpu(megno_on_cpu: np.ndarray) -> bool:
    passed = _check_references("cuda")
    on_gpu = _timed_portrait("cuda")
    stride = (len(on_gpu) - 1) // (len(megno_on_cpu) - 1)
    difference = abs(on_gpu[::stride, ::stride] - megno_on_cpu).max()
    agree = bool(difference <= _TOLERANCES["megno"])
    print(f"cuda against cpu {_verdict(agree)}: MEGNO differs by at most {difference:.0e}")
    return _check_bits() and agree and passed


def run_selftest() -> bool:
    passed = _check_references("cpu")
    on_cpu = _timed_portrait("cpu")
    if problem := survey().problem:
        print(f"cuda not tested: {problem}")
    else:
        try:
            passed &= _check_gpu(on_cpu)
        except (GpuRefusal, RunError) as error:
            print(f"cuda FAILED: {error}")
            passed = False
    print("selftest passed" if passed else "selftest FAILED")
    return passed
