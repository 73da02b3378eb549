"""Kernels against earlier releases, against plain numba and in single precision; compile times."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np

from benchmarks import AS_A_USER
from benchmarks.releases import ROOT, released_package, runner
from benchmarks.report import (
    RATIO_HEADER,
    against,
    in_turns,
    kernel_seconds,
    print_table,
    seconds_of,
)
from harness.run_files import one_degree, shrunk

_TARGETS = {
    "0.1.0": (("henon-heiles", 20, 1.4), ("standard-map", 70, 2)),
    "0.2.0": (("henon-heiles", 20, 1.25), ("standard-map", 70, 1)),
}
"""Presets, each with its points along an axis and its least speed against that release."""


def _against_the_release(version: str) -> Iterator[list[str]]:
    with released_package(version) as folder, runner(ROOT) as new, runner(folder) as old:
        for preset, points, target in _TARGETS[version]:
            document = shrunk(preset, points)
            times = in_turns({x: partial(x.kernel_seconds, document) for x in (old, new)}, 41)
            ratio = times[old] / times[new]
            yield against(f"the `{preset}` preset, against {version}", ratio, target)


@numba.njit(fastmath=True)
def _henon_exponents(starts: np.ndarray, iterations: int) -> np.ndarray:
    found = np.empty(len(starts))
    for cell, x in enumerate(starts):
        y, u, v, total = 0.0, 1.0, 0.0, 0.0
        for _ in range(iterations // 10):
            for _ in range(10):
                x, y, u, v = 1 - 1.4 * x * x + y, 0.3 * x, v - 2.8 * x * u, 0.3 * u
            norm = np.sqrt(u * u + v * v)
            u, v, total = u / norm, v / norm, total + np.log(norm)
        found[cell] = total / iterations
    return found


def _henon_map() -> list[str]:
    model = {"map": ["1 - 1.4*x^2 + y", "0.3*x"], "variables": ["x", "y"]}
    source = {"model": model, "grid": {"axes": {"x": [0, 0.5, 2048]}, "fixed": {"y": 0}}}
    times = in_turns(
        {
            "ours": partial(kernel_seconds, source, t_max=1e5, indicators=["li"]),
            "numba": lambda: seconds_of(lambda: _henon_exponents(np.linspace(0, 0.5, 2048), 10**5)),
        }
    )
    return against(
        "the Henon map with `li`, against plain numba", times["numba"] / times["ours"], 5
    )


def _single_precision() -> list[str]:
    document = shrunk("henon-heiles", 40)
    times = in_turns(
        {x: partial(kernel_seconds, document, precision=x) for x in ("double", "single")}
    )
    return against(
        "`henon-heiles` in single precision, against double", times["double"] / times["single"], 1.5
    )


def _first_run(potential: str) -> float:
    document = {
        "model": one_degree(f"p^2/2 + {potential}"),
        "grid": {"states": [[0.1, 0.2]]},
        "run": {"t_max": 1},
    }
    with runner(ROOT, AS_A_USER) as own:
        return seconds_of(lambda: own.kernel_seconds(document))


def _compile_times() -> Iterator[list[str]]:
    potentials = {
        n: " + ".join(f"cos({k}*q + {k / 7})/{k**3}" for k in range(1, n + 1))
        for n in (10, 250, 500)
    }
    times = in_turns(
        {x: partial(_first_run, text) for x, text in (potentials | {0: "q^1000000000"}).items()}, 3
    )
    yield against(
        f"first run with 250 cosines, against 10 ({times[10]:.1f} s)",
        times[250] / times[10],
        4,
        most=True,
    )
    yield against("first run with 500 cosines, against 250", times[500] / times[250], 2, most=True)
    yield against(
        "first run with `q^1000000000`, against 10 cosines", times[0] / times[10], 4, most=True
    )


def _rows() -> Iterator[list[str]]:
    for version in _TARGETS:
        yield from _against_the_release(version)
    yield _henon_map()
    yield _single_precision()
    yield from _compile_times()


def main() -> None:
    print_table("Speed, on one core", RATIO_HEADER, _rows())
