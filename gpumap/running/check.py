"""Whether a result stands under another method: a sample of its cells, computed again."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.system import Cells
from gpumap.inputs.cells import spread_indices
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import MAX_WINDOW
from gpumap.kernels.design import Fields
from gpumap.kernels.scales import Start
from gpumap.numerics.job import Job
from gpumap.results.reader import Store
from gpumap.running.backends import compute_directly
from gpumap.status import Status, Verdict

_NUDGE = {"double": 1e-9, "single": 1e-5}
"""A twin starts this share of each component's size away."""
_MORE_TWINS = 6
_STATE_TOLERANCE = 0.02
_MOST_DIFFERING, _MOST_OVERTURNED = 0.02, 0.05


@dataclass(frozen=True)
class Check:
    """From `Result.check`. It is true if the result stands, and prints as the report."""

    stands: bool
    report: str

    def __bool__(self) -> bool:
        return self.stands

    def __repr__(self) -> str:
        return self.report


def _other_method(run: Run) -> Run:
    settings = run.settings
    changes: dict[str, Any] = {
        "record_every": None,
        "backend": "cpu",
        "threads": None,
        "precision": None,
    }
    if not run.system.is_map:
        tolerance = min(settings.tolerance, 1e-10) if settings.step else settings.tolerance
        changes |= {
            "integrator": "bulirsch-stoer" if settings.integrator == "dopri8" else "dopri8",
            "tolerance": max(min(tolerance / 100, 1e-10), min(tolerance / 2, 1e-14), 1e-16),
            "dt": settings.span / 2,
            "step": None,
            "scheme": None,
            "window": settings.window and min(2 * settings.window, MAX_WINDOW),
        }
    return replace(run.with_settings(**changes), first_format=run.first_format)


@dataclass
class _Comparison:
    job: Job
    cells: Cells

    def __post_init__(self) -> None:
        settings = self.job.settings
        self.start = Start(self.job.system, self.cells, settings.t_start, settings.direction)
        self.sizes = self.start.sizes(settings.span).T

    def fates(self, arrays: Fields) -> np.ndarray:
        """An orbit that saturated did as well as one that completed."""
        status = np.where(arrays["status"] == Status.SATURATED, 0, arrays["status"])
        return np.asarray(status + 10.0 * arrays.get(self.job.own_name("event"), -1))

    def distances(self, first: Fields, second: Fields) -> np.ndarray:
        """Between the orbits' ends, as a share of their size."""
        gaps = abs(first["final_state"] - second["final_state"])
        sizes = np.maximum(self.sizes, abs(second["final_state"]))
        for index, period in self.start.equations.periods.items():
            length = self.start.evaluate([period])[0]
            gaps[:, index], sizes[:, index] = (
                np.minimum(gaps[:, index], abs(length - gaps[:, index])),
                length,
            )
        late = abs(first["t_end"] - second["t_end"]) / abs(
            second["t_end"] - self.job.settings.t_start
        )
        return np.asarray(np.fmax((gaps / sizes).max(axis=1), late))

    def twins(self, nudge: float, directions: np.ndarray | int) -> Fields:
        """The results of nearby orbits. `directions` numbers the nudges."""
        shares = nudge * np.cos(np.arange(1, self.job.system.size + 1)[:, None] * directions)
        states = self.cells.states + shares * self.sizes.T
        return compute_directly(self.job, Cells(states, self.cells.parameters))

    def is_explained(self, chosen: np.ndarray, again: Fields, nudge: float) -> np.ndarray:
        """Whether a twin differs too. After a chaotic transient, one may have agreed by chance."""
        repeated = chosen.repeat(_MORE_TWINS)
        few = _Comparison(self.job, Cells(*(rows[:, repeated] for rows in self.cells)))
        twins = few.twins(nudge, np.arange(len(repeated)) + 2)
        reasons = few.differences(twins, {name: rows[repeated] for name, rows in again.items()})
        return np.asarray(np.any(list(reasons.values()), axis=0).reshape(-1, _MORE_TWINS).any(1))

    def differences(self, stored: Fields, again: Fields) -> dict[str, np.ndarray]:
        strays = self.distances(stored, again) > _STATE_TOLERANCE
        found: dict[str, Any] = {
            "how they end": self.fates(stored) != self.fates(again),
            "final_state": strays & (again["status"] != Status.FAILED),
        }
        for indicator in self.job.settings.indicators:
            name = indicator.name
            differs = indicator.differ(stored[name], again[name], self.job.settings.duration)
            if indicator.saturation:
                differs &= np.isnan(stored[f"{name}_t_sat"]) & np.isnan(again[f"{name}_t_sat"])
            found[name] = differs.reshape(len(differs), -1).any(axis=1)
        for name in self.job.settings.outputs:
            typical = abs(again[name]) + np.nan_to_num(np.nanmedian(abs(again[name])))
            found[name] = abs(stored[name] - again[name]) > 0.05 * typical
        return found


