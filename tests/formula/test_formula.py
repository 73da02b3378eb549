"""The parser and the derivatives, against Python's arithmetic and SymPy."""

import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import gpumap
from gpumap.formula import graph
from gpumap.formula.calculus import gradient, hessian, partials
from gpumap.formula.equations import equations_of
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.functions import FUNCTIONS
from gpumap.formula.lowering import expand_powers
from gpumap.formula.parser import parse, parse_condition
from gpumap.formula.symbolic import formula_text
from gpumap.inputs import library
from gpumap.inputs.model import read_system
from tests.support import one_degree

NAMES = {"x": graph.symbol("state", 0), "y": graph.symbol("state", 1)}


def at_point(nodes, x=0.7, y=-1.3):
    return evaluate_arrays(nodes, {"state": [np.float64(x), np.float64(y)]}, 1)[:, 0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/3", 1 / 3),
        ("-x^2", -0.49),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("8/4/2 - 1 - 2", -2),
        ("mod(-0.25, 1) + mod(5, -3)", -0.25),
        ("min(3, x, 1) + max(y, -2)", -0.6),
        ("1.0D-3 + .5 + 2. + 1E2", 102.501),
        ("x² − y⁻¹ × π", 0.49 + math.pi / 1.3),
        ("½·x\u00a0+\n1", 1.35),
        ("atan2(y, x)", math.atan2(-1.3, 0.7)),
        ("(y^2)^(1/2)", 1.3),
        ("ln(x) + np.log10(100) + math.log2(8) + numpy.pi", math.log(0.7) + 5 + math.pi),
        ("2*y % 1 + floor(y) + ceil(y) + sign(y)", -3.6),
        ("heav(x) + Heaviside(0) + (x > 0) + 2*(y > 0 or x > 1)", 2.5),
        ("where(y > 0, log(y), hypot(3, 4)) + pow(x, 2) + cbrt(-8)", 3.49),
        ("cot(x)*sec(x)/csc(x) + arcsin(1)", 1 + math.pi / 2),
        ("y/abs(y) + 3*abs(x)*y/x + 1/(1 + exp(9999*x))", -4.9),
        ("y^101", (-1.3) ** 101),
    ],
)
def test_values(text, value):
    assert at_point([parse(text, NAMES)])[0] == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("x > 0 and y > 0", False),
        ("x > 1 or y < 0 and x >= 0.7", True),
        ("(x > 1 or y < 0) & ((x + y)^2 > 1)", False),
        ("-2 < y <= -1", True),
    ],
)
def test_conditions(text, holds):
    assert at_point([parse_condition(text, NAMES)])[0] == holds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('touch owned')", "unexpected"),
        ("x.real", "unexpected '.'"),
        ("2x", r"write \* between"),
        ("x(1 + y)", r"write \* between"),
        ("X + 1", "unknown name 'X'; did you mean 'x'"),
        ("sinc(x)", "unknown function 'sinc'; give it in model.define"),
        ("0.1 y", r"write \* between"),
        ("Cos[x]", r"round brackets, as in cos\(x\)"),
        ("where(x, 1, 2)", "needs a condition"),
        ("gammainc(x, y)", "constant along the orbit"),
        ("sin x", "needs brackets"),
        ("atan2(x)", "takes 2"),
        ("(x + 1", "ends where"),
        ("", "ends where"),
        ("x/(1 - 1)", "division by zero"),
        ("sqrt(-1)*x", "not a real number"),
        ("9^9^9^9", "too large"),
        ("(((9^60)^60)^60)*x", "too large"),
        ("1e999999999", "out of range"),
        ("(" * 999 + "x" + ")" * 999, "nests more than"),
        ("-" * 999 + "x", "nests more than"),
        ("x+" * 99999 + "x", "the limit is 50000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(gpumap.InputError, match=message):
        parse(text, NAMES)


PIECES = [
    *"xy()+-*/^,.<>e²−_ ",
    "**",
    "9",
    "0",
    "1e308",
    "64",
    "pi",
    "and",
    "%",
    "[",
    "np.",
    *FUNCTIONS,
]
# The characters of `st.text()`, which takes seconds to find them by trying to encode each.
ANY_CHARACTER = st.characters(exclude_categories=["Cs"])


@settings(max_examples=1500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join)
    | st.text(ANY_CHARACTER, max_size=30)
)
def test_any_text_is_a_formula_or_a_clear_error(text):
    for reader in (parse, parse_condition):
        try:
            assert isinstance(reader(text, NAMES), graph.Node)
        except gpumap.InputError as error:
            assert "\n" not in str(error) and len(str(error)) < 300


