"""A result as users meet it."""

import base64
import html
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpumap.api.periodic import PeriodicOrbits
from gpumap.errors import InputError, located, quoted
from gpumap.files import Destination, writing
from gpumap.kernels.attractors.table import attractors_of
from gpumap.numerics.readout import flag_meanings
from gpumap.results import basins
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.results.summary import summarise
from gpumap.results.units import unit_labels
from gpumap.results.writer import flag_attributes
from gpumap.settings import values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from gpumap.running.check import Check

Thresholds = Mapping[str, float | str] | str | None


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
        return {name: points.copy() for name, points in self._store.scales.items()}

    @property
    def attrs(self) -> dict[str, Any]:
        """The file's root attributes. `attrs["run"]` is a run file that repeats the run."""
        return dict(self._store.attrs)

    def __contains__(self, field: str) -> bool:
        return isinstance(field, str) and field in self._store.dimensions

    def __getitem__(self, field: str) -> np.ndarray:
        return self._store.read(field)

    def summary(self, thresholds: Thresholds = None) -> str:
        return summarise(Classifier(self._store, thresholds))

    def _judge(self, indicator: str | None, thresholds: Thresholds) -> tuple[Classifier, str]:
        classifier = Classifier(self._store, thresholds)
        name = classifier.leading(indicator)
        if contradiction := classifier.contradiction(name):
            warnings.warn(contradiction, stacklevel=3)
        return classifier, name

    def chaotic(self, indicator: str | None = None, thresholds: Thresholds = None) -> np.ndarray:
        """True in the chaotic cells, by the verdict or by an indicator's threshold."""
        classifier, name = self._judge(indicator, thresholds)
        return np.asarray(classifier.verdicts(name) == 1)

    def chaotic_share(
        self,
        indicator: str | None = None,
        thresholds: Thresholds = None,
        *,
        over: str | Sequence[str] | None = None,
    ) -> Any:
        """Return the chaotic share, from 0 to 1, among the orbits that have indicators.

        With `over`, it is an array: the share along that axis, or those axes, for each place on the
        others. Over "draw" that is each row's chance of chaos, and NaN for a row without an orbit.
        """
        classifier, name = self._judge(indicator, thresholds)
        if over is not None:
            axes = self._store.run.grid.axis_names
            with located("over"):
                chosen = values.table(
                    dict.fromkeys([over] if isinstance(over, str) else values.listed(over)), axes
                )
            verdicts, places = classifier.verdicts(name), tuple(map(axes.index, chosen))
            judged = np.isfinite(verdicts).sum(axis=places)
            return np.nansum(verdicts, axis=places) / np.where(judged > 0, judged, np.nan)
        return float(classifier.share(name)[0])

    def check(self, cells: int = 200) -> "Check":
        """Compute a sample of cells again by another method. The answer is true if they agree."""
        from gpumap.running.check import check_result

        with located("cells"):
            cells = values.count(cells, 10**5)
        return check_result(self._store, cells)

    def chaotic_share_history(self, indicator: str, thresholds: Thresholds = None) -> np.ndarray:
        """The share at each of `axes["time"]`, for a run with `record_every`."""
        return Classifier(self._store, thresholds).share(values.text(indicator), history=True)

    def disagreement(self, thresholds: Thresholds = None) -> np.ndarray:
        """True where some indicators say chaotic and others regular."""
        votes = Classifier(self._store, thresholds).disagreement()
        return np.asarray((votes > 0) & (votes < 1))

    def attractors(self) -> dict[str, np.ndarray]:
        """The table of a run with `attractors=True`. Row i is the attractor with the label i.

        Its columns are `share`, `kind`, `period`, `li` and `state`. Where the grid sets parameters,
        each is a column too, and `branch` follows an attractor from one value to the next.
        """
        return attractors_of(self._store)

    def _fates(self, field: str | None, at: Mapping[str, Any] | None) -> np.ndarray:
        store = self._store
        with located("at"):
            at = values.table({} if at is None else at, store.run.grid.axis_names)
        return basins.fates_of(store, field, {x: store.nearest_index(x, at[x]) for x in at})

    def basin_entropy(
        self, box: int = 5, field: str | None = None, *, at: Mapping[str, Any] | None = None
    ) -> tuple[float, float]:
        """Return (Sb, Sbb): the mean entropy of all boxes of `box` cells a side, and of the mixed
        ones.

        `field` is "attractor" or "event", by default the first that the result has. `at` picks
        values on the axes to leave out.
        """
        with located("box"):
            box = values.count(box, 10**7)
        return basins.basin_entropy(self._fates(field, at), box)

    def uncertainty_exponent(
        self, field: str | None = None, *, at: Mapping[str, Any] | None = None
    ) -> float:
        """Return alpha, which is 1 for smooth borders between the basins and less for fractal
        ones."""
        return basins.uncertainty_exponent(self._fates(field, at))

    def plot(
        self,
        field: str | Sequence[str] | None = None,
        *,
        ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
        path: Destination | None = None,
        at: Mapping[str, Any] | None = None,
        x: str | None = None,
        y: str | None = None,
        limits: tuple[float, float] | None = None,
        cmap: "str | Colormap | None" = None,
        thresholds: Thresholds = None,
        dpi: float | None = None,
        order: int = 6,
        orbits: PeriodicOrbits | None = None,
        manifolds: bool = False,
    ) -> "Figure":
        """Draw a field, "disagreement" or "share", or a list of them; with none, the overview.

        `ax` is an Axes to draw on, or one for each field, and `path` a PNG, PDF or SVG file to
        write. `at` picks values on the axes that are not shown. `x` and `y` name other fields or
        variables to scatter the cells over. `limits` gives a linear scale, in the bar's units.
        "footprint" and "ratios" draw the frequencies, with resonances up to `order`. `orbits` marks
        the points of periodic orbits, and with `manifolds` also draws those of their saddles.
        """
        from gpumap.plots import figures, layout

        classifier, target = Classifier(self._store, thresholds), layout.PictureFile.of(path, dpi)
        if y is not None and x is None:
            raise InputError("give x too, beside y")
        against = [name for name in (x, y) if name is not None]
        look: dict[str, Any] = {
            "limits": figures.checked_limits(limits),
            "cmap": cmap,
            "against": against,
        }
        with located("order"):
            look["order"] = (
                0 if order in (0, "0") else values.count(order, figures.MAX_RESONANCE_ORDER)
            )
        with located("field"):
            is_one = field is None or values.is_formula(field)
            fields = [
                values.text(x)
                for x in ([field] if is_one else values.listed(field))
                if x is not None
            ]
        at = {} if at is None else at
        if not isinstance(orbits, PeriodicOrbits | None):
            raise InputError(f"orbits: expected what periodic_orbits returns, not {quoted(orbits)}")
        with located("manifolds"):
            if values.truth(manifolds) and orbits is None:
                raise InputError("give the orbits too, from periodic_orbits")
        if orbits is not None:
            from gpumap.plots.periodic import Overlay

            look["overlay"] = Overlay(orbits._found, manifolds)
        if ax is None:
            figure = layout.new_figure(for_screen=path is None)
            figures.fill_figure(figure, classifier, fields, at, **look)
        else:
            figure = figures.fill_axes(ax, classifier, fields, at, **look)
        if orbits is not None and not look["overlay"].was_drawn:
            raise InputError("orbits: no panel has variables or parameters along both its axes")
        if target:
            target.save(figure)
        return figure

    def save(self, path: Destination) -> None:
        """Write the HDF5 file."""
        with writing(path, "result") as stream:
            self._store.copy_to(stream)

    def to_xarray(self) -> Any:
        """An xarray.Dataset with labelled axes. This needs xarray."""
        try:
            import xarray
        except ImportError:
            raise InputError(
                "to_xarray needs xarray: install it, or gpumap's extra notebook"
            ) from None

        fields = {name: (axes, self[name]) for name, axes in self._store.dimensions.items()}
        dataset = xarray.Dataset(fields, self.axes, self.attrs)
        for name, meanings in flag_meanings(self._store.job).items():
            dataset[self._store.own(name)].attrs.update(flag_attributes(meanings))
        for name, label in unit_labels(self._store.job).items():
            if name in dataset.variables:
                dataset[name].attrs["units"] = label
        return dataset

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from gpumap.plots import figures, layout

        figure, picture = layout.new_figure(for_screen=False), io.BytesIO()
        figures.fill_figure(figure, Classifier(self._store), [], {})
        figure.savefig(picture, format="png", dpi=130)
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        return f'<pre>{html.escape(self.summary())}</pre><img alt="overview" src="{source}">'
