"""The footprint of a grid in the plane of its frequencies, or of their ratios."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.input_traits import input_traits
from gpumap.numerics.datasets import Panel, ResultView
from gpumap.status import Verdict
from gpumap.wording import counted, subscripted

FOOTPRINT, RATIOS = "footprint", "ratios"
_MOST_NAMES = 8
_LETTER_WIDTH, _LETTER_HEIGHT = 0.024, 0.06
"""The width and the height of a letter of a line's name, as shares of the panel."""
_ON_THE_LINE = 1e-3
_REACH, _REACH_OF_REGULAR = 0.5, 2
"""How far beyond the bulk of the cells the frame goes for another, in widths of that bulk."""


def resonances(order: int, box: np.ndarray, kind: str) -> Iterator[tuple[int, int, int, int]]:
    """The lines a x + b y = c that cross the box, each with its order."""
    for a, b in product(range(order + 1), range(-order, order + 1)):
        if (a, b) <= (0, 0) or a + abs(b) > order:
            continue
        corners = [a * x + b * y for x, y in product(*box)]
        most = {"map": math.inf, "flow": 0, RATIOS: order - a - abs(b)}[kind]
        for c in range(
            math.ceil(max(min(corners), -most)), math.floor(min(max(corners), most)) + 1
        ):
            if math.gcd(a, b, c) == 1:
                yield a, b, c, a + abs(b) + (abs(c) if kind == RATIOS else 0)


def _equation(a: int, b: int, c: int, kind: str) -> str:
    factors = (a, b, -c) if kind == RATIOS else (a, b)
    terms = (
        f"{'+' if k > 0 else '−'}{abs(k) if abs(k) > 1 else ''}{subscripted('ν', i)}"
        for i, k in enumerate(factors, 1)
        if k
    )
    return f"{''.join(terms).lstrip('+')}={0 if kind == RATIOS else c}".replace("-", "−")


def _name_lines(ax: Any, lines: dict[str, np.ndarray], points: np.ndarray) -> None:
    """Name the lines that hold the most cells, each where that covers the fewest. The two ends of
    each line and the points are given as shares of the panel."""

    def cells_on(ends: np.ndarray) -> int:
        across, up = ends[1] - ends[0]
        distances = abs((points - ends[0]) @ [up, -across]) / np.hypot(across, up)
        return int((distances < _ON_THE_LINE).sum())

    # Any line meets a few cells by chance. Those that meet no more keep their order, lowest first.
    counts = {name: cells_on(ends) for name, ends in lines.items()}
    by_chance = 2 + 10 * _ON_THE_LINE * len(points)
    taken: list[tuple[np.ndarray, np.ndarray]] = []
    for name in sorted(lines, key=lambda x: -counts[x] * (counts[x] > by_chance)):
        along = np.diff(lines[name], axis=0)[0]
        along /= np.hypot(*along)
        half = (
            abs(along) * (len(name) + 1) * _LETTER_WIDTH + abs(along[::-1]) * _LETTER_HEIGHT
        ) / 2
        places = np.linspace(lines[name][0], lines[name][1], 60)
        is_free = ((places > half) & (places < 1 - half)).all(axis=1)
        for place, other in taken:
            is_free &= (abs(places - place) > half + other).any(axis=1)
        if is_free.any() and len(taken) < _MOST_NAMES:
            best = min(places[is_free], key=lambda x: (abs(points - x) < half).all(axis=1).sum())
            taken.append((best, half))
            ground = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 0.5}
            look = {"size": 6, "color": "#0b62b0", "ha": "center", "va": "center", "bbox": ground}
            angle = (np.degrees(np.arctan2(along[1], along[0])) - 90) % -180 + 90
            look |= {"rotation": angle, "rotation_mode": "anchor", "transform_rotates_text": True}
            ax.text(*best, name, transform=ax.transAxes, **look)


