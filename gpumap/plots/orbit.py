"""Pictures of one orbit."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpumap.errors import InputError, quoted, suggestion
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.result_traits import result_traits
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.outputs.setting import formulas_of
from gpumap.orbits.study import Study
from gpumap.plots.colours import INK
from gpumap.plots.layout import COLUMN, PAGE, journal_style, small_ticks
from gpumap.plots.legends import legend_within, of_curves
from gpumap.plots.look import Look
from gpumap.plots.words import called, finish_words, set_labels, set_title, set_words
from gpumap.results.units import unit_labels
from gpumap.status import Status

_LAW_COLOURS = {"regular": "#1f9e89", "chaotic": "#f1605d"}
_MAX_PATH_POINTS = 4000
_FAINTEST = 1e-20
_MOST_OUTPUTS = 6
_LABELLED = "labelled-orbit"
"""Marks the curves of a legend. matplotlib's own would drop a label that begins with _."""

_MOST_POINTS = 10**6
"""More would show nothing new, and take several times their memory to draw."""


class Pen(NamedTuple):
    """How an orbit is drawn."""

    colour: str | None = INK
    """None takes the Axes' next one."""
    is_alone: bool = True
    """Whether no other orbit shares the panel, so that there is room for its title and its laws."""


_USUAL_PEN = Pen()
Painter = Callable[..., None]
"""Takes an Axes, a Study, and as a keyword a Pen."""


def _label(ax: Axes, x: str, y: str, title: str, pen: Pen) -> None:
    set_labels(ax, x, y)
    set_title(ax, *[title] * pen.is_alone)


def draw_path(ax: Axes, orbit: Study, pen: Pen = _USUAL_PEN) -> None:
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
        ax.plot(x, y, "." if as_points else "-", markersize=1.2, linewidth=0.3, color=pen.colour)
    _label(ax, *names, f"orbit, to t = {times[-1]:.4g}", pen)


def draw_section(ax: Axes, orbit: Study, pen: Pen = _USUAL_PEN) -> None:
    components = orbit.job.datasets[orbit.job.own_name("section")].cloud_components[:2]
    columns = [orbit.section_times, *(orbit.section[:, i] for i in components)][-2:]
    names = ["t", *(orbit.job.system.variables[i] for i in components)][-2:]
    size = 3 if len(orbit.section) < 50 else 1
    if len(orbit.section) > _MOST_POINTS:  # A fixed stride could miss some islands of a chain.
        chosen = np.random.default_rng(0).integers(len(orbit.section), size=_MOST_POINTS)
        columns = [x[chosen] for x in columns]
    ax.plot(*columns, ".", markersize=size, color=pen.colour, rasterized=True)
    _label(ax, names[0], names[1], f"{orbit.surface}: {len(orbit.section):,} points", pen)


def _plot_rows(ax: Axes, x: np.ndarray, rows: np.ndarray, pen: Pen, width: float = 0.8) -> None:
    """Alone, each of several rows has its own colour. Otherwise a colour stands for an orbit."""
    has_own_colours = pen.is_alone and np.ndim(rows) > 1 and pen.colour == INK
    first, *others = np.atleast_2d(rows)
    (line,) = ax.plot(x, first, linewidth=width, color=None if has_own_colours else pen.colour)
    for row in others:
        ax.plot(x, row, linewidth=width, color=None if has_own_colours else line.get_color())


