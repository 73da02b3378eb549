"""The rules, datasets, presets and built-in models of the releases that did not store their own."""

import json
import re
from pathlib import Path
from typing import Any

from gpumap.inputs.library import Library
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.results.migration import absent

_RULES_OF_FORMAT_2 = {
    "needs_lasting_growth": False,
    "fewest_radians": 30.0,
    "is_independent_of_units": False,
    "checks_sampled_extremes": False,
    "keeps_values_at_exit": False,
    "lets_shadow_leave": False,
}
RULES: dict[int, dict[str, Any]] = {
    1: _RULES_OF_FORMAT_2 | {"has_verdict": False, "maps_keep_volume": False},
    2: _RULES_OF_FORMAT_2,
}
"""Where a format's rules differ from `absent.RULES`."""

_SATURATING = re.compile(r"megno|fli|ofli|sali|gali\d+")
_WITHOUT_HISTORY = ("ssn", "dig", "frequency", "diffusion")
_ALWAYS_WORKED_OUT = ("indicators", "saturation", "thresholds", "signals", "balance", "observable")
"""These were written out whether the user gave them or not."""
_LIBRARY_FILE = Path(__file__).with_name("released_library.json")
"""For format 5 it has all presets and built-in models. For an earlier format it has those that
differ from the next one's."""


def possible_datasets(run: Run, first_format: int) -> set[str]:
    """Return the names that this format knew for a run's datasets. The run has only some."""
    settings = run.settings
    names = {"status", "t_end", "initial_state", "final_state", "energy_error", "ssn_outside"}
    names.update(settings.outputs)
    for indicator in settings.names:
        names.add(indicator)
        if _SATURATING.fullmatch(indicator):
            names.add(f"{indicator}_t_sat")
        if indicator not in _WITHOUT_HISTORY:
            names.add(f"{indicator}_history")
    yielding = ["verdict", "cause", "event", "integrator"]
    if first_format > 2:
        yielding += ["section", "section_time", "crossings", "period", "attractor", "land"]
        yielding += [f"{name}_count" for name in run.system.reset_names]
    if first_format > 3:
        yielding.append("kaplan_yorke")
    return names | set(map(Job.of(run).own_name, yielding))


def given_settings(run: Run, table: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a stored [run] table that cannot have come from a default."""
    usual = dict(absent.SETTINGS)
    if run.settings.precision == "single":
        usual["tolerance"] = 1e-6
    worked_out = list(_ALWAYS_WORKED_OUT)
    if run.system.fields:
        worked_out.append("tolerance")
    return {key: x for key, x in table.items() if x != usual.get(key) and key not in worked_out}


def library_of(first_format: int) -> Library:
    library = Library({}, {})
    for number, own in json.loads(_LIBRARY_FILE.read_text(encoding="utf-8")).items():
        if int(number) >= first_format:
            library.models.update(own["models"])
            library.presets.update(own["presets"])
    return library
