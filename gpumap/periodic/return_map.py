"""The map from one crossing of the section to the next, with its derivative.

For a flow, the lanes take each state to its next crossing with a full set of deviation vectors,
which give the matrix Phi. The crossing itself moves in time, so the map's derivative is

    (1 - f n^T / (n . f)) Phi,

with the field f and the surface's normal n at the crossing. A map is its own return map.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpumap.advancing.engines import make_engine
from gpumap.advancing.side_runs import advance
from gpumap.advancing.stages import GoOn
from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import Cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.angle_gaps import signed_gaps
from gpumap.numerics.record import HostRecord
from gpumap.numerics.sample import Sample
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.values import VALUES
from gpumap.observers.section.keeper import SIDE, section_of
from gpumap.observers.section.ring import latest_crossings
from gpumap.planning.methods import check_integrator, roughness_of
from gpumap.settings.surfaces import forcing_period
from gpumap.status import Status
from gpumap.trace.lanes import Lanes
from gpumap.trace.vector_math import exp

_MOST_PROJECTIONS = 5
"""Newton's steps that bring a state back onto the surface."""
_METHODS = ("taylor", "dopri8", "bulirsch-stoer")
"""The first of these keeps the most digits in a close approach."""


class _Monodromy(Indicator):
    """The deviation vectors themselves, one after another."""

    def width(self, size: int) -> int:
        return size**2

    def values(self, sample: Sample) -> list[Lanes]:
        frame = sample.frame
        return [
            x * exp(frame.log_scale[j]) for j in range(frame.count) for x in frame.vector(j).read()
        ]


def _on_neither_side(record: HostRecord) -> None:
    """Rounding must not make a start on the surface a crossing."""
    record[SIDE.present][:] = 0
    record[SIDE.committed][:] = 0


class Legs(NamedTuple):
    """One for each of some states. All is NaN where the orbit does not come back."""

    images: np.ndarray
    times: np.ndarray
    derivatives: np.ndarray
    """These count each component in its size."""


