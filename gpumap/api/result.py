"""A result as users meet it."""

import base64
import html
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpumap.errors import InputError
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Thresholds = Mapping[str, float | str] | None


class Result:
    """A computed portrait, from `run`, `extend` or `load`. `result["megno"]` is a NumPy array.

    `thresholds` overrides the borders between order and chaos, each by a number or a formula
    of t, as in {"megno": 2.5, "li": "2*log(t)/t"}.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    @property
    def fields(self) -> list[str]:
        return list(self._store.dimensions)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The values along the grid's axes, in order, and then along any last axes."""
        return {name: values.copy() for name, values in self._store.scales.items()}

    @property
    def attrs(self) -> dict[str, Any]:
        """The file's root attributes. `attrs["run"]` is a run file that repeats the run."""
        return dict(self._store.attrs)

    def __contains__(self, field: str) -> bool:
        return field in self._store.dimensions

    def __getitem__(self, field: str) -> np.ndarray:
        return self._store.read(field)

    def summary(self, thresholds: Thresholds = None) -> str:
        return summarise(Classifier(self._store, thresholds))

    def chaotic(self, indicator: str, thresholds: Thresholds = None) -> np.ndarray:
        """True in the chaotic cells. Cells without indicators are False."""
        return np.asarray(Classifier(self._store, thresholds).verdicts(indicator) == 1)

    def chaotic_share(self, indicator: str, thresholds: Thresholds = None) -> float:
        """From 0 to 1, among the orbits that have indicators."""
        return float(Classifier(self._store, thresholds).share(indicator)[0])

    def chaotic_share_history(self, indicator: str, thresholds: Thresholds = None) -> np.ndarray:
        """The share at each of `axes["time"]`, for a run with `record_every`."""
        return Classifier(self._store, thresholds).share(indicator, history=True)

    def disagreement(self, thresholds: Thresholds = None) -> np.ndarray:
        """True where some indicators say chaotic and others regular."""
        votes = Classifier(self._store, thresholds).disagreement()
        return np.asarray((votes > 0) & (votes < 1))

    def plot(
        self,
        field: str | None = None,
        *,
        ax: "Axes | None" = None,
        path: str | os.PathLike[str] | None = None,
        at: Mapping[str, Any] | None = None,
        limits: tuple[float, float] | None = None,
        cmap: str | None = None,
        thresholds: Thresholds = None,
        dpi: float = 150,
    ) -> "Figure":
        """Draw a field, "disagreement" or "share"; with no field, the overview.

        `ax` is an Axes to draw on, and `path` a PNG, PDF or SVG file to write. `at` picks values
        on the axes that are not shown. `limits` gives a linear colour scale, in the bar's units.
        """
        from gpumap.plots import figures

        classifier = Classifier(self._store, thresholds)
        look = {"limits": figures.checked_limits(limits), "cmap": cmap}
        if ax is None:
            figure = figures.new_figure(for_screen=path is None)
            figures.fill_figure(figure, classifier, field, at or {}, **look)
        else:
            field = field or figures.overview_fields(classifier)[0]
            figures.draw_on_axes(ax, classifier, field, at or {}, **look)
            figure = ax.figure.figure
        if path is not None:
            figures.save_figure(figure, Path(path), dpi)
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the HDF5 file."""
        try:
            self._store.copy_to(Path(path))
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def to_xarray(self) -> Any:
        """An xarray.Dataset with labelled axes. This needs xarray."""
        import xarray

        fields = {name: (axes, self[name]) for name, axes in self._store.dimensions.items()}
        return xarray.Dataset(fields, self.axes, self.attrs)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from gpumap.plots import figures

        figure, picture = figures.new_figure(for_screen=False), io.BytesIO()
        figures.fill_figure(figure, Classifier(self._store), None, {})
        figure.savefig(picture, format="png", dpi=72)
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        return f'<pre>{html.escape(self.summary())}</pre><img alt="overview" src="{source}">'
