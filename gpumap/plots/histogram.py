"""The distribution of a field over the cells, by verdict."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpumap.errors import InputError
from gpumap.plots import colours
from gpumap.plots.cut import held_values, picks_at
from gpumap.plots.look import Legend, Look
from gpumap.plots.painting import scale_label
from gpumap.plots.subjects import Subject, default_index
from gpumap.plots.words import (
    called,
    held_words,
    pooled_words,
    set_labels,
    set_title,
    tell_of_unshown,
)
from gpumap.results.analysis.quantity import Box, as_box, selection_of, spread
from gpumap.results.classify import Classifier
from gpumap.status import Verdict

_MOST_BINS = 60
_ORDER = (Verdict.REGULAR, Verdict.UNDECIDED, Verdict.CHAOTIC, Verdict.NONE)


def _blocks(subject: Subject, box: Box, verdict: str | None) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the values that there are, with their cells' verdicts."""
    store, style = subject.store, subject.style
    grid_axes = store.run.grid.axis_names
    for _, own in subject.quantity.blocks(box):
        values = subject.quantity.counted(own)
        if subject.shows_duration:
            values = abs(values - store.settings.t_start)
        if style.saturation is not None:  # How far a frozen value overshot its limit is chance.
            values = (np.maximum if style.falls_with_chaos else np.minimum)(
                values, style.saturation
            )
        codes = np.array(Verdict.NONE)
        if verdict:
            codes = spread(
                store.read(verdict, selection_of(own, grid_axes)), grid_axes, subject.axes
            )
        is_known = ~np.isnan(values)
        yield values[is_known], np.broadcast_to(codes, values.shape)[is_known]


def _edges(subject: Subject, box: Box, look: Look) -> tuple[np.ndarray, bool]:
    """Return the ends of the bins, and whether they are logarithms."""
    low, least_positive, high = np.inf, np.inf, -np.inf
    count, are_whole = 0, True
    for values, _ in _blocks(subject, box, None):
        values = values[np.isfinite(values)]
        low, high = values.min(initial=low), values.max(initial=high)
        least_positive = values[values > 0].min(initial=least_positive)
        count, are_whole = count + len(values), are_whole and not (values % 1).any()
    if not count:
        raise InputError(f"no cell has a value of {subject.name}")
    if (is_log := look.use("log")) is None:
        is_log = subject.style.logarithmic and low >= 0
    if is_log := bool(is_log and high > 0):
        low, high = np.log10([least_positive, high])
    if limits := look.use("limits"):
        low, high = limits
    elif are_whole and not is_log and high - low < _MOST_BINS:
        return np.arange(low - 0.5, high + 1), False
    margin = 0 if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 0.5
    bins = int(np.clip(2 * count**0.5, 10, _MOST_BINS))
    return np.linspace(low - margin, high + margin, bins + 1), is_log


def draw_histogram(
    ax: Axes, classifier: Classifier, subject: Subject, at: Mapping[str, Any], look: Look
) -> Legend:
    """It counts all cells that `at` leaves. The bins are those of the whole grid, so that the
    panels of several slices agree."""
    store = subject.store
    if subject.derived or subject.resonances:
        raise InputError(f"histogram: {subject.name} has none")
    grid_axes = store.run.grid.axis_names
    picks = picks_at(store, subject.axes, at)
    last = {x: picks.get(x, default_index(store, x)) for x in subject.axes if x not in grid_axes}
    edges, is_log = _edges(subject, as_box(last), look)
    verdict = None if look.use("color") or subject.is_reduced else classifier.own
    counts = {code: np.zeros(len(edges) - 1, int) for code in _ORDER}
    beyond = 0
    for values, codes in _blocks(subject, as_box(picks | last), verdict):
        with np.errstate(all="ignore"):
            values = np.log10(values) if is_log else values
        beyond += int((~((values >= edges[0]) & (values <= edges[-1]))).sum())
        for code in _ORDER:
            counts[code] += np.histogram(values[codes == code], edges)[0]
    below = np.zeros(len(edges) - 1, int)
    legend: Legend = {}
    for code, count in counts.items():
        if count.any():
            name, ink = colours.of_verdict(code) if verdict else ("", look.color or colours.INK)
            ax.stairs(below + count, edges, baseline=below, fill=True, color=ink, linewidth=0)
            legend |= {name: ink} if name else {}
            below = below + count
    # The outline shows a bin of one cell beside a bin of thousands.
    outline = np.where(below > 0, below, np.nan).repeat(2)
    ax.plot(edges.repeat(2)[1:-1], outline, color="0.15", linewidth=0.6, clip_on=False)
    if meanings := subject.meanings:
        codes_shown = [x for x in range(int(edges[0] + 1), int(edges[-1] + 1)) if x in meanings]
        names = [called(store.system, meanings[x]) for x in codes_shown]
        ax.set_xticks(codes_shown, names, parse_math=False, rotation=30, ha="right")
    margin = 0.02 * np.ptp(edges)
    ax.set(xlim=(edges[0] - margin, edges[-1] + margin), ylim=(0, 1.05 * max(below.max(), 1)))
    set_labels(ax, scale_label(subject.style, is_log), "cells")
    held = held_values(store, picks | last) | subject.held
    pooled = pooled_words(store, [*picks, *(x for x in grid_axes if x not in subject.axes)])
    set_title(ax, *subject.reduction_words, *held_words(store.system, held), *pooled)
    tell_of_unshown(ax, look, subject.name, beyond, beyond + int(below.sum()), "outside the bins")
    return legend
