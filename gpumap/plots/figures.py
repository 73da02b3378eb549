"""Whole figures of a result: one field, several, several slices of each, or the overview."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpumap.errors import InputError, located, notify, quoted
from gpumap.plots import legends
from gpumap.plots.layout import (
    COLUMN,
    PAGE,
    fit_panels,
    is_axes,
    journal_style,
    shrink_long_words,
    small_ticks,
)
from gpumap.plots.look import Legend, Look
from gpumap.plots.overview import HISTOGRAM_OF, MAX_PANELS, in_pairs, overview_fields
from gpumap.plots.painting import drawn_on, paint
from gpumap.plots.panel import Entries, axes_of, draw, is_cloud, painters
from gpumap.plots.single import VALUES
from gpumap.plots.words import time_unit
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.settings import values
from gpumap.wording import comma_separated

_ROW_HEIGHT, _ROOM_FOR_LEGEND = 2.25, 0.2
_MOST_SLICES_IN_ROW = 4


class Panel(NamedTuple):
    field: str
    at: dict[str, Any]


def map_fields(classifier: Classifier) -> list[str]:
    """The panels of the overview that show the cells over the grid's own axes."""
    store = classifier.store
    curves = [x.name for x in store.settings.indicators if x.report.is_distribution]
    others = ("share", VALUES, *curves, *painters())
    fields = (x for x in overview_fields(classifier) if not x.startswith(HISTOGRAM_OF))
    return [x for x in fields if x not in others and not is_cloud(store, x)]


def _listed_values(store: Store, axis: str, given: Any) -> list[Any]:
    is_list = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0
    if isinstance(given, str):
        items = comma_separated(given)
    else:
        items = values.listed(given) if is_list else [given]
    if not items:
        raise InputError(f"at: {axis}: give a value")
    by_place = {store.nearest_index(axis, item): item for item in items}
    if len(by_place) < len(items):
        notify(
            f"warning: at: some values of {axis} are nearest to the same point, and share a panel"
        )
    return list(by_place.values())


def panels_of(store: Store, fields: Sequence[str], at: Any, look: Look) -> list[Panel]:
    """Each field gets a panel for each of the values that `at` lists for its axes."""
    with located("at"):
        at = values.table(at, store.scales)
    reduced = [axis for step in look.over for axis in step.over]
    for axis in (x for x in at if x in reduced):
        notify(f"warning: at {axis} has no effect, as that axis is reduced")
    listed = {x: _listed_values(store, x, given) for x, given in at.items() if x not in reduced}
    panels, used = [], set[str]()
    for field in fields:
        axes = axes_of(store, field)
        # A single field refuses an axis that it does not have.
        own = {x: y for x, y in listed.items() if x in axes or (axes and len(fields) == 1)}
        panels += [Panel(field, dict(zip(own, place))) for place in product(*own.values())]
        used |= own.keys()
        if len(panels) > len(fields) and len(panels) > MAX_PANELS:
            raise InputError(f"at: a figure has at most {MAX_PANELS} panels; give fewer values")
    for axis in (x for x in listed if x not in used):
        notify(f"warning: at {axis} has no effect, as no panel is cut along that axis")
    return panels


def _alike(axes: Sequence[Axes], panels: Sequence[Panel]) -> list[list[Axes]]:
    """Return the Axes of the slices of each field."""
    groups: dict[str, list[Axes]] = {}
    for ax, panel in zip(axes, panels):
        groups.setdefault(panel.field, []).append(ax)
    return list(groups.values())


def _share_limits(group: list[Axes]) -> None:
    """Curves of one field get one scale. Maps get one frame, as an allowed region grows with the
    energy."""
    are_maps = all(ax.images for ax in group)
    if len(group) == 1 or (any(map(drawn_on, group)) and not are_maps):
        return
    if any(ax.get_yscale() == "log" for ax in group):
        for ax in group:
            ax.set_yscale("log")
    for name in ("xlim", "ylim") if are_maps else ("ylim",):
        ends = np.array([getattr(ax, f"get_{name}")() for ax in group])
        widest = (ends.min(), ends.max()) if ends[0, 0] < ends[0, 1] else (ends.max(), ends.min())
        for ax in group:
            ax.set(**{name: widest})


def _draw_all(
    axes: Sequence[Axes], classifier: Classifier, panels: Sequence[Panel], look: Look
) -> list[Entries]:
    entries = [draw(ax, classifier, *panel, look) for ax, panel in zip(axes, panels)]
    for group in _alike(axes, panels):
        _share_limits(group)
    paint(axes, look)
    for ax, own in zip(axes, entries):
        if own.is_of_curves and look.legend:
            legends.legend_within(ax, own.legend)
    return [Entries({}) if x.is_of_curves or not look.legend else x for x in entries]


