"""The explorer's figure: the portrait, one orbit's panels, and the controls."""

import itertools
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from matplotlib import pyplot
from matplotlib.widgets import Button, RadioButtons

from gpumap.errors import InputError
from gpumap.explorer import views
from gpumap.explorer.background import Background
from gpumap.explorer.gestures import Gestures, Point
from gpumap.files import writing
from gpumap.formula.result_traits import result_traits
from gpumap.inputs.runfile import Run
from gpumap.orbits.study import Study
from gpumap.periodic.search import Found
from gpumap.plots import orbit as orbit_plots
from gpumap.plots.figures import fill_axes, map_fields
from gpumap.plots.look import Look
from gpumap.plots.periodic import Overlay
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.wording import encodable

_HINT = "Click a cell for its orbit, and press n for the nearest periodic one. Drag a box to zoom."
_PERIODIC_KEY = "n"
"""matplotlib has its own use for p."""


@dataclass
class View:
    run: Run
    store: Store | None = None
    """The finest picture so far."""

    @property
    def is_complete(self) -> bool:
        return self.store is not None and self.store.run.grid.shape == self.run.grid.shape


class Window:
    def __init__(self, store: Store) -> None:
        self._axes = views.shown_axes(store.run)
        self._views = [View(views.on_this_machine(store.run), store)]
        self._zooms = Background()
        self._orbits = Background()
        self._searches = Background()
        self._orbit: Study | None = None
        self._point: Point | None = None
        self._at: dict[str, float] = {}
        """The clicked cell's value on each axis."""
        self._periodic: Found | None = None
        fields = map_fields(Classifier(store)) or ["t_end"]
        fields = [
            *fields[:12],
            *(["disagreement"] if len(Classifier(store).thresholds) > 1 else []),
        ]
        self._field = fields[0]
        self._build([*fields, "status"])
        self._draw_portrait()
        self._timer = self.figure.canvas.new_timer(interval=150)
        self._timer.add_callback(self._collect)
        self._timer.start()
        # The canvas holds this function, and so keeps the explorer alive with the figure.
        self.figure.canvas.mpl_connect("close_event", lambda _: self._stop())

    def _build(self, fields: list[str]) -> None:
        figure = self.figure = pyplot.figure(figsize=(11, 7), dpi=90)
        figure.canvas.header_visible = figure.canvas.toolbar_visible = False  # type: ignore[attr-defined]
        self._portrait = figure.add_axes((0.215, 0.42, 0.41, 0.51))
        self._path = figure.add_axes((0.78, 0.73, 0.2, 0.2))
        self._section = figure.add_axes((0.78, 0.42, 0.2, 0.2))
        self._curves = [figure.add_axes((0.08 + 0.327 * i, 0.08, 0.245, 0.23)) for i in range(3)]
        for ax in (self._path, self._section, *self._curves):
            ax.set_visible(False)
        self._status = figure.text(0.01, 0.975, _HINT, fontsize=9, parse_math=False)
        height = min(0.04 * len(fields), 0.4)
        self._choice = RadioButtons(
            figure.add_axes((0.0, 0.93 - height, 0.135, height), frameon=False), fields
        )
        self._choice.on_clicked(self._show_field)
        self._buttons = []
        for label, bottom, action in (("Back", 0.475, self.back), ("Save view", 0.42, self._save)):
            self._buttons.append(Button(figure.add_axes((0.02, bottom, 0.1, 0.045)), label))
            self._buttons[-1].on_clicked(lambda _, action=action: action())  # type: ignore[misc]
        self._gestures = Gestures(self._portrait, self._pick, self._zoom)
        figure.canvas.mpl_connect("key_press_event", self._press)

    @property
    def _store(self) -> Store:
        return next(view.store for view in reversed(self._views) if view.store is not None)

    def _say(self, message: str) -> None:
        self._status.set_text(message)
        self.figure.canvas.draw_idle()

    def _draw_portrait(self) -> None:
        ax = self._portrait
        ax.clear()
        overlay = self._periodic and Overlay(self._periodic)
        look = Look(overlay=overlay or None, has_room_outside=True)
        fill_axes(ax, Classifier(self._store), [self._field], {}, look)
        if self._point is not None:
            marker = {"color": "#00e5ff", "markersize": 12, "markeredgewidth": 2}
            ax.plot(*self._point, "+", scalex=False, scaley=False, **marker)  # type: ignore[arg-type]
        self.figure.canvas.draw_idle()

    def _draw_orbit(self) -> None:
        if self._orbit is None:
            return
        curves = [x for x in self._orbit.job.settings.indicators if x.name in self._orbit.curves]
        curves = sorted(curves, key=lambda x: x.name != self._field.removesuffix("_t_sat"))
        painters: list[Any] = [orbit_plots.draw_path, orbit_plots.draw_section]
        if panel := result_traits(self._orbit.job.system).leading_curves:
            painters[1] = partial(orbit_plots.draw_own_curves, panel=panel)
        painters += [partial(orbit_plots.draw_curve, indicator=x) for x in curves]
        for ax, paint in zip((self._path, self._section, *self._curves), painters):
            ax.clear()
            ax.set_visible(True)
            paint(ax, self._orbit)

    def _show_field(self, field: str | None) -> None:
        self._field = field or self._field
        self._draw_orbit()
        self._draw_portrait()

    def _pick(self, point: Point) -> None:
        run = views.as_shown(self._store.run)
        at = {name: float(points[len(points) // 2]) for name, points in run.grid.axes.items()}
        for name, value in zip(self._axes, point):
            points = run.grid.axes[name]
            at[name] = float(points[np.argmin(abs(points - value))])
        self._point = (at[self._axes[0]], at[self._axes[1]])
        self._at = at
        self._periodic = None
        self._searches.cancel()
        self._orbits.start(partial(views.compute_orbit, views.on_this_machine(run), at))
        self._draw_portrait()
        self._say("Following the orbit ...")

    def _press(self, event: Any) -> None:
        if event.key != _PERIODIC_KEY:
            return
        if not self._at:
            self._say("Click a cell first.")
            return
        run = views.on_this_machine(views.as_shown(self._store.run))
        self._searches.start(partial(views.compute_periodic_orbit, run, self._at))
        self._say("Seeking the nearest periodic orbit ...")

    def _show_periodic(self, found: Found) -> None:
        self._periodic = found
        first = {name: rows[0] for name, rows in found.arrays.items()}
        self._draw_portrait()
        kind = "stable" if first["stable"] else f"multiplier {abs(first['multipliers'][0]):.4g}"
        state = ", ".join(f"{x:.8g}" for x in first["state"][:6])
        self._say(f"Period {first['period']}, time {first['time']:.8g}, {kind}, through ({state})")

    def _zoom(self, start: Point, end: Point) -> None:
        box = {name: (min(a, b), max(a, b)) for name, a, b in zip(self._axes, start, end)}
        self._views.append(View(views.zoomed(self._views[0].run, box)))
        self._portrait.set(xlim=box[self._axes[0]], ylim=box[self._axes[1]])
        self._compute_view()

    def _compute_view(self) -> None:
        self._zooms.start(partial(views.compute_view, self._views[-1].run))
        self._say("Recomputing the box, coarse picture first ...")

    def _collect(self) -> None:
        for found in itertools.chain(
            self._zooms.collect(), self._orbits.collect(), self._searches.collect()
        ):
            if isinstance(found, Store):
                view = self._views[-1]
                view.store = found
                self._draw_portrait()
                shape = " x ".join(map(str, found.run.grid.shape))
                self._say(f"{shape}. {_HINT}" if view.is_complete else f"{shape}, refining ...")
            elif isinstance(found, Found):
                self._show_periodic(found)
            elif isinstance(found, Study):
                self._orbit = found
                self._draw_orbit()
                self._say(orbit_plots.describe(found))
            else:
                self._say(str(found))

    def back(self) -> None:
        """Return to the view before the last box."""
        if len(self._views) > 1:
            self._zooms.cancel()
            self._views.pop()
        self._draw_portrait()
        if self._views[-1].is_complete:
            self._say(_HINT)
        else:
            self._compute_view()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the current view as a run file. It leaves out the settings that gpumap chose."""
        run = self._views[-1].run
        document = run.document | {"run": self._views[0].run.users_settings}
        with writing(path, "run file") as stream:
            stream.write(tomli_w.dumps(encodable(document)).encode())

    def _save(self) -> None:
        path = next(p for n in itertools.count(1) if not (p := Path(f"view-{n}.toml")).exists())
        try:
            self.save(path)
        except (InputError, OSError) as error:
            self._say(str(error))
        else:
            self._say(f"Saved {path}. Compute it with: gpumap run {path}")

    def _stop(self) -> None:
        self._timer.stop()
        self._zooms.cancel()
        self._orbits.cancel()
        self._searches.cancel()

    def close(self) -> None:
        """Stop all computing, and close the figure."""
        self._stop()
        pyplot.close(self.figure)

    def _ipython_display_(self) -> None:
        """The notebook shows the figure by itself."""