@np.errstate(all="ignore")
def check_result(store: Store, wanted: int) -> Check:
    run, shape = store.run, store.run.grid.shape
    indices = spread_indices(run.grid, wanted)
    places = [tuple(map(int, np.unravel_index(index, shape))) for index in indices]
    stored = {
        x: store.read_cells(x, places) for x in store.dimensions if not x.endswith("_history")
    }
    if (stored["status"] == Status.UNFINISHED).any():
        raise InputError(f"{store.name} is unfinished; finish its run first")
    job, cells = Job.of(_other_method(run)), run.grid.cells(indices)
    comparison = _Comparison(job, cells)
    again, nudge = compute_directly(job, cells), _NUDGE[run.settings.precision]

    # Only an orbit that its twin follows can be compared point by point.
    twin = comparison.twins(nudge, 1)
    steady = comparison.fates(again) == comparison.fates(twin)
    steady &= ~(comparison.distances(twin, again) > 1e-3)
    steady &= (again["status"] != Status.SATURATED) & (stored["status"] != Status.SATURATED)
    overturned = np.zeros(len(indices), bool)
    if verdict := store.own("verdict"):
        pair = np.array([stored[verdict], again[verdict]])
        overturned = (pair == Verdict.REGULAR).any(axis=0) & (pair == Verdict.CHAOTIC).any(axis=0)
        # An orbit on the border of chaos may be regular in one run and undecided in the other.
        steady &= (again[verdict] != Verdict.CHAOTIC) & (
            (pair[0] == pair[1]) | (pair < 0).any(axis=0)
        )
    reasons = comparison.differences(stored, again)
    differs = np.any(list(reasons.values()), axis=0)
    if len(doubtful := np.flatnonzero(differs & steady)):
        steady[doubtful] = ~comparison.is_explained(doubtful, again, nudge)
    differing = int((differs & steady).sum())
    causes = ", ".join(name for name, cells_ in reasons.items() if (cells_ & steady).any())
    lost = [int(((x["status"] > Status.FORBIDDEN) & ~steady).sum()) for x in (stored, again)]
    changed = int(
        (
            ((stored["status"] > Status.FORBIDDEN) != (again["status"] > Status.FORBIDDEN))
            & ~steady
        ).sum()
    )
    stands = bool(
        differing <= _MOST_DIFFERING * steady.sum()
        and overturned.sum() <= _MOST_OVERTURNED * len(indices)
        and abs(lost[0] - lost[1]) <= 3 * math.sqrt(changed)
    )
    settings = job.settings
    method = f"{settings.integrator} at tolerance {settings.tolerance:g} and dt = {settings.dt:g}"
    lines = [
        f"{len(indices):,} cells computed again, "
        + ("on the CPU" if run.system.is_map else f"by {method}")
        + ", in double precision" * (run.settings.precision == "single"),
        f"{steady.sum():,} predictable orbits, one by one: {differing:,} differ"
        + f" ({causes})" * bool(causes),
        f"{(~steady).sum():,} sensitive orbits: {lost[0]:,} escaped or failed, now {lost[1]:,}",
        *[f"verdicts overturned: {overturned.sum():,}"] * bool(verdict),
        "the result stands"
        if stands
        else "the result does NOT stand; "
        + (
            'use precision = "double"'
            if run.settings.precision == "single"
            else "lower run.tolerance, run.step or run.dt"
        ),
    ]
    return Check(stands, "\n".join(lines))
