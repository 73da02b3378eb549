"""For each dataset, when two methods' values count as different."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpumap.formula.system import Cells
from gpumap.kernels import outputs
from gpumap.kernels.design import Fields
from gpumap.kernels.indicators.base import Indicator
from gpumap.numerics.job import Job
from gpumap.numerics.readout import flag_meanings, last_axes
from gpumap.numerics.records import model_at
from gpumap.status import Status

_STATE_TOLERANCE, _OUTPUT_TOLERANCE, _SATURATION_TOLERANCE = 0.02, 0.02, 0.1
_STATE_ERROR = 1e-5
"""An output may differ by what this share of the state's size makes of it. One that is zero in
theory, as a change of energy is, shows only each method's own error."""


class Rule(NamedTuple):
    """Both functions give an array with one row a cell."""

    columns: Callable[[Fields], np.ndarray]
    """The numbers to compare."""
    apart: Callable[[np.ndarray, np.ndarray], np.ndarray]
    is_code: bool = False

    def differ(self, first: Fields, second: Fields) -> np.ndarray:
        """For each cell. A value on one side only is a difference too."""
        a, b = self.columns(first), self.columns(second)
        return np.asarray((self.apart(a, b) | (np.isnan(a) != np.isnan(b))).any(axis=1))


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), -1).astype(float)


def _dataset(name: str) -> Callable[[Fields], np.ndarray]:
    return lambda arrays: _flat(arrays[name])


class Rules:
    """For some cells. `energy_error`, `cause` and `integrator` have none: they describe the method,
    and are compared with a repeat of it. The verdict has a trial of its own."""

    def __init__(self, job: Job, cells: Cells) -> None:
        self.job, self.settings = job, job.settings
        self.start = model_at(job, cells, -job.settings.transient)
        self.sizes = self.start.sizes(job.settings.span).T
        self.by_name = {
            "status": Rule(self._statuses, np.not_equal, is_code=True),
            **dict(self._of_events()),
            "t_end": Rule(self._elapsed, lambda a, b: abs(a - b) > _STATE_TOLERANCE * b),
            "initial_state": Rule(_dataset("initial_state"), self._have_moved),
            "final_state": Rule(self._ends, lambda a, b: self._gaps(a, b) > _STATE_TOLERANCE),
            **dict(x for indicator in job.settings.indicators for x in self._of(indicator)),
            **dict(self._of_outputs()),
        }

    def fates(self, arrays: Fields) -> np.ndarray:
        """An orbit that saturated did as well as one that completed."""
        status = np.where(arrays["status"] == Status.SATURATED, 0, arrays["status"])
        return np.asarray(status + 10.0 * arrays.get(self.job.own_name("event"), -1))

    def _statuses(self, arrays: Fields) -> np.ndarray:
        return np.equal.outer(arrays["status"], [Status.ESCAPED, Status.FAILED]).astype(float)

    def _of_events(self) -> Iterator[tuple[str, Rule]]:
        if numbers := list(flag_meanings(self.job).get("event", ())):
            name = self.job.own_name("event")
            yield name, Rule(lambda x: _flat(np.equal.outer(x[name], numbers)), np.not_equal, True)

    def _elapsed(self, arrays: Fields) -> np.ndarray:
        return _flat(self.settings.direction * (arrays["t_end"] - self.settings.t_start))

    def _ends(self, arrays: Fields) -> np.ndarray:
        """Where an orbit failed, its last state says more about the method than about the orbit."""
        return np.where(_flat(arrays["status"]) == Status.FAILED, np.nan, arrays["final_state"])

    def _have_moved(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(abs(first - second) > 1e-9 * self.sizes)

    def _gaps(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between states, as a share of each component's size."""
        gaps, sizes = abs(first - second), np.maximum(self.sizes, abs(second))
        for index, period in self.start.equations.periods.items():
            length = sizes[:, index] = self.start.evaluate([period])[0]
            gaps[:, index] = np.minimum(gaps[:, index], abs(length - gaps[:, index]))
        return np.asarray(gaps / sizes)

    def distances(self, first: Fields, second: Fields) -> np.ndarray:
        """Between the orbits' ends, in the state and in time."""
        late = abs(self._elapsed(first) / self._elapsed(second) - 1)[:, 0]
        gaps = self._gaps(first["final_state"], second["final_state"])
        return np.asarray(np.fmax(gaps.max(axis=1), late))

    def _of(self, indicator: Indicator) -> Iterator[tuple[str, Rule]]:
        name, duration, known = indicator.name, self.settings.duration, last_axes(self.job)

        def saturation_times(arrays: Fields) -> np.ndarray:
            """Never is as late as can be, so that one just before the end is no difference."""
            times, has_value = arrays[f"{name}_t_sat"], ~np.isnan(arrays[name])
            return _flat(np.where(np.isnan(times) & has_value, duration, times))

        def later(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.asarray(abs(a - b) > _SATURATION_TOLERANCE * b + 1.5 * self.settings.span)

        def in_history(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return indicator.differ(a, b, np.resize(self.job.history_times, a.shape[1]))

        yield (
            name,
            Rule(
                lambda arrays: _flat(indicator.for_comparison(arrays[name])),
                lambda a, b: indicator.differ(a, b, duration),
            ),
        )
        if f"{name}_t_sat" in known:
            yield f"{name}_t_sat", Rule(saturation_times, later)
        if f"{name}_history" in known:
            yield f"{name}_history", Rule(_dataset(f"{name}_history"), in_history)
        for count in indicator.extra_datasets().keys() - {name}:
            yield count, Rule(_dataset(count), lambda a, b: abs(a - b) > 0.2 * b + 3)

    def _of_outputs(self) -> Iterator[tuple[str, Rule]]:
        design, settings = self.job.design, self.settings
        floors = outputs.sensitivity(design, self.start, settings.span, _STATE_ERROR)
        for name, recipe, floor in zip(settings.outputs, design.outputs, floors):
            floor = floor[:, None] * (settings.duration if recipe.kind == "integral" else 1)

            def apart(a: np.ndarray, b: np.ndarray, floor: np.ndarray = floor) -> np.ndarray:
                typical = abs(b) + np.median(abs(b[np.isfinite(b)]).tolist() or 0)
                return np.asarray(abs(a - b) > _OUTPUT_TOLERANCE * typical + floor)

            yield name, Rule(_dataset(name), apart)
