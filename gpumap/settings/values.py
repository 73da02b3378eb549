"""Checks of single values. Callers name the key, with `errors.located`."""

import math
import numbers
import re
import sys
from collections.abc import Collection, Iterator, KeysView, Mapping, ValuesView
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Decimal
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, notify, quoted, suggestion
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays, evaluate_constant
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names, parse
from gpumap.formula.system import System
from gpumap.formula.tokens import normal_name
from gpumap.formula.units import NO_UNITS, Units, unit_of
from gpumap.settings.conversions import note_conversion

_KNOWN: ContextVar[tuple[Names, dict[Node, Node]]] = ContextVar("known", default=({}, {}))


_UNITS: ContextVar[Units] = ContextVar("units", default=NO_UNITS)


@contextmanager
def converting(units: Units) -> Iterator[None]:
    """Lets numbers be quantities, which are converted to these units."""
    token = _UNITS.set(units)
    try:
        yield
    finally:
        _UNITS.reset(token)


@contextmanager
def knowing(system: System | None, swept: Collection[str] = ()) -> Iterator[None]:
    """Lets numbers use the model's definitions, and those parameters that the grid leaves alone."""
    names: Names = {}
    numbers = {}
    if system is not None:
        names = system.names
        steady = {x: value for x, value in system.parameters.items() if x not in swept}
        numbers = {system.symbols[x]: graph.const(value) for x, value in steady.items()}
    token = _KNOWN.set((names, numbers))
    try:
        with converting(_UNITS.get() if system is None else system.units):
            yield
    finally:
        _KNOWN.reset(token)


def formula(value: Any, of_time: bool = False) -> Node:
    """One that is the same for all orbits."""
    names, numbers = _KNOWN.get()
    (node,) = graph.substitute(
        [parse(text(value), {"t": graph.TIME, **names} if of_time else names)], numbers
    )
    if node.symbols - ({graph.TIME.value} if of_time else set()):
        raise InputError(f"{quoted(value)} must be the same for all cells and times")
    return node


def steady_number(node: Node, system: System) -> float | None:
    """Return the value of a formula of parameters, or None if it may differ from cell to cell."""
    (node,) = graph.substitute([node], _KNOWN.get()[1])
    trials = np.random.default_rng(0).uniform(0.5, 2, (len(system.parameters), 3))
    (found,) = evaluate_arrays([node], {"parameter": trials}, 3)
    return float(found[0]) if np.ptp(found) <= 1e-14 * abs(found[0]) else None


def is_formula(value: Any) -> bool:
    return isinstance(value, str) or any(
        str(x.__module__).startswith("sympy") for x in type(value).__mro__
    )


def _converted(quantity: Any) -> Any:
    """Return an astropy Quantity's number in the model's units. An angle becomes radians."""
    try:
        factor = _UNITS.get().value_of(unit_of(quantity.unit))
    except InputError:
        factor = None
    if factor is None:
        notify(f"warning: the unit of {quantity} is dropped, as model.units does not cover it")
    converted = np.asarray(quantity).item() * (factor or 1)
    if factor not in (None, 1):
        note_conversion(f"{quantity} is {converted:.10g} in the model's units")
    return converted


def _plain(value: Any) -> Any:
    """NumPy's scalars as Python's."""
    is_scalar = isinstance(value, np.generic | np.ndarray) and value.ndim == 0
    if is_scalar and np.ma.is_masked(value):
        raise InputError("a value is masked; drop that row")
    if is_scalar and hasattr(value, "unit"):
        return _converted(value)
    return value.item() if is_scalar else value


