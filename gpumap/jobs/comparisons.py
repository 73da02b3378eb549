"""For each dataset, when two methods' values count as different."""

from collections.abc import Iterator

import numpy as np

from gpumap.formula.system import Cells
from gpumap.jobs.job import Job
from gpumap.jobs.readout import flag_meanings
from gpumap.jobs.records import model_at
from gpumap.numerics.comparison import CheckedRun, Comparison, as_columns, columns_of
from gpumap.numerics.design import Arrays
from gpumap.status import Status

_STATE_TOLERANCE = 0.02
"""Two states count as equal within this share of each component's size. It is twenty times the
distance of a twin that follows its orbit."""


class Comparisons:
    """Those of the datasets that every run has, and the features' own, for some cells.

    `energy_error`, `cause` and `integrator` have none. They describe the method, and are compared
    with a repeat of it. The verdict has a trial of its own.
    """

    def __init__(self, job: Job, cells: Cells) -> None:
        self.job = job
        self.settings = job.settings
        self.start = model_at(job, cells, -job.settings.transient)
        self.sizes = self.start.sizes(job.settings.span).T
        self.by_name = {
            "status": Comparison(self._statuses, np.not_equal, is_code=True),
            **dict(self._of_events()),
            "t_end": Comparison(self._elapsed, lambda a, b: abs(a - b) > _STATE_TOLERANCE * b),
            "initial_state": Comparison(columns_of("initial_state"), self._have_moved),
            "final_state": Comparison(self._ends, lambda a, b: self._gaps(a, b) > _STATE_TOLERANCE),
        }
        run = CheckedRun(job.settings, job.design, self.start, job.history_times, job.own_name)
        for feature in job.features:
            self.by_name |= {
                x: y for x, y in feature.report.comparisons(run).items() if x in job.datasets
            }

    def fates(self, arrays: Arrays) -> np.ndarray:
        """An orbit that saturated did as well as one that completed."""
        status = np.where(arrays["status"] == Status.SATURATED, 0, arrays["status"])
        return np.asarray(status + 10.0 * arrays.get(self.job.own_name("event"), -1))

    def _statuses(self, arrays: Arrays) -> np.ndarray:
        return np.equal.outer(arrays["status"], [Status.ESCAPED, Status.FAILED]).astype(float)

    def _of_events(self) -> Iterator[tuple[str, Comparison]]:
        if numbers := list(flag_meanings(self.job).get("event", ())):
            name = self.job.own_name("event")
            yield (
                name,
                Comparison(
                    lambda x: as_columns(np.equal.outer(x[name], numbers)), np.not_equal, True
                ),
            )

    def _elapsed(self, arrays: Arrays) -> np.ndarray:
        return as_columns(self.settings.direction * (arrays["t_end"] - self.settings.t_start))

    def _ends(self, arrays: Arrays) -> np.ndarray:
        """Where an orbit failed, its last state says more about the method than about the orbit."""
        return np.where(
            as_columns(arrays["status"]) == Status.FAILED, np.nan, arrays["final_state"]
        )

    def _have_moved(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(abs(first - second) > 1e-9 * self.sizes)

    def _gaps(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.start.gaps(first, second, self.settings.span)

    def distances(self, first: Arrays, second: Arrays) -> np.ndarray:
        """Return how far apart the orbits end, in the state or in time."""
        late = abs(self._elapsed(first) / self._elapsed(second) - 1)[:, 0]
        gaps = self._gaps(first["final_state"], second["final_state"])
        return np.asarray(np.fmax(gaps.max(axis=1), late))
