"""Takes from a result the one or two dimensions that a picture can show."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, notify
from gpumap.numerics.datasets import Dataset
from gpumap.plots.coordinates import coordinate, list_coordinates
from gpumap.plots.subjects import Subject, default_index, styles
from gpumap.results.analysis.formula import Formula
from gpumap.results.analysis.quantity import OfCells, Picks, selection_of
from gpumap.results.analysis.reduction import Reduction, Step
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.settings import values as checks
from gpumap.status import Status

_MAX_POINTS = {1: 200_000, 2: 1500}
"""The most points along each axis of a line and of an image. They are more than a figure can
show, and few enough to need little memory."""
_BY_GRAVITY = np.array(
    [
        Status.FORBIDDEN,
        Status.COMPLETED,
        Status.SATURATED,
        Status.UNFINISHED,
        Status.FAILED,
        Status.ESCAPED,
    ]
)
"""Several cells that are reduced to one have the last of their statuses in this order."""


@dataclass
class Cut:
    subject: Subject
    values: np.ndarray
    status: np.ndarray
    axes: dict[str, np.ndarray]
    """Two axes of an image, one of a line, or the two coordinates of scattered points."""
    held: dict[str, Any]
    """The values of the axes that are not shown."""
    log_axes: list[str]
    picks: Picks
    verdicts: np.ndarray | None = None
    """As the Classifier gives them, if regular and chaotic cells get their own colours."""
    verdict_codes: np.ndarray | None = None
    elapsed: np.ndarray | None = None
    """How long each orbit ran, for the fields that are drawn by that."""
    covered: dict[str, np.ndarray] = field(default_factory=dict)
    """Cells that show something else than their values, such as land, by its name."""
    is_curve: bool = False
    """Whether it has one value for each point of an axis."""
    pooled: list[str] = field(default_factory=list)
    """The axes along which its points differ, though no coordinate names them."""

    @property
    def style(self) -> Dataset:
        return self.subject.style


def _rearranged(view: Cut, take: Callable[[np.ndarray], np.ndarray]) -> Cut:
    own = {
        x: getattr(view, x) for x in ("values", "status", "verdicts", "verdict_codes", "elapsed")
    }
    taken: dict[str, Any] = {x: take(cells) for x, cells in own.items() if cells is not None}
    axes, covered = ({x: take(y) for x, y in named.items()} for named in (view.axes, view.covered))
    return replace(view, **taken, axes=axes, covered=covered)


def scattered(view: Cut, coordinates: dict[str, np.ndarray], log_axes: Sequence[str] = ()) -> Cut:
    """Return the same cells as points, at these coordinates."""
    as_points = replace(view, axes=coordinates, log_axes=list(log_axes), is_curve=False)
    return _rearranged(as_points, np.ravel)


def subset(view: Cut, chosen: np.ndarray) -> Cut:
    """Some of a scatter's points."""
    return _rearranged(view, lambda cells: cells[chosen])


def _without_hiders(view: Cut) -> Cut:
    """A forbidden cell at the very place of an orbit would hide it, so it gets no place."""
    is_forbidden = view.status == Status.FORBIDDEN
    if view.is_curve or not is_forbidden.any():
        return view
    places = np.zeros(len(view.status), complex)
    places.real, places.imag, *_ = *view.axes.values(), 0
    hides = is_forbidden & np.isin(places, places[~is_forbidden])
    return replace(view, axes={x: np.where(hides, np.nan, y) for x, y in view.axes.items()})


def picks_at(store: Store, axes: Sequence[str], at: Mapping[str, Any]) -> dict[str, int]:
    with located("at"):
        at = checks.table(at, axes)
    return {axis: store.nearest_index(axis, at[axis]) for axis in axes if axis in at}


def held_values(store: Store, picks: Picks) -> dict[str, Any]:
    return {x: store.scales[x][pick] for x, pick in picks.items() if isinstance(pick, int)}


def _gravest(subject: Subject, picks: Picks, compute: Callable[[Any], np.ndarray]) -> np.ndarray:
    """Return the greatest of a number among the cells that each point of the picture stands for."""
    of_cells = OfCells(subject.store, "", compute)
    over = tuple(x for x in of_cells.axes if x not in subject.axes)
    return (Reduction(of_cells, Step(over, "max")) if over else of_cells).picked(picks)


def _is_all_marked(subject: Subject, picks: Picks, mask: str) -> np.ndarray:
    return np.asarray(_gravest(subject, picks, lambda x: subject.store.read(mask, x) <= 0) == 0)


def _status(subject: Subject, picks: Picks) -> np.ndarray:
    store = subject.store
    ranks = np.argsort(_BY_GRAVITY)
    found = _gravest(subject, picks, lambda x: ranks[store.read("status", x) - Status.UNFINISHED])
    return np.asarray(_BY_GRAVITY[found.astype(int)])