def fill_axes(given: Any, classifier: Classifier, fields: list[str], at: Any, look: Look) -> Figure:
    """Draw on the user's own Axes. Without fields, draw the overview's first ones."""
    axes = np.ravel(np.array(given, object)).tolist()
    if not axes or not all(map(is_axes, axes)):
        raise InputError(f"ax: expected matplotlib Axes, not {quoted(given)}")
    panels = panels_of(classifier.store, fields or overview_fields(classifier), at, look)
    if fields and len(panels) != len(axes):
        raise InputError(
            f"ax: give one Axes for each of the {len(panels)} panel(s), not {len(axes)}"
        )
    axes, panels = axes[: len(panels)], panels[: len(axes)]
    entries = dict(zip(axes, _draw_all(axes, classifier, panels, look)))
    for ax in axes if look.title is not None else ():
        ax.set_title(str(look.title), fontsize="medium", parse_math=False)
    for group in _alike(axes, panels):
        legend = {name: x for ax in group for name, x in entries[ax].legend.items()}
        if drawn := drawn_on(group[0]):  # A section over a map adds to the map's entries.
            legend = drawn.legend = drawn.legend | legend
        if legend and look.legend:
            legends.legend_above(group, legend, takes_room=not look.has_room_outside)
    figure: Figure = axes[0].figure.figure
    return figure


def _usual_title(store: Store) -> str:
    settings = store.settings
    size, unit = time_unit(store.system)
    digits = 7 if size == 1 else 3
    start = f"{settings.t_start * size:.{digits}g} to " if settings.t_start else ""
    name = f"{store.run.name}, " if store.run.name else ""
    return f"{name}t = {start}{settings.t_max * size:.{digits}g} {unit}".strip()


def _columns(panels: Sequence[Panel]) -> int:
    """The slices of a field stand side by side."""
    slices = max(sum(x.field == panel.field for x in panels) for panel in panels)
    if slices == 1:
        return min(len(panels), 2)
    return -(-slices // -(-slices // _MOST_SLICES_IN_ROW))


def _places(panels: Sequence[Panel], columns: int) -> list[int]:
    """Return each panel's cell of the figure. A new field's slices begin a new row."""
    fields = [x.field for x in panels]
    if len(set(fields)) == len(fields):
        return list(range(len(fields)))
    places = [0]
    for before, field in pairwise(fields):
        places.append(places[-1] + 1 if field == before else (places[-1] // columns + 1) * columns)
    return places


def _drop_repeated_labels(group: list[Axes], places: dict[Axes, int], columns: int) -> None:
    for left, ax in pairwise(group):
        if places[ax] % columns:
            ax.set_ylabel("")
            if ax.get_ylim() == left.get_ylim():
                ax.tick_params(labelleft=False)
    for ax in group if columns > 2 else ():
        if ax.get_xscale() == "linear" and drawn_on(ax):
            ax.locator_params("x", nbins=3)


@journal_style()
def fill_figure(
    figure: Figure, classifier: Classifier, fields: list[str], at: Any, look: Look
) -> None:
    """Without fields, draw the overview."""
    store = classifier.store
    if len(fields) > MAX_PANELS:
        notify(f"warning: only the first {MAX_PANELS} fields are drawn")
    look.has_room_outside, look.is_overview = True, not fields
    panels = panels_of(
        store, fields[:MAX_PANELS] or in_pairs(overview_fields(classifier)), at, look
    )
    columns = _columns(panels)
    places = _places(panels, columns)
    rows = places[-1] // columns + 1
    height = _ROW_HEIGHT if columns < 3 else 0.35 + 5.8 / columns
    figure.set_size_inches(PAGE if columns > 1 else COLUMN, 0.4 + height * rows)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in places]
    entries = dict(zip(axes, _draw_all(axes, classifier, panels, look)))
    common: Legend = {}
    groups = _alike(axes, panels)
    for group in groups:
        legend = {name: x for ax in group for name, x in entries[ax].legend.items()}
        if legend and len(groups) > 1 and entries[group[0]].is_its_own:
            # These colours hold for this field alone, and it has no colour bar in their way.
            legends.legend_beside(group[:columns][-1], legend)
        else:
            common |= legend
        if len(group) > 1:
            _drop_repeated_labels(group, dict(zip(axes, places)), columns)
    title = _usual_title(store) if look.title is None else look.title
    if look.title is not None and len(axes) == 1:
        axes[0].set_title(title, parse_math=False)
        title = ""
    below = legends.legend_below(figure, common) if common else 0.0
    figure.set_figheight(figure.get_figheight() + max(below - _ROOM_FOR_LEGEND, 0))
    if title:
        figure.suptitle(title, y=1 - 0.04 / figure.get_figheight(), parse_math=False)
    small_ticks(figure)
    fit_panels(figure, dict(zip(places, axes)), columns, below, 0.18 if title else 0.0)
    shrink_long_words(axes)
