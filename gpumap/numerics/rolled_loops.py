"""Traces the loops of formula/rolling.py."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.rolling import NARROW, RESULTS, WIDE, Loop, Shape, rolled
from gpumap.trace.control import Whole, loop
from gpumap.trace.lanes import Lanes, lanes, narrow
from gpumap.trace.memory import ConstantArray, Indices, Slots, shared
from gpumap.trace.operations import REAL
from gpumap.trace.special import LANES

_FEWEST_IN_LOOP = 3


def _column(values: Sequence[int | float]) -> Callable[[Whole], Any]:
    """Return what gives one number of each tree. It looks nothing up where it need not."""
    first = values[0]
    if all(x == first for x in values):
        return lambda _: first
    if isinstance(first, float):
        return ConstantArray(values).__getitem__
    stride = int(values[1] - first)
    if stride > 0 and all(x == first + stride * k for k, x in enumerate(values)):
        return lambda row: row * stride + first
    return Indices(map(int, values)).__getitem__


def _value(shape: Shape, data: Iterator[Any], sources: Mapping[str, Any]) -> Any:
    """A number that all trees share stays a float."""
    match shape:
        case ("read", source):
            return sources[source][next(data)]
        case ("number",):
            return next(data)
        case ("literal", value):
            return LANES.number(value)
    op, _, *shapes = shape
    operands = [_value(x, data, sources) for x in shapes]
    if op == "mul":
        return lanes(operands[0]) * operands[1]
    if op == "continuous":
        return operands[0]
    if op != "sum":
        return LANES.functions[op](*operands)
    offset, *rest = operands
    terms = [
        (weight, term) if isinstance(weight, float) else (1.0, weight * term)
        for weight, term in zip(rest[::2], rest[1::2])
    ]
    start = None if isinstance(offset, float) and not offset else lanes(offset)
    return weighted_sum(terms, lanes, start)


def _run(own: Loop, sources: Mapping[str, Any]) -> None:
    columns = [_column(values) for values in zip(*own.rows)]
    target = sources[own.target]
    for row in loop(0, len(own.rows), unroll=len(own.rows) < _FEWEST_IN_LOOP):
        place, *data = (column(row) for column in columns)
        value = lanes(_value(own.shape, iter(data), sources))
        target[place] = target[place] + value if own.adds else value


def _in_memory(values: Slots | Sequence[Lanes]) -> Slots | Sequence[Lanes]:
    """A loop can index only what lies in memory. A single value needs no index."""
    if isinstance(values, Slots) or len(values) < 2:
        return values
    slots = shared(len(values))
    slots.write(map(narrow, values))
    return slots


def evaluate_in_loops(nodes: Sequence[Node], inputs: Mapping[str, Any], results: Slots) -> None:
    """The `results` must not be among the `inputs`."""
    found = rolled(tuple(nodes))
    roles = {role for node in nodes for role, _ in node.symbols}
    sources = {role: _in_memory(inputs[role]) for role in sorted(roles)}
    sources[RESULTS] = results
    for target, kind in ((NARROW, None), (WIDE, REAL)):
        if found.sizes[target]:
            sources[target] = slots = shared(found.sizes[target], kind)
            slots.traced.serves = results.traced
    for own in found.loops:
        _run(own, sources)
