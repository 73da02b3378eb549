"""Follows a few orbits far beyond the run's end, within a bound on their counted work."""

import math
from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpumap.advancing.side_runs import Advanced, advance
from gpumap.advancing.stages import GoOn
from gpumap.formula.system import Cells
from gpumap.inputs.runfile import Run
from gpumap.integrators.collapse import collapsed
from gpumap.jobs.job import Job
from gpumap.jobs.records import model_at
from gpumap.numerics.deviations import generic_basis
from gpumap.numerics.record import HostRecord, Record
from gpumap.numerics.report import Ended
from gpumap.observers import step_limit
from gpumap.observers.attractors import settling
from gpumap.observers.attractors.recorder import settling_gap
from gpumap.observers.section.keeper import COUNT, RING, RING_LENGTH
from gpumap.observers.section.ring import latest_crossings
from gpumap.running.attractors.space import Space
from gpumap.status import Status

NEAR = 1e-4
"""Points that are closer than this are not told apart."""
_ALL_CROSSINGS = 10**6
"""Chaotic candidates are held to about this many crossings in all, which takes about a second."""
FEWEST_CROSSINGS, _MOST_CROSSINGS = 256, 16384
_STEPS_IN_PROBE, _FEWEST_STEPS = 250_000, 25_000
"""However short the run is, a probe may take so many steps: the first with the most crossings, and
the second where many sets of parameters share the work."""
_OVERRUN = 32
"""A probe is lost once it has taken this many times the steps that its length should cost. It may
have left for where the model is stiff."""
_ITERATIONS_IN_STEP = 20
"""An iteration of a map costs about this much less than a step of a flow."""
_MEASURED_STEPS = 2000
_FEW_SETS, _MANY_SETS = 8, 200
"""A few sets of parameters each get a full search. Many must share the work."""
_CELLS_IN_MAP = 16
"""A set of parameters with more cells than this has a map of basins, and not only some starts."""
_MOST_NUMBERS = 2**21
"""The rings of one batch hold about this many."""
T = TypeVar("T")


class Start(NamedTuple):
    space: Space
    state: np.ndarray
    time: float
    """The time since the run's very start."""
    length: float


class End(NamedTuple):
    state: np.ndarray
    time: float
    length: float
    """For how long it was followed."""
    is_lost: bool
    has_collapsed: bool
    """Whether rounding has put it on an unstable cycle."""
    settled: int
    growth: float
    """The logarithm of the factor by which its deviation vector has grown, with each component in
    its size."""
    latest: np.ndarray
    """Its latest crossings, each with the time and then the state."""
    crossings: int

    @property
    def points(self) -> np.ndarray:
        return self.latest[:, 1:]


class Request(NamedTuple):
    starts: list[Start]
    keep: int
    """How many of the latest crossings are wanted."""
    stops_at: float | None = None
    """An orbit ends once its turns are this close. By default it goes on."""


Task = Generator[Request, list[End], T]
"""It asks for some orbits, gets their ends, and so on. So many tasks can share the lanes."""


def _lanes_of_set(sets: int, are_maps: bool) -> int:
    if sets <= _FEW_SETS:
        return 16
    return 8 if are_maps else 3  # The candidate itself, one near probe and one far probe.


