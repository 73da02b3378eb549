"""Takes from a result the one or two dimensions that a picture can show."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.inputs import values as checks
from gpumap.inputs.grid import StateList
from gpumap.results.classify import Classifier
from gpumap.results.reader import Selection, Store

DISAGREEMENT = "disagreement"
_MAX_POINTS = {1: 200_000, 2: 1500}
"""For each axis: more than a figure can show, few enough to need little memory."""


@dataclass
class Cut:
    field: str
    values: np.ndarray
    status: np.ndarray
    verdicts: np.ndarray | None
    axes: dict[str, np.ndarray]
    """Two axes of an image, one of a line, or the two coordinates of scattered points."""
    held: dict[str, Any]
    """The values of the axes that are not shown."""


def nearest_index(store: Store, axis: str, value: Any) -> int:
    scale = store.scales[axis]
    with located(f"at: {axis}"):
        if axis == "component":
            if value not in list(scale):
                raise InputError(f"no variable {quoted(value)}; {suggestion(value, scale)}")
            return list(scale).index(value)
        number = checks.number(value)
        margin = np.ptp(scale) / len(scale) + 1e-9 * abs(number)
        if not scale.min() - margin <= number <= scale.max() + margin:
            raise InputError(f"{number:g} is outside {scale.min():g} to {scale.max():g}")
    return int(np.argmin(abs(scale - number)))


def _default_index(store: Store, axis: str) -> int:
    length = len(store.scales[axis])
    return {"time": length - 1, "exponent": 0, "component": 0}.get(axis, length // 2)


def _list_axes(store: Store, cells: Selection) -> dict[str, np.ndarray]:
    """A list of states is drawn over the components that vary most."""
    states = store.read("initial_state", cells)
    spreads = np.ptp(states, axis=0)
    varying = sorted(i for i in np.argsort(-spreads, kind="stable")[:2] if spreads[i] > 0)
    if not varying:
        return {"orbit": store.scales["orbit"][cells]}
    return {store.run.system.variables[i]: states[:, i] for i in varying}


def cut(classifier: Classifier, field: str, at: Mapping[str, Any]) -> Cut:
    store, grid_axes = classifier.store, classifier.store.run.grid.axis_names
    if field != DISAGREEMENT and field not in store.dimensions:
        choices = [*store.dimensions, DISAGREEMENT, "share"]
        raise InputError(f"no field {quoted(field)}; {suggestion(field, choices)}")
    dimensions = store.dimensions.get(field, grid_axes)
    with located("at"):
        at = checks.table(at, dimensions)
    free = [axis for axis in grid_axes if axis not in at]
    shown = [axis for axis in free if len(store.scales[axis]) > 1][:2] or free[:1]
    if not shown:
        raise InputError("at: leave one axis of the grid free")
    picks: dict[str, int | slice] = {}
    for axis in dimensions:
        if axis in shown:
            picks[axis] = slice(None, None, -(-len(store.scales[axis]) // _MAX_POINTS[len(shown)]))
        elif axis in at:
            picks[axis] = nearest_index(store, axis, at[axis])
        else:
            picks[axis] = _default_index(store, axis)
    cells = tuple(picks[axis] for axis in grid_axes)
    if field == DISAGREEMENT:
        values = classifier.disagreement(cells)
    else:
        values = store.read(field, tuple(picks.values()))
    points = {axis: store.scales[axis][pick] for axis, pick in picks.items()}
    is_list = isinstance(store.run.grid, StateList)
    return Cut(
        field,
        values,
        store.read("status", cells),
        classifier.verdicts(field, cells) if field in classifier.thresholds else None,
        _list_axes(store, cells) if is_list else {axis: points[axis] for axis in shown},
        {axis: point for axis, point in points.items() if axis not in shown},
    )
