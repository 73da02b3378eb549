"""Arrays, sums and `diff`, which are written out into plain operations once a formula is whole.

Until then an index may be a symbol: that of an array's formula, of a sum, or the argument of a
function. So the parser leaves such operations open, and `written_out` closes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.functions import Function
from gpumap.formula.graph import ZERO, Node
from gpumap.formula.simplify import simplify

OWN_INDEX = graph.symbol("index")
"""The `i` of an array's formula."""
MAX_TERMS = 100_000
"""The most terms that the sums of one formula may have, over all components of its array."""
_OPEN = graph.symbol("open")
"""Every open operation has this operand, so that nothing takes it for a constant."""
Indices = dict[Node, int]


@dataclass(eq=False)
class Array:
    name: str
    shape: tuple[int, ...]
    components: Sequence[Node]
    """A matrix has them row after row."""
    wraps: bool = True
    is_parameter: bool = False
    beyond: Node | None = None
    """The value beyond both ends, if it has one."""
    ends_met: set[str] = field(default_factory=set)

    def __repr__(self) -> str:
        return f"Array({self.name}, {id(self)})"

    @property
    def function(self) -> Function:
        count = len(self.shape)
        return Function(self._element, range(count, count + 1), brackets="[]")

    def _element(self, *indices: Node) -> Node:
        if any(x.symbols for x in indices):
            # The first component tells whether the element varies.
            return Node("element", (_OPEN, self.components[0], *indices), self)
        places = list(map(_whole_number, indices))
        reach = int(self.beyond is not None)
        if not all(-reach <= x < size + reach for x, size in zip(places, self.shape)):
            raise self._out_of_range(places)
        return self.at(places)

    @property
    def described(self) -> str:
        if len(self.shape) == 1:
            return f"{self.name} has {self.shape[0]} components"
        return f"{self.name} has the shape {' x '.join(map(str, self.shape))}"

    def _out_of_range(self, places: list[int]) -> InputError:
        element = f"{self.name}[{', '.join(map(str, places))}]"
        return InputError(f"{element} is out of range: {self.described}, which count from 0")

    def at(self, places: list[int]) -> Node:
        flat = 0
        for place, size in zip(places, self.shape):
            if not 0 <= place < size and self.beyond is not None:
                self.ends_met.add("first" if place < 0 else "last")
                return self.beyond
            if not (0 <= place < size or self.wraps):
                raise self._out_of_range(places)
            flat = flat * size + place % size
        return self.components[flat]


def _whole_number(index: Node) -> int:
    if index.symbols:
        raise InputError("an index may use i, the index of a sum and model.sizes, and nothing else")
    number = index.value if index.op == "const" else evaluate_constant(simplify([index])[0])
    if not (abs(number) < 2**53 and number == int(number)):
        raise InputError(f"an index must be a whole number, not {float(number):g}")
    return int(number)


def _dimensions(body: Node, index: Node) -> list[tuple[Array, int, Node]]:
    """Return each array that the index runs along, with that size and the whole index there."""
    elements = (x for x in graph.ordered([body]) if x.op == "element")
    return [
        (x.value, size, place)
        for x in elements
        for size, place in zip(x.value.shape, x.args[2:])
        if index.value in place.symbols
    ]


def open_sum(name: str, index: Node, body: Node, ends: Sequence[Node]) -> Node:
    """Without `ends`, the sum runs over the arrays that it indexes."""
    if not ends:
        arrays = {size: array for array, size, _ in _dimensions(body, index)}
        if len(arrays) != 1:
            found = " but ".join(x.described for x in list(arrays.values())[:2])
            reason = (
                f"{name} cannot run over both: {found}" if arrays else f"{name} indexes no array"
            )
            raise InputError(
                f"{reason}; to give its range, write sum({name}, first, last, formula)"
            )
        ends = [ZERO, graph.const(next(iter(arrays)) - 1)]
    return Node("series", (_OPEN, body, *ends), index)


