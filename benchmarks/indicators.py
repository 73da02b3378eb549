"""Each indicator's cost, and its agreement with the verdict, on the paper's section."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.report import in_turns, kernel_seconds, on_one_core, print_table
from harness.run_files import shrunk

NAMES = [
    "li",
    "megno",
    "fli",
    "ofli",
    "rli",
    "sd",
    "sali",
    "gali3",
    "gali4",
    "lyapunov",
    "ftle",
    "ld",
    "diffusion",
    "dig",
]


def _best_agreement(values: np.ndarray, chaotic: np.ndarray) -> float:
    """With the best border, on either side of it."""
    below = np.cumsum(chaotic[np.argsort(values)])
    right = (np.arange(1, len(below) + 1) - below + below[-1] - below) / len(below)
    return max(right.max(), 1 - right.min())


def _rows() -> Iterator[list[str]]:
    section, few = shrunk("henon-heiles", 30), shrunk("henon-heiles", 8)
    verdict = on_one_core(section)["verdict"]
    runs = {
        x: partial(kernel_seconds, few, indicators=x, saturation=False) for x in ("none", *NAMES)
    }
    times, decided = in_turns(runs), verdict != 2
    for name in NAMES:
        result = on_one_core(section, indicators=name)
        values = result[name].reshape(*verdict.shape, -1)[..., 0]
        usual = ""
        if result._store.run.settings.indicators[0].threshold:
            usual = f"{(result.chaotic(name) == verdict)[decided].mean():.1%}"
        best = _best_agreement(values[decided], verdict[decided] == 1)
        yield [f"`{name}`", f"{times[name] / times['none']:.1f}", usual, f"{best:.1%}"]


def main() -> None:
    header = ["indicator", "cost, in bare orbits", "agreement, paper's threshold", "best threshold"]
    print_table("Indicators on 900 orbits of `henon-heiles`", header, _rows())
