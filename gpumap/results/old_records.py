"""Record fields as formats 1 to 5 stored them: kept state, live tiles, and done tiles' state."""

import numpy as np

from gpumap.formula.system import Cells
from gpumap.jobs.job import Job
from gpumap.jobs.records import kept_fields, model_at, new_records
from gpumap.numerics.design import Arrays

_UNCHANGED_NAMES = {
    "frame": "triangle log_stretch stretch weight log_top blend blend_scale",
    "fixed_step": "energy_bound energy_noise was_calm",
    "iteration": "single_until",
    "rounding": "noise",
    "gravity": "gravities shares mu bindings calm",
    "wisdom_holman": "mean_motion",
    "indicators": "values history",
    "saturation": "leaving left_at",
    "verdict": "growth",
    "frequency": "window frequencies imaginary_speeds",
    "rli": "shadow_has_left",
    "resets": "first_energy",
    "outputs": "followed sectors",
    "attractors": (
        "lowest_state highest_state rest_point rest_since settled cycle_point cycle_memory "
        "committed_cycle_point committed_cycle_memory"
    ),
}
"""These fields have only gained their owner. Those that every run has keep their keys."""
_KEYS = {
    **{x: f"{owner}.{x}" for owner, names in _UNCHANGED_NAMES.items() for x in names.split()},
    **{f"shadow_{x}": f"shadow.{x}" for x in ("state", "vectors", "log_scale", "sides", "turns")},
    **{f"{x}_sums": f"{x}.sums" for x in ("megno", "rli", "dig")},
    **{f"{x}_peak": f"{x}.peak" for x in ("fli", "ofli")},
    **{f"reset_{x}": f"resets.{x}" for x in ("counts", "waits", "ticks", "intervals")},
    **{f"section_{x}": f"section.{x}" for x in ("ring", "count", "side", "scale", "interval")},
    "committed_section_count": "section.committed_count",
    "committed_section_side": "section.committed_side",
    "seen": "last_state",
    "seen_turns": "last_turns",
    "crossings": "jumps.tally",
    "growth_weights": "verdict.weights",
    "saturated_at": "saturation.times",
    "signal_speeds": "frequency.speeds",
    "spectrum": "spectra.counts",
    "ssn_log_norm": "spectra.log_norms",
    "ssn_inside": "spectra.inside",
    "ssn_outside": "spectra.outside",
    "sd_sums": "spectra.products",
    "outputs": "outputs.sampled",
    "last_outputs": "outputs.last_sample",
    "followed_at_state": "outputs.committed_followed",
    "followed_noise": "outputs.noise",
    "section_outputs": "outputs.at_crossings",
    "committed_section_outputs": "outputs.committed_at_crossings",
}
_HALVES = {
    "ld_sums": ("ld.integral", "ld.last_integrand"),
    "widest_angle": ("gravity.passage_angle", "gravity.fall_angle"),
    "librations": ("outputs.librations", "outputs.committed_librations"),
}
"""Each of these has become two fields of one width."""


def _renamed(kept: Arrays) -> Arrays:
    found: Arrays = {}
    for name, rows in kept.items():
        if name in _HALVES:
            found.update(zip(_HALVES[name], np.array_split(rows, 2)))
        elif name == "lasting":
            found |= {"verdict.least_excess": rows[:1], "verdict.recent": rows[1:]}
        else:
            found[_KEYS.get(name, name)] = rows
    return found


@np.errstate(all="ignore")
def translated(job: Job, cells: Cells, kept: Arrays) -> Arrays:
    """Return the fields under today's keys. Each has one column for each of the cells.

    `job` is that of the run which stored them.
    """
    found, fresh = _renamed(kept), kept_fields(job, new_records(job, cells))
    for key in {"energy", "fixed_step.energy_bound"} & found.keys():
        # Format 2 gave test particles no energy.
        found[key] = np.where(kept["energy"] == 0, fresh[key], found[key])
    if "frame.blend" in fresh and "blend" not in kept:
        # Until format 5 the verdict followed the first vector, whose scale is now that of the sum.
        found["frame.blend_scale"] = kept["log_scale"][:1]
    if "sides" in fresh and "sides" not in kept:  # Format 1 had none.
        there = Cells(kept["state"], cells.parameters)
        sides = model_at(job, there, kept["anchor"][0] + kept["elapsed"][0]).sides
        found |= dict.fromkeys({"sides", "shadow.sides"} & fresh.keys(), sides)
    return found
