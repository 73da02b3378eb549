"""How many of the orbits are left at each time."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from gpumap.results.analysis.quantity import Box, blocks_of, part_of, selection_of, shape_of
from gpumap.results.reader import Selection, Store
from gpumap.status import Status
from gpumap.wording import counted

_CUT_SHORT = (Status.SATURATED, Status.FAILED, Status.UNFINISHED)


class Survival(NamedTuple):
    times: np.ndarray
    """The run's start, each time at which an event has ended an orbit, and the run's end."""
    shares: np.ndarray
    """Each holds from its time up to the next."""
    warnings: list[str]


def has_saturation_stops(store: Store, cells: Selection) -> bool:
    """Whether one of these orbits ended before the run did, only because it had saturated."""
    is_saturated = store.read("status", cells) == Status.SATURATED
    if not is_saturated.any():
        return False
    return bool((store.read("t_end", cells)[is_saturated] != store.settings.t_max).any())


def survival_of(store: Store, box: Box) -> Survival:
    axes, settings = store.run.grid.axis_names, store.settings
    exits = []
    allowed = 0
    cut_short = Counter[Status]()
    for block in blocks_of(shape_of(store, box, axes)):
        cells = selection_of(part_of(store, box, axes, block), axes)
        status, ends = store.read("status", cells), store.read("t_end", cells)
        allowed += int((status != Status.FORBIDDEN).sum())
        exits.append(settings.direction * ends[status == Status.ESCAPED])
        early = status[ends != settings.t_max]
        cut_short += Counter({x: int((early == x).sum()) for x in _CUT_SHORT})
    ends = np.sort(np.concatenate(exits))
    times = np.union1d(ends, settings.direction * np.array([settings.t_start, settings.t_max]))
    shares = (allowed - np.searchsorted(ends, times, "right")) / (allowed or np.nan)
    warnings = [
        counted(count, f"{status.name.lower()} [orbit has|orbits have] stopped early, and ")
        + ("counts" if count == 1 else "count")
        + " as surviving"
        + ("; set early_exit = false" if status is Status.SATURATED else "")
        for status, count in cut_short.items()
    ]
    if not store.system.events:
        warnings = ["the model has no events, so every orbit survives"]
    return Survival(settings.direction * times + 0.0, shares, warnings)
