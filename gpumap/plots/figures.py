"""Whole figures of a result: one field, the overview, and saving them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from gpumap.errors import InputError, located, quoted
from gpumap.files import write_atomically
from gpumap.inputs import values
from gpumap.plots.portrait import draw_field, legend_patches
from gpumap.results.classify import Classifier

FORMATS = ("png", "pdf", "svg")
_MAX_PANELS = 24


def _draw_share(ax: Axes, classifier: Classifier) -> None:
    if not classifier.thresholds:
        raise InputError("this result has no indicator with a threshold")
    times = classifier.store.job.history_times
    for name in classifier.thresholds:
        ax.plot(times, 100 * classifier.share(name, history=True), label=name)
    ax.set(xlabel="t", ylabel="chaotic orbits, %")
    ax.legend(frameon=False, fontsize="small")


def _draw_mean_spectrum(ax: Axes, classifier: Classifier) -> None:
    store = classifier.store
    centres = store.job.bin_centres
    total, orbits = np.zeros(len(centres)), 0
    for cells in store.blocks(len(centres)):
        spectra = store.read("ssn", cells).reshape(-1, len(centres))
        total += np.nansum(spectra, axis=0)
        orbits += np.isfinite(spectra[:, 0]).sum()
    ax.plot(centres, total / max(orbits, 1), linewidth=1)
    ax.set(xlabel="stretching number s", ylabel="S(s), mean of all orbits")


def draw(
    ax: Axes, classifier: Classifier, field: str, at: Mapping[str, Any], **look: Any
) -> list[str]:
    """Any field, or "share". Returns the special colours that need a legend."""
    if field == "share":
        _draw_share(ax, classifier)
    elif field == "ssn" and "ssn" in classifier.settings.names and "stretching" not in at:
        _draw_mean_spectrum(ax, classifier)
    else:
        return draw_field(ax, classifier, field, at, **look)
    return []


def overview_fields(classifier: Classifier) -> list[str]:
    store, settings = classifier.store, classifier.settings
    fields = []
    for name in sorted(settings.names, key=lambda name: name not in settings.saturation):
        times = f"{name}_t_sat"
        saturates = name in settings.saturation and any(
            np.isfinite(store.read(times, cells)).any() for cells in store.blocks()
        )
        fields += [name, times] if saturates else [name]
    if classifier.thresholds and store.job.design.history:
        fields.append("share")
    return fields[:_MAX_PANELS] or [
        "final_state",
        *{"energy_error"} & set(store.dimensions),
        "t_end",
    ]


def checked_limits(limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    with located("limits"):
        ends = [values.number(item) for item in values.listed(limits)]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"expected the lowest and the highest value, not {quoted(limits)}")
    return ends[0], ends[1]


def draw_on_axes(
    ax: Axes, classifier: Classifier, field: str, at: Mapping[str, Any], **look: Any
) -> None:
    if special := draw(ax, classifier, field, at, **look):
        ax.legend(handles=legend_patches(special), loc="upper right", fontsize="x-small")


def _lay_out(figure: Figure, rows: int, columns: int) -> GridSpec:
    """Margins are fixed, in inches: an automatic layout takes longer than the drawing."""
    width, height = (6.2, 4.2) if columns == 1 else (4.1, 2.7)
    left, right, bottom, top, gap = 0.85, 1.3, 0.9, 0.65, 0.8
    total = (columns * (left + width + right), bottom + top + rows * (height + gap) - gap)
    figure.set_size_inches(total)
    return figure.add_gridspec(
        rows,
        columns,
        left=left / total[0],
        right=1 - right / total[0],
        bottom=bottom / total[1],
        top=1 - top / total[1],
        wspace=(left + right) / width,
        hspace=gap / height,
    )


def fill_figure(
    figure: Figure, classifier: Classifier, field: str | None, at: Mapping[str, Any], **look: Any
) -> None:
    """One field, or without one the overview."""
    store = classifier.store
    fields = overview_fields(classifier) if field is None else [field]
    columns = min(len(fields), 2)
    rows = -(-len(fields) // columns)
    panels = _lay_out(figure, rows, columns)
    with located("at"):
        at = values.table(at, store.scales)
    special = []
    for number, name in enumerate(fields):
        own = store.dimensions.get(name, store.run.grid.axis_names)
        chosen = {axis: value for axis, value in at.items() if field or axis in own}
        special += draw(
            figure.add_subplot(panels[number]), classifier, name, chosen, bar_outside=True, **look
        )
    title = f"{store.run.system.title}, t = {classifier.settings.t_max:g}"
    figure.suptitle(title, y=1 - 0.1 / figure.get_figheight(), parse_math=False)
    if special:
        figure.legend(handles=legend_patches(special), loc="lower center", ncols=7, frameon=False)


def picture_format(path: Path) -> str:
    if (suffix := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"cannot write {path}: the name must end in .png, .pdf or .svg")
    return suffix


def save_figure(figure: Figure, path: Path, dpi: float = 150) -> None:
    try:
        with write_atomically(path) as stream:
            figure.savefig(stream, format=picture_format(path), dpi=dpi)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def new_figure(for_screen: bool) -> Figure:
    """pyplot is slow to import and holds on to its figures, so files do without it."""
    if not for_screen:
        return Figure()
    from matplotlib import pyplot

    return pyplot.figure()
