"""Everything about one orbit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpumap.advancing.side_runs import Advanced, advance
from gpumap.advancing.stages import GoOn
from gpumap.errors import notify
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.result_traits import result_traits
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.datasets import LastAxis
from gpumap.numerics.design import Arrays
from gpumap.observers.section.ring import unrolled_ring
from gpumap.observers.section.setting import SECTION, describe
from gpumap.orbits.trajectory import trajectory_of

_FIRST_KEEP, _FIRST_KEEP_OF_MAP = 2**15, 2**18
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


def _keeping(run: Run, keep: int, go_on: GoOn) -> Advanced:
    job = Job.of(run.with_settings(section=(run.settings[SECTION] or {}) | {"keep": keep}))
    return advance(job, run.grid.cells(np.arange(1)), go_on=go_on, announce=True)


def _all_crossings(run: Run, count: int, go_on: GoOn) -> tuple[np.ndarray, np.ndarray]:
    """Compute the orbit again, with room for so many. Returns their times and their states."""
    rows = unrolled_ring(_keeping(run, count, go_on).record, run.system.size)[-count:]
    rows[:, 0] *= run.settings.direction
    rows[:, 0] += run.settings.origin
    return rows[:, 0], rows[:, 1:]


def _path(run: Run, t_end: float, go_on: GoOn) -> tuple[np.ndarray, np.ndarray]:
    settings = run.settings
    if "stop_after" in (settings[SECTION] or {}) and t_end != settings.t_start:
        run = run.with_settings(t_max=t_end, transient=0)
    path = trajectory_of(run, go_on)
    if settings.direction * (t_end - (end := path.job.settings.t_max)) > 0:
        notify(f"the path ends at t = {end:g}, for size")
    first = int(np.searchsorted(path.times, settings.transient))
    first = 0 if first == len(path.times) else first  # The orbit ended within its transient.
    return path.job.model_time(path.times[first:]), path.states.T[first:]


def _entries(run: Run, keep: int, go_on: GoOn) -> tuple[Job, Arrays]:
    advanced = _keeping(run, keep, go_on)
    return advanced.job, {name: rows[0] for name, rows in advanced.arrays.items()}


def study(run: Run, go_on: GoOn = lambda: True) -> Study:
    """`run` comes from start.with_curves."""
    section = run.settings[SECTION] or {}
    most = section.get("keep", _MOST_SECTION_NUMBERS // (run.system.size + 1))
    usual = (
        min(int(run.settings.duration), _FIRST_KEEP_OF_MAP) if run.system.is_map else _FIRST_KEEP
    )
    job, entries = _entries(run, keep := min(usual, most), go_on)
    path = _path(run, float(entries["t_end"]), go_on)
    names = [job.own_name(name) for name in ("section_time", "section")]
    count = int(entries[job.own_name("crossings")])
    if min(count, most) > keep:
        entries.update(zip(names, _all_crossings(run, min(count, most), go_on)))
    if count > most and "keep" not in section:
        notify(f"the section holds the last {most:,} of {count:,} crossings, for size")
    entries |= {name: entries[name][:count] for name in names}
    found = Study(run.name, job, entries, *path, *(entries[name] for name in names))
    if not len(found.section):
        notify(
            f"the orbit never crosses the surface ({found.surface}), so the section has no point"
        )
    return found
