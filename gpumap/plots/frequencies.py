"""The footprint of a grid in the plane of its frequencies, or of their ratios."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gpumap.errors import InputError
from gpumap.plots.cut import cut, scattered, subset
from gpumap.plots.portrait import Legend, draw_field
from gpumap.results.classify import Classifier

FOOTPRINT, RATIOS = "footprint", "ratios"
MAX_ORDER = 30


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
                yield a, b, c, a + abs(b) + abs(c) * (kind == RATIOS)


def _draw_resonances(ax: Axes, box: np.ndarray, order: int, kind: str) -> None:
    lines, widths = [], []
    for a, b, c, own in resonances(order, box, kind):
        lines.append([(x, (c - a * x) / b) for x in box[0]] if b else [(c / a, y) for y in box[1]])
        widths.append(max(2.0 / own, 0.25))
    ax.add_collection(
        LineCollection(lines, linewidths=widths, colors="#2a9df4", zorder=0), autolim=False
    )


def draw_footprint(
    ax: Axes, classifier: Classifier, field: str, at: Mapping[str, Any], order: int, **look: Any
) -> Legend:
    store, needed = classifier.store, 3 if field == RATIOS else 2
    if "frequency" not in store.dimensions or len(store.scales["signal"]) < needed:
        raise InputError(f"{field} needs the indicator frequency, with {needed} signals or more")
    colour = "diffusion" if "diffusion" in store.dimensions else classifier.own or "t_end"
    view = cut(classifier, colour, at)
    found = [cut(classifier, "frequency", {**at, "signal": k + 1}).values for k in range(needed)]
    with np.errstate(all="ignore"):
        points = {"|ν₁/ν₃|": abs(found[0] / found[-1]), "|ν₂/ν₃|": abs(found[1] / found[-1])}
    view = scattered(view, points if field == RATIOS else {"ν₁": found[0], "ν₂": found[1]})
    view = subset(view, np.isfinite(sum(view.axes.values())))
    if not len(view.values):
        raise InputError("no orbit has these frequencies")
    legend = draw_field(ax, classifier, view, **look)
    # A few chaotic orbits lie far from all the others.
    box = np.quantile(list(view.axes.values()), [0.01, 0.99], axis=1).T
    box += np.maximum(0.1 * np.ptp(box, axis=1), 1e-6 * abs(box).max() + 1e-300)[:, None] * [-1, 1]
    kind = RATIOS if field == RATIOS else "map" if store.run.system.is_map else "flow"
    _draw_resonances(ax, box, order, kind)
    ax.set(xlim=box[0], ylim=box[1])
    ax.set_title(f"resonances up to order {order}", fontsize="medium")
    return legend
