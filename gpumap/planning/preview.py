"""A plan as the user sees it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from gpumap.cpu.engine import processor_name
from gpumap.cpu.machine_code import Build
from gpumap.inputs.cells import cell_count
from gpumap.jobs.job import Job
from gpumap.planning.options import Options
from gpumap.planning.plan import Plan
from gpumap.planning.refusals import size_text
from gpumap.planning.timing import Timing, estimate_time
from gpumap.planning.understood import understood_lines
from gpumap.results.advice import early_warnings
from gpumap.results.journal import Journal
from gpumap.results.writer import file_bytes
from gpumap.settings.choice import Choice, as_written, choice_lines
from gpumap.wording import counted

_LEAST_TELLING_SHARE = 0.5
"""An estimate from less of the orbits' way is called an extrapolation."""
_TIME_UNITS = (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))


@dataclass(frozen=True)
class Preview:
    """From `gpumap.plan`. It prints as the plan."""

    choices: dict[str, Choice]
    """The settings that gpumap chose, each with its `value` and its `reason`."""
    warnings: list[str]
    seconds: float | None
    """The estimated time. It is None for a GPU or a cluster, which a plan does not time."""
    bytes: int
    """The estimated size of the result file."""
    text: str

    def __repr__(self) -> str:
        return self.text


def _duration_text(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "longer than a trial can tell"
    if seconds < 0.1:
        return "under 0.1 s"
    unit, length = next((x for x in _TIME_UNITS if seconds >= 2 * x[1]), ("s", 1))
    return f"about {float(f'{seconds / length:.2g}'):,g} {unit}"


def _time_lines(plan: Plan, timing: Timing, untimed: str | None) -> list[str]:
    duration = _duration_text(timing.seconds)
    if untimed:
        lines = [f"time: not known, as {untimed} was not timed; on this machine's CPU, {duration}"]
    else:
        lines = [f"time: {duration}"]
    threads = counted(timing.threads, "[thread|threads]")
    orbits = counted(timing.orbits, "[orbit|orbits]")
    build = "quick" if timing.build is Build.QUICK else "optimised"
    lines.append(
        f"  This is an estimate for {threads} of {processor_name()}, from a trial of {orbits} on "
        f"the {build} build. It leaves out compiling, writing and drawing."
    )
    if timing.share_covered < _LEAST_TELLING_SHARE:
        lines.append(
            f"  It is extrapolated from a share of {timing.share_covered:.2g} of the orbits' way. "
            "Orbits that end early make the run shorter, and orbits that slow down longer."
        )
    if grouped := [name for name, x in Job.of(plan.run).datasets.items() if x.needs_all_cells]:
        lines.append(f"  The work on all cells at once, for {', '.join(grouped)}, comes on top.")
    return lines


def _untimed_device(plan: Plan, options: Options) -> str | None:
    if options.scheduler is not None:
        return "the cluster"
    return None if plan.run.settings.backend == "cpu" else "the GPU"


def _kept_lines(plan: Plan) -> list[str]:
    """An older release did not store why it chose its settings."""
    run = plan.run
    kept = [
        f"{key} = {as_written(value)}"
        for key, value in run.settings.document.items()
        if key not in plan.given_keys and key not in run.choices
    ]
    return [f"kept from the unfinished run: {', '.join(kept)}"] if kept else []


def preview_of(
    plan: Plan, journal: Journal, options: Options, conversions: Iterable[str]
) -> Preview:
    run = plan.run
    lines = [
        *understood_lines(run, conversions, plan.given_keys),
        *choice_lines(run.choices.values()),
    ]
    if plan.is_resumed:
        lines += _kept_lines(plan)
    if method := run.settings.method:
        lines.append(f"steps: {method.step_rule(run.settings)}")
    warnings = early_warnings(run, plan.time_scale)
    lines += [f"warning: {text}" for text in warnings]
    cells_left = cell_count(run.grid)
    if plan.is_resumed:
        finished = sum(b - a for (a, b), kind in journal.tiles().items() if kind == "done")
        lines.append(f"resumes: {finished:,} of {cells_left:,} finished, in {journal.folder}")
        cells_left -= finished
    timing = estimate_time(run, cells_left)
    untimed = _untimed_device(plan, options)
    lines += _time_lines(plan, timing, untimed)
    size = file_bytes(run, options.keep_state)
    place = "a temporary file" if options.is_temporary else journal.output
    amount = size_text(size) if size >= 1e6 else f"{size / 1000:.0f} kB"
    lines.append(f"file: about {amount}, in {place}")
    seconds = None if untimed else timing.seconds
    return Preview(dict(run.choices), warnings, seconds, size, "\n".join(lines))