def draw_curve(ax: Axes, orbit: Study, indicator: Indicator, pen: Pen = _USUAL_PEN) -> None:
    known = np.isfinite(orbit.curves["li"])
    times = orbit.job.history_times[known]
    curves = {name: curve[..., known] for name, curve in orbit.curves.items()}
    curve = curves[indicator.name]
    set_labels(ax, "t", called(orbit.job.system, indicator.name, indicator.label))
    if not len(times):
        return
    _plot_rows(ax, times, curve, pen)
    ax.set_xscale("log")
    if indicator.logarithmic and (curve > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.minorticks_off()  # They take most of the time to draw.
    if not pen.is_alone:
        if indicator.decays and ax.dataLim.y0 < _FAINTEST:  # One chaotic orbit would flatten all.
            ax.set_ylim(_FAINTEST, 10)
        return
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
    legend_within(ax, of_curves(ax))


def draw_distribution(ax: Axes, orbit: Study, indicator: Indicator, pen: Pen = _USUAL_PEN) -> None:
    axis = orbit.last_axis(indicator.name)
    ax.plot(axis.points, orbit.arrays[indicator.name], linewidth=0.8, color=pen.colour)
    set_labels(ax, axis.label, indicator.label)


def _stride(orbit: Study) -> int:
    return len(orbit.path) // (5 * _MAX_PATH_POINTS) + 1


def draw_own_curves(ax: Axes, orbit: Study, panel: str, pen: Pen = _USUAL_PEN) -> None:
    """One panel of the model's `orbit_curves`."""
    system, stride = orbit.job.system, _stride(orbit)
    names = list(result_traits(system).orbit_curves[panel])
    rows = np.array([orbit.elements[name][::stride] for name in names])
    _plot_rows(ax, orbit.path_times[::stride], rows, pen, 0.6)
    set_labels(ax, "t", panel)
    if pen.is_alone:
        legend_within(ax, {called(system, x): y for x, y in zip(names, ax.lines[-len(names) :])})


def draw_variable(ax: Axes, orbit: Study, place: int, pen: Pen = _USUAL_PEN) -> None:
    system, stride = orbit.job.system, _stride(orbit)
    form = "." if system.is_map or place in dict(system.periods) else "-"
    curve = orbit.path[::stride, place]
    ax.plot(orbit.path_times[::stride], curve, form, ms=1.2, lw=0.5, color=pen.colour)
    set_labels(ax, "t", system.variables[place])


def _centred(angles: np.ndarray) -> np.ndarray:
    """Return the angles within half a turn of the centre about which they swing."""
    centre = np.angle(np.nansum(np.exp(1j * angles)))
    lowest = -np.pi if abs(centre) < np.pi / 2 else 0.0
    return np.asarray((angles - lowest) % (2 * np.pi) + lowest)


def draw_output(ax: Axes, orbit: Study, name: str, pen: Pen = _USUAL_PEN) -> None:
    """Draw an output's formula along the path."""
    job, stride = orbit.job, _stride(orbit)
    system, outputs = job.system, job.settings.outputs
    kind, text = next(iter(outputs[name].items()))
    node = formulas_of(job.settings, system)[list(outputs).index(name)]
    times, states = orbit.path_times[::stride], orbit.path[::stride].T
    inputs: dict[str, Any] = {"state": states, "time": [times]}
    inputs |= {"parameter": np.array(list(system.parameters.values()))}
    inputs |= {"initial": orbit.arrays["initial_state"]}
    (curve,) = evaluate_arrays([node], inputs, len(times))
    if kind == "libration":
        ax.plot(times, _centred(curve), ".", markersize=1, color=pen.colour, rasterized=True)
    else:
        ax.plot(times, curve, "." if system.is_map else "-", ms=1.2, lw=0.5, color=pen.colour)
    set_labels(ax, "t", text if len(text) <= 30 else f"the formula of {name}")
    set_title(ax, *[called(system, name)] * pen.is_alone)


def draw_history(ax: Axes, orbit: Study, name: str, pen: Pen = _USUAL_PEN) -> None:
    """Draw an output's value so far."""
    times = orbit.job.model_time(orbit.job.history_times)
    ax.plot(times, orbit.curves[name], linewidth=0.8, color=pen.colour)
    set_labels(ax, "t", name)


def _output_panels(orbit: Study) -> dict[str, Painter]:
    """The path does not count turns, so a formula that does has only its history."""
    settings = orbit.job.settings
    found: dict[str, Painter] = {}
    for name, node in zip(settings.outputs, formulas_of(settings, orbit.job.system)):
        counts_turns = any(x.op == "unwrapped" for x in graph.ordered([node]))
        if name in orbit.curves:
            found[name] = partial(draw_history, name=name)
        elif node.varies and (not counts_turns or "libration" in settings.outputs[name]):
            found[name] = partial(draw_output, name=name)
    return found


def _panels(orbit: Study) -> tuple[dict[str, Painter], list[str]]:
    """Return all the panels that the orbit has, by name, and the names of its overview's."""
    system = orbit.job.system
    own = {x: partial(draw_own_curves, panel=x) for x in result_traits(system).orbit_curves}
    outputs = _output_panels(orbit)
    indicators: dict[str, Painter] = {}
    usual = ["path", *(own or ["section"]), *list(outputs)[:_MOST_OUTPUTS]]
    for indicator in orbit.job.settings.indicators:
        if indicator.report.is_distribution:
            indicators[indicator.name] = partial(draw_distribution, indicator=indicator)
            usual += [] if outputs else [indicator.name]  # The run is about its outputs.
        elif indicator.name in orbit.curves:
            indicators[indicator.name] = partial(draw_curve, indicator=indicator)
            usual.append(indicator.name)
    variables = {x: partial(draw_variable, place=i) for i, x in enumerate(system.variables)}
    general: dict[str, Painter] = {"path": draw_path, "section": draw_section}
    return {**variables, **general, **own, **indicators, **outputs}, list(dict.fromkeys(usual))


def describe(orbit: Study) -> str:
    system = orbit.job.system
    start = ", ".join(f"{x:.6g}" for x in orbit.arrays["initial_state"][:8])
    status = Status(int(orbit.arrays["status"])).name.lower()
    more = ", ..." if system.size > 8 else ""
    origin = f" from ({start}{more})" if result_traits(system).is_typeset else ""
    return f"{orbit.title or 'the orbit'}{origin}: {status} at t = {orbit.arrays['t_end']:g}"


def _finish(ax: Axes, orbit: Study, look: Look) -> None:
    finish_words(ax, orbit.job.system, unit_labels(orbit.job), look)
    if look.title is not None:
        set_words(ax.title, look.title)


def draw_panel(
    ax: Axes, orbit: Study, name: str, label: str | None, look: Look, is_alone: bool
) -> None:
    """On the user's own Axes, other orbits may follow."""
    panels, _ = _panels(orbit)
    if name not in panels:
        raise InputError(f"no panel {quoted(name)}; {suggestion(name, panels)}")
    earlier = len(ax.lines)
    panels[name](ax, orbit, pen=Pen(look.color or (INK if is_alone else None), is_alone))
    if label and len(ax.lines) > earlier:
        ax.lines[earlier].set_label(label)
        ax.lines[earlier].set_gid(_LABELLED)
        own = {str(x.get_label()): x for x in ax.lines if x.get_gid() == _LABELLED}
        if look.legend:
            legend_within(ax, own | of_curves(ax))
    if not look.legend and (legend := ax.get_legend()):
        legend.remove()
    _finish(ax, orbit, look)


@journal_style()
def fill_figure(
    figure: Figure, orbit: Study, panel: str | None, label: str | None, look: Look
) -> None:
    """Draw one panel, or else the overview."""
    figure.set_layout_engine("constrained")
    if panel is not None:
        figure.set_size_inches(COLUMN, 2.5)
        draw_panel(figure.add_subplot(), orbit, panel, label, look, is_alone=True)
    else:
        panels, usual = _panels(orbit)
        columns = 2 if len(usual) in (2, 4) else 3
        rows = -(-len(usual) // columns)
        figure.set_size_inches(PAGE, 0.3 + 2.0 * rows)
        for number, name in enumerate(usual, 1):
            panels[name](
                ax := figure.add_subplot(rows, columns, number), orbit, pen=Pen(look.color or INK)
            )
            _finish(ax, orbit, Look())
            if not look.legend and (legend := ax.get_legend()):
                legend.remove()
        title = describe(orbit) if look.title is None else look.title
        figure.suptitle(title, parse_math=False, wrap=True)
    small_ticks(figure)
