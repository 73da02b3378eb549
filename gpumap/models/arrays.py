"""What a [model] declares of arrays: `sizes`, names such as x[N], `ends`, and parameters that are
lists or matrices."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula import graph
from gpumap.formula.arrays import OWN_INDEX, Array
from gpumap.formula.components import arrays_among, component_names
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.functions import Function
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names, parse
from gpumap.formula.units import Units
from gpumap.settings import values
from gpumap.settings.names import checked_name

MAX_SIZE = 10**6
MAX_MATRIX_NUMBERS = 2**16


def read_sizes(table: Mapping[str, Any]) -> dict[str, int]:
    sizes = {}
    with located("model.sizes"):
        for name, value in values.table(table.get("sizes", {})).items():
            with located(name[:64]):
                sizes[checked_name(name)] = values.count(value, MAX_SIZE)
    return sizes


def declared_names(item: Any, sizes: Mapping[str, int], most: int) -> tuple[str, list[str]]:
    """Return an item of a list of variables as it is stored, and its components."""
    if not (match := re.fullmatch(r"([^][]*)\[([^][]+)\]\s*", values.text(item))):
        return (name := checked_name(item)), [name]
    name = checked_name(match[1])
    with located(f"{name}[{match[2][:64]}]"):
        size = evaluate_constant(parse(match[2], {x: graph.const(y) for x, y in sizes.items()}))
        if size > most:
            raise InputError(f"{size:,.0f} components are more than a state's limit of {most}")
        return f"{name}[{match[2].strip()}]", component_names(name, values.count(size, most))


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


@dataclass(frozen=True)
class Parameters:
    numbers: dict[str, float]
    """Those that each cell has. A list gives one for each of its items."""
    matrices: dict[str, np.ndarray]
    """These are part of the formulas, so that their zeros cost nothing."""
    written: dict[str, Any]


def read_parameters(given: Any, units: Units, sizes: Mapping[str, int]) -> Parameters:
    found = Parameters({}, {}, {})
    known = {name: graph.const(size) for name, size in sizes.items()}
    for key, value in values.table(given).items():
        name = checked_name(key)
        with located(name), values.with_names(units.constants | known):
            if not is_array(value):
                found.numbers[name] = found.written[name] = values.number(value)
            elif any(map(is_array, items := values.listed(value))):
                if sum(map(np.size, items)) > MAX_MATRIX_NUMBERS:
                    raise InputError(f"a matrix may have up to {MAX_MATRIX_NUMBERS:,} numbers")
                found.matrices[name] = values.matrix(value, None)
                found.written[name] = found.matrices[name].tolist()
            elif not items:
                raise InputError("the list is empty")
            else:
                found.written[name] = list(map(values.number, items))
                found.numbers.update(zip(component_names(name, len(items)), found.written[name]))
    return found


class Arrays:
    """The names that the arrays bring to formulas."""

    def __init__(
        self,
        sizes: dict[str, int],
        variables: Sequence[str],
        parameters: Parameters,
        symbols: Mapping[str, Node],
    ) -> None:
        self.sizes = sizes
        self.of_state = {
            name: Array(name, (len(own),), [symbols[x] for x in own])
            for name, own in arrays_among(variables).items()
        }
        lengths = {x.shape[0] for x in self.of_state.values()}
        shapes: dict[str, tuple[tuple[int, ...], list[Node]]] = {
            name: ((len(own),), [symbols[x] for x in own])
            for name, own in arrays_among(parameters.numbers).items()
        }
        for name, matrix in parameters.matrices.items():
            nodes = {x: graph.const(x) for x in np.unique(matrix).tolist()}
            shapes[name] = matrix.shape, [nodes[x] for x in matrix.ravel().tolist()]
        # To wrap at any other length would hide a list that is too short.
        self.of_parameters = {
            name: Array(name, shape, own, wraps=set(shape) <= lengths, is_parameter=True)
            for name, (shape, own) in shapes.items()
        }

    @property
    def declared(self) -> list[str]:
        return [*self.sizes, *self.of_state, *self.of_parameters]

    @property
    def names(self) -> dict[str, Node | Function]:
        arrays = (self.of_state | self.of_parameters).items()
        found: dict[str, Node | Function] = {name: x.function for name, x in arrays}
        found |= {name: graph.const(size) for name, size in self.sizes.items()}
        return found | ({"i": OWN_INDEX} if self.of_state else {})

    def read_ends(self, given: Any, names: Names) -> dict[str, str]:
        texts = {x: values.text(y) for x, y in values.table(given, self.of_state).items()}
        for name, text in texts.items():
            with located(name):
                self.of_state[name].beyond = parse(text, names)
        return texts

    def loose_ends(self) -> Iterator[str]:
        """Call it once the energy has been read. Each end of a chain needs its own term there."""
        for name, array in self.of_state.items():
            if array.beyond is not None and len(array.ends_met) < 2:
                loose = " and ".join(x for x in ("first", "last") if x not in array.ends_met)
                yield (
                    f"model.ends: no term reaches beyond the {loose} component of {quoted(name)}, "
                    f"so the chain is free there; a sum over all its bonds is sum(j, -1, "
                    f"{array.shape[0] - 1}, ...)"
                )
