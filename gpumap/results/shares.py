"""The shares of the orbits' verdicts and fates, in all and along the grid's axes."""

import math

import numpy as np

from gpumap.results.census import census_of
from gpumap.results.reader import Selection, Store
from gpumap.status import Status, Verdict


def unstable_marks(store: Store, cells: Selection = ()) -> np.ndarray:
    """Return 1 where an orbit is chaotic or has met an event, and otherwise 0. Forbidden and
    unfinished cells have NaN."""
    status = store.read("status", cells)
    is_unstable = status == Status.ESCAPED
    if verdict := store.own("verdict"):
        is_unstable |= store.read(verdict, cells) == Verdict.CHAOTIC
    return np.where(np.isin(status, (Status.FORBIDDEN, Status.UNFINISHED)), np.nan, is_unstable)


def swept_axes(store: Store) -> list[str]:
    """The axes of energies or parameters, if each of their values has several starts."""
    if not store.run.grid.continuous_axes or len(store.shape) < 2:
        return []
    starts = [
        n for x, n in zip(store.run.grid.axis_names, store.shape) if x not in store.parameter_axes
    ]
    return store.parameter_axes if math.prod(starts) > 1 else []


def counts_along(store: Store, axis: str) -> dict[str, np.ndarray]:
    """Count the orbits of each verdict at each value. Without verdicts, count their fates."""
    census = census_of(store)
    if census.judged and (census.has_telling_verdict or census.tells_chaos):
        name = store.own_name("verdict")
        codes = {
            x.name.lower(): int(x) for x in (Verdict.REGULAR, Verdict.CHAOTIC, Verdict.UNDECIDED)
        }
    elif census.statuses[Status.ESCAPED]:
        name = "status"
        ends = (Status.COMPLETED, Status.SATURATED, Status.ESCAPED, Status.FAILED)
        codes = {x.name.lower(): int(x) for x in ends if census.statuses[x]}
    else:
        return {}
    place = store.run.grid.axis_names.index(axis)
    length = store.shape[place]
    along = np.arange(length).reshape(-1, *[1] * (len(store.shape) - place - 1))
    places = np.broadcast_to(along, store.shape)
    counts = {label: np.zeros(length, int) for label in codes}
    for cells in store.blocks():
        found = store.read(name, cells)
        for label, code in codes.items():
            counts[label] += np.bincount(places[cells][found == code], minlength=length)
    return counts
