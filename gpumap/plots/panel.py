"""Decides how one panel draws a field, and draws it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gpumap.catalogue import FEATURES
from gpumap.errors import InputError, located
from gpumap.numerics.datasets import Painter, ResultView
from gpumap.plots import colours, curves, labelled, legends
from gpumap.plots.cloud import draw_cloud
from gpumap.plots.cut import Cut, cut, held_values, scattered, subset
from gpumap.plots.histogram import draw_histogram
from gpumap.plots.look import Legend, Look
from gpumap.plots.overview import HISTOGRAM_OF
from gpumap.plots.portrait import draw_field
from gpumap.plots.single import VALUES, draw_values
from gpumap.plots.subjects import Subject, subject_of
from gpumap.plots.words import finish_words, held_words, set_title
from gpumap.results.analysis.formula import Formula
from gpumap.results.analysis.marks import RESONANCE, SURVIVAL, own_word
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.settings import values


class Entries(NamedTuple):
    """What a panel needs explained."""

    legend: Legend
    is_of_curves: bool = False
    """Whether the panel has room for it within."""
    is_its_own: bool = False
    """Whether its colours mean something else in other panels."""


def painters() -> dict[str, Painter]:
    return {name: paint for kind in FEATURES for name, paint in kind.report_class.pictures.items()}


def is_cloud(store: Store, field: str) -> bool:
    return field in store.datasets and bool(store.datasets[field].cloud_components)


def axes_of(store: Store, field: str) -> tuple[str, ...]:
    """Return the axes at which a panel of this field can be cut."""
    if field in store.dimensions:
        return store.dimensions[field]
    with suppress(InputError):  # It is no formula, or its panel will tell what is wrong with it.
        return Formula(store, field.removeprefix(HISTOGRAM_OF)).axes
    return () if field in ("share", VALUES) else store.run.grid.axis_names


@dataclass
class _Panel:
    """What a feature's own painter draws on. See `Panel` in numerics/datasets.py."""

    ax: Any
    classifier: Classifier
    at: Mapping[str, Any]
    look: Look

    def __post_init__(self) -> None:
        self.result: ResultView = self.classifier.store
        self.verdict = self.classifier.own
        self.entries = Entries({})
        self._held: dict[str, Any] = {}
        """Where its cuts have held the grid's axes, whether or not the user has said so."""

    @property
    def order(self) -> int:
        return int(self.look.use("order"))

    def _cut(self, field: str, **at: Any) -> Cut:
        view = cut(self.classifier, subject_of(self.classifier, field), {**self.at, **at})
        store = self.classifier.store
        held = held_values(store, view.picks).items()
        self._held |= {x: y for x, y in held if x in store.run.grid.axis_names}
        return view

    def values(self, field: str, **at: Any) -> np.ndarray:
        return self._cut(field, **at).values

    def along(self, field: str, axis: str) -> np.ndarray:
        store = self.classifier.store
        names = store.run.grid.axis_names
        with located("at"):
            at = values.table(self.at, [x for x in names if x != axis])
        cells = tuple(
            slice(i := store.nearest_index(x, at[x]), i + 1) if x in at else slice(None)
            for x in names
        )
        return np.moveaxis(store.read(field, cells), names.index(axis), 0).reshape(
            len(store.scales[axis]), -1
        )

    def is_log(self, axis: str) -> bool:
        grid = self.classifier.store.run.grid
        return grid.is_log(axis) and grid.continuous_axes[axis].first > 0

    def colour(self, colour: str | int) -> str:
        return colours.of_category(colour)

    def legend_beside(self) -> None:
        is_within = not self.look.has_room_outside
        self.entries = Entries(legends.of_curves(self.ax), is_within, is_its_own=True)

    def title(self, words: str) -> None:
        store = self.classifier.store
        held = {x: store.scales[x][store.nearest_index(x, value)] for x, value in self.at.items()}
        set_title(self.ax, words, *held_words(store.system, self._held | held))

    def draw(self, field: str) -> None:
        self.entries = _draw_subject(self.ax, self.classifier, field, self.at, self.look)

    def scatter(self, field: str, coordinates: dict[str, np.ndarray]) -> None:
        view = scattered(self._cut(field), coordinates)
        view = subset(view, np.isfinite(sum(view.axes.values())))
        self.entries = Entries(draw_field(self.ax, view, self.look, dot=0.15))


