"""Draws one field of a result onto one Axes."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, FuncNorm, ListedColormap, Normalize, to_rgba
from matplotlib.ticker import FuncFormatter

from gpumap.errors import InputError, quoted, suggestion
from gpumap.numerics.datasets import Dataset
from gpumap.plots import canvas, colours
from gpumap.plots.cut import DISAGREEMENT, Cut, styles
from gpumap.plots.overlay import mark_states
from gpumap.plots.scale import colour_scale
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.status import Status

Legend = dict[str, Any]
"""Colours by their meanings."""
INK = "#3b0f70"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOST = (Status.FORBIDDEN, Status.ESCAPED, Status.FAILED, Status.UNFINISHED)
_PLAIN_LABELS = {"energy_error": "energy error", "t_end": "survival time"}


def style_of(classifier: Classifier, field: str) -> Dataset:
    label = _PLAIN_LABELS.get(field, field.replace("_", " "))
    label = "end time" if field == "t_end" and not classifier.store.system.events else label
    style = styles(classifier.store).get(field, Dataset(label, logarithmic=field in _PLAIN_LABELS))
    unit = classifier.store.units.get(field)
    return style._replace(label=f"{style.label} [{unit}]") if unit else style


def _scale_label(style: Dataset) -> str:
    return f"log₁₀ {style.label}" if style.logarithmic else style.label


def _special_cells(store: Store, view: Cut, style: Dataset) -> dict[str, tuple[Any, np.ndarray]]:
    """The cells that take a colour of their own, by legend entry."""
    lost = [code for code in _LOST if code not in view.shown_despite]
    cells = {code.name.lower(): view.status == code for code in lost}
    if style.outlasts_exit:  # An orbit may have escaped before it had a value.
        cells["escaped"] = (view.status == Status.ESCAPED) & np.isnan(view.values)
    has_run = (view.status == Status.COMPLETED) | (view.status == Status.SATURATED)
    if view.field.endswith("_t_sat"):
        cells["not saturated"] = np.isnan(view.values) & has_run
    if view.kind == "event" or (view.field == "t_end" and (view.status == Status.ESCAPED).any()):
        cells["did not escape"] = has_run
    if view.field == DISAGREEMENT:
        split = (view.values > 0) & (view.values < 1)
        cells |= dict(zip(colours.AGREEMENT_COLOURS, (view.values == 0, split, view.values == 1)))
    named = {name: (colours.BY_MEANING[name], chosen) for name, chosen in cells.items()}
    for code, meaning in view.meanings.items():
        if view.kind == "event":
            label = f"{meaning} (event)" if meaning in named else meaning
            named[label] = (colours.of_code(code), view.values == code)
        elif code >= 0 or view.kind == "status":
            colour = colours.BY_MEANING.get(meaning) or colours.of_code(code - 1)
            chosen = (view.values == code) & (has_run | np.isin(view.status, view.shown_despite))
            named[meaning.replace("_", " ")] = (colour, chosen)
    if style.categories:
        for label, chosen, tint in style.categories(store, view.values):
            named[label] = (
                colours.of_category(tint),
                chosen & has_run,
            )
    for name, covered in view.covered.items():
        named = {x: (colour, chosen & ~covered) for x, (colour, chosen) in named.items()}
        named[name] = (colours.BY_MEANING[name], covered)
    return {name: pair for name, pair in named.items() if pair[1].any()}


def _scaled(view: Cut, style: Dataset, hidden: np.ndarray) -> np.ndarray:
    values = np.where(hidden, np.nan, view.values if view.elapsed is None else view.elapsed)
    if style.saturation is not None:
        # How far a frozen value overshot its limit is chance.
        values = (np.maximum if style.falls_with_chaos else np.minimum)(values, style.saturation)
    if not style.logarithmic:
        return values
    with np.errstate(divide="ignore"):
        return np.asarray(np.log10(values.clip(0)))


def _colour_map(name: Any, style: Dataset) -> Colormap:
    if isinstance(name, Colormap):
        return name
    if name is not None and not (isinstance(name, str) and name in matplotlib.colormaps):
        hint = suggestion(name, ["viridis", "magma", "cividis", "plasma", "inferno"])
        raise InputError(f"cmap: unknown colour map {quoted(name)}; {hint}")
    return matplotlib.colormaps[
        name or colours.VALUE_COLOURS + ("_r" if style.falls_with_chaos else "")
    ]


def _draw_line(ax: Axes, view: Cut, values: np.ndarray, special: dict[str, Any]) -> None:
    (x,) = view.axes.values()
    is_ordered = len(x) > 1 and ((np.diff(x) > 0).all() or (np.diff(x) < 0).all())
    if view.meanings and is_ordered:
        bands = np.ones((1, len(x), 4))
        for colour, cells in special.values():
            bands[0, cells] = to_rgba(colour)
        edges = canvas.edges_of(x, bool(view.log_axes))
        ax.pcolormesh(edges, [0, 1], bands, rasterized=True).set_mouseover(False)
        ax.set(yticks=[], xlim=np.sort(edges[[0, -1]]))
        return
    ax.update_datalim(np.c_[x, x][np.isfinite(x)], updatey=False)  # Also the cells without a value.
    ax.plot(
        x, values, ".", markersize=4 if len(x) < 100 else 1.5, color=INK, rasterized=len(x) > 2000
    )
    if is_ordered:  # As in a panel of bands, so that all panels have one range.
        ax.set(xlim=np.sort(canvas.edges_of(x, bool(view.log_axes))[[0, -1]]))
    for name, (colour, cells) in special.items():
        ax.scatter(
            x[cells],
            np.full(cells.sum(), 0.5 if view.meanings else 0.02),
            s=4000 if view.meanings else None,
            marker="|",
            color="0.85" if name == "forbidden" else colour,
            transform=ax.get_xaxis_transform(),
            rasterized=True,
        )
    if view.meanings:
        ax.set_yticks([])


def _shade_by_time(view: Cut, rgba: np.ndarray) -> None:
    """The later an orbit leaves, the darker its cell."""
    assert view.elapsed is not None
    escaped = view.status == Status.ESCAPED
    times = view.elapsed[escaped]
    rank = np.searchsorted(np.sort(times), times) / max(len(times), 1)
    rgba[escaped, :3] = rgba[escaped, :3] * (1 - 0.6 * rank**2)[:, None]


def _common_power(norm: Any) -> int:
    """The power of ten that goes into the bar's label, so that its ticks are short."""
    power = int(np.floor(np.log10(max(abs(norm.vmin), abs(norm.vmax), 1e-300))))
    return 0 if -3 < power < 5 else power