def text(value: Any) -> str:
    """A formula or a name, given as text, a number or a SymPy object."""
    if isinstance(value := _plain(value), str):
        return value
    if is_formula(value):
        from gpumap.formula.symbolic import formula_text

        return formula_text(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return repr(number(value))
    raise InputError(f"expected text in quotes, not {quoted(value)}")


def looks_like_date(text: str) -> bool:
    """Whether it begins with a year, a month and a day, in either order."""
    year_first, year_last = r"\d{4}([-/])\d\d?\1\d\d?", r"\d\d?([-/])\d\d?\2\d{4}"
    return bool(re.fullmatch(rf"(?:{year_first}|{year_last})(?:[T ]\d.*|Z)?", text.strip()))


def number(value: Any) -> float:
    """A finite number, which may be written as a formula such as "2*pi"."""
    if isinstance(value := _plain(value), numbers.Real | Decimal) and not isinstance(value, bool):
        try:
            result = float(value)
        except (OverflowError, ValueError):
            raise InputError("the number is too large: the limit is 1e308") from None
    elif is_formula(value):
        result = evaluate_constant(formula(value))
        if isinstance(value, str) and looks_like_date(value):
            notify(f"warning: {quoted(value)} is TAKEN as a formula, which gives {result:g}")
    else:
        raise InputError(f"expected a number, not {quoted(value)}")
    if not math.isfinite(result):
        raise InputError(f"expected a finite number, not {quoted(value)}")
    return result


def in_units(quantity: Any, unit: Any) -> float:
    """An astropy Quantity's number. Radians count as plain numbers."""
    from astropy import units

    try:
        return number(quantity.to_value(unit, units.dimensionless_angles()))
    except units.UnitsError:
        raise InputError(f"expected a value in {unit}, not {quoted(quantity)}") from None


def is_truth(value: Any) -> bool:
    return isinstance(value, bool) or (
        getattr(value, "dtype", None) == np.bool_ and not np.ndim(value)
    )


def truth(value: Any) -> bool:
    if not is_truth(value) or np.ma.is_masked(value):
        raise InputError(f"expected true or false, not {quoted(value)}")
    return bool(value)


def positive(value: Any) -> float:
    result = number(value)
    if result <= 0:
        raise InputError(f"must be above zero, not {result:g}")
    return result


def count(value: Any, limit: int) -> int:
    result = number(value)
    if not (result.is_integer() and 1 <= result <= limit):
        raise InputError(f"expected a whole number from 1 to {limit:,}, not {result:g}")
    return int(result)


def choice(value: Any, choices: Collection[str]) -> str:
    word = value.strip().lower() if isinstance(value, str) else None
    if word is None or word not in choices:
        raise InputError(f"unknown value {quoted(value)}; {suggestion(value, choices)}")
    return word


def listed(value: Any) -> list[Any]:
    if hasattr(value, "__array__") and not is_formula(value):
        value = np.asanyarray(value)
    is_matrix = is_formula(value) and getattr(value, "is_Matrix", False)
    is_list = (
        isinstance(value, list | tuple | range | np.ndarray | KeysView | ValuesView) or is_matrix
    )
    if not is_list or getattr(value, "ndim", 1) == 0:
        raise InputError(f"expected a list in [brackets], not {quoted(value)}")
    return list(value)


def on_host(value: Any) -> Any:
    """CuPy's arrays refuse to become NumPy's unasked."""
    is_on_gpu = hasattr(type(value), "__cuda_array_interface__") and hasattr(value, "get")
    return value.get() if is_on_gpu else value


def table(value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A table with normalised keys, all of them among `keys` if given."""
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table such as {{ name = value }}, not {quoted(value)}")
    result = {normal_name(text(key)): on_host(item) for key, item in value.items()}
    if len(result) < len(value):
        raise InputError("two keys are spellings of the same name")
    for key in result:
        if keys is not None and key not in keys:
            raise InputError(f"unknown key {quoted(key)}; {suggestion(key, keys)}")
    return result


def texts_within(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield each text in nested tables and lists, with its dotted key."""
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, Mapping | list):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            if not isinstance(item, float):  # A model's sequence may hold half a million.
                yield from texts_within(item, f"{key}.{name}" if key else str(name))


def as_plain_data(value: Any) -> Any:
    """Return what the user wrote as JSON can hold it. Other objects, such as a Quantity, become
    text."""
    if isinstance(value, Mapping):
        return {str(key): as_plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain_data(item) for item in value]
    if type(value) is np.ndarray or isinstance(value, np.bool_ | np.integer):
        return as_plain_data(value.tolist())
    if isinstance(value, np.floating):
        return float(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    with np.printoptions(floatmode="unique", threshold=sys.maxsize):
        return repr(value)


@contextmanager
def with_names(names: Names) -> Iterator[None]:
    """Lets numbers use these names, and no others."""
    token = _KNOWN.set((names, {}))
    try:
        yield
    finally:
        _KNOWN.reset(token)


def number_table(value: Any, keys: Collection[str] | None = None) -> dict[str, float]:
    result = {}
    for key, item in table(value, keys).items():
        with located(key):
            result[key] = number(item)
    return result


def matrix(value: Any, columns: int | None) -> np.ndarray:
    """Rows of `columns` finite numbers, or of as many as the first has."""
    if is_formula(value) and getattr(value, "is_Matrix", False):
        value = value.tolist()
    if hasattr(value, "__array__") and not np.ma.is_masked(value):
        value = np.asarray(value)
        fits = value.ndim == 2 and value.shape[1] == (columns or value.shape[1]) and value.size
        if fits and value.dtype.kind in "fiu" and np.isfinite(value).all():
            return np.array(value, float)
    rows: list[list[float]] = []
    for index, row in enumerate(listed(value), 1):
        with located(f"row {index}"):
            rows.append([number(item) for item in listed(row)])
            if len(rows[-1]) != (columns or len(rows[0])):
                raise InputError(f"expected {columns or len(rows[0])} numbers, not {len(rows[-1])}")
    if not rows:
        raise InputError("the list is empty")
    return np.array(rows)
