"""Everything about one orbit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpumap.advancing.side_runs import advance
from gpumap.advancing.stages import GoOn
from gpumap.errors import notify
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.result_traits import result_traits
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.datasets import LastAxis
from gpumap.numerics.design import Arrays
from gpumap.observers.section.setting import SECTION, describe
from gpumap.orbits.trajectory import trajectory_of

_FIRST_KEEP = 2**15
_MOST_SECTION_NUMBERS = 10**8


@dataclass(frozen=True)
class Study:
    title: str
    job: Job
    arrays: Arrays
    """The orbit's entry in each dataset that a result would have."""
    path_times: np.ndarray
    path: np.ndarray
    section_times: np.ndarray
    section: np.ndarray

    @cached_property
    def elements(self) -> Arrays:
        """The model's own `orbit_curves`, along the path."""
        system = self.job.system
        panels = (curves.items() for curves in result_traits(system).orbit_curves.values())
        nodes = dict(pair for pairs in zip(*panels) for pair in pairs)
        inputs = {"state": self.path.T, "parameter": np.array(list(system.parameters.values()))}
        return dict(zip(nodes, evaluate_arrays(list(nodes.values()), inputs, len(self.path))))

    @property
    def surface(self) -> str:
        section = self.job.settings[SECTION]
        return describe(section or {}, self.job.system)

    def last_axis(self, dataset: str) -> LastAxis:
        return self.job.feature_axes[self.job.datasets[dataset].axes[-1]]

    @property
    def curves(self) -> Arrays:
        histories = (name for name in self.arrays if name.endswith("_history"))
        return {name.removesuffix("_history"): self.arrays[name] for name in histories}


def _with_all_crossings(run: Run, go_on: GoOn) -> tuple[Job, Arrays]:
    """Compute the orbit, and again with more room if it has more crossings than were kept."""
    section = run.settings[SECTION] or {}
    most = section.get("keep", _MOST_SECTION_NUMBERS // (run.system.size + 1))
    keep = min(int(run.settings.duration) if run.system.is_map else _FIRST_KEEP, most)
    while True:
        job = Job.of(run.with_settings(section=section | {"keep": keep}))
        arrays = advance(job, run.grid.cells(np.arange(1)), go_on=go_on, announce=True).arrays
        count = int(arrays[job.own_name("crossings")][0])
        if min(count, most) <= keep:
            if count > keep and "keep" not in section:
                notify(f"the section holds the last {keep:,} of {count:,} crossings, for size")
            return job, arrays
        keep = min(count, most)


def study(run: Run, go_on: GoOn = lambda: True) -> Study:
    """`run` comes from start.with_curves."""
    job, arrays = _with_all_crossings(run, go_on)
    entries = {name: rows[0] for name, rows in arrays.items()}
    settings = run.settings
    for name in map(job.own_name, ("section_time", "section")):
        entries[name] = entries[name][: entries[job.own_name("crossings")]]
    t_end = float(entries["t_end"])
    if "stop_after" in (settings[SECTION] or {}) and t_end != settings.t_start:
        run = run.with_settings(t_max=t_end, transient=0)
    path = trajectory_of(run, go_on)
    if settings.direction * (t_end - (end := path.job.settings.t_max)) > 0:
        notify(f"the path ends at t = {end:g}, for size")
    shown = path.times >= settings.transient
    if not shown.any():  # The orbit ended within its transient.
        shown[:] = True
    crossings = (entries[job.own_name(name)] for name in ("section_time", "section"))
    found = Study(
        run.title,
        job,
        entries,
        path.job.model_time(path.times[shown]),
        path.states.T[shown],
        *crossings,
    )
    if not len(found.section):
        notify(
            f"the orbit never crosses the surface ({found.surface}), so the section has no point"
        )
    return found
