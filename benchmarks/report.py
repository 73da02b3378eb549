"""Timing in turns, Markdown tables, and the folder for pictures."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import gpumap


def turns(contestants: Mapping[Any, Callable[[], float]], repeats: int) -> list[dict[Any, float]]:
    return [{name: timed() for name, timed in contestants.items()} for _ in range(repeats)]


def in_turns(contestants: Mapping[Any, Callable[[], float]], repeats: int = 7) -> dict[Any, float]:
    return typical(turns(contestants, repeats))


def typical(rounds: list[dict[Any, float]]) -> dict[Any, float]:
    """Each one's seconds, from its median ratio to the first within a round."""
    first = next(iter(rounds[0]))
    usual = median(times[first] for times in rounds)
    return {x: usual * median(times[x] / times[first] for times in rounds) for x in rounds[0]}


def seconds_of(work: Callable[[], object]) -> float:
    started = perf_counter()
    work()
    return perf_counter() - started


def on_one_core(source: Any, **settings: Any) -> gpumap.Result:
    return gpumap.run(source, **{"backend": "cpu", "threads": 1, "progress": False} | settings)


def kernel_seconds(source: Any, **settings: Any) -> float:
    return float(on_one_core(source, **settings).attrs["compute_seconds"])


def against(what: str, ratio: float, target: float, most: bool = False) -> list[str]:
    is_met = ratio <= target if most else ratio >= target
    bound = f"at most {target:g}x" if most else f"{target:g}x"
    return [what, f"{ratio:.2f}x", bound, "met" if is_met else "MISSED"]


RATIO_HEADER = ["work", "measured", "target", ""]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def picture_path(name: str) -> Path:
    Path("out").mkdir(exist_ok=True)
    return Path("out", f"{name}.png")
