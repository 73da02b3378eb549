"""Whole figures of a result: one field, several, or the overview."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gpumap.catalogue import FEATURES
from gpumap.errors import InputError, located, quoted
from gpumap.inputs.cells import cell_count
from gpumap.numerics.datasets import Painter, ResultView
from gpumap.plots import colours
from gpumap.plots.canvas import set_scale
from gpumap.plots.cloud import draw_cloud
from gpumap.plots.cut import cut, scattered, subset
from gpumap.plots.layout import COLUMN, PAGE, fit_panels, journal_style, small_ticks
from gpumap.plots.overview import MAX_PANELS, overview_fields
from gpumap.plots.portrait import Legend, draw_field
from gpumap.plots.single import VALUES, draw_history, draw_values
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.results.shares import counts_along, swept_axes
from gpumap.settings import values

MAX_RESONANCE_ORDER = 30
_ROW_HEIGHT = 2.25
_NARROW_LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "handlelength": 1,
    "handletextpad": 0.4,
    "labelspacing": 0.2,
    "borderaxespad": 0.1,
}


def _painters() -> dict[str, Painter]:
    return {name: paint for kind in FEATURES for name, paint in kind.report_class.pictures.items()}


def _draw_shares_along(ax: Axes, store: Store, axis: str) -> None:
    counts = counts_along(store, axis)
    judged = np.sum(list(counts.values()), axis=0)
    for name, count in counts.items():
        share = 100 * count / np.where(judged > 0, judged, np.nan)
        colour = colours.on_white(colours.BY_MEANING[name]) if name in colours.BY_MEANING else None
        ax.plot(
            store.scales[axis],
            share,
            "o-" if len(share) <= 30 else "-",
            markersize=3,
            label=name,
            color=colour,
            markeredgecolor="0.3",
            markeredgewidth=0.4,
        )
    set_scale(ax, "x", store.scales[axis], store.run.grid.is_log(axis))
    ax.set_xlabel(axis, parse_math=False)
    ax.set(ylabel="orbits, %", ylim=(-3, 103))
    ax.legend(**_NARROW_LEGEND)


def _draw_share(ax: Axes, classifier: Classifier) -> None:
    """Against the time, or without a history against the energy or a parameter."""
    if not classifier.store.job.design.history and (axes := swept_axes(classifier.store)):
        _draw_shares_along(ax, classifier.store, axes[0])
        return
    if not classifier.thresholds:
        raise InputError("this result has no indicator with a threshold")
    times = classifier.store.job.model_time(classifier.store.job.history_times)
    for name in classifier.thresholds:
        ax.plot(times, 100 * classifier.share(name, history=True), label=name)
    ax.set(xlabel="t", ylabel="chaotic orbits, %")
    ax.legend(**_NARROW_LEGEND)


@dataclass
class _Panel:
    """What a feature's own painter draws on. See `Panel` in numerics/datasets.py."""

    ax: Any
    classifier: Classifier
    at: Mapping[str, Any]
    against: Sequence[Any]
    order: int
    look: dict[str, Any]

    def __post_init__(self) -> None:
        self.result: ResultView = self.classifier.store
        self.verdict = self.classifier.own
        self.legend: Legend = {}

    def values(self, field: str, **at: Any) -> np.ndarray:
        return cut(self.classifier, field, {**self.at, **at}).values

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
        if self.ax.lines:
            is_outside = self.look.get("bar_outside")
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_outside else {}
            self.ax.legend(**place, **_NARROW_LEGEND)

    def draw(self, field: str) -> None:
        view = cut(self.classifier, field, self.at, self.against)
        self.legend |= draw_field(self.ax, self.classifier, view, **self.look)

    def scatter(self, field: str, coordinates: dict[str, np.ndarray]) -> None:
        view = scattered(cut(self.classifier, field, self.at), coordinates)
        view = subset(view, np.isfinite(sum(view.axes.values())))
        self.legend |= draw_field(self.ax, self.classifier, view, **self.look)


def is_cloud(store: Store, field: str) -> bool:
    return field in store.datasets and bool(store.datasets[field].cloud_components)


def map_fields(classifier: Classifier) -> list[str]:
    """The panels of the overview that show the cells over the grid's own axes."""
    store = classifier.store
    curves = [x.name for x in store.settings.indicators if x.report.is_distribution]
    others = ("share", VALUES, *curves, *_painters())
    return [x for x in overview_fields(classifier) if x not in others and not is_cloud(store, x)]


