"""The table of values for a result of one orbit, which has no grid to draw them over."""

import numpy as np
from matplotlib.axes import Axes

from gpumap.plots.subjects import style_of
from gpumap.plots.words import settle
from gpumap.results.reader import Store

VALUES = "all values"
"""No dataset has a space in its name."""
_ROWS = 14
"""So many lines fit a panel. Up to twice as many get smaller type."""


def draw_values(ax: Axes, store: Store) -> None:
    lines = []
    for kind, meanings in store.flag_meanings.items():
        code = int(store.read(store.own_name(kind)).item())
        if kind == "status" or (kind in ("verdict", "event") and code >= 0):
            lines.append((kind, meanings[code]))
    for name in (*store.datasets, "energy_error", "t_end"):
        numbers = store.read(name).ravel() if name in store.dimensions else np.empty(0)
        if 0 < len(numbers) <= 8 and not name.endswith("_history") and np.isfinite(numbers).any():
            label = style_of(store, name).label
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
        settle(ax.text(x=0.66, s=label[:48], ha="right", parse_math=False, **place))
        ax.text(x=0.71, s=value, **place)
