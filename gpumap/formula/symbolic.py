"""The bridge to SymPy: derivatives of functions, users' expressions, and typesetting.

Importing SymPy is slow, so other modules import this one only when they need it.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from gpumap.errors import InputError, quoted
from gpumap.formula.evaluate import Algebra, evaluate
from gpumap.formula.graph import SMOOTH_FUNCTIONS, Node, symbol
from gpumap.formula.parser import parse

_CORNERS = {"abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max, "mod": sympy.Mod}


class _FormulaPrinter(StrPrinter):
    def _print(self, expr: Any, **options: Any) -> str:
        for name, function in _CORNERS.items():
            if isinstance(expr, function):
                return f"{name}({self.stringify(expr.args, ', ')})"
        if expr is sympy.I:
            raise InputError("a formula must be real, and this one holds the imaginary unit")
        if expr is sympy.E:
            return "exp(1)"
        if isinstance(expr, sympy.Float):
            return repr(float(expr))
        return str(super()._print(expr, **options))


def formula_text(expression: Any) -> str:
    """A SymPy expression or symbol in the syntax of run files."""
    if not isinstance(expression, sympy.Basic):
        raise InputError(f"expected text or a SymPy expression, not {quoted(expression)}")
    return str(_FormulaPrinter().doprint(expression))


def function_partials(name: str, arity: int) -> list[Node]:
    """The partial derivatives of a smooth function, in symbols of the role "operand"."""
    operands = sympy.symbols(f"u:{arity}")
    names = {str(operand): symbol("operand", i) for i, operand in enumerate(operands)}
    function = getattr(sympy, name)(*operands)
    return [parse(formula_text(function.diff(operand)), names) for operand in operands]


def _readable(value: Fraction) -> Any:
    simple = value.denominator < 10 and abs(value) < 10**6
    return sympy.Rational(value) if simple else sympy.Float(repr(float(value)), 15)


_SYMPY = Algebra(
    _readable,
    {
        **{name: getattr(sympy, name) for name in SMOOTH_FUNCTIONS},
        "abs": sympy.Abs,
        **{name: sympy.Function(name) for name in ("min", "max", "mod")},
        "pow": sympy.Pow,
        "pi": lambda: sympy.pi,
    },
)


def latex(nodes: Sequence[Node], variables: Sequence[str], parameters: Sequence[str]) -> list[str]:
    def symbols(names: Sequence[str]) -> list[Any]:
        return [sympy.Symbol(name) for name in names]

    inputs = {"state": symbols(variables), "parameter": symbols(parameters), "time": symbols("t")}
    return [sympy.latex(value) for value in evaluate(nodes, inputs, _SYMPY)]
