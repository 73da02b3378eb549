"""The five Duffing attractors: memory, the grouping's share of the time, and the speed against
pyBasin.

PYBASIN_PYTHON names an interpreter that has pybasin[jax]. Without it, that part is left out.
"""

import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import numpy as np

import gpumap
from benchmarks.report import RATIO_HEADER, against, print_table, seconds_of
from gpumap.running import session
from harness.run_files import shrunk

_SETTINGS = {"backend": "cpu", "progress": False, "t_max": 1000, "tolerance": 1e-8}


def _usage(side: int) -> tuple[float, float, float]:
    """Return the seconds of the run and of its grouping, and the peak of the memory in GB."""
    gpumap.run(shrunk("duffing-basins", 4), **_SETTINGS)
    conclude, grouping = session.conclude, []

    def timed(*arguments):
        started = time.perf_counter()
        found = conclude(*arguments)
        grouping.append(time.perf_counter() - started)
        return found

    with mock.patch.object(session, "conclude", timed):
        whole = seconds_of(lambda: gpumap.run(shrunk("duffing-basins", side), **_SETTINGS))
    return whole, grouping[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _wrong_share(labels: np.ndarray, truth: np.ndarray) -> float:
    """Each label stands for the true attractor that most of its cells have, and for no other's."""
    counts = np.zeros((labels.max() + 3, truth.max() + 3))
    np.add.at(counts, (labels + 2, truth + 2), 1)
    best = (counts == counts.max(axis=0)) & (counts == counts.max(axis=1, keepdims=True))
    return float(1 - counts[best].sum() / len(labels))


def _against_pybasin(python: str) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        script, file = Path(__file__).with_name("pybasin_peer.py"), Path(folder, "found.npz")
        subprocess.run(
            [python, "-P", script, "100", file], check=True, cwd=folder, capture_output=True
        )
        theirs = dict(np.load(file))
    source = shrunk("duffing-basins", 4) | {"grid": {"states": theirs["starts"]}}
    truth = gpumap.run(source, **_SETTINGS | {"tolerance": 1e-14, "t_max": 3000})["attractor"]
    labels = gpumap.run(source, **_SETTINGS)["attractor"]
    ours = np.median([seconds_of(lambda: gpumap.run(source, **_SETTINGS)) for _ in range(3)])
    print(
        f"\nWrong labels among {len(truth):,} cells: "
        f"gpumap {_wrong_share(labels, truth):.2%} in {ours:.2f} s, "
        f"pyBasin {_wrong_share(theirs['labels'], truth):.2%} in {theirs['seconds'][0]:.1f} s."
    )
    yield against("against pyBasin", theirs["seconds"][0] / ours, 10)
    yield against("against its integration alone", theirs["seconds"][1] / ours, 10)


def main() -> None:
    usages = []
    for side in (500, 1000):  # Each has a process of its own, for its memory.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            usages.append(pool.submit(_usage, side).result())
    (_, small, _), (whole, grouping, memory) = usages
    print(f"\nA million cells take {whole:.0f} s, of which the grouping takes {grouping:.1f} s.")
    rows = [
        against("a million cells, against 1 GB", memory, 1, most=True),
        against("the grouping, against the run", grouping / whole, 0.2, most=True),
        against("the grouping, against a quarter of the cells", grouping / small, 4.5, most=True),
    ]
    if python := os.environ.get("PYBASIN_PYTHON"):
        rows += _against_pybasin(python)
    print_table("The Duffing basins", RATIO_HEADER, rows)
