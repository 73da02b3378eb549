"""Gives the cells of maps their colours. Maps of one thing in one figure share a scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, FuncNorm, ListedColormap, Normalize
from matplotlib.ticker import AutoLocator, FixedLocator, FuncFormatter

from gpumap.numerics.datasets import Dataset
from gpumap.plots import colours
from gpumap.plots.look import Legend, Look
from gpumap.plots.scale import colour_scale, signed_scale
from gpumap.plots.words import set_words
from gpumap.status import Verdict
from gpumap.wording import counted

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_REGULAR_PART, _REGULAR_PART_OF_POINTS = 0.5, 0.2
"""Regular cells keep within this dark part of the colours. Among points, their small differences
draw no structure, and would only pass for chaos."""
_NOTHING_BUT = 0.002
"""With less than this share of regular cells, the scale does not reach down to them, and keeps to
the bright half."""


@dataclass
class Painting:
    """The values of one map, which wait for their scale."""

    ax: Axes
    style: Dataset
    values: np.ndarray
    """NaN where a cell has a colour of its own."""
    verdicts: np.ndarray | None
    verdict_codes: np.ndarray | None
    apply: Callable[[np.ndarray], None]
    """Takes the values' colours as bytes, and puts them on the Axes."""
    limits: tuple[float, float] | None
    log: bool | None
    cmap: Colormap | None
    bars: list[Colorbar] = field(default_factory=list)
    is_painted: bool = False

    @property
    def is_points(self) -> bool:
        return self.values.ndim == 1

    @property
    def key(self) -> tuple[Any, ...]:
        return self.style.label, self.limits, self.log, self.cmap and self.cmap.name, self.is_points


@dataclass
class Drawn:
    """What gpumap has put on an Axes, for a later call that draws on it or beside it."""

    artist: Any
    names: list[str]
    """The plain names of the map's axes."""
    painting: Painting | None = None
    legend: Legend = field(default_factory=dict)


def note_drawn(ax: Axes, drawn: Drawn) -> None:
    ax._gpumap_drawn = drawn  # type: ignore[attr-defined]


def drawn_on(ax: Axes) -> Drawn | None:
    """Return the map that the Axes shows, unless it has been cleared since."""
    drawn = getattr(ax, "_gpumap_drawn", None)
    return drawn if drawn and drawn.artist in (*ax.images, *ax.collections) else None


def is_logarithmic(style: Dataset, values: Sequence[np.ndarray], has_limits: bool) -> bool:
    """Limits are in the bar's units, so with them a few negative values do not change those."""
    if not (style.logarithmic and style.may_be_negative):
        return style.logarithmic
    negative = sum(int((x <= 0).sum()) for x in values) / max(sum(x.size for x in values), 1)
    return negative <= (0.1 if has_limits else 0.02)


def logarithms(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log10(values.clip(0)))


def scale_label(style: Dataset, is_log: bool) -> str:
    return f"log₁₀ {style.label}" if is_log else style.label


def _places(values: Any, norm: Any, ticks: Any) -> np.ndarray:
    """This is what the norm would give, without its slow masked arrays."""
    knots = ticks if isinstance(norm, FuncNorm) else [norm.vmin, norm.vmax]
    return np.asarray(np.interp(values, knots, np.linspace(0, 1, len(knots))))


def _anchored(group: list[Painting], places: list[np.ndarray]) -> np.ndarray:
    """Return how bright each of 256 places on the scale is. Regular cells stay dark and chaotic
    ones bright, even where a map has only one kind. In `places`, 1 is the chaotic end."""
    even = np.linspace(0, 1, 256)
    pairs = [(x, y.verdict_codes) for x, y in zip(places, group) if y.verdict_codes is not None]
    if not pairs or group[0].limits:
        return even
    regular, chaotic = (
        np.concatenate([x[(codes == code) & ~np.isnan(x)] for x, codes in pairs])
        for code in (Verdict.REGULAR, Verdict.CHAOTIC)
    )
    if len(regular) <= _NOTHING_BUT * len(chaotic):
        return 0.5 + even / 2 if len(chaotic) else even
    most = _REGULAR_PART_OF_POINTS if group[0].is_points else _REGULAR_PART
    top = float(np.quantile(regular, 0.97))
    if not len(chaotic) or top > 0.97:
        return even * most
    return np.interp(even, [0, top, 1], [0, most, 1]) if top > most else even