def _grow(inner):
    patterns = ["({} + {})", "({} - {})", "{}*{}", "{}/(2 + ({})^2)", "atan2({}, 3 + sin({}))"]
    patterns += [
        "({})^3*exp(sin({}))",
        "(1 + ({})^2)^(-0.3 + cos({}))",
        "sqrt(1 + ({})^2)^3*tanh({})",
    ]
    return st.builds(str.format, st.sampled_from(patterns), inner, inner)


@settings(max_examples=60)
@given(st.recursive(st.sampled_from(["x", "y", "x", "y", "2", "(1/3)"]), _grow, max_leaves=5))
def test_derivatives_equal_sympys(text):
    node, variables = parse(text, NAMES), list(NAMES.values())
    ours = [node, *gradient(node, variables), *np.ravel(np.array(hessian(node, variables)))]
    formula, (x, y) = sympy.sympify(text), sympy.symbols("x y")
    orders = [(x,), (y,), (x, x), (x, y), (y, x), (y, y)]
    expected = sympy.lambdify([x, y], [formula, *(formula.diff(*o) for o in orders)])(0.7, -1.3)
    assert at_point(expand_powers(ours)) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", graph.SMOOTH_FUNCTIONS[: graph.SMOOTH_FUNCTIONS.index("expm1")])
def test_the_functions_have_sympys_rules(name):
    operands = sympy.symbols("u:2" if name == "atan2" else "u:1")
    names = {str(x): graph.symbol("operand", i) for i, x in enumerate(operands)}
    slopes = (getattr(sympy, name)(*operands).diff(x) for x in operands)
    expected = [parse(formula_text(x), names) for x in slopes]
    assert partials(graph.Node(name, list(names.values()))) == expected


def test_huge_derivatives_are_refused():
    names = [f"x{i}" for i in range(128)]
    terms = " + ".join(f"sin({k}*({'+'.join(names[k:])}))" for k in range(1, 60))
    model = {"hamiltonian": terms, "coordinates": names[:64], "momenta": names[64:]}
    with pytest.raises(gpumap.InputError, match="operations"):
        gpumap.run({"model": model, "grid": {"states": [[0] * 128]}}, t_max=1)


def test_models_take_sympy_expressions():
    q, p, gamma = sympy.symbols("q p gamma")
    formula = (
        p**2 / 2 + gamma * sympy.Abs(q) + sympy.E * sympy.Float(0.1234567890123456) * q / sympy.pi
    )
    model = gpumap.Model(hamiltonian=formula, coordinates=[q], momenta=[p], parameters={gamma: 2})
    assert model.energy([-1, 2]) == pytest.approx(
        4 - math.e * 0.1234567890123456 / math.pi, rel=1e-15
    )
    with pytest.raises(gpumap.InputError, match="imaginary"):
        gpumap.Model(**one_degree(sympy.I * q))


def test_models_are_typeset():
    assert r"\frac{p^{2}}{2} - \cos" in gpumap.Model(**one_degree("p^2/2 - cos(q)"))._repr_latex_()
    assert r"\kappa &= 0.1" in gpumap.Model("froeschle")._repr_latex_()
    assert r"\dot{x} &= - x" in gpumap.Model(flow=["-x"], variables=["x"])._repr_latex_()


@pytest.mark.parametrize("name", library.models())
def test_kernels_get_no_general_power_for_a_whole_exponent(name):
    equations = equations_of(read_system({"name": name}))
    assert "power" not in {
        x.op for x in graph.ordered([*equations.right_sides, *equations.entries])
    }
