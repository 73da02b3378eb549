"""How a feature tells `check` when two methods' values of a dataset count as different."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings


class CheckedRun(NamedTuple):
    settings: CommonSettings
    design: Design
    start: Snapshot
    """The model at the start of the cells that are compared."""
    history_times: np.ndarray
    own_name: Callable[[str], str]
    """Gives the name that a dataset which yields its name has in the result."""


class Comparison(NamedTuple):
    """Both functions give an array with one row a cell."""

    columns: Callable[[Arrays], np.ndarray]
    """The numbers to compare."""
    apart: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Takes two methods' numbers, and tells where they differ by too much."""
    is_code: bool = False
    """Whether the numbers are labels, so that their size means nothing."""

    def differ(self, first: Arrays, second: Arrays) -> np.ndarray:
        """Tell for each cell whether the two differ. A value on one side only is a difference
        too."""
        a, b = self.columns(first), self.columns(second)
        return np.asarray((self.apart(a, b) | (np.isnan(a) != np.isnan(b))).any(axis=1))


def as_columns(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), -1).astype(float)


def columns_of(name: str) -> Callable[[Arrays], np.ndarray]:
    return lambda arrays: as_columns(arrays[name])


def counts_differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Something may happen just before the end by one method, and just after it by the other."""
    return np.asarray(abs(first - second) > 1 + 0.02 * second)
