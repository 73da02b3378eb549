"""A result as users meet it."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from gpumap.api.periodic import PeriodicOrbits
from gpumap.api.pictures import Request, draw_result
from gpumap.errors import InputError, located, notify
from gpumap.files import Destination, writing
from gpumap.observers.attractors.table import attractors_of
from gpumap.results import basins
from gpumap.results.analysis.formula import Formula
from gpumap.results.analysis.marks import quantity_of
from gpumap.results.analysis.quantity import as_box, nearest_place
from gpumap.results.analysis.reduction import Reduction, Step, read_axes, read_how
from gpumap.results.analysis.resonances import Resonances, read_order
from gpumap.results.analysis.survival import survival_of
from gpumap.results.analysis.table import Table
from gpumap.results.census import census_of
from gpumap.results.classify import Classifier
from gpumap.results.long_names import long_names
from gpumap.results.reader import Store
from gpumap.results.shares import unstable_marks
from gpumap.results.summary import summarise
from gpumap.results.writer import flag_attributes
from gpumap.settings import values
from gpumap.settings.choice import Choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from gpumap.running.check import Check

Thresholds = Mapping[str, float | str] | str | None


def _warn(remarks: Iterable[str]) -> None:
    for remark in dict.fromkeys(remarks):
        notify(f"warning: {remark}")


class Result:
    """A computed portrait, from `run`, `extend` or `load`. `result["megno"]` is a NumPy array.

    A notebook shows its summary and its overview.

    Examples:
        >>> grid = {"axes": {"x": [0, "2*pi", 20], "p": ["-pi", "pi", 20]}}
        >>> result = gpumap.run("standard-map", grid=grid, progress=False)
        >>> result["megno"].shape == (len(result.axes["x"]), len(result.axes["p"]))
        True
        >>> 0.2 < result.chaotic_share() < 0.4
        True
        >>> figure = result.plot("fli", path="fli.pdf")
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    @property
    def fields(self) -> list[str]:
        """The names that `result[name]` takes."""
        return list(self._store.dimensions)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The values along the grid's axes, in order, and then along any last axes."""
        return {name: points.copy() for name, points in self._store.scales.items()}

    @property
    def attrs(self) -> dict[str, Any]:
        """The file's root attributes. `attrs["run"]` is a run file that repeats the run."""
        return dict(self._store.attrs)

    @property
    def choices(self) -> dict[str, Choice]:
        """The settings that gpumap chose, each with its `value` and its `reason`."""
        return deepcopy(dict(self._store.run.choices))

    def __contains__(self, field: str) -> bool:
        return isinstance(field, str) and field in self._store.dimensions

    def __getitem__(self, field: str) -> np.ndarray:
        return self._store.read(field)

    def summary(self, thresholds: Thresholds = None) -> str:
        """Return the text that `gpumap run` prints at its end, with all warnings.

        Args:
            thresholds: Other borders between order and chaos for the indicators, each a number or a
                formula of t, as in `{"megno": 2.5}`. `"paper"` takes those of Darriba et al.
        """
        return summarise(Classifier(self._store, thresholds))

    def _judge(self, indicator: str | None, thresholds: Thresholds) -> tuple[Classifier, str]:
        classifier = Classifier(self._store, thresholds)
        name = classifier.leading(indicator)
        if contradiction := classifier.contradiction(name):
            warnings.warn(contradiction, stacklevel=3)
        return classifier, name

    def chaotic(self, indicator: str | None = None, thresholds: Thresholds = None) -> np.ndarray:
        """Mark the chaotic cells.

        Args:
            indicator: Judge by this indicator's threshold, and not by the verdict.
            thresholds: Other borders between order and chaos for the indicators, each a number or a
                formula of t, as in `{"megno": 2.5}`. `"paper"` takes those of Darriba et al.

        Returns:
            An array of the grid's shape, which is true where a cell is chaotic.
        """
        classifier, name = self._judge(indicator, thresholds)
        return np.asarray(classifier.verdicts(name) == 1)

    def chaotic_share(
        self,
        indicator: str | None = None,
        thresholds: Thresholds = None,
        *,
        over: str | Sequence[str] | None = None,
    ) -> Any:
        """Work out the chaotic share among the orbits that have indicators.

        Args:
            indicator: Judge by this indicator's threshold, and not by the verdict.
            thresholds: Other borders between order and chaos for the indicators, each a number or a
                formula of t, as in `{"megno": 2.5}`. `"paper"` takes those of Darriba et al.
            over: An axis, or several, to take the share along. Over `"draw"` it is each row's
                chance of chaos.

        Returns:
            A number from 0 to 1. With `over` it is an array over the other axes, and NaN where no
                orbit counts.
        """
        classifier, name = self._judge(indicator, thresholds)
        if over is not None:
            return self._share_along(over, classifier.verdicts(name))
        return float(classifier.share(name)[0])

    def unstable_share(self, over: str | Sequence[str] | None = None) -> Any:
        """Work out the share of the allowed cells that are chaotic or ended by an event.

        Args:
            over: An axis, or several, to take the share along. Over `"draw"` it is each row's
                chance of instability.

        Returns:
            A number from 0 to 1. With `over` it is an array over the other axes, and NaN where no
                cell is allowed.
        """
        if over is None:
            return census_of(self._store).unstable_share
        return self._share_along(over, unstable_marks(self._store))

    def _share_along(self, over: str | Sequence[str], marks: np.ndarray) -> Any:
        """`marks` are 1, 0, or NaN for a cell that does not count."""
        axes = self._store.run.grid.axis_names
        with located("over"):
            names = [over] if isinstance(over, str) else values.listed(over)
            places = tuple(map(axes.index, values.table(dict.fromkeys(names), axes)))
        counts = np.isfinite(marks).sum(axis=places)
        return np.nansum(marks, axis=places) / np.where(counts > 0, counts, np.nan)

    def check(self, cells: int = 200) -> "Check":
        """Compute a sample of cells again by another method, and compare every dataset.

        Args:
            cells: How many cells to take.

        Returns:
            An answer that is true if the result stands, and that prints as a report.
        """
        from gpumap.running.check import check_result

        with located("cells"):
            cells = values.count(cells, 10**5)
        return check_result(self._store, cells)

    def chaotic_share_history(self, indicator: str, thresholds: Thresholds = None) -> np.ndarray:
        """Follow the chaotic share in time, for a run with `record_every`.

        Args:
            indicator: The indicator whose threshold judges.
            thresholds: Other borders between order and chaos for the indicators, each a number or a
                formula of t, as in `{"megno": 2.5}`. `"paper"` takes those of Darriba et al.

        Returns:
            The share at each of `axes["time"]`.
        """
        return Classifier(self._store, thresholds).share(values.text(indicator), history=True)

    def disagreement(self, thresholds: Thresholds = None) -> np.ndarray:
        """Mark the cells that some indicators call chaotic and others regular.

        Args:
            thresholds: Other borders between order and chaos for the indicators, each a number or a
                formula of t, as in `{"megno": 2.5}`. `"paper"` takes those of Darriba et al.

        Returns:
            An array of truth values, with the grid's shape.
        """
        votes = Classifier(self._store, thresholds).disagreement()
        return np.asarray((votes > 0) & (votes < 1))

    def attractors(self) -> dict[str, np.ndarray]:
        """The table of a run with `attractors=True`. Row i is the attractor with the label i.

        Its columns are `share`, `kind`, `period`, `li` and `state`. Where the grid sets parameters,
        each is a column too, and `branch` follows an attractor from one value to the next.
        """
        return attractors_of(self._store)

    def _places(self, at: Mapping[str, Any] | None) -> dict[str, int]:
        store = self._store
        with located("at"):
            at = values.table({} if at is None else at, store.run.grid.axis_names)
        found = {axis: nearest_place(store, axis, value) for axis, value in at.items()}
        _warn(x for _, remarks in found.values() for x in remarks)
        return {axis: place for axis, (place, _) in found.items()}

    def _fates(self, field: str | None, at: Mapping[str, Any] | None) -> np.ndarray:
        return basins.fates_of(self._store, field, self._places(at))

    def basin_entropy(
        self, box: int = 5, field: str | None = None, *, at: Mapping[str, Any] | None = None
    ) -> tuple[float, float]:
        """Measure how mixed the basins are.

        Args:
            box: The side of a box, in cells.
            field: `"attractor"` or `"event"`. By default it is the first that the result has.
            at: The values of the axes to leave out.

        Returns:
            Sb and Sbb: the mean entropy of all boxes, and of those that hold several basins.
        """
        with located("box"):
            box = values.count(box, 10**7)
        return basins.basin_entropy(self._fates(field, at), box)

    def uncertainty_exponent(
        self, field: str | None = None, *, at: Mapping[str, Any] | None = None
    ) -> float:
        """Measure how fractal the borders between the basins are.

        Args:
            field: `"attractor"` or `"event"`. By default it is the first that the result has.
            at: The values of the axes to leave out.

        Returns:
            The exponent alpha, which is 1 for smooth borders and less for fractal ones.
        """
        return basins.uncertainty_exponent(self._fates(field, at))

    def evaluate(self, formula: str) -> np.ndarray:
        """Work out a formula of the datasets, the axes, the parameters and the starts.

        Args:
            formula: Such as `"log10(gali4)"` or `"frequency[1]/frequency[2]"`. A variable or a name
                from `define` has its value at the start. A condition gives 1 or 0.

        Returns:
            An array of the grid's shape, followed by the last axes from which nothing is picked.
        """
        with located("formula"):
            quantity = Formula(self._store, formula)
            found = quantity.whole()
        _warn(quantity.warnings())
        return found

    def reduce(self, field: str, how: str | float, over: str | Sequence[str]) -> np.ndarray:
        """Reduce a field along some of its axes. Cells without a value are left out.

        Args:
            field: A dataset, or a formula as for `evaluate`.
            how: `"min"`, `"max"`, `"mean"`, `"median"`, `"std"`, or a percentile from 0 to 100.
            over: An axis, or several.

        Returns:
            An array over the other axes, with NaN where no cell has a value.
        """
        with located("how"):
            how = read_how(how)
        with located("over"):
            step = Step(read_axes(over), how)
        reduction = Reduction(quantity_of(Classifier(self._store), field), step)
        found = reduction.whole()
        _warn(reduction.warnings())
        return found

    def survival(self, at: Mapping[str, Any] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Follow the share of the allowed orbits that no event has ended.

        Args:
            at: The values of some axes, to count only that slice, as in `{"energy": 0.2}`.

        Returns:
            The times and the shares. The times are the run's start, each exit and the run's end,
                and each share holds from its time up to the next.
        """
        times, shares, remarks = survival_of(self._store, as_box(self._places(at)))
        _warn(remarks)
        return times, shares

    def resonances(self, order: int = 6) -> np.ndarray:
        """Find the resonance of lowest order among each orbit's frequencies.

        Args:
            order: The most that the sizes of the integers may add up to.

        Returns:
            For each cell the integers k with k . frequency = 0 within the frequencies' accuracy, or
                in a map with a whole number for that sum. They are zeros where there are none, and
                for a chaotic orbit.
        """
        return Resonances(self._store, read_order(order)).whole()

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
        over: Mapping[Any, str | float] | str | Sequence[str] | None = None,
        histogram: bool = False,
        log: bool | None = None,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        mark: Sequence[Any] | None = None,
        legend: bool = True,
        colorbar: bool = True,
        color: Any = None,
        label: str | None = None,
    ) -> "Figure":
        """Draw one field, several, or the overview.

        Args:
            field: A dataset, a formula as for `evaluate`, one of the manual's further fields such
                as `"survival"`, or a list of them. Without a field it draws the overview.
            ax: Your own Axes to draw on, or one for each panel.
            path: A PNG, PDF or SVG file to write.
            at: The values of the axes that are not shown, as in `{"K": 1}`. A list of values gives
                a panel for each, with one colour bar.
            x: A formula to scatter the cells over. With `"t"`, each cell's history is a curve.
            y: The same for the vertical axis.
            limits: The ends of a plain linear colour scale, in the bar's units.
            cmap: A matplotlib colour map, or its name.
            thresholds: Other borders between order and chaos for the indicators, each a number or a
                formula of t, as in `{"megno": 2.5}`. `"paper"` takes those of Darriba et al.
            dpi: The dots an inch. By default they are 300, or 200 for a PNG of several panels.
            order: The highest order of the resonances that are drawn.
            orbits: Periodic orbits whose points to mark.
            manifolds: Whether to draw the manifolds of the saddles among those orbits too.
            over: Axes to reduce, as in `{"phase": "min"}`. Bare names take the mean, or a share.
            histogram: Whether to draw the field's distribution, by verdict.
            log: Whether the values go on a logarithmic scale. By default the field decides.
            title: The title. An empty one removes it.
            xlabel: The words on the horizontal axis.
            ylabel: The words on the vertical axis.
            mark: A point to mark, as `(x, y)` or `(x, y, text)`, or a list of them.
            legend: Whether to draw legends.
            colorbar: Whether to draw colour bars.
            color: The colour of curves, marks and the points of a section.
            label: A curve's name in the legend, so that several calls can share one `ax`.

        Returns:
            The matplotlib figure.
        """
        keys: dict[str, Any] = {
            "x": x,
            "y": y,
            "limits": limits,
            "cmap": cmap,
            "order": order,
            "over": over,
        }
        keys |= {"histogram": histogram, "log": log, "title": title, "mark": mark, "color": color}
        keys |= {"xlabel": xlabel, "ylabel": ylabel, "legend": legend, "colorbar": colorbar}
        keys |= {"label": label}
        request = Request(field, ax, path, at, thresholds, dpi, orbits, manifolds, keys)
        figure, idle = draw_result(self._store, request)
        for name in idle:
            notify(f"warning: {name} has no effect, as this picture does not use it")
        return figure

    def save(self, path: Destination) -> None:
        """Write the HDF5 file.

        Args:
            path: The file's path, or a file that is open for writing bytes.
        """
        with writing(path, "result") as stream:
            self._store.copy_to(stream)

    def to_pandas(self) -> Any:
        """A pandas.DataFrame with one row a cell. This needs pandas.

        Its columns are the id, the axes, and each dataset with up to 32 values a cell, named as in
        `lyapunov[1]` and `final_state[x]`. Codes come as words.
        """
        return Table(self._store).to_pandas()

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
        for name, meanings in self._store.flag_meanings.items():
            dataset[self._store.own(name)].attrs.update(flag_attributes(meanings))
        for name, label in self._store.units.items():
            if name in dataset.variables:
                dataset[name].attrs["units"] = label
        for name, text in long_names(self._store.job, self._store.description).items():
            dataset[name].attrs["long_name"] = text
        return dataset

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from gpumap.plots import figures, layout, look

        figure = layout.new_figure(for_screen=False)
        picture = io.BytesIO()
        figures.fill_figure(figure, Classifier(self._store), [], {}, look.Look())
        figure.savefig(picture, format="png", dpi=130)
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        return f'<pre>{html.escape(self.summary())}</pre><img alt="overview" src="{source}">'