def _last_axis_to_follow(subject: Subject, at: Mapping[str, Any], look: Look) -> str | None:
    """Return the axis along which to draw curves: the one that x names, or where no axis of the
    grid is left, the last."""
    store = subject.store
    grid_axes = store.run.grid.axis_names
    last = [x for x in subject.axes if x not in (*grid_axes, *at)]
    if look.x and not look.y and (named := "time" if look.x == "t" else look.x) in last:
        look.use("x")
        return named
    free = [x for x in subject.axes if x in grid_axes and x not in at and len(store.scales[x]) > 1]
    return last[-1] if last and not free and not look.x else None


def _with_history(store: Store, field: str, look: Look) -> str:
    """Against the time, a field means its history."""
    is_timed = look.x in ("t", "time") and look.x not in store.run.grid.axis_names and not look.y
    if not is_timed or "time" in axes_of(store, field) or look.x in store.system.parameters:
        return field
    name, bracket, place = field.partition("[")
    if (history := f"{name}_history") in store.dimensions:
        return history + bracket + place
    if name in (*store.settings.names, *store.settings.outputs):
        keys = "history = true and " * (name in store.settings.outputs) + "record_every"
        raise InputError(f"x: this result has no history of {name}; that needs {keys}")
    return field


def _draw_subject(
    ax: Axes, classifier: Classifier, field: str, at: Mapping[str, Any], look: Look
) -> Entries:
    store = classifier.store
    is_histogram = field.startswith(HISTOGRAM_OF) or look.use("histogram")
    field = field.removeprefix(HISTOGRAM_OF)
    order = look.use("order") if field == own_word(store, RESONANCE) else 0
    field = field if is_histogram else _with_history(store, field, look)
    subject = subject_of(classifier, field, look.use("over"), order)
    if is_histogram:
        entries = Entries(draw_histogram(ax, classifier, subject, at, look), is_of_curves=True)
    elif axis := _last_axis_to_follow(subject, at, look):
        entries = Entries(curves.draw_along(ax, classifier, subject, axis, at, look), True)
    elif (view := cut(classifier, subject, at, look.against)).is_curve and subject.share:
        entries = Entries(curves.draw_share(ax, classifier, view, at, look), is_of_curves=True)
    else:
        has_own_colours = bool(subject.style.categories or subject.resonances)
        entries = Entries(draw_field(ax, view, look), is_its_own=has_own_colours)
    look.warn(*subject.warnings())
    return entries


def _draw_field(
    ax: Axes, classifier: Classifier, field: str, at: Mapping[str, Any], look: Look
) -> Entries:
    store = classifier.store
    is_reworked = field in store.dimensions and bool(look.over or look.histogram)
    is_users = field in (*store.settings.outputs, *store.carried)
    if field == "share":
        return Entries(curves.draw_shares(ax, classifier, look), is_of_curves=True)
    if field == own_word(store, SURVIVAL):
        return Entries(curves.draw_survival(ax, store, at, look), is_of_curves=True)
    if field == VALUES:
        draw_values(ax, store)
        return Entries({})
    if field in painters() and not (is_users or is_reworked):
        painters()[field](panel := _Panel(ax, classifier, at, look))
        return panel.entries
    if is_cloud(store, field) and "component" not in at and not is_reworked:
        return Entries(draw_cloud(ax, classifier, field, at, look), is_its_own=True)
    return _draw_subject(ax, classifier, field, at, look)


def draw(
    ax: Axes, classifier: Classifier, field: str, at: Mapping[str, Any], look: Look
) -> Entries:
    """Draw any field, a formula, a feature's own picture, "share" or "survival"."""
    store = classifier.store
    earlier = labelled.Earlier.on(ax)
    entries = _draw_field(ax, classifier, field, at, look)
    if (legend := labelled.name_curves(ax, earlier, entries.legend, look)) is not None:
        entries = Entries(legend, is_of_curves=True)
    if look.overlay:
        entries = entries._replace(legend=entries.legend | look.overlay(ax, store, at))
    finish_words(ax, store.system, store.units, look)
    if legend is not None:
        labelled.keep_common_words(ax, earlier, look)
    return entries
