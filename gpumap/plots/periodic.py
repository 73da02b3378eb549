"""Draws periodic orbits and their manifolds over a panel."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from gpumap.errors import InputError, notify
from gpumap.numerics.design import Arrays
from gpumap.periodic.manifolds import View, branches_of
from gpumap.periodic.newton import Cycles
from gpumap.periodic.search import Found, return_map_of
from gpumap.plots.look import Legend
from gpumap.plots.overlay import mark_states
from gpumap.results.reader import Store

_MARKS = {True: ("stable orbit", "#ffe14d", "o"), False: ("unstable orbit", "#ff3df2", "X")}
_CURVES = {True: ("stable manifold", "#4d6bff"), False: ("unstable manifold", "#b4ff1e")}
"""No kind of cell has a colour like one of these."""
_ALL_BRANCHES = 8.0
"""The branches of one kind together are this many widths of the picture long. More would hide
it."""
_MOST_SADDLES = 24


def _outline(width: float) -> list[Any]:
    return [withStroke(linewidth=width, foreground="black")]


def _on_the_slice(
    ax: Axes, store: Store, found: Found, at: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the orbits whose parameters the panel shows, and those parameters by name."""
    arrays = found.arrays
    values = dict(zip(found.run.system.parameters, arrays["parameters"].T))
    values |= {"energy": arrays["energy"]} if "energy" in arrays and "energy" not in values else {}
    is_shown = np.ones(len(arrays["period"]), bool)
    for name in (
        set(store.parameter_axes)
        & values.keys()
        & store.scales.keys() - {ax.get_xlabel(), ax.get_ylabel()}
    ):
        points = store.scales[name]
        held = points[store.nearest_index(name, at[name]) if name in at else len(points) // 2]
        is_shown &= np.isclose(values[name], held, rtol=1e-9, atol=0)
    return np.flatnonzero(is_shown), values


def _draw_manifolds(ax: Axes, store: Store, found: Found, shown: np.ndarray) -> Legend:
    arrays = found.arrays
    variables = store.system.variables
    legend = {}
    return_map = return_map_of(found.run)
    dimension = store.system.size - return_map.is_on_surface - ("energy" in arrays)
    if dimension != 2 or not {ax.get_xlabel(), ax.get_ylabel()} <= set(variables):
        raise InputError(
            "manifolds need a section of two dimensions, drawn over two variables; this one has "
            f"{dimension}"
        )
    saddles = shown[abs(arrays["multipliers"][shown, -1]) < 1 - 1e-6]
    saddles = saddles[~arrays["stable"][saddles]]
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    components = [variables.index(name) for name in (ax.get_xlabel(), ax.get_ylabel())]
    plain = [
        place for place, index in enumerate(components) if index not in dict(store.system.periods)
    ]
    offsets = abs(arrays["points"][saddles][..., components] - limits.mean(axis=1)) / abs(
        np.diff(limits)[:, 0]
    )
    is_near = (offsets[..., plain] < 0.75).all(axis=2).any(axis=1)
    saddles = (
        saddles[is_near] if is_near.any() else saddles
    )  # Those far outside would use up the length.
    if len(saddles) > _MOST_SADDLES:
        notify(f"only the first {_MOST_SADDLES} of {len(saddles):,} saddles get their manifolds")
    if store.system.resets:
        notify("the stable manifolds are left out, as a model with resets cannot run backward")
    for orbit in (saddles := saddles[:_MOST_SADDLES]):
        view = View(
            components,
            limits.mean(axis=1),
            abs(np.diff(limits)[:, 0]),
            max(_ALL_BRANCHES / 2 / len(saddles), 0.7),
        )
        own = slice(orbit, orbit + 1)
        energies = arrays["energy"][own] if "energy" in arrays else None
        cycle = Cycles(
            arrays["points"][own, : arrays["period"][orbit]], arrays["parameters"][own], energies
        )
        parameters = dict(zip(found.run.system.parameters, cycle.parameters[0]))
        for is_stable, points in branches_of(return_map, cycle, view):
            label, colour = _CURVES[is_stable]
            mark_states(
                ax,
                store,
                points,
                parameters,
                linestyle="-",
                linewidth=0.5,
                color=colour,
                path_effects=_outline(0.85),
                label=f"_{label}",
            )
            legend[label] = Line2D([], [], color=colour, path_effects=_outline(1.8))
    return legend


@dataclass
class Overlay:
    """Call it for each finished panel."""

    found: Found
    manifolds: bool = False
    was_drawn: bool = False
    """This stays false if no panel has had axes that an orbit has."""

    @np.errstate(all="ignore")
    def __call__(self, ax: Axes, store: Store, at: Mapping[str, Any]) -> Legend:
        if self.found.run.system.variables != store.system.variables:
            raise InputError("orbits: they belong to a model with other variables")
        shown, values = _on_the_slice(ax, store, self.found, at)
        if not {ax.get_xlabel(), ax.get_ylabel()} <= {*store.system.variables, *values}:
            return {}
        if not len(shown) and not self.was_drawn:
            notify("warning: none of the periodic orbits has this slice's energy and parameters")
        self.was_drawn = True
        legend = _draw_manifolds(ax, store, self.found, shown) if self.manifolds else {}
        return legend | _draw_points(ax, store, self.found.arrays, shown, values)


def _draw_points(
    ax: Axes, store: Store, arrays: Arrays, shown: np.ndarray, values: Arrays
) -> Legend:
    legend = {}
    for is_stable, (label, colour, marker) in _MARKS.items():
        own = shown[arrays["stable"][shown] == is_stable]
        is_point = np.isfinite(arrays["points"][own, :, 0])
        if is_point.any():
            others = {
                x: np.broadcast_to(y[own, None], is_point.shape)[is_point]
                for x, y in values.items()
            }
            look: dict[str, Any] = {
                "marker": marker,
                "color": colour,
                "markeredgewidth": 0,
                "label": f"_{label}",
            }
            look |= {
                "markersize": 4 if is_point.sum() < 60 else 2,
                "path_effects": _outline(1.1),
            }
            mark_states(ax, store, arrays["points"][own][is_point], others, **look)
            look["markersize"] = 4
            legend[label] = Line2D([], [], linestyle="none", **look)
    return legend
