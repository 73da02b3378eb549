"""Finds the operations that a large graph repeats, so that a kernel can take them in loops.

The graph of a model with arrays is written out like any other. Here it is cut into small trees,
each of which gives one value that is stored. Trees of one shape differ only in which numbers they
read and write, so one loop with tables of those serves them all.
"""

from collections import Counter, defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

from gpumap.formula import graph
from gpumap.formula.graph import Node

_LARGEST_TREE = 24
_LONGEST_SUM = 5
"""A longer sum is added up term by term, so that rows of any length share their loops."""
RESULTS, NARROW, WIDE = "results", "narrow", "wide"
"""Where values are stored. Those that depend on the time stay double in single precision."""
Shape = tuple[Any, ...]
"""One of ("read", source), ("number",), ("literal", value), or (op, value, operands...). A sum has
a number before its operands, and one before each of them."""


class Tree(NamedTuple):
    shape: Shape
    data: tuple[int | float, ...]
    """The index of each "read" and the value of each number, in the order of the shape."""
    level: int
    """It reads only what earlier levels have stored."""


class Loop(NamedTuple):
    shape: Shape
    target: str
    adds: bool
    """Whether each value is added to its place, and not put there."""
    rows: list[tuple[int | float, ...]]
    """For each tree, its place in the target and then its data."""


class Rolled(NamedTuple):
    loops: list[Loop]
    sizes: Counter[str]
    """How many values each target holds."""


def _number(value: Any) -> Tree:
    return Tree(("number",), (float(value),), 0)


def _joined(head: Shape, parts: list[Tree]) -> Tree:
    data = tuple(x for part in parts for x in part.data)
    return Tree((*head, *(x.shape for x in parts)), data, max((x.level for x in parts), default=0))


def _sum(offset: Any, terms: list[tuple[Any, Tree]]) -> Tree:
    terms = sorted(terms, key=lambda term: (repr(term[1].shape), term[0]))
    parts = [x for weight, tree in terms for x in (_number(weight), tree)]
    return _joined(("sum", None), [_number(offset), *parts])


class _Cutter:
    def __init__(self) -> None:
        self.sizes: Counter[str] = Counter()
        self.rows: dict[tuple[int, Shape, str, bool], list[tuple[int, Any]]] = defaultdict(list)

    def store(self, tree: Tree, target: str, place: int, rank: int | None = None) -> None:
        """`rank` is set for the term of a long sum, and counts its terms."""
        key = tree.level, tree.shape, target, rank is not None
        self.rows[key].append((rank or 0, (place, *tree.data)))

    def _new_place(self, node: Node) -> tuple[str, int]:
        target = WIDE if node.uses("time", "turns") else NARROW
        self.sizes[target] += 1
        return target, self.sizes[target] - 1

    def stored(self, node: Node, tree: Tree) -> Tree:
        target, place = self._new_place(node)
        self.store(tree, target, place)
        return Tree(("read", target), (place,), tree.level + 1)

    def long_sum(self, node: Node, operands: list[Tree]) -> Tree:
        target, place = self._new_place(node)
        offset, weights = node.value
        self.store(_number(offset)._replace(level=-1), target, place)
        level = max(x.level for x in operands)
        for rank, term in enumerate(zip(weights, operands)):
            self.store(_sum(0, [term])._replace(level=level), target, place, rank)
        return Tree(("read", target), (place,), level + 1)

    @property
    def loops(self) -> list[Loop]:
        """Terms of one sum stand far apart in a loop, so that none waits for the one before."""
        ordered = sorted(self.rows.items(), key=lambda item: item[0][0])
        return [
            Loop(shape, target, adds, [row for _, row in sorted(rows)])
            for (_, shape, target, adds), rows in ordered
        ]


def _tree(node: Node, operands: list[Tree]) -> Tree:
    if node.op == "sum":
        return _sum(node.value[0], list(zip(node.value[1], operands)))
    if node.op == "mul":
        return _joined(("mul", None), sorted(operands, key=lambda x: repr(x.shape)))
    # A function may take a constant otherwise than a value, as pow does its exponent.
    pairs = zip(node.args, operands)
    operands = [Tree(("literal", x.value), (), 0) if x.op == "const" else y for x, y in pairs]
    return _joined((node.op, node.value), operands)


@lru_cache(maxsize=16)
def rolled(roots: tuple[Node, ...]) -> Rolled:
    """Return loops that leave the roots' values in the target RESULTS, in their order."""
    nodes = graph.ordered(roots)
    uses = Counter([*roots, *(operand for node in nodes for operand in node.args)])
    cutter = _Cutter()
    trees: dict[Node, Tree] = {}
    sizes: dict[Node, int] = {}
    for node in nodes:
        operands = [trees[x] for x in node.args]
        sizes[node] = 1
        if node.op == "const":
            trees[node] = _number(node.value)
        elif node.op == "symbol":
            trees[node] = Tree(("read", node.value[0]), (node.value[1],), 0)
        elif node.op == "sum" and len(operands) > _LONGEST_SUM:
            trees[node] = cutter.long_sum(node, operands)
        else:
            size = 1 + sum(sizes[x] for x in node.args)
            # One operation on stored numbers is cheaper to repeat than to store.
            is_cheap = node.op in ("sum", "mul") and size <= 3
            if (uses[node] > 1 and not is_cheap) or size > _LARGEST_TREE:
                trees[node] = cutter.stored(node, _tree(node, operands))
            else:
                trees[node], sizes[node] = _tree(node, operands), size
    last = max((trees[root].level for root in roots), default=0)
    for place, root in enumerate(roots):
        cutter.store(trees[root]._replace(level=last), RESULTS, place)
    return Rolled(cutter.loops, cutter.sizes)
