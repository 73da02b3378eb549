"""Panels for a result of one orbit, which has no grid to draw its values over."""

import numpy as np
from matplotlib.axes import Axes

from gpumap.plots.portrait import INK, style_of
from gpumap.results.classify import Classifier

VALUES = "all values"
"""No dataset has a space in its name."""
_ROWS = 14
"""So many lines fit a panel. Up to twice as many get smaller type."""


def draw_values(ax: Axes, classifier: Classifier) -> None:
    store = classifier.store
    lines = []
    for kind, meanings in store.flag_meanings.items():
        code = int(store.read(store.own_name(kind)).item())
        if kind == "status" or (kind in ("verdict", "event") and code >= 0):
            lines.append((kind, meanings[code]))
    for name in (*store.datasets, "energy_error", "t_end"):
        numbers = store.read(name).ravel() if name in store.dimensions else np.empty(0)
        if 0 < len(numbers) <= 8 and not name.endswith("_history") and np.isfinite(numbers).any():
            label = style_of(classifier, name).label
            lines += [
                (f"{label} {i + 1}" if len(numbers) > 1 else label, f"{x:.6g}")
                for i, x in enumerate(numbers)
            ]
    ax.set_axis_off()
    rows = np.clip(len(lines), _ROWS, 2 * _ROWS)
    for row, (label, value) in enumerate(lines[:rows]):
        place = {
            "y": 1 - row / rows,
            "va": "top",
            "transform": ax.transAxes,
            "size": 8 * _ROWS / rows,
        }
        ax.text(x=0.66, s=label[:32], ha="right", parse_math=False, **place)
        ax.text(x=0.71, s=value, **place)


def draw_history(ax: Axes, classifier: Classifier, field: str) -> None:
    store = classifier.store
    style = style_of(classifier, field)
    times = store.scales["time"]
    curves = store.read(field).reshape(-1, len(times))
    ax.plot(
        times, curves.T, ".-" if len(times) < 30 else "-", color=INK if len(curves) == 1 else None
    )
    if style.logarithmic and (curves > 0).all() and curves.max() > 30 * curves.min():
        ax.set_yscale("log")
    ax.set(xlabel="t", ylabel=style.label)
