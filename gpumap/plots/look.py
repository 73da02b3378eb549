"""What the user asks of a picture, checked, and which of it has had an effect."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, is_color_like, to_hex

from gpumap.errors import InputError, located, notify, quoted, suggestion
from gpumap.results.analysis.reduction import Step, read_steps
from gpumap.results.analysis.resonances import USUAL_ORDER, read_order
from gpumap.results.reader import Store
from gpumap.settings import values

Legend = dict[str, Any]
"""Colours by their meanings. An entry that is no patch of colour has its own artist."""


class Mark(NamedTuple):
    x: float
    y: float
    text: str = ""


@dataclass
class Look:
    """A painter takes an option that not every picture has through `use`. So those that were given
    in vain can be warned of."""

    x: str | None = None
    y: str | None = None
    over: tuple[Step, ...] = ()
    histogram: bool = False
    limits: tuple[float, float] | None = None
    log: bool | None = None
    cmap: Colormap | None = None
    color: str | None = None
    label: str | None = None
    order: int = USUAL_ORDER
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    mark: tuple[Mark, ...] = ()
    legend: bool = True
    colorbar: bool = True
    overlay: Callable[[Axes, Store, Mapping[str, Any]], Legend] | None = None
    has_room_outside: bool = False
    """Whether bars and legends may stand beside the Axes, without taking room from them."""
    is_overview: bool = False
    """Nobody has asked for its panels, so they say in their own words what they leave out."""
    _used: set[str] = field(default_factory=set)

    def use(self, option: str) -> Any:
        self._used.add(option)
        return getattr(self, option, None)

    def warn(self, *remarks: str) -> None:
        for remark in () if self.is_overview else dict.fromkeys(remarks):
            notify(f"warning: {remark}")

    @property
    def against(self) -> list[str]:
        """What to draw the cells over, in place of the grid's axes."""
        return [text for text in (self.use("x"), self.use("y")) if text is not None]

    @property
    def idle(self) -> list[str]:
        options = ("x", "y", "over", "histogram", "limits", "log", "cmap", "color", "order")
        given = (x for x in (*options, "label") if getattr(self, x) != getattr(Look, x))
        return [x for x in given if x not in self._used]


def _limits(limits: Any) -> tuple[float, float]:
    ends = [values.number(item) for item in values.listed(limits)]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"expected the lowest and the highest value, not {quoted(limits)}")
    return ends[0], ends[1]


def _colour_map(name: Any) -> Colormap:
    if isinstance(name, Colormap):
        return name
    if not (isinstance(name, str) and name in matplotlib.colormaps):
        hint = suggestion(name, ["viridis", "magma", "cividis", "plasma", "inferno"])
        raise InputError(f"unknown colour map {quoted(name)}; {hint}")
    return matplotlib.colormaps[name]


def _colour(colour: Any) -> str:
    try:
        if is_color_like(colour):
            return to_hex(colour, keep_alpha=True)
    except (TypeError, ValueError):
        pass
    raise InputError(f"unknown colour {quoted(colour)}; give one such as red, C1 or #1f77b4")


def _marks(given: Any) -> tuple[Mark, ...]:
    items = values.listed(given)
    is_one = bool(items) and (isinstance(items[0], str) or not hasattr(items[0], "__len__"))
    marks = []
    for parts in map(values.listed, [items] if is_one else items):
        if len(parts) not in (2, 3):
            raise InputError(f"expected x, y and perhaps a text, not {quoted(parts)}")
        x, y = map(values.number, parts[:2])
        marks.append(Mark(x, y, *map(values.text, parts[2:])))
    return tuple(marks)


_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("x", "y", "title", "xlabel", "ylabel", "label"), values.text),
    **dict.fromkeys(("histogram", "log", "legend", "colorbar"), values.truth),
    "limits": _limits,
    "cmap": _colour_map,
    "color": _colour,
    "mark": _marks,
}


def read_look(over: Any = None, order: Any = USUAL_ORDER, **given: Any) -> Look:
    options = {}
    for name, value in given.items():
        if value is not None:
            with located(name):
                options[name] = _READERS[name](value)
    if "y" in options and "x" not in options:
        raise InputError("give x too, beside y")
    if "x" in options and options["x"] == options.get("y"):
        raise InputError("x and y must differ")
    return Look(over=tuple(read_steps(over)), order=read_order(order, least=0), **options)
