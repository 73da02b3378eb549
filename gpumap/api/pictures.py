"""Draws a result as `Result.plot` and the command `plot` ask."""

from typing import TYPE_CHECKING, Any, NamedTuple

from gpumap.api.periodic import PeriodicOrbits
from gpumap.errors import InputError, located, quoted
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.settings import values

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Request(NamedTuple):
    """The arguments of `Result.plot`, as the user gave them."""

    field: Any
    ax: Any
    path: Any
    at: Any
    thresholds: Any
    dpi: Any
    orbits: Any
    manifolds: Any
    look: dict[str, Any]


def draw_result(store: Store, request: Request) -> "tuple[Figure, list[str]]":
    """Return the figure, and the arguments that have had no effect on it."""
    from gpumap.plots import figures, layout
    from gpumap.plots.look import read_look
    from gpumap.plots.periodic import Overlay

    classifier = Classifier(store, request.thresholds)
    target = layout.PictureFile.of(request.path, request.dpi)
    look = read_look(**request.look)
    field, orbits, at = request.field, request.orbits, {} if request.at is None else request.at
    with located("field"):
        listed = [field] if field is None or values.is_formula(field) else values.listed(field)
        fields = [values.text(x).strip() for x in listed if x is not None]
    if not isinstance(orbits, PeriodicOrbits | None):
        raise InputError(f"orbits: expected what periodic_orbits returns, not {quoted(orbits)}")
    with located("manifolds"):
        if values.truth(request.manifolds) and orbits is None:
            raise InputError("give the orbits too, from periodic_orbits")
    look.overlay = overlay = None if orbits is None else Overlay(orbits._found, request.manifolds)
    if request.ax is None:
        figure = layout.new_figure(for_screen=request.path is None)
        figures.fill_figure(figure, classifier, fields, at, look)
    else:
        figure = figures.fill_axes(request.ax, classifier, fields, at, look)
    if overlay and not overlay.was_drawn:
        raise InputError("orbits: no panel has variables or parameters along both its axes")
    if target:
        target.save(figure)
    return figure, look.idle
