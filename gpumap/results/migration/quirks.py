"""Where a run that an older release began needs more than its rules and settings."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpumap.errors import notify
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.tokens import SUPERSCRIPTS
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.observers.indicators.frequency import SIGNALS, window_length
from gpumap.observers.outputs.setting import OUTPUTS

_LONGEST_WINDOW_OF_FORMAT_2 = 4096


def _without_parameter_columns(earlier: Run, run: Run) -> Run:
    """Format 1 ignored the columns of a table that name parameters."""
    columns = getattr(run.grid, "columns", {})
    ignored = [x for x in run.grid.swept if x in columns and x not in earlier.grid.given]
    if not ignored:
        return run
    for name in ignored:
        notify(f"warning: the column '{name}' does NOT set {name}, as when this run was begun")
    changes = {"columns": {name: x for name, x in columns.items() if name not in ignored}}
    return replace(run, grid=replace(run.grid, **changes))  # type: ignore[arg-type]


def as_it_was_read(earlier: Run, run: Run) -> Run:
    """Return the user's input as the release that began the earlier run understood it."""
    if earlier.first_format == 1:
        run = _without_parameter_columns(earlier, run)
    if earlier.first_format <= 2 and run.settings.dt_is_auto:  # All outputs were over the samples.
        written = run.given.get(OUTPUTS.key, {})
        outputs = {
            name: {
                key: text
                for key, text in output.items()
                if key != "over" or key in written.get(name, ())
            }
            for name, output in run.settings[OUTPUTS].items()
        }
        run = run.with_settings(outputs=outputs)
    return run


def keys_that_repeat(run: Run) -> dict[str, Any]:
    """Return a stored run's [run] table. Where a value has changed its meaning since, it has the
    one that says the same today."""
    table = run.settings.document
    former = {"auto": "gradient", "natural": "natural-gradient"}
    has_energy = kernel_traits(run.system).has_telling_energy
    if has_energy and not run.settings.rules.has_oblique_vectors:
        choice = run.settings.deviations
        table["deviations"] = former.get(choice, choice) if isinstance(choice, str) else choice
    return table


def repeats_exactly(run: Run) -> bool:
    """Whether the same orbit gives the same values today. Formats 1 and 2 worked some out in other
    ways, for which there are no rules."""
    return run.first_format > 2


def extension_warnings(earlier: Run) -> list[str]:
    """Formats 1 and 2 do not say whether a frequency window was the default."""
    settings = earlier.settings
    if earlier.first_format > 2 or SIGNALS not in settings.in_use:
        return []
    if (window := window_length(settings)) != min(
        settings.samples // 2, _LONGEST_WINDOW_OF_FORMAT_2
    ):
        return []
    return [
        f"the frequencies are still those of the first {window:,} samples; for a longer window, "
        "run it anew"
    ]


def known_faults(run: Run, events: Mapping[int, int]) -> list[str]:
    """Say what the release that began a run did wrong, given how many orbits each event ended."""
    if run.first_format == 2 and any(events.get(i) for i in run.system.usual_events):
        return ["took binaries, moons, comets and flybys for encounters or ejections"]
    if run.first_format == 1 and Job.of(run).design.equations.switches and run.settings.indicators:
        return ["let the indicators miss jumps"]
    texts = repr([run.system.document, run.settings.document])
    if not run.settings.rules.mends_borders and re.search(rf"[{SUPERSCRIPTS}] *(\^|\*\*)", texts):
        return ["read a power such as x²^3 as x^8, and not as x^6"]
    return []
