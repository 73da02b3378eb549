"""The bridge to SymPy: derivatives of functions, users' expressions, and typesetting.

Importing SymPy is slow, so other modules import this one only when they need it.
"""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from gpumap.errors import InputError, quoted
from gpumap.formula.evaluate import Algebra, evaluate
from gpumap.formula.graph import SMOOTH_FUNCTIONS, Node


def _is_dynamic(expr: Any) -> bool:
    """Whether it is one of `dynamicsymbols`: an unknown function of t."""
    return isinstance(expr, AppliedUndef) and list(map(str, expr.args)) == ["t"]


class _FormulaPrinter(StrPrinter):
    def _print_Symbol(self, expr: Any) -> str:
        """A name for typesetting, such as \\theta_{1}, loses its markup."""
        return re.sub(r"[\\{}]", "", re.sub(r"\\dot\{(.*?)\}", r"\1_dot", expr.name))

    def _print_Derivative(self, expr: Any) -> str:
        if not _is_dynamic(expr.expr):
            return self._print(expr.doit())
        return self._print(expr.expr) + "_" + "d" * expr.derivative_count + "ot"

    def _print_Piecewise(self, expr: Any) -> str:
        *cases, (last, otherwise) = expr.args
        if otherwise is not sympy.true:
            raise InputError("a Piecewise must end with the condition True")
        text = self._print(last)
        for value, condition in reversed(cases):
            text = f"where({self._print(condition)}, {self._print(value)}, {text})"
        return text

    def _print(self, expr: Any, **options: Any) -> str:
        if _is_dynamic(expr):
            return self._print_Symbol(expr)
        if isinstance(expr, sympy.Mod):
            return f"mod({self.stringify(expr.args, ', ')})"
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


def _readable(value: Fraction) -> Any:
    simple = value.denominator < 10 and abs(value) < 10**6
    return sympy.Rational(value) if simple else sympy.Float(repr(float(value)), 15)


_SYMPY = Algebra(
    _readable,
    {
        **{name: getattr(sympy, name, None) or sympy.Function(name) for name in SMOOTH_FUNCTIONS},
        "exprel": lambda x, _: sympy.Function("exprel")(x),
        "gammainc": lambda a, x, _: sympy.Function("P")(a, x),
        "lgamma": sympy.loggamma,
        "logistic": lambda x: 1 / (1 + sympy.exp(-x)),
        "floor": sympy.floor,
        "less": lambda a, b: sympy.Heaviside(b - a),
        "both": sympy.Mul,
        "either": sympy.Function("max"),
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