def _usual_colours(group: list[Painting], places: list[np.ndarray]) -> np.ndarray:
    """Chaos is always bright."""
    usual = matplotlib.colormaps[colours.VALUE_COLOURS]
    if group[0].style.falls_with_chaos:
        return np.asarray(usual(_anchored(group, [1 - x for x in places])[::-1]))
    return np.asarray(usual(_anchored(group, places)))


def _common_power(norm: Any) -> int:
    """The power of ten that goes into the bar's label, so that its ticks are short."""
    power = int(np.floor(np.log10(max(abs(norm.vmin), abs(norm.vmax), 1e-300))))
    return 0 if -3 < power < 5 else power


def _label_bar(bar: Colorbar, ticks: Any, label: str) -> None:
    power = _common_power(bar.norm)
    bar.locator = AutoLocator() if ticks is None else FixedLocator(ticks)
    bar.formatter = FuncFormatter(lambda x, _: f"{x / 10.0**power + 0:.10g}".replace("-", "−"))
    bar.minorticks_off()
    factor = f" / 10{str(power).translate(_SUPERSCRIPTS)}" if power else ""
    set_words(bar.ax.yaxis.label, label + factor)


def _paint(group: list[Painting], new: list[Painting], look: Look) -> None:
    first = group[0]
    style, limits = first.style, first.limits
    values = [x.values for x in group]
    is_log = is_logarithmic(style, values, bool(limits)) if first.log is None else first.log
    if first.log and (count := sum(int((x.values < 0).sum()) for x in new)):
        look.warn(counted(count, "[cell is|cells are] below 0, and at the log scale's low end"))
    values = list(map(logarithms, values)) if is_log else values
    is_signed = style.may_be_negative and not (is_log or limits)
    is_signed = is_signed and any((x < 0).any() for x in values)
    if limits:
        norm, ticks = Normalize(*limits), None
    elif is_signed:
        norm, ticks = signed_scale(values)
    else:
        norm, ticks = colour_scale(values, [x.verdicts for x in group])
    places = [_places(x, norm, ticks) for x in values]
    if (colour_map := first.cmap) is None:
        if is_signed:
            table = colours.around_zero(float(_places(0.0, norm, ticks)))
        else:
            table = _usual_colours(group, places)
        colour_map = ListedColormap(colours.on_white(table) if first.is_points else table)
    for painting, own in zip(group, places):
        painting.apply(colour_map(own, bytes=True))
    for bar in (bar for painting in group for bar in painting.bars):
        bar.update_normal(ScalarMappable(norm, colour_map))
    if look.colorbar:
        last = max(new, key=lambda x: (x.ax.get_position().x0, x.ax.get_position().y0))
        axes = [x.ax for x in new]
        place: dict[str, Any] = {"ax": axes if len(axes) > 1 else axes[0]}
        if look.has_room_outside:
            place = {"cax": last.ax.inset_axes((1.03, 0, 0.04 if len(axes) < 3 else 0.06, 1))}
        last.bars.append(last.ax.figure.colorbar(ScalarMappable(norm, colour_map), **place))
    for bar in (bar for painting in group for bar in painting.bars):
        _label_bar(bar, ticks, scale_label(style, is_log))


def paint(axes: Sequence[Axes], look: Look) -> None:
    """Colour the maps that have just been drawn on these Axes, with one bar for those of one thing.
    Earlier maps of that thing in the figure take the common scale too."""
    groups: dict[tuple[Any, ...], list[Painting]] = {}
    for ax in dict.fromkeys([*axes[0].figure.figure.axes, *axes]):
        if (drawn := drawn_on(ax)) and drawn.painting:
            groups.setdefault(drawn.painting.key, []).append(drawn.painting)
    for group in groups.values():
        if new := [x for x in group if x.ax in axes and not x.is_painted]:
            _paint(group, new, look)
            for painting in new:
                painting.is_painted = True
