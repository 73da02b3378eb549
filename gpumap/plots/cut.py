"""Takes from a result the one or two dimensions that a picture can show."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.numerics.datasets import Dataset, DerivedField
from gpumap.results.classify import Classifier
from gpumap.results.reader import Selection, Store
from gpumap.settings import values as checks
from gpumap.status import Status

DISAGREEMENT = "disagreement"
_MAX_POINTS = {1: 200_000, 2: 1500}
"""The most points along each axis of a line and of an image. They are more than a figure can
show, and few enough to need little memory."""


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
    log_axes: list[str]
    elapsed: np.ndarray | None
    """How long each orbit ran, for the fields that are drawn by that."""
    kind: str | None
    """The usual name of a dataset of codes."""
    meanings: dict[int, str]
    shown_despite: list[Status]
    """The statuses without indicators whose cells have a value of this field all the same."""
    covered: dict[str, np.ndarray]
    """Cells that show something else than their values, such as land, by its name."""


def _drawable(store: Store) -> list[str]:
    return [
        x for x in store.dimensions if x not in store.carried or store.carried[x].dtype.kind != "U"
    ]


def default_index(store: Store, axis: str) -> int:
    """The last time, the first of several numbered or named things, and otherwise the middle."""
    points = store.scales[axis]
    if axis not in store.run.grid.axis_names and points.dtype.kind != "f":
        return 0
    return len(points) - 1 if axis == "time" else len(points) // 2


def _list_axes(store: Store, cells: Selection) -> dict[str, np.ndarray]:
    """A list of states is drawn over the components and parameters that vary most."""
    columns = dict(
        zip(store.run.system.variables, np.moveaxis(store.read("initial_state", cells), -1, 0))
    )
    spreads = {name: np.ptp(np.nan_to_num(column)) for name, column in columns.items()}
    for name in store.run.grid.swept:
        columns[name] = coordinate(store, name, cells)
        spreads[name] = np.inf if np.ptp(columns[name]) else 0
    varying = [x for x in sorted(spreads, key=lambda x: -spreads[x])[:2] if spreads[x] > 0]
    return {x: columns[x] for x in columns if x in varying} or {
        "orbit": coordinate(store, "orbit", cells)
    }


def coordinate(store: Store, text: Any, cells: Selection) -> np.ndarray:
    """A field, `field[place on its last axis]`, an axis, a parameter or an initial value."""
    grid, system, text = store.run.grid, store.run.system, checks.text(text)
    name, _, place = text.removesuffix("]").partition("[")
    if name in _drawable(store):
        picks = [
            store.nearest_index(axis, place) if place and not i else default_index(store, axis)
            for i, axis in enumerate(store.dimensions[name][len(cells) :])
        ]
        return store.read(name, (*cells, *picks))
    if name in system.variables:
        return store.read("initial_state", (*cells, system.variables.index(name)))
    ranges = [np.arange(length)[pick] for length, pick in zip(grid.shape, cells)]
    indices = np.broadcast_arrays(*np.meshgrid(*ranges, indexing="ij"))
    shape = [len(x) for x in ranges if np.ndim(x)]
    if name in grid.axis_names:
        return np.asarray(store.scales[name][indices[grid.axis_names.index(name)]].reshape(shape))
    if name in system.parameters:
        found = grid.cells(np.ravel_multi_index(indices, grid.shape).ravel()).parameters
        return np.asarray(found[list(system.parameters).index(name)].reshape(shape))
    choices = [*store.dimensions, *system.variables, *system.parameters, *grid.axis_names]
    raise InputError(f"no field or variable {quoted(text)}; {suggestion(name, choices)}")


def _shown_despite(store: Store, field: str, kind: str | None) -> list[Status]:
    if field in ("t_end", "initial_state") or kind == "cause":
        return [Status.ESCAPED, Status.FAILED] if kind is None else [Status.FAILED]
    lasting = [name for name, dataset in styles(store).items() if dataset.outlasts_exit]
    is_kept = field in ("final_state", *lasting) or kind == "event"
    if kind == "status":
        return list(Status)
    return [Status.ESCAPED] if is_kept else []


def derived_fields(store: Store) -> dict[str, DerivedField]:
    """A table's rows have no neighbours, so only a grid has these."""
    features = store.job.features if store.run.grid.continuous_axes else []
    return {name: field for x in features for name, field in x.report.derived_fields.items()}


def styles(store: Store) -> dict[str, Dataset]:
    """How the features want their stored and their derived fields drawn."""
    return {name: x.style for name, x in derived_fields(store).items()} | store.datasets


