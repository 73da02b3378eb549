"""How tangled the basins of a grid are.

The basin entropy is the mean over boxes of -sum(p ln p), where p is each basin's share of a box.
See Daza et al., Sci. Rep. 6, 31416 (2016). The uncertainty exponent alpha says how the share f of
cells whose fate a small shift changes falls with that shift: f ~ shift^alpha. A smooth border has
alpha = 1, and a fractal one less. See Grebogi et al., Phys. Lett. A 99, 415 (1983).
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, notify
from gpumap.observers.attractors.table import NOT_SETTLED
from gpumap.results.reader import Store
from gpumap.settings import values
from gpumap.status import Status
from gpumap.wording import counted

_UNKNOWN = -(2**30)
_MOST_SHIFT = 16


def fates_of(store: Store, field: Any, picks: Mapping[str, int]) -> np.ndarray:
    """Return each cell's fate as a number. Each way of escaping is one, and so is staying."""
    attractor = store.own_name("attractor")
    event = store.own("event")
    choices = [x for x in (attractor, event) if x in store.dimensions and x not in store.carried]
    if not choices or not store.run.grid.continuous_axes:
        raise InputError("basins need a grid of axes, with attractors = true or with model.events")
    with located("field"):
        field = choices[0] if field is None else values.choice(field, [str(x) for x in choices])
    if field == attractor and (swept := [x for x in store.parameter_axes if x not in picks]):
        raise InputError(f"the attractors differ along {swept[0]}; pick one value of it with at=")
    cells = tuple(picks.get(axis, slice(None)) for axis in store.run.grid.axis_names)
    fates = store.read(field, cells).astype(np.int32)
    status = store.read("status", cells)
    is_known = np.isin(status, (Status.COMPLETED, Status.SATURATED, Status.ESCAPED))
    if field == attractor:
        if waiting := int((is_known & (fates == NOT_SETTLED)).sum()):
            unsettled = counted(waiting, "[cell that is|cells that are] not settled [is|are]")
            notify(f"warning: {unsettled} left out")
        is_known &= fates != NOT_SETTLED
        if event:
            fates = np.where(
                status == Status.ESCAPED, -3 - store.read(event, cells).astype(int), fates
            )
    return np.asarray(np.where(is_known, fates, _UNKNOWN).squeeze())


def basin_entropy(fates: np.ndarray, box: int) -> tuple[float, float]:
    """Cells at the far edges that fill no whole box are left out."""
    if not fates.ndim or min(fates.shape) < box:
        raise InputError(f"box: the grid has fewer than {box} cells along an axis")
    counts = [length // box for length in fates.shape]
    whole = fates[tuple(slice(count * box) for count in counts)]
    split = whole.reshape([x for count in counts for x in (count, box)])
    order = [*range(0, split.ndim, 2), *range(1, split.ndim, 2)]
    boxes = split.transpose(order).reshape(math.prod(counts), -1)
    known = (boxes != _UNKNOWN).sum(axis=1)
    boxes, known = boxes[known > 0], known[known > 0]
    if not len(boxes):
        raise InputError("no cell has a known fate")
    # In a sorted box each fate is one run of cells.
    boxes = np.sort(boxes, axis=1)
    firsts = np.flatnonzero(np.diff(boxes, axis=1, prepend=_UNKNOWN - 1))
    owners = firsts // boxes.shape[1]
    shares = np.diff(firsts, append=boxes.size) / known[owners]
    terms = np.where(boxes.flat[firsts] == _UNKNOWN, 0, -shares * np.log(shares))
    entropies = np.bincount(owners, terms)
    mixed = entropies[entropies > 0]
    return float(entropies.mean()), float(mixed.mean()) if len(mixed) else 0.0


def _uncertain_share(fates: np.ndarray, shift: int) -> float:
    differing = compared = 0
    for axis in range(fates.ndim):
        line = np.moveaxis(fates, axis, 0)
        is_known = (line[shift:] != _UNKNOWN) & (line[:-shift] != _UNKNOWN)
        differing += int((is_known & (line[shift:] != line[:-shift])).sum())
        compared += int(is_known.sum())
    return differing / max(compared, 1)


def uncertainty_exponent(fates: np.ndarray) -> float:
    """Fit over shifts of 1 to 16 cells, and of at most a sixteenth of the grid."""
    if not fates.ndim or min(fates.shape) < 32:
        raise InputError("the uncertainty exponent needs at least 32 cells along each axis")
    shifts = np.unique(
        np.geomspace(1, min(min(fates.shape) // 16, _MOST_SHIFT), 9).round().astype(int)
    )
    shares = np.array([_uncertain_share(fates, shift) for shift in shifts])
    if not shares.all():
        raise InputError("the grid shows no border between two basins")
    return float(np.polyfit(np.log(shifts), np.log(shares), 1)[0])
