"""The model's graph as C++ functions. Only numbers and indices enter the text."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from gpumap.formula.evaluate import Algebra, apply
from gpumap.formula.graph import SMOOTH_FUNCTIONS, Node, ordered
from gpumap.numerics.equations import Equations


class Code:
    """A C++ expression."""

    def __init__(self, value: Any) -> None:
        self.text = value if isinstance(value, str) else repr(float(value))

    def __str__(self) -> str:
        return self.text

    def __add__(self, other: Any) -> "Code":
        return Code(f"{self} + {other}")

    def __sub__(self, other: Any) -> "Code":
        return Code(f"{self} - {other}")

    # Factors are always names or products, so they need no brackets.
    def __mul__(self, other: Any) -> "Code":
        return Code(f"{self} * {other}")

    def __rmul__(self, other: float) -> "Code":
        return Code(other) * self

    def __neg__(self) -> "Code":
        return Code(f"-{self}")


def _call(name: str, *arguments: Code) -> Code:
    return Code(f"{name}({', '.join(map(str, arguments))})")


_RENAMED = {"abs": "fabs", "min": "smaller", "max": "larger", "mod": "modulo"}
_FUNCTIONS: dict[str, Callable[..., Code]] = {
    **{name: partial(_call, name) for name in (*SMOOTH_FUNCTIONS, "sqrt", "pow", "floor")},
    **{name: partial(_call, other) for name, other in _RENAMED.items()},
    "recip": lambda x: Code(f"1.0 / {x}"),
    "less": lambda a, b: Code(f"{a} < {b} ? 1.0 : 0.0"),
}
_CPP = Algebra(Code, _FUNCTIONS)
_SYMBOLS = {"state": "x[{}]", "constant": "c[{}]", "time": "t"}


def _function(signature: str, results: Sequence[tuple[str, Node]], ending: str = "") -> str:
    """A function that computes each node and puts its name into the statement beside it."""
    names: dict[Node, Code] = {}
    lines: list[str] = []
    for node in ordered(node for _, node in results):
        if node.op == "symbol":
            names[node] = Code(_SYMBOLS[node.value[0]].format(node.value[1]))
        elif node.op == "const":
            names[node] = Code(node.value)
        else:
            value = apply(node, [names[arg] for arg in node.args], _CPP)
            names[node] = Code(f"v{len(lines)}")
            lines.append(f"const double {names[node]} = {value};")
    lines += [statement.format(names[node]) for statement, node in results]
    body = "".join(f"    {line}\n" for line in (*lines, ending) if line)
    return f"INLINE {signature} {{\n{body}}}\n"


def model_code(equations: Equations) -> str:
    size = len(equations.field)
    vector = [Code(f"w[{i}]") for i in range(size)]
    entries = [Code(f"e[{i}]") for i in range(len(equations.entries))]
    rows = ",\n        ".join(str(equations.tangent(i, entries, vector)) for i in range(size))
    energy, escape = equations.energy, equations.escape
    functions = [
        _function(
            "void linearise(const Vector& x, double t, Column c, Vector& f, Entries& e)",
            [
                *((f"f[{i}] = {{}};", node) for i, node in enumerate(equations.field)),
                *((f"e[{i}] = {{}};", node) for i, node in enumerate(equations.entries)),
            ],
        ),
        _function(
            "Vector tangent(const Entries& e, const Vector& w)",
            [],
            f"return Vector{{{{\n        {rows}}}}};",
        ),
        _function(
            "double energy(const Vector& x, Column c)",
            [("return {};", energy)] if energy else [],
            "" if energy else "return 0;",
        ),
        _function(
            "bool escapes(const Vector& x, double t, Column c)",
            [("return {} > 0;", escape)] if escape else [],
            "" if escape else "return false;",
        ),
        _function(
            "Vector wrapped(Vector x, Column c)",
            [(f"x[{i}] = modulo(x[{i}], {{}});", node) for i, node in equations.periods.items()],
            "return x;",
        ),
    ]
    return "namespace model {\n\n" + "\n".join(functions) + "\n}  // namespace model\n"
