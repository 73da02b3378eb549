"""The memory and the time that it takes to reduce, draw and export a large result.

    python -m benchmarks.reductions [CELLS]

Each task runs in a process of its own, on a result of 10^7 cells and on one of a tenth as many.
"""

import resource
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import gpumap
from benchmarks.report import print_table, seconds_of
from gpumap.cli.main import main as command_line
from gpumap.errors import without_notices

_MOST_GIGABYTES, _MOST_GROWTH = 1.0, 1.3
"""The second is the time a cell in the large result, against that in the small one."""
_MEMBERS = 1000


def _compute(path: Path, cells: int) -> None:
    grid = {
        "axes": {"K": [1, 9, cells // _MEMBERS], "n": {"count": _MEMBERS}},
        "fixed": {"x": "uniform(0, 2*pi)", "p": "uniform(0, 2*pi)"},
    }
    settings = {"t_max": 20, "indicators": ["megno"], "outputs": {"top": {"max": "p"}}}
    gpumap.run("standard-map", grid=grid, output=path, audit=False, progress=False, **settings)


def _reducing(field: str, how: str, over: str) -> Callable[[Path], object]:
    return lambda path: gpumap.load(path).reduce(field, how, over)


def _command(name: str, ending: str, *flags: str) -> Callable[[Path], object]:
    def run(path: Path) -> None:
        if command_line([name, str(path), "-o", str(path.with_suffix(ending)), *flags]):
            raise RuntimeError(f"{name} has failed")

    return run


_TASKS = {
    "`min` over the last axis": _reducing("megno", "min", "n"),
    "`std` of a formula over the first axis": _reducing("log10(megno)/K", "std", "K"),
    "`median` over the first axis": _reducing("megno", "median", "K"),
    "`plot --over`": _command("plot", ".png", "--field", "top", "--over", "n=90"),
    "`export`": _command("export", ".csv"),
}


def _measured(task: str, path: Path) -> tuple[float, float]:
    """Return the seconds, and the process's peak memory in gigabytes."""
    gpumap.load(path)  # The imports are no part of the time.
    with without_notices():
        seconds = seconds_of(lambda: _TASKS[task](path))
    path.with_suffix(".csv").unlink(missing_ok=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def _apart(work: Callable[..., object], *arguments: object) -> object:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def _rows(cells: int) -> Iterator[list[str]]:
    with TemporaryDirectory() as folder:
        small, large = Path(folder, "small.h5"), Path(folder, "large.h5")
        _apart(_compute, small, cells // 10)
        _apart(_compute, large, cells)
        for task in _TASKS:
            (short, _), (long, peak) = (_apart(_measured, task, x) for x in (small, large))
            growth = long / (10 * short)
            is_met = peak < _MOST_GIGABYTES and growth <= _MOST_GROWTH
            figures = [f"{long:.3g} s", f"{growth:.2f}x", f"{peak:.2f} GB"]
            yield [task, *figures, "met" if is_met else "MISSED"]


def main(cells: int = 10**7) -> None:
    growth = f"time a cell, against a tenth as many (at most {_MOST_GROWTH:g}x)"
    header = ["task", "time", growth, f"peak memory (under {_MOST_GIGABYTES:g} GB)", ""]
    print_table(f"Reducing and exporting {cells:,} cells", header, _rows(cells))


if __name__ == "__main__":
    main(*(int(float(x)) for x in sys.argv[1:]))
