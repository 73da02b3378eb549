"""The words of a panel: names, units, the user's own labels, and marked points.

All text is plain. Only the model's `labels` may hold mathtext, and until a text is set, the dollar
signs of that mathtext are spelled as a character that no other text has.
"""

import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.patheffects import withStroke
from matplotlib.text import Text

from gpumap.errors import notify, quoted
from gpumap.formula.system import System
from gpumap.formula.units import TIME, read_unit
from gpumap.plots.look import Look
from gpumap.results.reader import Store
from gpumap.wording import counted, in_number

_MATH = "\ue000"
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_FORMULA = re.compile(r"(?!.*\w +\w)")
"""Two words with only a space between them are prose."""
_TIME_UNITS = ("Gyr", "Myr", "yr", "day", "s")


@cache
def _is_mathtext(label: str) -> bool:
    dollars = label.count("$") - label.count(r"\$")
    if not dollars or dollars % 2:
        return False
    try:
        MathTextParser("path").parse(label)
    except (ValueError, RecursionError):
        notify(f"warning: model.labels: {quoted(label)} is no mathtext, and is shown as it stands")
        return False
    return True


def called(system: System, name: str, otherwise: str | None = None) -> str:
    """Return the text by which pictures call a name."""
    if (label := system.labels.get(name)) is None:
        return name if otherwise is None else otherwise
    if _is_mathtext(label):
        return re.sub(r"(?<!\\)\$", _MATH, label).replace(r"\$", "$")
    return label


def spelled(system: System, formula: str) -> str:
    """Return a name or a formula with the model's labels in it."""
    if formula in system.labels or not _FORMULA.match(formula):
        return called(system, formula)
    return _NAME.sub(lambda name: called(system, name[0]), formula)


def settle(text: Text) -> None:
    """Let matplotlib read the labels in this text as mathtext, and nothing else."""
    words = text.get_text()
    if _MATH in words:
        text.set(text=words.replace("$", r"\$").replace(_MATH, "$"), parse_math=True)


def set_words(text: Text, words: str) -> None:
    text.set(text=words, parse_math=False)
    settle(text)


def held_words(system: System, held: Mapping[str, Any]) -> list[str]:
    return [
        f"{called(system, name)} = {value if isinstance(value, str) else format(value, 'g')}"
        for name, value in held.items()
    ]


def pooled_words(store: Store, apart: Iterable[str]) -> list[str]:
    """Name the axes of parameters or energies that a panel neither cuts nor shows, which are those
    that are not kept `apart`."""
    grid = store.run.grid
    pooled = set(store.parameter_axes) - {*apart, *grid.repeat_axes}
    names = [called(store.system, x) for x in grid.axis_names if x in pooled]
    return [f"all {' and '.join(names)} together"] if names else []


def set_title(ax: Axes, *parts: str) -> None:
    if parts:
        ax.set_title(", ".join(parts), fontsize="medium", parse_math=False)
        settle(ax.title)
        ax._gpumap_title = ax.get_title(), parts  # type: ignore[attr-defined]


def title_parts(ax: Axes) -> tuple[str, ...]:
    """Return what `set_title` has put there, unless it has been replaced since."""
    text, parts = getattr(ax, "_gpumap_title", ("", ()))
    return tuple(parts) if text == ax.get_title() else ()


def tell_of_unshown(ax: Axes, look: Look, name: str, count: int, whole: int, reason: str) -> None:
    """It goes into the title too, as a picture travels without its warnings."""
    if count:
        set_title(ax, *title_parts(ax), counted(count, "[value|values] not shown"))
        verb = in_number(count, "[is|are]")
        look.warn(f"{count:,} of the {whole:,} values of {name} {verb} {reason}, and not shown")


def tell_of_lost_values(ax: Axes, look: Look, name: str, values: np.ndarray, is_log: bool) -> None:
    """A logarithmic scale has no place for some of a curve's values."""
    lost = int((values <= 0).sum()) if is_log else 0
    tell_of_unshown(ax, look, name, lost, int((~np.isnan(values)).sum()), "0 or less")


def time_unit(system: System) -> tuple[float, str]:
    """Return the model's unit of time as a number and a name. Where it follows from a length and a
    speed, as kpc/(km/s) does, that is 0.978 Gyr."""
    label = system.units.label(TIME)
    if label is None or "time" in system.units.texts:
        return 1.0, label or ""
    sizes = {name: 1 / (system.units.value_of(read_unit(name)) or 1) for name in _TIME_UNITS}
    name = next((x for x in sizes if sizes[x] > 0.5), _TIME_UNITS[-1])
    return sizes[name], name


def with_unit(system: System, words: str, unit: str | None) -> str:
    if unit and unit == system.units.label(TIME):
        size, name = time_unit(system)
        unit = name if f"{size:.3g}" == "1" else f"{size:.3g} {name}"
    return f"{words} [{unit}]" if unit and words else words


def _draw_marks(ax: Axes, look: Look) -> None:
    outline = [withStroke(linewidth=1.8, foreground="white")]
    for x, y, text in look.mark:
        across, up = ax.transAxes.inverted().transform(ax.transData.transform((x, y)))
        if not (0 <= across <= 1 and 0 <= up <= 1):
            notify(f"warning: the mark at ({x:g}, {y:g}) lies outside the picture")
        style: dict[str, Any] = {"color": look.use("color") or "#00e5ff", "markeredgecolor": "k"}
        ax.plot(x, y, "*", scalex=False, scaley=False, ms=10, mew=0.6, zorder=5, **style)
        if text:  # It leans toward the middle, so that it stays within the panel.
            ax.annotate(
                text,
                (x, y),
                (-5 if across > 0.6 else 5, -4 if up > 0.85 else 4),
                textcoords="offset points",
                ha="right" if across > 0.6 else "left",
                va="top" if up > 0.85 else "bottom",
                fontsize="small",
                parse_math=False,
                path_effects=outline,
                zorder=5,
            )


def finish_words(ax: Axes, system: System, units: Mapping[str, str], look: Look) -> None:
    """This comes last, as what is drawn over a panel goes by the plain names of its axes."""
    for label, given in ((ax.xaxis.label, look.xlabel), (ax.yaxis.label, look.ylabel)):
        name = label.get_text()
        if given is not None:
            label.set(text=given, parse_math=False)
        elif _MATH in name or not label.get_parse_math():
            words = name if _MATH in name else spelled(system, name)
            set_words(label, with_unit(system, words, units.get(name)))
    _draw_marks(ax, look)


def set_labels(ax: Axes, x: str | None, y: str | None) -> None:
    """Give the axes their plain names."""
    for label, name in ((ax.xaxis.label, x), (ax.yaxis.label, y)):
        if name is not None:
            label.set(text=name, parse_math=False)
