"""Panels of curves: shares, survival, and values along time or another last axis."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gpumap.errors import InputError, notify
from gpumap.plots import colours, labelled
from gpumap.plots.canvas import set_scale
from gpumap.plots.cut import Cut, cut, held_values, picks_at
from gpumap.plots.legends import of_curves
from gpumap.plots.look import Legend, Look
from gpumap.plots.subjects import Subject, default_index
from gpumap.plots.words import held_words, pooled_words, set_labels, set_title, tell_of_lost_values
from gpumap.results.analysis.marks import marks
from gpumap.results.analysis.quantity import OfCells, Picks, as_box, selection_of
from gpumap.results.analysis.reduction import Reduction, Step, reduced
from gpumap.results.analysis.survival import survival_of
from gpumap.results.census import census_of
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.results.shares import counts_along, swept_axes
from gpumap.status import Status, Verdict
from gpumap.wording import counted

_MOST_CURVES, _MOST_NAMED_CURVES = 200, 8
_MOST_STEPS = 4000


def _count_along(store: Store, axis: str, status: Status) -> np.ndarray:
    others = tuple(x for x in store.run.grid.axis_names if x != axis)
    has_it = OfCells(store, "", lambda cells: store.read("status", cells) == status)
    cells = math.prod(store.shape) // len(store.scales[axis])
    return np.asarray(np.rint(cells * Reduction(has_it, Step(others, "mean")).whole()))


def _draw_shares_along(ax: Axes, store: Store, axis: str) -> None:
    """An orbit that is lost has no verdict, but it is one of the orbits."""
    counts = counts_along(store, axis)
    for status in (Status.ESCAPED, Status.FAILED):
        if census_of(store).statuses[status] and counts and status.name.lower() not in counts:
            counts[status.name.lower()] = _count_along(store, axis, status)
    judged = np.sum(list(counts.values()), axis=0)
    for name, count in counts.items():
        share = 100 * count / np.where(judged > 0, judged, np.nan)
        colour = colours.on_white(colours.BY_MEANING[name]) if name in colours.BY_MEANING else None
        ax.plot(
            store.scales[axis],
            share,
            "o-" if len(share) <= 30 else "-",
            markersize=3,
            label=name,
            color=colour,
            markeredgecolor="0.3",
            markeredgewidth=0.4,
        )
    set_scale(ax, "x", store.scales[axis], store.run.grid.is_log(axis))
    set_labels(ax, axis, "orbits, %")
    set_title(ax, *pooled_words(store, [axis]))
    ax.set(ylim=(-3, 103))


def draw_shares(ax: Axes, classifier: Classifier, look: Look) -> Legend:
    """Against the time, or without a history against the energy or a parameter."""
    store = classifier.store
    if not store.job.design.history and (axes := swept_axes(store)):
        _draw_shares_along(ax, store, axes[0])
        return of_curves(ax)
    if not classifier.thresholds:
        raise InputError("this result has no indicator with a threshold")
    times = store.job.model_time(store.job.history_times)
    for name in classifier.thresholds:
        ax.plot(times, 100 * classifier.share(name, history=True), label=name)
    if escaped := census_of(store).statuses[Status.ESCAPED]:
        look.warn(counted(escaped, "[orbit has|orbits have] escaped; the share is of the rest"))
    set_labels(ax, "t", "chaotic orbits, %" + " of the survivors" * bool(escaped))
    set_title(ax, *pooled_words(store, []))
    return of_curves(ax)


def draw_share(
    ax: Axes, classifier: Classifier, view: Cut, at: Mapping[str, Any], look: Look
) -> Legend:
    """One share along one axis. The band reaches to where the undecided cells would put it."""
    subject = view.subject
    ((name, x),) = view.axes.items()
    most = reduced(marks(classifier, str(subject.share), with_undecided=True), subject.steps)
    order = np.argsort(x)
    lower = view.values[order]
    upper = cut(classifier, replace(subject, quantity=most), at).values[order]
    colour = labelled.ink(ax, look)
    ax.plot(x[order], lower, "o-" if len(x) <= 30 else "-", markersize=3, color=colour)
    band = ax.fill_between(x[order], lower, upper, color=colour, alpha=0.25, linewidth=0)
    set_scale(ax, "x", x, bool(view.log_axes))
    if look.use("log"):
        ax.set_yscale("log", nonpositive="mask")
    if limits := look.use("limits") or (None if look.log else (-0.03, 1.03)):
        ax.set_ylim(limits)
    set_labels(ax, name, subject.style.label)
    set_title(ax, *subject.reduction_words, *held_words(subject.store.system, view.held))
    tell_of_lost_values(ax, look, subject.name, lower, bool(look.log))
    return {"undecided": band} if (upper > lower).any() else {}


def _thinned(count: int) -> np.ndarray:
    """The last orbits to leave are few, and each shows on a logarithmic scale."""
    if count <= _MOST_STEPS:
        return np.arange(count)
    even = np.linspace(0, count - 1, _MOST_STEPS // 2)
    return np.union1d(
        even.astype(int), count - np.geomspace(1, count, _MOST_STEPS // 2).astype(int)
    )


def draw_survival(ax: Axes, store: Store, at: Mapping[str, Any], look: Look) -> Legend:
    """An axis of a few energies or values of a parameter gets a curve for each."""
    grid = store.run.grid
    picks = picks_at(store, grid.axis_names, at)
    free = (x for x in swept_axes(store) if x not in (*picks, *grid.repeat_axes))
    few = [x for x in free if len(store.scales[x]) <= _MOST_NAMED_CURVES]
    few = [] if look.use("color") else few[:1]
    warnings = []
    legend: Legend = {}
    for own in [{x: i} for x in few for i in range(len(store.scales[x]))] or [{}]:
        times, shares, remarks = survival_of(store, as_box(picks | own))
        shown = _thinned(len(times))
        is_one_of_many = few or (ax.lines and not look.label)
        colour = look.color or (None if is_one_of_many else labelled.ink(ax, look))
        (line,) = ax.plot(times[shown], shares[shown], drawstyle="steps-post", color=colour)
        legend |= dict.fromkeys(held_words(store.system, held_values(store, own)), line)
        warnings += remarks
    for warning in dict.fromkeys(warnings):
        notify(f"warning: {warning}")
    least = min(np.nanmin(np.r_[1, line.get_ydata()]) for line in ax.lines)
    if least < 0.1 if (is_log := look.use("log")) is None else is_log:
        ax.set_yscale("log")
    if limits := look.use("limits"):
        ax.set_ylim(limits)
    set_labels(ax, "t", "surviving share")
    pooled = pooled_words(store, [*picks, *few])
    set_title(ax, *held_words(store.system, held_values(store, picks)), *pooled)
    return legend


def _some_cells(store: Store, free: list[str]) -> dict[str, slice]:
    strides = dict.fromkeys(free, 1)

    def length(axis: str) -> int:
        return -(-len(store.scales[axis]) // strides[axis])

    while math.prod(map(length, free)) > _MOST_CURVES:
        longest = max(free, key=length)
        strides[longest] += 1 + strides[longest] // 8
    return {axis: slice(step // 2, None, step) for axis, step in strides.items()}


def draw_along(
    ax: Axes, classifier: Classifier, subject: Subject, axis: str, at: Mapping[str, Any], look: Look
) -> Legend:
    """Draw a curve along this last axis for each cell, or for some that are spread evenly."""
    store, system = subject.store, subject.store.system
    grid_axes = [x for x in store.run.grid.axis_names if x in subject.axes]
    others = [x for x in subject.axes if x != axis]
    held = picks_at(store, others, at)
    free = [x for x in grid_axes if x not in held and len(store.scales[x]) > 1]
    # A single cell has room for all the curves of a further axis, such as all its exponents.
    free = free or [x for x in others if x not in held and len(store.scales[x]) > 1]
    held = {x: held.get(x, default_index(store, x)) for x in others if x not in free}
    picks: Picks = {**held, **_some_cells(store, free)}
    curves = np.moveaxis(subject.counted(picks), subject.axes.index(axis), -1)
    curves = curves.reshape(-1, curves.shape[-1])
    points = store.scales[axis]
    is_named = points.dtype.kind == "O"
    x = np.arange(len(points)) if is_named else points
    is_few = len(curves) <= _MOST_NAMED_CURVES
    form = ".-" if len(x) < (30 if axis == "time" else 130) and is_few else "-"
    thin: dict[str, Any] = {} if is_few else {"linewidth": 0.4, "alpha": 0.6}
    lines = ax.plot(x, curves.T, form, markersize=3, **thin)
    legend: Legend = {}
    colour = look.use("color") or (None if is_few and len(curves) > 1 else labelled.ink(ax, look))
    has_own_colour = look.color or look.label or subject.is_reduced
    if colour is None:
        cells = np.ndindex(*(len(store.scales[x]) for x in free))
        names = (held_words(system, held_values(store, dict(zip(free, x)))) for x in cells)
        legend = {", ".join(words): line for words, line in zip(names, lines)}
    elif classifier.own and not has_own_colour and set(free) & set(grid_axes):
        codes = store.read(classifier.own, selection_of(picks, grid_axes)).ravel()
        for line, code, curve in zip(lines, codes, curves):
            name, ink = colours.INKS[Verdict(code)]
            line.set_color(ink)
            legend |= {name: Line2D([], [], color=ink)} if np.isfinite(curve).any() else {}
    else:
        for line in lines:
            line.set_color(colour)
    known = curves[np.isfinite(curves)]
    if (is_log := look.use("log")) is None:
        is_log = subject.style.logarithmic and (known >= 0).all() and known.any()
        is_log = is_log and known.max() > 30 * known.min()
    if is_log:
        ax.set_yscale("log", nonpositive="mask")
        if axis == "time" and x[0] > 0 and x[-1] > 30 * x[0]:  # Power laws are straight then.
            ax.set_xscale("log")
    elif subject.style.may_be_negative and (known < 0).any():
        ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    if points.dtype.kind == "i":
        ax.locator_params("x", integer=True)
    if is_named:
        ax.set_xticks(x, list(points), parse_math=False)
    if limits := look.use("limits"):
        ax.set_ylim(limits)
    set_labels(ax, "t" if axis == "time" else axis, subject.style.label)
    whole = math.prod(len(store.scales[x]) for x in free)
    count = [f"{len(curves):,} of {whole:,} cells"] * (len(curves) < whole)
    told = {x: i for x, i in held.items() if len(store.scales[x]) > 1}
    words = held_words(system, held_values(store, told) | subject.held)
    set_title(ax, *subject.reduction_words, *words, *count)
    tell_of_lost_values(ax, look, subject.quantity.text, curves, bool(is_log))
    return legend