class ReturnMap:
    """States and parameters have one row each. This class serves maps."""

    is_on_surface = False
    """Whether the states lie on a surface, so that the section has one dimension less."""
    noise = 1e-13
    """The error of an image, as a share of the components' sizes."""
    longest_leg = 1.0

    def __init__(self, run: Run) -> None:
        """Nothing in the run is left open, and it has `scales` as the components' sizes."""
        self.run = run
        self.system = run.system
        scales = run.settings.scales
        assert isinstance(scales, dict)
        self.sizes = np.array([scales[name] for name in run.system.variables])

    def at(self, states: np.ndarray, parameters: np.ndarray) -> Snapshot:
        return snapshot(self.system, Cells(states.T, parameters.T), self.run.settings.t_start)

    def _lengths(self, parameters: np.ndarray) -> dict[int, np.ndarray]:
        inputs = {"parameter": [x.ravel() for x in np.moveaxis(parameters, -1, 0)]}
        shape = parameters.shape[:-1]
        return {
            i: evaluate_arrays([x], inputs, int(np.prod(shape)))[0].reshape(shape)
            for i, x in self.system.periods
        }

    def gaps(self, first: np.ndarray, second: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return first - second in the components' sizes, with angles the short way round."""
        gaps = first - second
        for index, length in self._lengths(parameters).items():
            gaps[..., index] = signed_gaps(gaps[..., index], length)
        return np.asarray(gaps / self.sizes)

    def wrapped(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """An angle a rounding below zero becomes zero, and not a whole turn."""
        states = states.copy()
        for index, length in self._lengths(parameters).items():
            states[..., index] = (
                (states[..., index] + 1e-11 * length) % length - 1e-11 * length
            ).clip(0)
        return states

    def places(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return coordinates in which near states are near, also across an angle's seam."""
        turns = [2 * np.pi * states[..., i] / x for i, x in self._lengths(parameters).items()]
        plain = np.delete(states / self.sizes, [i for i, _ in self.system.periods], axis=-1)
        return np.concatenate(
            [plain, *(f(x)[..., None] for x in turns for f in (np.cos, np.sin))], axis=-1
        )

    def by_best_methods(self) -> list["ReturnMap"]:
        """Return the same map by two integrators, with the better first. A map has none."""
        return []

    def onto_surface(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return states

    def first_points(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return each seed's first point on the section."""
        return states

    def normals(self, model: Snapshot) -> np.ndarray:
        """Return the section's normals as rows, by components that count in their sizes."""
        raise NotImplementedError

    def legs(
        self, states: np.ndarray, parameters: np.ndarray, limits: np.ndarray | None = None
    ) -> Legs:
        """A leg that takes longer than its limit fails."""
        model = self.at(states, parameters)
        derivatives = (
            (model.jacobian_matrix + np.eye(self.system.size)) * self.sizes / self.sizes[:, None]
        )
        images = model.right_sides.T
        holds = self.at(images, parameters).evaluate(model.equations.events) > 0
        has_escaped = np.asarray(holds.any(axis=0))
        return Legs(
            np.where(has_escaped[:, None], np.nan, images), np.ones(len(states)), derivatives
        )

    def preimages(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Invert the map by Newton's method. Where it folds, this gives one of the preimages."""
        found = states.copy()
        is_open: np.ndarray
        for _ in range(30):
            model = self.at(found, parameters)
            gaps = self.gaps(model.right_sides.T, states, parameters)
            if not (is_open := np.asarray(abs(gaps).max(axis=1) > 1e-11)).any():
                break
            matrices = (
                (model.jacobian_matrix + np.eye(self.system.size))
                * self.sizes
                / self.sizes[:, None]
            )
            found[is_open] -= (np.linalg.pinv(matrices[is_open]) @ gaps[is_open][..., None])[
                ..., 0
            ] * self.sizes
        return np.where(is_open[:, None], np.nan, found)


class FlowReturnMap(ReturnMap):
    def __init__(self, run: Run, longest_leg: float, go_on: GoOn) -> None:
        super().__init__(run)
        self.go_on = go_on
        self.noise = 30 * run.settings.tolerance
        size = run.system.size
        own = run.settings.replaced(
            indicators=(_Monodromy("monodromy", "", size),), deviations="canonical"
        )
        self.job = Job(run.system, replace(own, rules=replace(own.rules, has_verdict=False)))
        self.section = section_of(self.job.design)
        self.longest_leg = longest_leg
        self.is_on_surface = self.section.surface.trigger is not Trigger.CLOCK
        self.engine = make_engine(self.job)
        self._check_forcing()

    def _check_forcing(self) -> None:
        """Every leg begins at t_start, which is right only if the model is then the same."""
        system = self.system
        cells = self.run.grid.cells(np.arange(1))
        if not system.depends_on_time:
            if not self.is_on_surface:
                raise InputError(
                    "run.section: a model without forcing needs a surface, and not a clock"
                )
            return
        period = forcing_period(system)
        section = self.job.design.system.section
        if period is None:
            raise InputError("the model depends on t, and its formulas show no single period")
        assert section is not None
        ratio = graph.product(section.formula, graph.reciprocal(period))
        turns = (
            np.nan
            if self.is_on_surface
            else evaluate_arrays([ratio], {"parameter": cells.parameters}, 1)[0, 0]
        )
        if not abs(turns - np.round(turns)) < 1e-12 * turns:
            raise InputError("run.section: a forced model needs a strobe; use section = true")

    def at(self, states: np.ndarray, parameters: np.ndarray) -> Snapshot:
        return snapshot(
            self.job.design.system, Cells(states.T, parameters.T), self.run.settings.t_start
        )

    def by_best_methods(self) -> list[ReturnMap]:
        runs = []
        for name in _METHODS[1:] if roughness_of(self.system) else _METHODS:
            with suppress(InputError):
                run = self.run.with_settings(integrator=name)
                check_integrator(run)
                runs.append(run)
        return [FlowReturnMap(run, self.longest_leg, self.go_on) for run in runs[:2]]

    def _height_and_rate(self, model: Snapshot) -> np.ndarray:
        assert self.section.height is not None
        node = self.section.height.node
        found = model.evaluate(
            [node, model.equations.followed_rates[node]], rate=[*model.right_sides, np.float64(1)]
        )
        if self.section.surface.trigger is Trigger.WHOLE_NUMBER:
            found[0] -= np.round(found[0])
        return found

    def normals(self, model: Snapshot) -> np.ndarray:
        """The states after a reset form a surface that no formula gives. Any plane across the flow
        serves in its place."""
        if not self.section.height:
            return np.asarray(model.right_sides.T / self.sizes)
        rate = model.equations.followed_rates[self.section.height.node]
        units = np.eye(self.system.size, self.system.size + 1) * self.sizes[:, None]
        return np.array([model.evaluate([rate], rate=list(unit))[0] for unit in units]).T

    def onto_surface(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        if not self.section.height:
            return states
        for _ in range(_MOST_PROJECTIONS):
            height = self._height_and_rate(model := self.at(states, parameters))[0]
            normals = self.normals(model)
            shifts = normals * (height / (normals**2).sum(axis=1))[:, None]
            states = states - shifts * self.sizes
            if not (abs(shifts) > 1e-9).any():
                break
        return states

    def first_points(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        if not self.is_on_surface:
            return states
        is_there = np.zeros(len(states), bool)
        if self.section.height:
            height, rate = self._height_and_rate(model := self.at(states, parameters))
            is_there = abs(height) <= 1e-12 * np.linalg.norm(self.normals(model), axis=1)
            is_there &= (rate * self.section.surface.direction >= 0) & (rate != 0)
            is_there &= model.evaluate([self.section.surface.condition])[0] > 0
        found = states.copy()
        limits = np.full((~is_there).sum(), self.longest_leg)
        found[~is_there] = self._cross(
            self.job, states[~is_there], parameters[~is_there], limits, False
        )[0]
        return found

    def _cross(
        self,
        job: Job,
        states: np.ndarray,
        parameters: np.ndarray,
        limits: np.ndarray,
        starts_on_it: bool = True,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the next crossings, their times, and the vectors there."""
        cells = Cells(np.ascontiguousarray(states.T), np.ascontiguousarray(parameters.T))
        is_on_it = starts_on_it and self.section.height
        record = advance(
            job,
            cells,
            stops=limits,
            prepare=_on_neither_side if is_on_it else None,
            go_on=self.go_on,
            engine=self.engine if job is self.job else None,
        ).record
        crossing = latest_crossings(record, self.system.size, 1)[:, 0]
        crossing[record.status[0] != Status.COMPLETED] = np.nan
        return crossing[:, 1:], crossing[:, 0], record[VALUES].T

    def legs(
        self, states: np.ndarray, parameters: np.ndarray, limits: np.ndarray | None = None
    ) -> Legs:
        limits = np.full(len(states), self.longest_leg) if limits is None else limits
        images, times, vectors = self._cross(self.job, states, parameters, limits)
        size = self.system.size
        derivatives = vectors.reshape(-1, size, size).swapaxes(1, 2) / self.sizes[:, None]
        if self.is_on_surface:
            model = self.at(images, parameters)
            flows = model.right_sides.T / self.sizes
            normals = self.normals(model)
            delays = (normals[:, None] @ derivatives) / (normals * flows).sum(axis=1)[:, None, None]
            derivatives = derivatives - flows[..., None] * delays
        return Legs(images, times, derivatives)

    def preimages(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """A reset need not have an inverse, so a model with resets has none."""
        if self.system.resets:
            return np.full_like(states, np.nan)
        settings = self.job.settings
        backward = replace(
            self.job, settings=settings.replaced(t_max=settings.t_start - settings.duration)
        )
        return self._cross(backward, states, parameters, np.full(len(states), self.longest_leg))[0]
