"""Derivatives on the graph. Each function has its rule, and the chain rule shares the rest.

SymPy is not used. Importing it takes longer than a small run, and differentiating whole expressions
with it would repeat their subexpressions, and can take minutes.
"""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

from gpumap.errors import InputError
from gpumap.formula import graph, spline_calls
from gpumap.formula.functions import call
from gpumap.formula.graph import ONE, ZERO, Node, product, scaled, total

MAX_OPERATIONS = 30_000
"""Beyond this size a kernel would compile for many minutes."""
ALLOWANCE_IN_LOOPS = 10
"""A model with arrays may be this many times as large, as its kernel has loops."""
_OPERANDS = tuple(graph.symbol("operand", i) for i in range(4))


class Budget:
    """Counts operations as formulas are read, so that too many are refused before all are."""

    def __init__(self, *spent: Node, allowance: int = 1) -> None:
        self._limit = allowance * MAX_OPERATIONS
        self._seen: set[Node] = set()
        self._operands = 0
        for node in spent:
            self.spend(node)

    def spend(self, root: Node) -> Node:
        nodes = graph.ordered([root], lambda x: x in self._seen or not x.varies)
        fresh = [node for node in nodes if node.varies and node not in self._seen]
        self._seen.update(fresh)
        self._operands += sum(len(node.args) for node in fresh)
        if self._operands > 2 * self._limit:
            raise InputError(f"the run's formulas need more than {self._limit} operations in all")
        return root


@cache
def _rule(op: str, arity: int) -> list[Node]:
    """The partial derivatives of an operation, in terms of _OPERANDS."""
    u, v, w, _ = _OPERANDS
    below, above = Node("less", (u, v)), Node("less", (v, u))
    match op:
        case "mul":
            return [v, u]
        case "pow":
            lowered = Node("pow", (u, graph.difference(v, ONE)))
            return [product(v, lowered), product(Node("pow", (u, v)), Node("log", (u,)))]
        case "abs":
            # The slope at 0 is that of one side, so that a fold such as the tent map keeps its
            # slope.
            return [graph.combine([(1, ONE), (-2, Node("less", (u, ZERO)))])]
        case "min":
            return [graph.difference(ONE, above), above]
        case "max":
            return [graph.difference(ONE, below), below]
        case "mod":
            return [ONE, scaled(-1, Node("floor", (product(u, graph.reciprocal(v)),)))]
        case "less" | "both" | "either" | "floor" | "lgamma":
            return [ZERO] * arity  # lgamma takes constants only.
        case "recip":
            return [scaled(-1, graph.power(u, graph.const(-2)))]
        case "sqrt":
            return [scaled(Fraction(1, 2), graph.power(u, graph.const(Fraction(-1, 2))))]
        case "unwrapped" | "continuous":
            return [ONE]
        case "exp" | "expm1":
            return [call("exp", u)]
        case "log":
            return [graph.reciprocal(u)]
        case "sin":
            return [call("cos", u)]
        case "cos":
            return [scaled(-1, call("sin", u))]
        case "log1p":
            return [graph.reciprocal(total([ONE, u]))]
        case "cbrt":
            return [scaled(Fraction(1, 3), graph.power(call(op, u), graph.const(-2)))]
        case "sech":
            return [scaled(-1, product(call(op, u), call("tanh", u)))]
        case "logistic":
            return [product(call(op, u), graph.difference(ONE, call(op, u)))]
        case "exprel":
            return [call(op, u, total([v, ONE])), ZERO]
        case "gammainc":
            falling = call("exp", scaled(-1, total([v, w])))
            return [ZERO, product(call("pow", v, graph.difference(u, ONE)), falling), ZERO]
    return _rule_of_rarer(op, u, v)


def _rule_of_rarer(op: str, u: Node, v: Node) -> list[Node]:
    def square(x: Node) -> Node:
        return graph.power(x, graph.const(2))

    def root(x: Node) -> Node:
        return graph.power(x, graph.const(Fraction(1, 2)))

    def over(x: Node, divisor: Node) -> Node:
        return product(x, graph.reciprocal(divisor))

    above, below = total([square(u), ONE]), graph.difference(ONE, square(u))
    match op:
        case "tan":
            return [total([square(call(op, u)), ONE])]
        case "tanh":
            return [graph.difference(ONE, square(call(op, u)))]
        case "sinh" | "cosh":
            return [call("cosh" if op == "sinh" else "sinh", u)]
        case "asin" | "acos":
            return [over(graph.const(1 if op == "asin" else -1), root(below))]
        case "atan" | "atanh":
            return [over(ONE, above if op == "atan" else below)]
        case "atan2":
            return [over(x, total([square(u), square(v)])) for x in (v, scaled(-1, u))]
        case "asinh":
            return [over(ONE, root(above))]
        case "acosh":
            return [over(ONE, product(root(graph.difference(u, ONE)), root(total([u, ONE]))))]
        case "erf" | "erfc":
            bell = scaled(2 if op == "erf" else -2, call("exp", scaled(-1, square(u))))
            return [over(bell, root(graph.PI))]
    raise ValueError(f"{op} has no derivative")


