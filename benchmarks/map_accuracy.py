"""accuracy = "map" on ordinary run files, against release 0.3.0 at its defaults.

`python -m benchmarks.map_accuracy speed` or `same` takes one half.
"""

import sys
from collections.abc import Iterator
from statistics import geometric_mean, median
from unittest.mock import patch

from benchmarks.releases import ROOT, folder_with, released_package, timed_command
from benchmarks.report import RATIO_HEADER, against, print_table
from gpumap.planning.map_accuracy import trial
from harness.run_files import USERS_FILES, users_file
from harness.same_map import compare, large_sound_run

_TURNS, _WARMING_RUNS = 3, 3
_RANDOM_MODELS = 30


def speed() -> None:
    ratios: list[tuple[float, ...]] = []

    def rows() -> Iterator[list[str]]:
        with released_package("0.3.0") as old:
            for name in USERS_FILES:
                with folder_with(users_file(name)) as theirs, folder_with(users_file(name)) as ours:
                    timed_command(old, theirs, "--t-max", "600")
                    for _ in range(_WARMING_RUNS):
                        timed_command(ROOT, ours, "--accuracy", "map")
                    rounds = [
                        (timed_command(old, theirs), timed_command(ROOT, ours, "--accuracy", "map"))
                        for _ in range(_TURNS)
                    ]
                ratios.append(tuple(median(a[i] / b[i] for a, b in rounds) for i in range(2)))
                seconds = (median(x[i][0] for x in rounds) for i in range(2))
                yield [
                    f"`{name}`",
                    *(f"{x:.1f} s" for x in seconds),
                    *(f"{x:.1f}" for x in ratios[-1]),
                ]

    header = ["file", "release 0.3.0", 'accuracy = "map"', "speed of the command", "in the kernels"]
    print_table("Warm commands on one core", header, rows())
    whole, kernels = map(geometric_mean, zip(*ratios))
    means = [against("whole commands", whole, 4), against("kernels", kernels, 6)]
    print_table("Geometric means", RATIO_HEADER, means)


def _same_rows() -> Iterator[list[str]]:
    documents = {f"`{name}`": users_file(name) for name in USERS_FILES}
    documents |= {f"seed {seed}": large_sound_run(seed) for seed in range(_RANDOM_MODELS)}
    for name, document in documents.items():
        result, shares = compare(document)
        outcome = "met" if max(shares) <= 0.01 else "MISSED"
        has_alarm = "audit failed" in result.attrs["audit"]
        said = result.choices["accuracy"].reason
        yield [name, *(f"{x:.2%}" for x in shares), outcome, "warns" if has_alarm else "", said]


def same() -> None:
    header = ["run", "verdicts", "fates", "values", "at most 1%", "audit", "choice"]
    with patch.object(trial, "_SHORTEST_SECONDS", 0):  # The short runs get a trial too.
        print_table("Cells that differ from a full run", header, _same_rows())


def main() -> None:
    speed()
    same()


if __name__ == "__main__":
    {"speed": speed, "same": same}[sys.argv[1]]() if sys.argv[1:] else main()
