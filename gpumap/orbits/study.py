"""Everything about one orbit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpumap.errors import notify
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.inputs.runfile import Run
from gpumap.kernels.datasets import LastAxis
from gpumap.kernels.design import Fields
from gpumap.numerics.job import Job
from gpumap.orbits.section import Surface, crossings
from gpumap.orbits.trajectory import trajectory_of
from gpumap.running.backends import compute_directly
from gpumap.running.tiles import GoOn


@dataclass(frozen=True)
class Study:
    job: Job
    arrays: Fields
    """The orbit's entry in each dataset that a result would have."""
    path_times: np.ndarray
    path: np.ndarray
    surface: Surface | None
    section_times: np.ndarray
    section: np.ndarray

    @cached_property
    def elements(self) -> Fields:
        """The model's own `orbit_curves`, along the path."""
        system = self.job.system
        panels = (curves.items() for curves in system.orbit_curves.values())
        nodes = dict(pair for pairs in zip(*panels) for pair in pairs)
        inputs = {"state": self.path.T, "parameter": np.array(list(system.parameters.values()))}
        return dict(zip(nodes, evaluate_arrays(list(nodes.values()), inputs, len(self.path))))

    def last_axis(self, dataset: str) -> LastAxis:
        return self.job.feature_axes[self.job.datasets[dataset].axes[-1]]

    @property
    def curves(self) -> Fields:
        histories = (name for name in self.arrays if name.endswith("_history"))
        return {name.removesuffix("_history"): self.arrays[name] for name in histories}


def study(run: Run, surface: Surface | None, go_on: GoOn = lambda: True) -> Study:
    """`run` comes from start.with_curves. A map has no surface: its section is its iterates."""
    job = Job.of(run)
    arrays = compute_directly(job, run.grid.cells(np.arange(1)), go_on)
    path, settings = trajectory_of(run, surface.phases if surface else [], go_on), run.settings
    end = path.job.settings.t_max
    if settings.direction * (arrays["t_end"][0] - end) > 0:
        notify(f"the trajectory and its section end at t = {end:g}, for size")
    times, points = crossings(path, surface) if surface else (path.times[1:], path.states.T[1:])
    shown, counted = path.times >= settings.transient, times > settings.transient
    if not shown.any():  # The orbit ended within its transient.
        shown[:] = True
    if surface and not counted.any():
        notify(
            f"the orbit never crosses {surface.text} in that direction, so the section has no point"
        )
    entries = {name: rows[0] for name, rows in arrays.items()}
    path_times, times = map(path.job.model_time, (path.times[shown], times[counted]))
    return Study(job, entries, path_times, path.states.T[shown], surface, times, points[counted])
