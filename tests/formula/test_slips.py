"""Formulas that are easily misread, and long chains of them."""

import numpy as np
import pytest

import gpumap
from gpumap import InputError
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.parser import parse
from gpumap.status import Status
from tests.support import case, run

NAMES = {"x": graph.symbol("state", 0), "t": graph.TIME, "tau": graph.ONE}


@pytest.mark.parametrize(
    ("text", "value"),
    [("x²^3", 729), ("x²**-1", 1 / 9), ("2^x²", 512), ("x^2³", 6561), ("-x⁻¹^2", -1 / 9)],
)
def test_a_superscript_binds_first(text, value):
    assert evaluate_arrays([parse(text, NAMES)], {"state": [3.0]}, 1) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 - x(t - tau)", "no delay equations"),
        ("x((t - 1)/2)", "no delay equations"),
        ("x(t)", r"write x for x\(t\)"),
        ("x(1 - x) + t", r"write \* between factors"),
        ("tau(t - 1)", r"write \* between factors"),
    ],
)
def test_a_delay_is_not_taken_for_a_product(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, NAMES)


def test_an_interval_of_zero_is_named():
    model = {"variables": ["x"], "flow": ["cos(t) - x"], "parameters": {"T": 0}}
    model["resets"] = {"kick": {"every": "T", "set": {"x": "x + 1"}}}
    with pytest.raises(InputError, match=r"model\.resets\.kick: every: must be above zero"):
        run(model, [[0]], t_max=5, attractors=True)
    swept = run(model, {"axes": {"T": [0, 1, 3]}, "fixed": {"x": 0}}, t_max=5)
    assert swept["kick_count"].tolist() == [0, 10, 5]
    assert "kick: a cell fails where `every` is not above zero" in swept.summary()


def test_a_ring_of_twelve_sextupoles_runs():
    document = case("dynamics/constants-grow-in-a-long-map")
    assert (gpumap.run(document, backend="cpu", progress=False)["status"] == Status.ESCAPED).all()
    x, p = 0.1, 0.0
    for _ in range(1200):
        x, p = 0.6 * x + 0.8 * (p + x**2), -0.8 * x + 0.6 * (p + x**2)
    result = run(document["model"], [[0.1, 0]], t_max=100)
    assert result["final_state"][0] == pytest.approx([x, p], abs=1e-10)


@pytest.mark.parametrize(("formula", "fixed_point"), [("3*X^2", 1 / 3), ("X*X/2", 2)])
def test_factors_do_not_overflow_in_a_chain_of_squares(formula, fixed_point):
    chain = {f"x{i + 1}": formula.replace("X", f"x{i}") for i in range(12)}
    model = {"variables": ["x0"], "map": ["x12"], "define": chain}
    result = run(model, [[fixed_point]], t_max=1, indicators=["li"])
    assert result["final_state"][0, 0] == pytest.approx(fixed_point, rel=1e-11)
    assert result["li"][0] == pytest.approx(12 * np.log(2))
