"""Whole figures of a result: one field, the overview, and saving them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpumap.errors import InputError, located, quoted
from gpumap.files import write_atomically
from gpumap.inputs import values
from gpumap.plots.portrait import draw_field, legend_patches
from gpumap.results.classify import Classifier

FORMATS = ("png", "pdf", "svg")
_PANEL_INCHES = (5.8, 3.2)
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
        fields += [name, f"{name}_t_sat"] if name in settings.saturation else [name]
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


def fill_figure(
    figure: Figure, classifier: Classifier, field: str | None, at: Mapping[str, Any], **look: Any
) -> None:
    """One field, or without one the overview."""
    store = classifier.store
    fields = overview_fields(classifier) if field is None else [field]
    columns = min(len(fields), 2)
    rows = -(-len(fields) // columns)
    size = (
        (8, 5) if len(fields) == 1 else (columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.5)
    )
    figure.set_size_inches(size)
    figure.set_layout_engine("constrained")
    with located("at"):
        at = values.table(at, store.scales)
    special = []
    for number, name in enumerate(fields, 1):
        own = store.dimensions.get(name, store.run.grid.axis_names)
        chosen = {axis: value for axis, value in at.items() if field or axis in own}
        special += draw(figure.add_subplot(rows, columns, number), classifier, name, chosen, **look)
    title = f"{store.run.system.title}, t = {classifier.settings.t_max:g}"
    figure.suptitle(title, parse_math=False)
    if special:
        figure.legend(
            handles=legend_patches(special), loc="outside lower center", ncols=7, frameon=False
        )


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
