"""Translates what earlier releases stored into today's terms. No other code knows their formats."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.observers.indicators.frequency import BALANCE, SIGNALS, window_length
from gpumap.observers.outputs.recorder import OUTPUTS
from gpumap.settings.rules import Rules

_RULES_OF_FORMAT_2 = Rules(
    needs_lasting_growth=False,
    fewest_radians=30.0,
    is_independent_of_units=False,
    checks_sampled_extremes=False,
    keeps_values_at_exit=False,
    lets_shadow_leave=False,
)
_RULES = {
    1: replace(_RULES_OF_FORMAT_2, has_verdict=False, maps_keep_volume=False),
    2: _RULES_OF_FORMAT_2,
}
_LONGEST_WINDOW_OF_FORMAT_2 = 4096


def begun_in(first_format: int, run: Run) -> Run:
    """Return the run with the rules and the datasets of the format in which it was begun."""
    run = replace(run, first_format=first_format)
    if first_format not in _RULES:
        return run
    run = run.with_rules(_RULES[first_format])
    datasets = tuple(x for x in Job.of(run).datasets if x != Job.of(run).own_name("kaplan_yorke"))
    return run.with_rules(replace(run.settings.rules, datasets=datasets))


def older_defaults(earlier: Run, run: Run) -> dict[str, Any]:
    """Return what lets this run file resume a run that an older release began."""
    settings, changes = run.settings, dict[str, Any]()
    if earlier.first_format > 2:
        return changes
    if settings.dt_is_auto:  # All outputs were over the samples.
        changes[OUTPUTS.key] = {
            name: {key: text for key, text in output.items() if key != "over"}
            for name, output in settings[OUTPUTS].items()
        }
    if SIGNALS in settings.in_use and SIGNALS.key not in settings.given_keys:
        # The usual signals depended on the units and on the axes.
        changes |= {SIGNALS.key: earlier.settings[SIGNALS], BALANCE.key: None}
    return changes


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
    if run.first_format == 2 and any(events.get(i) for i in range(run.system.usual_events)):
        return ["took binaries, moons, comets and flybys for encounters or ejections"]
    if run.first_format == 1 and Job.of(run).design.equations.switches and run.settings.indicators:
        return ["let the indicators miss jumps"]
    return []
