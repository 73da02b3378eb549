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

FOOTPRINT, RATIOS = "footprint", "ratios"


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


def _draw_resonances(ax: Any, box: np.ndarray, order: int, kind: str) -> None:
    from matplotlib.collections import LineCollection

    lines, widths = [], []
    for a, b, c, own in resonances(order, box, kind):
        lines.append([(x, (c - a * x) / b) for x in box[0]] if b else [(c / a, y) for y in box[1]])
        widths.append(max(1.3 / own, 0.18))
    ax.add_collection(
        LineCollection(lines, linewidths=widths, colors="#2a9df4", zorder=0), autolim=False
    )


def _paint(name: str, panel: Panel) -> None:
    result = panel.result
    needed = 3 if name == RATIOS else 2
    if "frequency" not in result.dimensions or len(result.scales["signal"]) < needed:
        raise InputError(f"{name} needs the indicator frequency, with {needed} signals or more")
    found = [panel.values("frequency", signal=k + 1) for k in range(needed)]
    points = {"ν₁": found[0], "ν₂": found[1]}
    if name == RATIOS:
        with np.errstate(all="ignore"):
            points = {"|ν₁/ν₃|": abs(found[0] / found[2]), "|ν₂/ν₃|": abs(found[1] / found[2])}
    if not (is_known := np.isfinite(sum(points.values()))).any():
        raise InputError("no orbit has these frequencies")
    colour = "diffusion" if "diffusion" in result.dimensions else panel.verdict or "t_end"
    panel.scatter(colour, points)
    # A few chaotic orbits lie far from all the others.
    box = np.quantile([x[is_known] for x in points.values()], [0.01, 0.99], axis=1).T
    box += np.maximum(0.1 * np.ptp(box, axis=1), 1e-6 * abs(box).max() + 1e-300)[:, None] * [-1, 1]
    kind = RATIOS if name == RATIOS else "map" if result.system.is_map else "flow"
    _draw_resonances(panel.ax, box, panel.order, kind)
    panel.ax.set(xlim=box[0], ylim=box[1])
    panel.ax.set_title(f"resonances up to order {panel.order}", fontsize="medium")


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
