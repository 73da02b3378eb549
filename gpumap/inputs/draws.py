"""Random starts: `uniform` and `normal` in grid.fixed, and the normal errors of a table's rows.

Each random number is a hash of the seed, the cell's place on each axis, and the name of what is
drawn. So a cell is the same in whichever tile, thread or machine it is made, and a longer axis
leaves the earlier cells as they were.
"""

import zlib
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations

import numpy as np

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.functions import Function
from gpumap.formula.graph import Node

ERROR, CORRELATION = "_error", "_corr"
_CORRELATED = ("ra", "dec", "parallax", "pmra", "pmdec")
"""Gaia gives a correlation for each pair of these, in this order."""
_MAS_IN_DEGREE = 3.6e6


def uncertainty_columns(names: Collection[str]) -> list[str]:
    """Return the columns that may describe the errors of these."""
    pairs = combinations([x for x in _CORRELATED if x in names], 2)
    return [*(name + ERROR for name in names), *(f"{a}_{b}{CORRELATION}" for a, b in pairs)]


def _mixed(numbers: np.ndarray) -> np.ndarray:
    """Scramble the bits, as the last stage of the generator SplitMix64 does."""
    numbers = numbers + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(numbers ^ (numbers >> np.uint64(31)))


def _uniform(seed: int, places: Sequence[np.ndarray], name: str) -> np.ndarray:
    """Return numbers strictly between 0 and 1."""
    bits = _mixed(np.full(len(places[0]), seed, np.uint64))
    for part in (*places, np.array([zlib.crc32(name.encode())])):
        bits = _mixed(bits ^ part.astype(np.uint64))
    return np.asarray(((bits >> np.uint64(12)) + 0.5) * 2.0**-52)


def _normal(seed: int, places: Sequence[np.ndarray], name: str) -> np.ndarray:
    from scipy.special import ndtri

    return np.asarray(ndtri(_uniform(seed, places, name)))


class Draws:
    """The calls of `uniform` and `normal` in a grid's formulas. Each has a name and a symbol of its
    own, which stands for a number from the standard distribution."""

    def __init__(self) -> None:
        self.symbols: dict[str, Node] = {}
        self._is_normal: dict[str, bool] = {}

    def functions(self, owner: str) -> dict[str, Function]:
        """Return the two functions, for the formula that gives `owner` its value."""
        earlier = len(self.symbols)

        def standard(is_normal: bool) -> Node:
            name = f"{owner}, draw {len(self.symbols) - earlier + 1}"
            self._is_normal[name] = is_normal
            return self.symbols.setdefault(name, graph.symbol("draw", len(self.symbols)))

        def uniform(low: Node, high: Node) -> Node:
            return graph.total([low, graph.product(graph.difference(high, low), standard(False))])

        def normal(mean: Node, sigma: Node) -> Node:
            if not sigma.symbols and evaluate_constant(sigma) < 0:
                raise InputError("normal(mean, sigma) needs a sigma that is not negative")
            return graph.total([mean, graph.product(sigma, standard(True))])

        return {"uniform": Function(uniform, range(2, 3)), "normal": Function(normal, range(2, 3))}

    @property
    def medians(self) -> dict[str, float]:
        """These stand in at a point that is no cell, as in the search for an allowed region."""
        return {name: 0.0 if is_normal else 0.5 for name, is_normal in self._is_normal.items()}

    def numbers(self, seed: int, places: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """`places` has the cells' indices along each axis."""
        return {
            name: (_normal if is_normal else _uniform)(seed, places, name)
            for name, is_normal in self._is_normal.items()
        }


def _correlate(normals: dict[str, np.ndarray], columns: Mapping[str, np.ndarray]) -> None:
    """Multiply by each row's Cholesky factor. Rounded correlations may fall just short of a
    positive matrix, so a root is never taken of less than zero."""
    names = [x for x in _CORRELATED if x in normals]
    factor = dict[tuple[str, str], np.ndarray]()
    plain = dict(normals)
    for i, row in enumerate(names):
        for j, column in enumerate(names[: i + 1]):
            given = np.nan_to_num(columns.get(f"{column}_{row}{CORRELATION}", float(i == j)))
            rest = given - sum(factor[row, x] * factor[column, x] for x in names[:j])
            if i == j:
                factor[row, row] = np.sqrt(np.maximum(rest, 0))
            else:
                factor[row, column] = np.clip(
                    rest / np.maximum(factor[column, column], 1e-9), -1, 1
                )
        normals[row] = np.asarray(sum(factor[row, x] * plain[x] for x in names[: i + 1]))


def drawn(
    columns: Mapping[str, np.ndarray], rows: np.ndarray, draws: np.ndarray, seed: int, is_sky: bool
) -> dict[str, np.ndarray]:
    """`columns` hold one value for each cell. Draw 0 is the row itself, and a missing error is
    none."""
    normals = {x: _normal(seed, (rows, draws), x) for x in columns if x + ERROR in columns}
    _correlate(normals, columns)
    found = dict(columns)
    for name, normal in normals.items():
        shift = np.nan_to_num(columns[name + ERROR]) * normal * (draws > 0)
        if is_sky and name in ("ra", "dec"):  # Gaia's errors are arcs on the sky, in mas.
            shift /= _MAS_IN_DEGREE * (np.cos(np.radians(columns["dec"])) if name == "ra" else 1)
        found[name] = columns[name] + shift
    return found