def _points(store: Store, picks: Picks, shown: list[str]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the picked points of each axis, and other names for those that are only shares."""
    grid = store.run.grid
    points = {axis: store.scales[axis][pick] for axis, pick in picks.items()}
    labels = {}
    if shares := [x for x in grid.share_axes if x in picks]:
        held = (x for x in grid.axis_names if x in picks and x not in shown)
        one_slice = grid.sliced({x: float(points[x]) for x in held})
        if one_slice.share_axes:
            labels = {x: f"{x}, as a share of its allowed span" for x in shares if x in shown}
            labels |= {x: f"{x}'s share" for x in shares if x not in shown}
        else:
            with suppress(InputError):  # An empty slice has no true values.
                points |= {x: one_slice.axes[x][picks[x]] for x in shares}
    return points, labels


def _with_what_colours_it(view: Cut, classifier: Classifier) -> Cut:
    store, subject, picks = classifier.store, view.subject, view.picks
    for name, style in styles(store).items():
        if style.covers_as:
            view.covered[style.covers_as] = _is_all_marked(subject, picks, name)
    if subject.shows_duration:
        view.elapsed = abs(view.values - store.settings.t_start)
    if subject.is_reduced:
        return view
    cells = selection_of(picks, store.run.grid.axis_names)
    if subject.kind == "event":
        view.elapsed = abs(store.read("t_end", cells) - store.settings.t_start)
    judge = classifier.own or subject.dataset
    if (
        subject.style.follows_verdict
        and judge
        and judge in (classifier.own, *classifier.thresholds)
    ):
        view.verdicts = classifier.verdicts(judge, cells)
    if classifier.own and (subject.tells_chaos or subject.resonances):
        view.verdict_codes = store.read(classifier.own, cells)
    return view


def _picks(subject: Subject, held: Mapping[str, int], shown: Sequence[str]) -> Picks:
    store = subject.store
    most = _MAX_POINTS[min(len(shown), 2)]
    strides = {x: -(-len(store.scales[x]) // most) for x in shown}

    def length(axis: str) -> int:
        return -(-len(store.scales[axis]) // strides[axis])

    while math.prod(map(length, shown)) > most**2:
        strides[max(shown, key=length)] += 1
    return {
        x: slice(None, None, strides[x]) if x in shown else held.get(x, default_index(store, x))
        for x in subject.axes
    }


def _axes_behind(
    subject: Subject, text: str, held: Mapping[str, int], plane: list[str], free: list[str]
) -> list[str]:
    """Return the axes that a coordinate is about: those that it names, those from which a
    parameter follows, and, if it is the same all over the plane, those that change it."""
    formula = Formula(subject.store, text)

    def changes_along(*axes: str) -> bool:
        found = coordinate(subject, text, _picks(subject, held, axes)).values
        known = found[np.isfinite(found)]
        return bool(len(known) and np.ptp(known) > 1e-9 * abs(known).max())

    named = [x for x in free if x in formula.named_axes]
    if not (formula.sources or named):
        own = [x for x in free if changes_along(x)]
        is_random = any(x in subject.store.run.grid.repeat_axes for x in own)
        return [] if is_random else own
    others = [x for x in free if x not in (*plane, *named)]
    if not others or changes_along(*plane, *named):
        return named
    return named + [x for x in others if changes_along(*plane, x)]


def cut(
    classifier: Classifier, subject: Subject, at: Mapping[str, Any], against: Sequence[str] = ()
) -> Cut:
    """`against` names what to draw the cells over, in place of the grid's axes."""
    store, grid = classifier.store, classifier.store.run.grid
    held = picks_at(store, subject.axes, at)
    free = [axis for axis in grid.axis_names if axis in subject.axes and axis not in held]
    wide = [axis for axis in free if len(store.scales[axis]) > 1]
    shown = grid.pictured(wide) or free[:1]
    if not shown:
        raise InputError(
            f"{'over' if subject.is_reduced else 'at'}: leave one axis of the grid free"
        )
    behind = [x for text in against for x in _axes_behind(subject, text, held, shown, wide)]
    if subject.derived:
        for axis in (x for x in wide if x in behind and x not in shown):
            notify(f"warning: {subject.name} is worked out within one plane, so {axis} is cut")
    elif against:  # A scatter has room for its own axes, and for all members of an ensemble.
        shown = [x for x in free if x in shown or (x in wide and x in (*behind, *grid.repeat_axes))]
    picks = _picks(subject, held, shown)
    points, labels = _points(store, picks, shown)
    view = Cut(
        subject,
        subject.values(picks, [points[axis] for axis in shown]),
        _status(subject, picks),
        {labels.get(axis, axis): points[axis] for axis in shown},
        {labels.get(x, x): point for x, point in points.items() if x not in shown} | subject.held,
        [x for x in shown if grid.is_log(x)],
        picks,
        is_curve=len(shown) == 1,
    )
    view = _with_what_colours_it(view, classifier)
    # The members of an ensemble have no neighbours, just as the rows of a table have none.
    ordered = [x for x in shown if x in grid.continuous_axes and x not in grid.repeat_axes]
    if not against and ordered == shown:
        return view
    view.pooled = [x for x in shown if x not in behind] if against else []
    if not (against := against or ordered):
        return scattered(view, list_coordinates(subject, picks))
    found = [coordinate(subject, text, picks) for text in against]
    is_curve = view.is_curve and list(against) == ordered
    view = scattered(view, {x.name: x.values for x in found}, [x.name for x in found if x.is_log])
    return _without_hiders(replace(view, is_curve=is_curve))
