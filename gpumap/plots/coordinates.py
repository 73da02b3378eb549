"""Where scattered cells lie in a picture."""

from typing import NamedTuple

import numpy as np

from gpumap.plots.subjects import Subject, default_index, style_of
from gpumap.plots.words import with_unit
from gpumap.results.analysis.formula import Formula
from gpumap.results.analysis.quantity import Picks
from gpumap.results.analysis.reduction import Reduction, Step
from gpumap.results.reader import Store

_WIDE_RATIO, _WIDE_RATIO_OF_FORMULA = 30, 1e4
"""Values that span more than this go on a logarithmic axis. The first ratio is for the datasets
that are always drawn so."""
_ANGULAR_MOMENTUM = "x*vy - y*vx"


class Coordinate(NamedTuple):
    name: str
    values: np.ndarray
    is_log: bool = False


def _values(subject: Subject, formula: Formula, picks: Picks) -> tuple[np.ndarray, bool]:
    """Return the formula in the subject's cells, and whether that is a mean of differing values."""
    store = subject.store
    over = tuple(x for x in store.run.grid.axis_names if x not in subject.axes)
    own = {x: picks.get(x, default_index(store, x)) for x in formula.axes if x not in over}
    if not over:
        return formula.picked(own), False
    least, most = (Reduction(formula, Step(over, x)).picked(own) for x in ("min", "max"))
    if np.array_equal(least, most, equal_nan=True):
        return least, False
    return Reduction(formula, Step(over, "mean")).picked(own), True


def coordinate(subject: Subject, text: str, picks: Picks) -> Coordinate:
    """`text` is a formula, as `Result.evaluate` takes it."""
    store = subject.store
    formula = Formula(store, text)
    values, is_mean = _values(subject, formula, picks)
    name = f"mean of {text}" if is_mean else text
    if text in store.run.grid.continuous_axes and not is_mean:
        return Coordinate(name, values, store.run.grid.is_log(text))
    style = style_of(store, formula.dataset) if formula.dataset else None
    if style and style.falls_with_chaos and style.saturation:
        values = np.maximum(values, style.saturation)  # How far it overshot is chance.
    known = values[np.isfinite(values)]
    if not len(known) or known.min() <= 0:
        return Coordinate(name, values)
    low, high = np.quantile(known, [0.05, 0.95])
    is_wide = high > low * _WIDE_RATIO_OF_FORMULA
    is_wide |= bool(style and style.logarithmic) and known.max() > known.min() * _WIDE_RATIO
    return Coordinate(name, values, bool(is_wide))


def varying_names(store: Store, picks: Picks) -> list[str]:
    """Return the parameters and the components that differ among these cells, the most first."""
    spreads = {}
    for name in (*store.system.variables, *store.swept):
        values = Formula(store, name).picked(picks)
        known = values[np.isfinite(values)]
        if len(known) and np.ptp(known):
            spreads[name] = np.inf if name in store.swept else np.ptp(known)
    return sorted(spreads, key=lambda name: -spreads[name])


def list_coordinates(subject: Subject, picks: Picks) -> dict[str, np.ndarray]:
    """Cells without neighbours are drawn over the two names that vary most. Stars, of which all
    components vary, are drawn over two integrals, which sort them by the kind of their orbit."""
    store, system = subject.store, subject.store.system
    cells = {x: picks.get(x, 0) for x in store.run.grid.axis_names}
    varying = varying_names(store, cells)

    def of(text: str) -> np.ndarray:
        return _values(subject, Formula(store, text), picks)[0]

    if system.is_galaxy and system.is_mechanical and len(varying) > 2 and not store.swept:
        units = [system.units.label(x) for x in ((2, -1, 0), (2, -2, 0))]
        names = [with_unit(system, *pair) for pair in zip(("Lz", "energy"), units)]
        return dict(zip(names, map(of, (_ANGULAR_MOMENTUM, "energy"))))
    names = [x for x in (*system.variables, *store.swept) if x in varying[:2]]
    free = [x for x, pick in cells.items() if isinstance(pick, slice)]
    return {name: of(name) for name in names or free[:1]}