def _rearranged(view: Cut, take: Callable[[np.ndarray], np.ndarray]) -> Cut:
    own = {x: getattr(view, x) for x in ("values", "status", "verdicts", "elapsed")}
    taken: dict[str, Any] = {x: take(cells) for x, cells in own.items() if cells is not None}
    axes, covered = ({x: take(y) for x, y in named.items()} for named in (view.axes, view.covered))
    return replace(view, **taken, axes=axes, covered=covered)


def scattered(view: Cut, coordinates: dict[str, np.ndarray]) -> Cut:
    """Return the same cells as points, at these coordinates."""
    return _rearranged(replace(view, axes=coordinates, log_axes=[]), np.ravel)


def subset(view: Cut, chosen: np.ndarray) -> Cut:
    """Some of a scatter's points."""
    return _rearranged(view, lambda cells: cells[chosen])


def cut(
    classifier: Classifier, field: Any, at: Mapping[str, Any], against: Sequence[Any] = ()
) -> Cut:
    """`against` names what to draw the cells over, in place of the grid's axes."""
    store = classifier.store
    grid = classifier.store.run.grid
    grid_axes, field = grid.axis_names, checks.text(field)
    derived = derived_fields(store)
    drawable = _drawable(store)
    if field not in (*drawable, *derived, DISAGREEMENT):
        pictures = [name for feature in store.job.features for name in feature.report.pictures]
        choices = [*drawable, *derived, DISAGREEMENT, "share", *pictures]
        raise InputError(f"no field {quoted(field)}; {suggestion(field, choices)}")
    dimensions = store.dimensions.get(field, grid_axes)
    with located("at"):
        at = checks.table(at, dimensions)
    free = [axis for axis in grid_axes if axis not in at]
    shown = grid.pictured([axis for axis in free if len(store.scales[axis]) > 1]) or free[:1]
    if not shown:
        raise InputError("at: leave one axis of the grid free")
    picks: dict[str, int | slice] = {}
    for axis in dimensions:
        if axis in shown:
            picks[axis] = slice(None, None, -(-len(store.scales[axis]) // _MAX_POINTS[len(shown)]))
        elif axis in at:
            picks[axis] = store.nearest_index(axis, at[axis])
        else:
            picks[axis] = default_index(store, axis)
    cells = tuple(picks[axis] for axis in grid_axes)
    points = {axis: store.scales[axis][pick] for axis, pick in picks.items()}
    labels = {}
    if shares := grid.share_axes:
        one_slice = grid.sliced({x: float(points[x]) for x in grid_axes if x not in shown})
        if one_slice.share_axes:
            labels = {x: f"{x}, as a share of its allowed span" for x in shares if x in shown}
            labels |= {x: f"{x}'s share" for x in shares if x not in shown}
        else:
            with suppress(InputError):  # An empty slice has no true values.
                points |= {x: one_slice.axes[x][picks[x]] for x in shares}
    if field == DISAGREEMENT:
        values = classifier.disagreement(cells)
    elif field in store.dimensions:
        values = store.read(field, tuple(picks.values()))
    else:
        source, compute, _ = derived[field]
        values = compute(store.read(source, cells), [points[axis] for axis in shown])
    kind = next((x for x in store.flag_meanings if store.own(x) == field), None)
    dataset = store.datasets.get(field)
    judge = (classifier.own or field) if dataset and dataset.follows_verdict else None
    is_judged = judge is not None and (judge == classifier.own or judge in classifier.thresholds)
    is_timed = field == "t_end" or kind == "event"
    view = Cut(
        field,
        values,
        store.read("status", cells),
        classifier.verdicts(str(judge), cells) if is_judged else None,
        {labels.get(axis, axis): points[axis] for axis in shown}
        if grid.continuous_axes
        else _list_axes(store, cells),
        {labels.get(axis, axis): point for axis, point in points.items() if axis not in shown},
        [x for x in shown if grid.is_log(x)],
        abs(store.read("t_end", cells) - store.settings.t_start) if is_timed else None,
        kind,
        store.flag_meanings[kind] if kind else {},
        _shown_despite(store, field, kind),
        {
            x.covers_as: store.read(name, cells) > 0
            for name, x in styles(store).items()
            if x.covers_as
        },
    )
    if not against:
        return view if grid.continuous_axes else scattered(view, view.axes)
    if len(set(map(str, against))) < len(against):
        raise InputError("x and y must differ")
    return scattered(view, {checks.text(x): coordinate(store, x, cells) for x in against})
