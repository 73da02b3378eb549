"""Counts over all cells of a result, in one pass."""

from collections import Counter, defaultdict
from weakref import WeakKeyDictionary

import numpy as np

from gpumap.inputs.runfile import Run
from gpumap.results.reader import Store
from gpumap.settings.common import MAP_ENERGY_ERROR
from gpumap.status import Status, Verdict

_EXAMPLES = 32


def trusted_energy_error(run: Run) -> float:
    if run.settings.accuracy == "map":
        return MAP_ENERGY_ERROR
    return 1e-3 if run.settings.precision == "single" else 1e-6


def _tally(codes: np.ndarray) -> dict[int, int]:
    """The codes are few and small, so a pass for each is quicker than sorting."""
    present = range(int(codes.min()), int(codes.max()) + 1) if codes.size else ()
    return {code: count for code in present if (count := int(np.count_nonzero(codes == code)))}


class Census:
    def __init__(self, store: Store) -> None:
        self.statuses: Counter[int] = Counter()
        self.verdicts: Counter[int] = Counter()
        self.causes: Counter[int] = Counter()
        self.events: Counter[int] = Counter()
        self.integrators: Counter[int] = Counter()
        self.events_at_start: Counter[int] = Counter()
        self.examples: dict[int, list[int]] = defaultdict(list)
        """Some cells of each verdict, by their place in the flattened grid."""
        self.worst_energy_error = np.nan
        self.doubtful_energies = 0
        self.tells_chaos = any(x.threshold for x in store.settings.indicators)
        counters = {
            "verdict": self.verdicts,
            "cause": self.causes,
            "event": self.events,
            "integrator": self.integrators,
        }
        names = {x: name for x in counters if (name := store.own(x))}
        start = 0
        for cells in store.blocks():
            status = store.read("status", cells)
            self.statuses.update(_tally(status))
            for kind, name in names.items():
                codes = store.read(name, cells)
                counters[kind].update(_tally(codes))
                for code in Verdict if kind == "verdict" else ():
                    found = np.flatnonzero(codes == code) + start
                    self.examples[code] += found[:: len(found) // _EXAMPLES + 1].tolist()
                    self.examples[code] = self.examples[code][
                        :: len(self.examples[code]) // _EXAMPLES + 1
                    ]
            if (escaped := status == Status.ESCAPED).any():
                at_once = escaped & (store.read("t_end", cells) == store.run.settings.t_start)
                events = store.read(names["event"], cells) if "event" in names else status * 0 - 1
                self.events_at_start.update(_tally(events[at_once]))
            if store.run.system.conserves_energy and "energy_error" in store.dimensions:
                errors = store.read("energy_error", cells)
                errors = errors[(status == Status.COMPLETED) | (status == Status.SATURATED)]
                self.worst_energy_error = np.fmax.reduce(errors, initial=self.worst_energy_error)
                self.doubtful_energies += int((~(errors <= trusted_energy_error(store.run))).sum())
            start += status.size

    @property
    def judged(self) -> int:
        return self.verdicts.total() - self.verdicts[Verdict.NONE]

    @property
    def allowed(self) -> int:
        """The number of cells that are neither forbidden nor unfinished."""
        counts = self.statuses
        return counts.total() - counts[Status.FORBIDDEN] - counts[Status.UNFINISHED]

    @property
    def unstable_share(self) -> float:
        unstable = self.statuses[Status.ESCAPED] + self.verdicts[Verdict.CHAOTIC]
        return unstable / self.allowed if self.allowed else np.nan

    @property
    def has_telling_verdict(self) -> bool:
        """A verdict that is nearly all "undecided" says nothing, least of all beside an FTLE."""
        decided = self.verdicts[Verdict.REGULAR] + self.verdicts[Verdict.CHAOTIC]
        return decided > (0.05 if self.tells_chaos else 0.5) * self.judged


_taken: WeakKeyDictionary[Store, Census] = WeakKeyDictionary()


def census_of(store: Store) -> Census:
    """The summary, the warnings and the overview all ask, and a result never changes."""
    if store not in _taken:
        _taken[store] = Census(store)
    return _taken[store]