def draw(
    ax: Axes,
    classifier: Classifier,
    field: str,
    at: Mapping[str, Any],
    against: Sequence[Any] = (),
    order: int = 6,
    overlay: Callable[[Axes, Store, Mapping[str, Any]], Legend] | None = None,
    **look: Any,
) -> Legend:
    """Any field, `field[place on its last axis]`, a feature's own picture, or "share"."""
    store, (name, _, place) = classifier.store, field.removesuffix("]").partition("[")
    if place and (last := store.dimensions.get(name, ())[len(store.shape) :]):
        field, at = name, {**at, last[0]: place}
    panel = _Panel(ax, classifier, at, against, order, look)
    is_users = field in (*store.settings.outputs, *store.carried)
    if field == "share":
        _draw_share(ax, classifier)
    elif field == VALUES:
        draw_values(ax, classifier)
    elif (
        cell_count(store.run.grid) == 1
        and store.dimensions.get(field, ())[-1:] == ("time",)
        and not at
    ):
        draw_history(ax, classifier, field)
    elif field in _painters() and not is_users:
        _painters()[field](panel)
    elif is_cloud(store, field) and "component" not in at:
        panel.legend = draw_cloud(ax, classifier, field, at, against, look.get("limits"))
    else:
        panel.draw(field)
    legend = panel.legend | (overlay(ax, store, at) if overlay else {})
    units = store.units
    # This comes last, as what is drawn over a panel goes by the plain names of its axes.
    for label in (ax.xaxis.label, ax.yaxis.label):
        if unit := units.get(label.get_text()):
            label.set_text(f"{label.get_text()} [{unit}]")
    return legend


def checked_limits(limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    with located("limits"):
        ends = [values.number(item) for item in values.listed(limits)]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"expected the lowest and the highest value, not {quoted(limits)}")
    return ends[0], ends[1]


def _add_legend(where: Any, legend: Legend, **options: Any) -> None:
    patches = [Patch(facecolor=x, edgecolor="0.3", linewidth=0.5) for x in legend.values()]
    where.legend(patches, [name.lstrip("_") or "event" for name in legend], **options)


def draw_on_axes(
    ax: Axes, classifier: Classifier, field: str, at: Mapping[str, Any], **look: Any
) -> None:
    if special := draw(ax, classifier, field, at, **look):
        _add_legend(ax, special, loc="upper right", fontsize="x-small")


def _shares_of(classifier: Classifier, fields: list[str], at: Any) -> list[dict[str, Any]]:
    """What of `at` concerns each of several fields."""
    store = classifier.store
    with located("at"):
        at = values.table(at, store.scales)
    owned = (store.dimensions.get(name, store.run.grid.axis_names) for name in fields)
    return [{x: at[x] for x in at if x in own or len(fields) == 1} for own in owned]


def fill_axes(
    given: Any, classifier: Classifier, fields: list[str], at: Any, **look: Any
) -> Figure:
    """Draw the fields on the user's own Axes. Without fields, draw the overview's first ones."""
    axes = np.ravel(np.array(given, object)).tolist()
    if not axes or not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(f"ax: expected matplotlib Axes, not {quoted(given)}")
    if fields and len(fields) != len(axes):
        raise InputError(
            f"ax: give one Axes for each of the {len(fields)} field(s), not {len(axes)}"
        )
    fields = fields or overview_fields(classifier)
    for ax, field, own in zip(axes, fields, _shares_of(classifier, fields, at)):
        draw_on_axes(ax, classifier, field, own, **look)
    figure: Figure = axes[0].figure.figure
    return figure


def _title(store: Store) -> str:
    unit = store.units.get("t_end", "")
    start = f"{store.settings.t_start:.7g} to " if store.settings.t_start else ""
    name = f"{store.run.name}, " if store.run.name else ""
    return f"{name}t = {start}{store.settings.t_max:.7g} {unit}".strip()


def _legend_below(figure: Figure, legend: Legend) -> float:
    """Returns its height in inches."""
    widest = 0.3 + 0.058 * max(map(len, legend))
    columns = max(int(figure.get_figwidth() / widest), 1)
    _add_legend(
        figure, legend, loc="lower center", ncols=columns, columnspacing=1, **_NARROW_LEGEND
    )
    return 0.06 + 0.125 * -(-len(legend) // columns)


@journal_style()
def fill_figure(
    figure: Figure, classifier: Classifier, fields: list[str], at: Mapping[str, Any], **look: Any
) -> None:
    """Draw one panel for each field. Without fields, draw the overview."""
    store = classifier.store
    fields = fields[:MAX_PANELS] or overview_fields(classifier)
    columns = min(len(fields), 2)
    rows = -(-len(fields) // columns)
    figure.set_size_inches(PAGE if columns > 1 else COLUMN, 0.4 + _ROW_HEIGHT * rows)
    special: Legend = {}
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(fields))]
    for ax, name, own in zip(axes, fields, _shares_of(classifier, fields, at)):
        legend = draw(ax, classifier, name, own, bar_outside=True, **look)
        dataset = store.datasets.get(name)
        if legend and columns > 1 and dataset and (dataset.cloud_components or dataset.categories):
            # These colours hold in this panel alone, and it has no colour bar in their way.
            _add_legend(ax, legend, loc="upper left", bbox_to_anchor=(1, 1), **_NARROW_LEGEND)
        else:
            special |= legend
    figure.suptitle(_title(store), y=1 - 0.04 / figure.get_figheight(), parse_math=False)
    small_ticks(figure)
    fit_panels(figure, axes, columns, _legend_below(figure, special) if special else 0.0, 0.18)
