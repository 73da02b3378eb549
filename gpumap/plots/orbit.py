"""Pictures of one orbit."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpumap.formula.result_traits import result_traits
from gpumap.observers.indicators.base import Indicator
from gpumap.orbits.study import Study
from gpumap.plots.layout import PAGE, journal_style, small_ticks
from gpumap.plots.portrait import INK
from gpumap.status import Status

_LAW_COLOURS = {"regular": "#1f9e89", "chaotic": "#f1605d"}
_MAX_PATH_POINTS = 4000

_MOST_POINTS = 10**6
"""More would show nothing new, and take several times their memory to draw."""


def _label(ax: Axes, x: str, y: str, title: str) -> None:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, fontsize="medium", parse_math=False)


def draw_path(ax: Axes, orbit: Study) -> None:
    system = orbit.job.system
    times, path = orbit.path_times[:_MAX_PATH_POINTS], orbit.path[:_MAX_PATH_POINTS]
    if system.size == 1 or system.is_map:
        times, x, y, names = times[:300], times[:300], path[:300, 0], ("t", system.variables[0])
    else:
        x = path[:, 0]
        y = path[:, 1]
        names = (system.variables[0], system.variables[1])
    as_points = system.is_map or any(index < 2 for index, _ in system.periods)
    if result_traits(system).plane_paths:
        names = ("x", "y")
        for pair in result_traits(system).plane_paths:
            ax.plot(*path[:, pair].T, linewidth=0.4)
    else:
        ax.plot(x, y, "." if as_points else "-", markersize=1.2, linewidth=0.3, color=INK)
    _label(ax, *names, f"orbit, to t = {times[-1]:.4g}")


def draw_section(ax: Axes, orbit: Study) -> None:
    components = orbit.job.datasets[orbit.job.own_name("section")].cloud_components[:2]
    columns = [orbit.section_times, *(orbit.section[:, i] for i in components)][-2:]
    names = ["t", *(orbit.job.system.variables[i] for i in components)][-2:]
    size = 3 if len(orbit.section) < 50 else 1
    if len(orbit.section) > _MOST_POINTS:  # A fixed stride could miss some islands of a chain.
        chosen = np.random.default_rng(0).integers(len(orbit.section), size=_MOST_POINTS)
        columns = [x[chosen] for x in columns]
    ax.plot(*columns, ".", markersize=size, color=INK, rasterized=True)
    _label(ax, names[0], names[1], f"{orbit.surface}: {len(orbit.section):,} points")


def draw_curve(ax: Axes, orbit: Study, indicator: Indicator) -> None:
    known = np.isfinite(orbit.curves["li"])
    times = orbit.job.history_times[known]
    curves = {name: curve[..., known] for name, curve in orbit.curves.items()}
    curve = curves[indicator.name]
    ax.set(xlabel="t", ylabel=indicator.label)
    if not len(times):
        return
    ax.plot(times, curve.T, linewidth=0.8, color=None if indicator.axis else INK)
    ax.set_xscale("log")
    if indicator.logarithmic and (curve > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.minorticks_off()  # They take most of the time to draw.
    end = times[-1]
    rate = float(curves["li"][-1])
    chaotic = end > 1 and rate > 1.5 * np.log(end) / end
    predictions = indicator.report.laws(
        orbit.job.system.size, times, curves, rate if chaotic else None
    )
    if indicator.decays and any(label.startswith("chaotic") for label in predictions):
        # An exponential is a straight line here, up to where the numbers underflow.
        ax.set_xscale("linear")
        ax.set_xlim(0, times[curve > 1e-100].max(initial=times[0]))
        ax.set_ylim(max(curve.min(), 1e-100), 10)
    low, high = ax.get_ylim()
    for label, law in predictions.items():
        ax.plot(times, law, "--", linewidth=1, label=label, color=_LAW_COLOURS[label[:7]])
    ax.set_ylim(low, max(high, indicator.report.least_top))
    if predictions:
        ax.legend(frameon=False, fontsize="small")


def draw_distribution(ax: Axes, orbit: Study, indicator: Indicator) -> None:
    axis = orbit.last_axis(indicator.name)
    ax.plot(axis.points, orbit.arrays[indicator.name], linewidth=0.8, color=INK)
    ax.set(xlabel=axis.label, ylabel=indicator.label)


def draw_own_curves(ax: Axes, orbit: Study, panel: str) -> None:
    """One panel of the model's `orbit_curves`."""
    stride = len(orbit.path) // (5 * _MAX_PATH_POINTS) + 1
    curves = orbit.elements
    names = result_traits(orbit.job.system).orbit_curves[panel]
    for name in names:
        ax.plot(orbit.path_times[::stride], curves[name][::stride], linewidth=0.6, label=name)
    ax.set(xlabel="t", ylabel=panel)
    ax.legend(frameon=False, fontsize="small", ncols=1 + len(names) // 5)


def describe(orbit: Study) -> str:
    system = orbit.job.system
    start = ", ".join(f"{x:.6g}" for x in orbit.arrays["initial_state"][:8])
    status = Status(int(orbit.arrays["status"])).name.lower()
    more = ", ..." if system.size > 8 else ""
    origin = f" from ({start}{more})" if result_traits(system).is_typeset else ""
    return f"{orbit.title or 'the orbit'}{origin}: {status} at t = {orbit.arrays['t_end']:g}"


@journal_style()
def fill_figure(figure: Figure, orbit: Study) -> None:
    painters: list[Callable[[Axes, Study], None]] = [draw_path, draw_section]
    if panels := result_traits(orbit.job.system).orbit_curves:
        painters[1:] = [partial(draw_own_curves, panel=panel) for panel in panels]
    for indicator in orbit.job.settings.indicators:
        if indicator.report.is_distribution:
            painters.append(partial(draw_distribution, indicator=indicator))
        elif indicator.name in orbit.curves:
            painters.append(partial(draw_curve, indicator=indicator))
    columns = 2 if len(painters) in (2, 4) else 3
    rows = -(-len(painters) // columns)
    figure.set_size_inches(PAGE, 0.3 + 2.0 * rows)
    figure.set_layout_engine("constrained")
    for number, paint in enumerate(painters, 1):
        paint(figure.add_subplot(rows, columns, number), orbit)
    figure.suptitle(describe(orbit), parse_math=False, wrap=True)
    small_ticks(figure)