class Prober:
    def __init__(self, run: Run, sets: int, cells: int, go_on: GoOn) -> None:
        """Many sets of parameters share the work that one would get alone."""
        settings = run.settings
        self.system = run.system
        self.go_on = go_on
        self.t_start = settings.t_start
        self.duration = abs(settings.t_max - settings.t_start)
        changes = {"indicators": ["li"], "transient": 0, "record_every": None, "outputs": None}
        if settings.method and not settings.method.adaptive:  # It could ask for a new start.
            changes["integrator"] = "dopri8"
        if not run.system.is_map:  # Each request sets its own number.
            changes[step_limit.STEP_LIMIT.key] = _STEPS_IN_PROBE
        # In single precision every chaotic orbit of a small map soon falls on a cycle.
        self.job = Job.of(run.with_settings(backend="cpu", precision="double", **changes))
        self.gap, self.noise = settling_gap(settings, run.system)
        self.near = max(NEAR, 30 * self.noise)
        are_maps = cells > _CELLS_IN_MAP * sets
        self.lanes = _lanes_of_set(sets, are_maps)
        """How many seeds or probes one set follows at once."""
        self._patience = 4.0 if are_maps or sets <= _MANY_SETS else 1.0
        """A probe lasts this many times the run, if that is affordable."""
        share = _ALL_CROSSINGS / (max(sets, 1) * self.lanes)
        self.crossings = int(np.clip(share, FEWEST_CROSSINGS, _MOST_CROSSINGS))
        self._run_per_lane = self.duration * cells / (max(sets, 1) * self.lanes)
        self.affordable = math.inf
        """The length of the longest probe. `measure` sets it."""
        self._usual_step = math.inf
        self._steps = max(_STEPS_IN_PROBE * self.crossings / _MOST_CROSSINGS, _FEWEST_STEPS)

    def measure(self, orbits: list[tuple[Space, np.ndarray, float]]) -> None:
        """Count how densely these orbits take their steps. Each goes by itself, so that the number
        of lanes has no say."""
        step = float(_ITERATIONS_IN_STEP)
        if not self.system.is_map:
            lengths = []
            for space, state, time in orbits:
                start = Start(space, state, time, 1e6 * self.job.settings.dt)
                trial = self._advance(Request([start], 1), most_steps=_MEASURED_STEPS)
                if not trial.has_ended[0]:
                    lengths.append((trial.record.anchor + trial.record.elapsed).item() - time)
            step = min(lengths, default=_MEASURED_STEPS * self.job.settings.dt) / _MEASURED_STEPS
        self._usual_step = step
        self.affordable = max(self._steps * step, self._run_per_lane / 2, self.duration)

    def length_for(self, pace: float, crossings: int, effort: float = 1.0) -> float:
        """Return how long a probe should be, to have so many crossings at this pace. A probe that
        goes alone may have a higher `effort`."""
        wanted = max(self._patience * self.duration, crossings * pace)
        return min(wanted, effort * self.affordable)

    def _advance(self, request: Request, **options: Any) -> Advanced:
        starts, keep, gap = request
        usual_steps = max(x.length for x in starts) / self._usual_step
        # A longer ring is only another control, so the kernel is that of the run itself.
        job = self.job.overriding(
            {
                RING: keep * (self.system.size + 1),
                RING_LENGTH: keep,
                step_limit.LIMIT: math.ceil(max(_OVERRUN * usual_steps, 4 * self._steps)),
                settling.STOPS: gap is not None,
                settling.GAP: gap or self.gap,
                settling.NOISE_GAP: min(gap or self.gap, self.noise),
            }
        )
        states = np.array([x.state for x in starts]).T
        parameters = np.array([x.space.parameters for x in starts]).T
        sizes = np.array([x.space.sizes for x in starts]).T
        times = np.array([x.time for x in starts], float)
        lengths = np.array([x.length for x in starts], float)

        def set_sizes(record: HostRecord) -> None:
            record[settling.LOWEST][:] = states - sizes / 2
            record[settling.HIGHEST][:] = states + sizes / 2
            record.vectors[:] = generic_basis(self.system.size)[0][:, None] * sizes
            record.log_scale[:] = 0
            if Record.amplitude in record:
                # A variable that has decayed to rounding noise must not scale its own error.
                record.amplitude[:] = np.maximum(record.amplitude, sizes / 2)

        return advance(
            job,
            Cells(states, parameters),
            starts=times,
            stops=np.ceil((times + lengths) / job.settings.dt) * job.settings.dt,
            prepare=set_sizes,
            go_on=self.go_on,
            on_all_cores=True,
            **options,
        )

    def _collapsed(self, advanced: Advanced, is_lost: np.ndarray) -> np.ndarray:
        job = advanced.job
        is_moving = is_lost | (advanced.record[settling.STAGE][0] == 0)
        if not self.system.is_map or is_moving.all():
            return np.zeros_like(is_lost)
        cells = advanced.cells
        first = model_at(job, cells, 0.0)
        return collapsed(
            Ended(
                job.settings,
                job.design,
                advanced.record,
                job.controls,
                first,
                is_moving,
                cells.parameters,
            )
        )

    def follow(self, request: Request) -> list[End]:
        advanced = self._advance(request)
        record = advanced.record
        keep = request.keep
        counts = record[COUNT.present][0].astype(int)
        latest = latest_crossings(record, self.system.size, keep)
        is_lost = (record.status[0] != Status.COMPLETED) | step_limit.is_cut_short(record)
        ends = record.time[0]
        sizes = np.array([x.space.sizes for x in request.starts]).T
        columns = (
            record.last_state.T.copy(),
            ends.tolist(),
            (ends - [x.time for x in request.starts]).tolist(),
            is_lost,
            self._collapsed(advanced, is_lost),
            record[settling.STAGE][0].astype(int),
            record.log_scale[0] + np.log(np.linalg.norm(record.vectors / sizes, axis=0)),
            [own[keep - min(count, keep) :].copy() for own, count in zip(latest, counts)],
            counts,
        )
        return [End(*row) for row in zip(*columns)]

    def carry_out(self, tasks: Sequence[Task[T]]) -> list[T]:
        """Return the tasks' results. Their requests are followed in batches."""
        results: dict[int, T] = {}
        waiting: dict[tuple[int, float | None], list[tuple[int, Request]]] = defaultdict(list)

        def resume(number: int, ends: Any) -> None:
            try:
                request = tasks[number].send(ends)
                waiting[request.keep, request.stops_at].append((number, request))
            except StopIteration as stop:
                results[number] = stop.value

        for number in range(len(tasks)):
            resume(number, None)
        while waiting:
            keep, gap = key = next(iter(waiting))
            alike = waiting.pop(key)
            lanes = max(len(request.starts) for _, request in alike)
            each = _MOST_NUMBERS // (max(keep, 64) * lanes * (self.system.size + 1)) + 1
            for batch in (alike[first : first + each] for first in range(0, len(alike), each)):
                starts = [x for _, request in batch for x in request.starts]
                ends = iter(self.follow(Request(starts, keep, gap)))
                for number, request in batch:
                    resume(number, [next(ends) for _ in request.starts])
        return [results[number] for number in range(len(tasks))]
