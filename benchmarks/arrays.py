"""Models with arrays: their first run against release 0.3.0, their kernels against the same
formulas written out, and a network's cost against its links."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.releases import ROOT, folder_with, released_package, timed_command
from benchmarks.report import RATIO_HEADER, against, on_one_core, print_table
from harness.array_models import fpu_chain, kuramoto, lorenz96, random_network

_TURNS = 3


def _first_run(package: Any, document: dict[str, Any]) -> float:
    with folder_with(document) as folder:
        return timed_command(package, folder)[0]


def _first_runs() -> Iterator[list[str]]:
    with released_package("0.3.0") as old:
        for name, make, size in (("Lorenz-96", lorenz96, 128), ("FPU chain", fpu_chain, 64)):
            pairs = [
                (_first_run(old, make(size, is_written_out=True)), _first_run(ROOT, make(size)))
                for _ in range(_TURNS)
            ]
            theirs, ours = np.median(pairs, axis=0)
            yield against(
                f"{name}, 128 variables: {theirs:.1f} s and {ours:.1f} s", theirs / ours, 4
            )


def _kernel_seconds(document: dict[str, Any], **settings: Any) -> float:
    return min(on_one_core(document, **settings).attrs["compute_seconds"] for _ in range(_TURNS))


def _kernels() -> Iterator[list[str]]:
    for name, make, size, settings in (
        ("Lorenz-96, 128 variables", lorenz96, 128, {"t_max": 100}),
        ("Lorenz-96, 40 variables", lorenz96, 40, {"t_max": 200}),
        ("the same with `lyapunov`", lorenz96, 40, {"t_max": 20, "indicators": "lyapunov"}),
        ("FPU chain, 64 masses", fpu_chain, 64, {"t_max": 1000}),
        ("the same by `symplectic`", fpu_chain, 64, {"t_max": 1000, "integrator": "symplectic"}),
    ):
        written, ours = (
            _kernel_seconds(make(size, is_written_out=x), saturation=False, **settings)
            for x in (True, False)
        )
        yield against(name, written / ours, 1)


def _networks() -> Iterator[list[str]]:
    for degree in (2, 4, 8, 16, 32):
        matrix = random_network(128, degree, seed=degree)
        seconds = _kernel_seconds(kuramoto(matrix), t_max=50, max_step=0.05, tolerance=1e-6)
        links = np.count_nonzero(matrix)
        yield [f"{links:,}", f"{seconds:.3f}", f"{1e6 * seconds / links:.0f}"]


def main() -> None:
    print_table("First runs: how many times as fast as 0.3.0", RATIO_HEADER, _first_runs())
    print_table("Kernels: how many times as fast as written out", RATIO_HEADER, _kernels())
    print_table("Networks of 128 nodes", ["links", "seconds", "microseconds a link"], _networks())


if __name__ == "__main__":
    main()
