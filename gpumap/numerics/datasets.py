"""How a feature describes its datasets and pictures, and what it sees of a finished result."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpumap.formula.system import System
from gpumap.formula.units import Dimension
from gpumap.settings.common import CommonSettings

Selection = tuple[int | slice, ...]


class Category(NamedTuple):
    """Cells that share a colour and an entry in the legend."""

    label: str
    cells: np.ndarray
    colour: str | int
    """A colour, or a place in the list of distinct colours."""


class Dataset(NamedTuple):
    """One array of the result file, and how to draw it."""

    label: str
    axes: tuple[str, ...] = ()
    """The axes that it has beyond the grid's."""
    logarithmic: bool = False
    may_be_negative: bool = False
    """If many values are, it is drawn on a linear scale after all."""
    falls_with_chaos: bool = False
    """Whether small values mean chaos. Its colours are then reversed, so that chaos is always
    bright."""
    saturation: float | None = None
    follows_verdict: bool = False
    """Whether regular and chaotic cells should each get their own part of the colour scale."""
    outlasts_exit: bool = False
    """Whether an escaped orbit may have a value."""
    dimension: Dimension | None = None
    """Set where its unit follows from the model's."""
    yields_name: bool = False
    """Whether it gets a trailing _ where the user has given its name to something else."""
    categories: "Callable[[ResultView, np.ndarray], list[Category]] | None" = None
    """Sorts the values for a legend, if they are labels and not amounts."""
    marks: "Callable[[ResultView, np.ndarray], Iterator[tuple[np.ndarray, int]]] | None" = None
    """Gives states to mark on a map of these values, each lot with its category's colour."""
    needs_all_cells: bool = False
    """Whether its values come from comparing the cells, after the last tile."""
    covers_as: str = ""
    """Set for a mask: every map shows its cells under this name, in place of their values."""
    cloud_components: tuple[int, ...] = ()
    """Set if it holds many states for each cell, which are all drawn as points. The components to
    show come first."""
    long_name: str = ""
    """What the file says that it holds, if the label does not say enough. It must have "log10" if
    the values are logarithms."""
    is_about_whole_run: bool = False
    """Whether an escaped orbit's value covers less time than the others, as a maximum does."""
    misleads_at_exit: bool = False
    """Whether such a value would pass for something else, so that maps show the exit instead."""


class LastAxis(NamedTuple):
    points: np.ndarray
    label: str = ""
    yields_name: bool = False


class DerivedField(NamedTuple):
    """A field that is not stored, but worked out from a dataset's neighbouring cells."""

    source: str
    compute: Callable[[np.ndarray, list[np.ndarray]], np.ndarray]
    """Takes the source's values on a slice of the grid, and the points along each axis."""
    style: Dataset


class ResultView(Protocol):
    """A result, which may be too large to hold in memory at once."""

    scales: dict[str, np.ndarray]
    """The points along each axis."""
    dimensions: dict[str, tuple[str, ...]]
    """The axes of each dataset."""

    @property
    def settings(self) -> CommonSettings: ...

    @property
    def system(self) -> System: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def parameter_axes(self) -> list[str]:
        """The axes along which the model changes, and not only the initial state."""

    @property
    def swept(self) -> list[str]:
        """The parameters that the grid sets."""

    def table(self, name: str) -> dict[str, np.ndarray]:
        """A table that was made from all cells. It is empty if the result has none of this name."""

    def own_name(self, dataset: str) -> str:
        """What the result calls a dataset that yields its name."""

    def read(self, field: str, selection: Selection = ()) -> np.ndarray: ...

    def blocks(self, numbers_per_cell: int = 1) -> Iterator[Selection]: ...


class Panel(Protocol):
    """One matplotlib Axes, with the user's choices of slice and colours."""

    ax: Any
    result: ResultView
    at: Mapping[str, Any]
    verdict: str | None
    """The name of the result's verdict, if it has one."""

    @property
    def order(self) -> int:
        """The highest order of resonance to show."""

    def title(self, words: str) -> None:
        """Set the title, to which the slice is added."""

    def values(self, field: str, **at: Any) -> np.ndarray:
        """The field on the slice that is shown."""

    def along(self, field: str, axis: str) -> np.ndarray:
        """The field with one row for each point of this axis, and all its cells in that row."""

    def is_log(self, axis: str) -> bool: ...

    def colour(self, colour: str | int) -> str:
        """The colour of a `Category`."""

    def legend_beside(self) -> None:
        """Add a legend of the labelled curves."""

    def draw(self, field: str) -> None:
        """Draw a dataset in the usual way."""

    def scatter(self, field: str, coordinates: dict[str, np.ndarray]) -> None:
        """Draw the cells as points at those coordinates that are finite, coloured by the field."""


Painter = Callable[[Panel], None]
