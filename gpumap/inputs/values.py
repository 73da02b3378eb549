"""Checks of single values. Callers name the key, with `errors.located`."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.parser import parse
from gpumap.formula.tokens import normal_name


def text(value: Any) -> str:
    """A formula or a name, given as text, a number or a SymPy object."""
    if isinstance(value, str):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(number(value))
    if type(value).__module__.startswith("sympy"):
        from gpumap.formula.symbolic import formula_text

        return formula_text(value)
    raise InputError(f"expected text in quotes, not {quoted(value)}")


def number(value: Any) -> float:
    """A finite number, which may be written as a formula such as "2*pi"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            result = float(value)
        except OverflowError:
            raise InputError("the number is too large: the limit is 1e308") from None
    elif isinstance(value, str) or type(value).__module__.startswith("sympy"):
        result = evaluate_constant(parse(text(value), {}))
    else:
        raise InputError(f"expected a number, not {quoted(value)}")
    if not math.isfinite(result):
        raise InputError(f"expected a finite number, not {quoted(value)}")
    return result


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
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        raise InputError(f"expected a list in [brackets], not {quoted(value)}")
    return list(value)


def table(value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A table with normalised keys, all of them among `keys` if given."""
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table such as {{ name = value }}, not {quoted(value)}")
    result = {normal_name(text(key)): item for key, item in value.items()}
    if len(result) < len(value):
        raise InputError("two keys are spellings of the same name")
    for key in result:
        if keys is not None and key not in keys:
            raise InputError(f"unknown key {quoted(key)}; {suggestion(key, keys)}")
    return result


def number_table(value: Any, keys: Collection[str] | None = None) -> dict[str, float]:
    result = {}
    for key, item in table(value, keys).items():
        with located(key):
            result[key] = number(item)
    return result


def matrix(value: Any, columns: int) -> np.ndarray:
    """Rows of `columns` finite numbers."""
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    if is_array and value.shape[1:] == (columns,) and len(value) and np.isfinite(value).all():
        return np.array(value, float)
    rows = []
    for index, row in enumerate(listed(value), 1):
        with located(f"row {index}"):
            rows.append([number(item) for item in listed(row)])
            if len(rows[-1]) != columns:
                raise InputError(f"expected {columns} numbers, not {len(rows[-1])}")
    if not rows:
        raise InputError("the list is empty")
    return np.array(rows)
