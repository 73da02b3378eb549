"""One interpreter of the graph, for arrays, traced values, SymPy and big floats."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from importlib import import_module
from typing import Any

import numpy as np

from gpumap.formula.graph import Node, ordered
from gpumap.formula.rows import on_rows
from gpumap.formula.spline import Derivative, TableReader, tables_of

Inputs = Mapping[str, Any]
"""Each role of a symbol, such as "state", has a container that gives its values by index."""


@dataclass(frozen=True)
class Algebra:
    """A kind of number: how to make one, and its functions. It must support +, - and *."""

    number: Callable[[Fraction], Any]
    functions: Mapping[str, Callable[..., Any]]


def weighted_sum(
    terms: Sequence[tuple[Any, Any]], number: Callable[[Any], Any] = float, start: Any = None
) -> Any:
    """start + sum of coefficient * value, without multiplying by 0, 1 or -1."""
    terms = [term for term in terms if term[0]]
    if start is None:
        if not terms:
            return number(Fraction(0))
        # Starting from a unit term lets every other term become one fused multiply-add.
        first = next((i for i, term in enumerate(terms) if abs(term[0]) == 1), 0)
        weight, start = terms.pop(first)
        if weight != 1:
            start = -start if weight == -1 else number(weight) * start
    for weight, value in terms:
        if abs(weight) == 1:
            start = start + value if weight == 1 else start - value
        else:
            start = start + number(weight) * value
    return start


def apply(node: Node, args: Sequence[Any], algebra: Algebra) -> Any:
    """The value of one node that is no symbol, from the values of its operands."""
    if node.op == "const":
        return algebra.number(node.value)
    if node.op == "sum":
        offset, coefficients = node.value
        terms = list(zip(coefficients, args, strict=True))
        return weighted_sum(terms, algebra.number, algebra.number(offset) if offset else None)
    if node.op == "continuous":
        return args[0]
    if node.op == "mul":
        return args[0] * args[1]
    if node.op == "power":
        return algebra.functions["pow"](args[0], algebra.number(node.value))
    return algebra.functions[node.op](*args)


def _of_spline(read: TableReader, derivatives: Sequence[Derivative], args: list[Any]) -> list[Any]:
    """They are derivatives of one spline at one point, which share most of their work."""
    spline = derivatives[0].spline
    found = spline.at(args, list(dict.fromkeys(x.orders for x in derivatives)), read)
    blank = spline.blank_outside(args, read) if any(x.is_guarded for x in derivatives) else None
    values = (found[x.orders] + blank if x.is_guarded else found[x.orders] for x in derivatives)
    return list(map(read.narrowed, values))


def _in_order(roots: Sequence[Node]) -> list[Node]:
    """Functions such as cos come before the splines, if they can. Between two splines they would
    push the weights that those share out of the registers, which costs a fifth of the speed."""
    nodes = ordered(roots)
    if not any(node.op == "spline" for node in nodes):
        return nodes
    late: set[Node] = set()
    for node in nodes:
        if node.op == "spline" or not late.isdisjoint(node.args):
            late.add(node)
    early = [x for x in nodes if x.args and x.op not in ("sum", "mul") and x not in late]
    return ordered([*early, *roots])


def evaluator(roots: Sequence[Node], algebra: Algebra) -> Callable[[Inputs], list[Any]]:
    """Return `evaluate` for these roots. It puts their operations in order only once."""
    nodes = _in_order(roots)

    def values_at(inputs: Inputs) -> list[Any]:
        values: dict[int, Any] = {}  # By key, as hashing a node itself costs a call.
        for node in nodes:
            if node.op == "symbol":
                role, index = node.value
                values[node.key] = inputs[role][index]
            elif node.op != "spline":
                values[node.key] = apply(node, [values[arg.key] for arg in node.args], algebra)
            elif node.key not in values:
                calls = [x for x in nodes if x.op == "spline" and x.args == node.args]
                calls = [x for x in calls if x.value.spline == node.value.spline]
                wanted, args = [x.value for x in calls], [values[arg.key] for arg in node.args]
                if "tables" in inputs:
                    found: Any = _of_spline(inputs["tables"], wanted, args)
                else:
                    found = on_rows(_of_spline, wanted, args, tables_of(wanted))
                values.update(zip((x.key for x in calls), found))
        return [values[root.key] for root in roots]

    return values_at


def evaluate(roots: Sequence[Node], inputs: Inputs, algebra: Algebra) -> list[Any]:
    """The roots' values. `inputs` gives the values of the symbols by role, and for other numbers
    than NumPy's a `TableReader` as "tables"."""
    return evaluator(roots, algebra)(inputs)


def _special(name: str) -> Callable[..., Any]:
    """SciPy is slow to import, and few models need it."""
    return lambda *arguments: getattr(import_module("scipy.special"), name)(*arguments)


def _exprel(x: Any, n: Any) -> Any:
    bounded = np.where(np.isfinite(x), x, 0.0).clip(-1e9, 710)
    return _special("hyp1f1")(n + 1, n + 2, bounded) / (n + 1) + 0 * x


NUMPY = Algebra(
    lambda value: np.float64(float(value)),
    {
        **{
            name: getattr(np, name)
            for name in (
                "sqrt",
                "exp",
                "log",
                "sin",
                "cos",
                "tan",
                "sinh",
                "cosh",
                "tanh",
                "expm1",
                "log1p",
                "cbrt",
            )
        },
        **{
            f"a{name}": getattr(np, f"arc{name}")
            for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
        },
        "erf": _special("erf"),
        "erfc": _special("erfc"),
        "lgamma": _special("gammaln"),
        "gammainc": lambda a, x, _: _special("gammainc")(a, x),
        "exprel": _exprel,
        "sech": lambda x: 1 / np.cosh(x),
        "logistic": lambda x: 1 / (1 + np.exp(-x)),
        "both": np.minimum,
        "either": np.maximum,
        "where": np.where,
        "unwrapped": lambda x: x,
        "pow": np.power,
        "abs": np.abs,
        "min": np.minimum,
        "max": np.maximum,
        "mod": np.mod,
        "floor": np.floor,
        "recip": np.reciprocal,
        "less": lambda left, right: np.less(left, right) * 1.0,
        "pi": lambda: np.float64(np.pi),
    },
)


def evaluate_arrays(roots: Sequence[Node], inputs: Inputs, count: int) -> np.ndarray:
    """Evaluate in NumPy, with one row a root and one column an orbit. Invalid operations quietly
    give NaN."""
    rows = np.empty((len(roots), count))
    with np.errstate(all="ignore"):
        for row, value in zip(rows, evaluate(roots, inputs, NUMPY), strict=True):
            row[:] = value
    return rows


def evaluate_constant(node: Node) -> float:
    return float(evaluate_arrays([node], {}, 1)[0, 0])