def _templates(node: Node) -> list[Node]:
    if node.op == "sum":
        return [graph.const(coefficient) for coefficient in node.value[1]]
    if node.op == "power":
        return [scaled(node.value, graph.power(_OPERANDS[0], graph.const(node.value - 1)))]
    if node.op == "spline":
        return spline_calls.partials_of(Node(node.op, _OPERANDS[: len(node.args)], node.value))
    return _rule(node.op, len(node.args))


def _at_operands(node: Node, templates: Sequence[Node]) -> list[Node]:
    return graph.substitute(templates, dict(zip(_OPERANDS, node.args, strict=False)))


def partials(node: Node) -> list[Node]:
    """The derivative of a node by each of its operands."""
    return _at_operands(node, _templates(node))


def _sweep(root: Node, variables: Sequence[Node]) -> list[Node]:
    """Return the operations that depend on the variables, each before its operands."""
    wanted = {variable.value for variable in variables}
    nodes = graph.ordered([root], lambda node: not node.symbols & wanted)
    return [node for node in reversed(nodes) if node.args and node.symbols & wanted]


def _adjoints(root: Node, sweep: Sequence[Node]) -> dict[Node, list[Node]]:
    terms: dict[Node, list[Node]] = defaultdict(list, {root: [ONE]})
    for node in sweep:
        adjoint = total(terms[node])
        for operand, partial in zip(node.args, partials(node), strict=True):
            terms[operand].append(product(adjoint, partial))
    return terms


def gradient(root: Node, variables: Sequence[Node]) -> list[Node]:
    terms = _adjoints(root, _sweep(root, variables))
    return [total(terms[variable]) for variable in variables]


def _factored(node: Node) -> Node:
    """Pull out a factor that all terms of a sum share, such as the 2 in the rate of a squared
    norm."""
    if node.op != "sum" or node.value[0] or len(sizes := set(map(abs, node.value[1]))) > 1:
        return node
    (size,) = sizes
    return scaled(size, graph.combine((x / size, arg) for x, arg in zip(node.value[1], node.args)))


def rates(roots: Sequence[Node], size: int) -> list[Node]:
    """How the roots change, given symbols of the role "rate" for the state and then for time."""
    changes: dict[Node, Node] = {}
    for node in graph.ordered(roots, lambda node: not node.varies):
        if not node.varies:
            changes[node] = ZERO
        elif node.op == "symbol":
            changes[node] = graph.symbol("rate", size if node == graph.TIME else node.value[1])
        else:
            terms = map(product, partials(node), (changes[x] for x in node.args))
            changes[node] = _factored(total(terms))
    return [changes[root] for root in roots]


def rounding_sizes(roots: Sequence[Node]) -> list[Node]:
    """Return for each root a size whose last digit is about the root's error from rounding.

    Each operation rounds its result, and passes the errors of its operands on.
    """
    sizes: dict[Node, Node] = {}
    for node in graph.ordered(roots, lambda node: not node.varies):
        terms = [call("abs", node)] if node.varies else []
        if node.varies and node.args:
            pairs = zip(partials(node), node.args)
            terms += [product(call("abs", slope), sizes[x]) for slope, x in pairs if x.varies]
        sizes[node] = total(terms)
    return [sizes[root] for root in roots]


def hessian(root: Node, variables: Sequence[Node]) -> list[list[Node]]:
    """Second derivatives by edge pushing: one sweep carries each coupling down to the variables."""
    sweep = _sweep(root, variables)
    adjoints = _adjoints(root, sweep)
    active = {*sweep, *variables}
    couplings: dict[Node, dict[Node, list[Node]]] = defaultdict(dict)
    budget = MAX_OPERATIONS

    def couple(first: Node, second: Node, weight: Node, mirrored: bool) -> None:
        nonlocal budget
        if weight == ZERO or first not in active or second not in active:
            return
        budget -= 1
        if budget < 0:
            raise InputError(f"the derivatives need more than {MAX_OPERATIONS} operations")
        terms = couplings[first].setdefault(second, [])
        couplings[second][first] = terms
        terms.append(scaled(2, weight) if mirrored and first == second else weight)

    for node in sweep:
        edges = [e for e in zip(node.args, partials(node), strict=True) if e[0] in active]
        row = couplings.pop(node, {})
        own = total(row.pop(node, []))
        for other, terms in row.items():
            del couplings[other][node]
            weight = total(terms)
            for operand, partial in edges:
                couple(operand, other, product(weight, partial), mirrored=True)
        for i, (first, slope) in enumerate(edges if own != ZERO else []):
            for j, (second, other_slope) in enumerate(edges[: i + 1]):
                couple(first, second, product(own, product(slope, other_slope)), i != j)
        if node.op != "sum":
            adjoint = total(adjoints[node])
            for i, template in enumerate(_templates(node)):
                curvatures = _at_operands(node, gradient(template, _OPERANDS[: i + 1]))
                for j, curvature in enumerate(curvatures):
                    couple(node.args[i], node.args[j], product(adjoint, curvature), i != j)
    return [[total(couplings[a].get(b, [])) for b in variables] for a in variables]