def _draw_resonances(ax: Any, box: np.ndarray, order: int, kind: str, points: np.ndarray) -> None:
    from matplotlib.collections import LineCollection

    lines, widths = {}, []
    for a, b, c, own in sorted(resonances(order, box, kind), key=lambda line: line[3]):
        if abs(b) * np.ptp(box[1]) >= abs(a) * np.ptp(box[0]):
            ends = [(x, (c - a * x) / b) for x in box[0]]
        else:
            ends = [((c - b * y) / a, y) for y in box[1]]
        lines[_equation(a, b, c, kind)] = np.array(ends)
        widths.append(max(1.3 / own, 0.18))
    ax.add_collection(
        LineCollection(list(lines.values()), linewidths=widths, colors="#2a9df4", zorder=0),
        autolim=False,
    )

    def in_panel(places: np.ndarray) -> np.ndarray:
        return np.asarray((places - box[:, 0]) / np.ptp(box, axis=1))

    some = points[:: len(points) // 4000 + 1]
    _name_lines(ax, {name: in_panel(ends) for name, ends in lines.items()}, in_panel(some))


def _as_tunes(frequencies: np.ndarray) -> np.ndarray:
    """A map's frequency is known only up to a whole number, and a tune is quoted from 0 to 1. The
    cells stay together around their mean direction, also across a whole or a half."""
    known = frequencies[np.isfinite(frequencies)]
    middle = np.angle(np.exp(2j * np.pi * known).sum()) / (2 * np.pi) % 1
    return np.asarray(frequencies - np.round(frequencies - middle))


def _frame(points: np.ndarray, is_regular: np.ndarray) -> np.ndarray:
    """Return the ends of both axes. A few chaotic orbits may lie so far from all the others that
    those would shrink to a spot. The largest shifts of regular ones are what a footprint is for."""
    low, high = np.quantile(points, [0.01, 0.99], axis=1)[..., None]
    reach = np.where(is_regular, _REACH_OF_REGULAR, _REACH) * (high - low).max()
    near = points[:, ((points >= low - reach) & (points <= high + reach)).all(axis=0)]
    near = near if near.size else points
    box = np.array([near.min(axis=1), near.max(axis=1)]).T
    margin = np.maximum(0.06 * np.ptp(box, axis=1), 1e-6 * abs(box).max() + 1e-300)
    return np.asarray(box + margin[:, None] * [-1, 1])


def _paint(name: str, panel: Panel) -> None:
    result = panel.result
    needed = 3 if name == RATIOS else 2
    if "frequency" not in result.dimensions or len(result.scales["signal"]) < needed:
        raise InputError(f"{name} needs the indicator frequency, with {needed} signals or more")
    found = [panel.values("frequency", signal=k + 1) for k in range(needed)]
    if result.system.is_map and name == FOOTPRINT:
        found = list(map(_as_tunes, found))
    points = {"ν₁": found[0], "ν₂": found[1]}
    if name == RATIOS:
        with np.errstate(all="ignore"):
            points = {"|ν₁/ν₃|": abs(found[0] / found[2]), "|ν₂/ν₃|": abs(found[1] / found[2])}
    if not (is_known := np.isfinite(sum(points.values()))).any():
        raise InputError("no orbit has these frequencies")
    colour = "diffusion" if "diffusion" in result.dimensions else panel.verdict or "t_end"
    panel.scatter(colour, points)
    known = np.array([x[is_known] for x in points.values()])
    verdicts = panel.values(panel.verdict)[is_known] if panel.verdict else np.array(Verdict.NONE)
    box = _frame(known, verdicts == Verdict.REGULAR)
    kind = RATIOS if name == RATIOS else "map" if result.system.is_map else "flow"
    _draw_resonances(panel.ax, box, panel.order, kind, known.T)
    panel.ax.set(xlim=box[0], ylim=box[1])
    outside = int(((known < box[:, :1]) | (known > box[:, 1:])).any(axis=0).sum())
    far_off = f", {counted(outside, '[cell|cells]')} outside" if outside else ""
    panel.title(f"resonances up to order {panel.order}{far_off}")


PICTURES = {name: partial(_paint, name) for name in (FOOTPRINT, RATIOS)}


def suitable(result: ResultView) -> list[str]:
    """The picture for the overview: the ratios for a star in a galaxy, and else the footprint."""
    system = result.system
    if (signals := len(result.scales["signal"])) < 2:
        return []
    is_galaxy = signals == 3 and system.conserves_energy and not input_traits(system).own_signals
    needed = 3 if is_galaxy else 2
    found = (result.read("frequency", x)[..., :needed] for x in result.blocks(signals))
    if not any(np.isfinite(x.sum(-1)).any() for x in found):
        return []
    return [RATIOS if is_galaxy else FOOTPRINT]
