"""What the audit and the error control of small variables cost, on the presets.

`python -m benchmarks.audit NAME ...` takes only some presets.
"""

import os
import sys
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter, thread_time
from typing import Any
from unittest.mock import patch

import gpumap
from benchmarks.report import in_turns, print_table
from gpumap.advancing.side_runs import advance
from gpumap.api.sources import resolve
from gpumap.inputs import library
from gpumap.inputs.cells import allowed_cells
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all
from gpumap.running.audit import Auditor

_MOST_OF_AUDIT, _MOST_OF_CONTROL = 0.03, 1.05
_LONG_SECONDS = 1 / _MOST_OF_AUDIT
"""In a shorter run the audit may take about a second."""
_SECONDS_A_TURN = 0.15


def audit_row(name: str, **keys: Any) -> list[object]:
    """Run the whole preset on all cores, and time the audit within it."""
    seconds = []
    conclude = Auditor.conclude

    def timed(auditor: Auditor) -> list[str]:
        began = perf_counter()
        lines = conclude(auditor)
        seconds.append(perf_counter() - began)
        return lines

    with patch.object(Auditor, "conclude", timed):
        attrs = gpumap.run(name, backend="cpu", progress=False, **keys).attrs
    rest = attrs["whole_seconds"] - seconds[0]
    share = seconds[0] / rest
    outcome = "short" if rest < _LONG_SECONDS else "met" if share <= _MOST_OF_AUDIT else "MISSED"
    said = attrs["audit"].splitlines()[0]
    return [f"`{name}`", f"{rest:.0f} s", f"{seconds[0]:.2f} s", f"{share:.1%}", outcome, said]


def _cpu_seconds(job: Job, cells: Any) -> float:
    began = thread_time()
    advance(job, cells)
    return thread_time() - began


def _control_rows(names: Sequence[str]) -> Iterator[list[object]]:
    for name in names:
        run = choose_all(resolve(tomllib.loads(library.preset_text(name)), None, {}), "cpu").run
        new = Job.of(run)
        if not new.integrator.adaptive:
            continue
        rules = replace(run.settings.rules, keeps_small_digits=False)
        old = replace(new, settings=replace(run.settings, rules=rules))
        few = allowed_cells(run.grid, 16)
        seconds = [_cpu_seconds(job, few) for job in (new, old, old)][-1]
        cells = allowed_cells(run.grid, int(16 * max(_SECONDS_A_TURN / seconds, 1)))
        jobs = {"old": old, "new": new}
        turns = 3 if seconds > 1 else 11
        times = in_turns({x: partial(_cpu_seconds, job, cells) for x, job in jobs.items()}, turns)
        ratio = times["new"] / times["old"]
        outcome = "met" if ratio <= _MOST_OF_CONTROL else "MISSED"
        yield [f"`{name}`", new.integrator.name, f"{ratio:.3f}", outcome]


def error_control(names: Sequence[str]) -> None:
    with patch.dict(os.environ, GPUMAP_BUILD="optimised"):
        print_table(
            "CPU time with the small variables' digits kept, against without",
            ["preset", "method", "ratio", f"at most {_MOST_OF_CONTROL}"],
            _control_rows(names),
        )


def main(names: Sequence[str] = ()) -> None:
    names = names or library.preset_names()
    error_control(names)
    header = ["preset", "run", "audit", "share", f"at most {_MOST_OF_AUDIT:.0%}", "its line"]
    print_table("The audit in whole runs", header, map(audit_row, names))


if __name__ == "__main__":
    main(sys.argv[1:])
