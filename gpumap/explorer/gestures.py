"""Tells a click on the portrait from a dragged box."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

Point = tuple[float, float]
_DRAG_PIXELS = 5


class Gestures:
    def __init__(
        self, ax: Axes, on_click: Callable[[Point], None], on_box: Callable[[Point, Point], None]
    ) -> None:
        self.ax = ax
        self.on_click = on_click
        self.on_box = on_box
        self.pressed: Point | None = None
        self.backdrop: Any = None
        """The portrait's pixels, so that a moving box need not redraw the whole figure."""
        self.outline = Rectangle((0, 0), 0, 0, fill=False, edgecolor="#00e5ff", linewidth=1.5)
        self.outline.set(transform=ax.transAxes, visible=False, zorder=10, clip_box=ax.bbox)
        ax.figure.add_artist(self.outline)
        ax.figure.canvas.mpl_connect("button_press_event", self._press)
        ax.figure.canvas.mpl_connect("motion_notify_event", self._move)
        ax.figure.canvas.mpl_connect("button_release_event", self._release)

    def _inside(self, event: Any) -> Point:
        box = self.ax.bbox
        return min(max(event.x, box.x0), box.x1), min(max(event.y, box.y0), box.y1)

    def _in_data(self, pixel: Point) -> Point:
        x, y = self.ax.transData.inverted().transform(pixel)
        return float(x), float(y)

    def _press(self, event: Any) -> None:
        toolbar_is_busy = self.ax.figure.canvas.widgetlock.locked()
        if event.inaxes is self.ax and event.button == 1 and not toolbar_is_busy:
            self.pressed = self._inside(event)
            canvas: Any = self.ax.figure.canvas
            self.backdrop = canvas.copy_from_bbox(self.ax.bbox) if canvas.supports_blit else None

    def _move(self, event: Any) -> None:
        if self.pressed is not None:
            start, end = self.ax.transAxes.inverted().transform([self.pressed, self._inside(event)])
            self.outline.set(bounds=(*start, *(end - start)), visible=True)
            canvas: Any = self.ax.figure.canvas
            if self.backdrop is None:
                canvas.draw_idle()
            else:
                canvas.restore_region(self.backdrop)
                self.ax.draw_artist(self.outline)
                canvas.blit(self.ax.bbox)

    def _release(self, event: Any) -> None:
        start, end, self.pressed = self.pressed, self._inside(event), None
        if start is None:
            return
        self.outline.set_visible(False)
        if min(abs(a - b) for a, b in zip(start, end)) >= _DRAG_PIXELS:
            self.on_box(self._in_data(start), self._in_data(end))
        else:
            self.on_click(self._in_data(start))