def _derivative(formula: Node, variable: Node) -> Node:
    if variable.op != "symbol" or variable.uses("index"):
        raise InputError("diff(formula, name) needs the name of a variable, of a parameter, or t")
    (formula,) = simplify([formula])
    for node in graph.ordered([formula]):
        if node.op == "gammainc" and variable.value in node.args[0].symbols:
            raise InputError("diff cannot take gammainc(a, x) by its a")
    return gradient(formula, [variable])[0]


def _open_derivative(formula: Node, variable: Node) -> Node:
    """A function's own argument is gone once the function is called, so that one cannot wait."""
    if variable.op == "symbol" and variable.uses("placeholder"):
        return _derivative(written_out(formula), variable)
    return Node("diff", (_OPEN, formula, variable))


DIFF = Function(_open_derivative, range(2, 3))


def is_open(node: Node) -> bool:
    return node.uses("open", "index")


class _Writer:
    def __init__(self) -> None:
        self._done: dict[tuple[Node, tuple[int, ...]], Node] = {}
        self._terms = 0

    def closed(self, node: Node, indices: Indices, repeats: int) -> Node:
        """`repeats` is how many times the enclosing sums and the array ask for it."""
        if not is_open(node):
            return node
        key = node, tuple(x for index, x in indices.items() if index.value in node.symbols)
        if key not in self._done:
            self._done[key] = self._anew(node, indices, repeats)
        return self._done[key]

    def _anew(self, node: Node, indices: Indices, repeats: int) -> Node:
        def closed(operand: Node) -> Node:
            return self.closed(operand, indices, repeats)

        match node.op:
            case "symbol":
                if node not in indices:
                    raise InputError("i has a value only in the formula of an array")
                return graph.const(indices[node])
            case "element":
                return Array.at(node.value, [_whole_number(closed(x)) for x in node.args[2:]])
            case "series":
                first, last = (_whole_number(closed(x)) for x in node.args[2:])
                return self._series(node, range(first, last + 1), indices, repeats)
            case "diff":
                return _derivative(*map(closed, node.args[1:]))
            case "mul":
                # A zero of a matrix spares the other factor, which need not even be finite.
                first_factor, other = sorted(node.args, key=lambda x: x.varies)
                if closed(first_factor) == ZERO:
                    return ZERO
                return graph.product(closed(first_factor), closed(other))
            case "where" if (chosen := closed(node.args[0])).op == "const":
                return closed(node.args[1 if chosen.value else 2])
        found = graph.rebuild(node, [closed(x) for x in node.args])
        is_exact = found.op in (*graph.LOGIC, *graph.CORNER_FUNCTIONS)
        if is_exact and not found.symbols and all(x.op == "const" for x in found.args):
            return graph.const(Fraction(evaluate_constant(found)))
        return found

    def _series(self, node: Node, places: range, indices: Indices, repeats: int) -> Node:
        uses_outer = any(index.value in node.symbols for index in indices)
        repeats = len(places) * (repeats if uses_outer else 1)
        self._terms += len(places)
        if max(repeats, self._terms / 2) > MAX_TERMS:
            raise InputError(f"the sums have more than the limit of {MAX_TERMS:,} terms")
        return graph.total(
            self.closed(node.args[1], indices | {node.value: place}, repeats) for place in places
        )


def _written(node: Node, each: list[Indices], repeats: int) -> list[Node]:
    writer = _Writer()
    try:
        return [writer.closed(node, indices, repeats) for indices in each]
    except RecursionError:
        raise InputError("the formula is too long a chain of operations on arrays") from None


def written_out(node: Node) -> Node:
    return _written(node, [{}], 1)[0]


def for_components(node: Node, places: Sequence[int], count: int) -> list[Node]:
    """Write an array's formula out for some of its `count` components."""
    for array, size, place in _dimensions(node, OWN_INDEX):
        # A chain with two ends has one spring more than masses.
        fits = size == count or (size == count + 1 and len(array.shape) == 1)
        if array.is_parameter and place == OWN_INDEX and not fits:
            raise InputError(f"{array.described}, but i runs over {count}")
    return _written(node, [{OWN_INDEX: place} for place in places], count)