def draw_field(
    ax: Axes,
    classifier: Classifier,
    view: Cut,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    bar_outside: bool = False,
) -> Legend:
    """The colour bar takes its room from the Axes, unless there is room outside."""
    field = view.field
    style = style_of(classifier, view.field)
    if style.may_be_negative and (view.values <= 0).mean() > 0.1:
        style = style._replace(logarithmic=False)
    if len(view.axes) == 1:  # A line has room for the numbers themselves.
        style = style._replace(categories=None)
    special = _special_cells(classifier.store, view, style)
    hidden = np.zeros(view.values.shape, bool)
    for _, cells in special.values():
        hidden |= cells
    values = _scaled(view, style, hidden)
    names = list(view.axes)
    legend = {name: colour for name, (colour, _) in special.items()}
    ax.set_xlabel(names[0], parse_math=False)
    canvas.set_scales(ax, view)
    canvas.tell_on_hover(ax, view)
    has_bar = not (view.meanings or style.categories) and field != DISAGREEMENT
    title = [] if has_bar else [field + (", darker where later" if view.kind == "event" else "")]
    title += [f"{x} = {v if isinstance(v, str) else format(v, 'g')}" for x, v in view.held.items()]
    if title:
        ax.set_title(", ".join(title), fontsize="medium", parse_math=False)
    if len(names) == 1:
        _draw_line(ax, view, values, special)
        ax.set_ylabel("" if view.meanings else _scale_label(style))
        if limits:
            ax.set_ylim(limits)
        return legend

    norm, ticks = (Normalize(*limits), None) if limits else colour_scale(values, view.verdicts)
    colour_map = _colour_map(cmap, style)
    if values.ndim == 1:
        legend = {name: tuple(colours.on_white(colour)) for name, colour in legend.items()}
        if cmap is None:
            colour_map = ListedColormap(colours.on_white(colour_map(np.linspace(0, 1, 256))))
    # This is what the norm would give, without its slow masked arrays.
    knots: Any = ticks if isinstance(norm, FuncNorm) else [norm.vmin, norm.vmax]
    rgba = colour_map(np.interp(values, knots, np.linspace(0, 1, len(knots))), bytes=True)
    for name, (_, cells) in special.items():
        rgba[cells] = np.round(255 * np.array(to_rgba(legend[name])))
    if view.kind == "event":
        _shade_by_time(view, rgba)
    canvas.draw_colours(ax, view, rgba)
    ax.set_ylabel(names[1], parse_math=False)
    for states, tint in style.marks(classifier.store, view.values) if style.marks else ():
        look = {"color": colours.of_code(tint), "markeredgecolor": "black", "markeredgewidth": 0.6}
        few = len(states) < 40
        own: dict[str, Any] = (
            look | {"markersize": 4} if few else {"color": "black", "markersize": 0.5}
        )
        mark_states(ax, classifier.store, states, marker="o", **own)
    if has_bar:
        place: dict[str, Any] = (
            {"cax": ax.inset_axes((1.03, 0, 0.04, 1))} if bar_outside else {"ax": ax}
        )
        power = _common_power(norm)
        label = _scale_label(style) + (
            f" / 10{str(power).translate(_SUPERSCRIPTS)}" if power else ""
        )
        numbers = FuncFormatter(lambda x, _: f"{x / 10.0**power + 0:.10g}".replace("-", "−"))
        bar = ax.figure.colorbar(
            ScalarMappable(norm, colour_map), **place, ticks=ticks, format=numbers
        )
        bar.set_label(label, parse_math=False)
        bar.minorticks_off()
    return legend
