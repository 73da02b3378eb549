"""An orbit that rounding has put on an invariant value is named if it should have left again."""

import math

import pytest

from gpumap.status import Cause
from tests.support import ADAPTIVE, on_each_backend, run

BARE = {"indicators": "none"}


def sweep(flow, values, start, **settings):
    model = {"flow": flow, "variables": list(start), "parameters": {"A": 1, "K": 7e5, "m": 0}}
    return run(model, {"axes": {"A": {"values": values}}, "fixed": start}, **settings)


@on_each_backend(ADAPTIVE)
def test_a_variable_that_would_have_come_back_before_the_end(backend, integrator):
    """ln x falls by 200 A, is back at t = 628, and falls at the end."""
    keys = {"t_max": 700, "integrator": integrator, "backend": backend, **BARE}
    result = sweep(["-A*sin(t/100)*x + m"], [1, 3, 4, 5], {"x": 0.1}, **keys)
    assert result["cause"].tolist() == [0, 0, Cause.UNDERFLOW, Cause.UNDERFLOW]


def test_predators_and_prey_that_both_vanish():
    """x - ln x + y - ln y is conserved, so ln x and ln y fall to about minus the first x."""
    model = {"flow": ["x*(1 - y)", "y*(x - 1)"], "variables": ["x", "y"]}
    result = run(model, [[600, 1], [760, 1], [900, 1]], t_max=2000)
    assert result["cause"].tolist() == [0, Cause.UNDERFLOW, Cause.UNDERFLOW]


def test_a_complex_amplitude_that_would_have_come_back():
    flow = ["-A*sin(t/100)*x - y", "x - A*sin(t/100)*y"]
    result = sweep(flow, [3, 4], {"x": 0.1, "y": 0}, t_max=700, **BARE)
    assert result["cause"].tolist() == [0, Cause.UNDERFLOW]


@pytest.mark.parametrize("integrator", ADAPTIVE)
@pytest.mark.parametrize("dt", ["auto", 1])
def test_a_variable_that_dies_out_through_many_seasons(integrator, dt):
    """Samples that are one year apart all fall into the season of growth."""
    keys = {"t_max": 1000.5, "dt": dt, "integrator": integrator, **BARE}
    result = sweep(["x*(20*cos(2*pi*t) - A)"], [1, 5], {"x": 1}, **keys)
    assert not result["final_state"].any() and not result["cause"].any()


def test_a_force_that_revives_a_variable_is_no_fault():
    flow = ["-A*(2 + sin(t))*x + max(t - 1e5, 0)"]
    result = sweep(flow, [1], {"x": 1}, t_max=1e5 + 10, **BARE)
    assert result["final_state"][0, 0] > 1 and not result["cause"].any()


@pytest.mark.parametrize("integrator", ADAPTIVE)
@pytest.mark.parametrize(
    ("formula", "start"),
    [("x*(1 - x)", 0.5), ("(x - x^2)", 0.5), ("x*(1 - x/K)", 3.5e5), ("sin(x)", math.pi / 2)],
)
def test_a_share_that_comes_within_rounding_of_its_limit(integrator, formula, start):
    """Its logit rises to 20 A, and returns to 0."""
    keys = {"t_max": "20*pi", "integrator": integrator, **BARE}
    result = sweep([f"A*sin(t/10)*{formula}"], [-3, 0.5, 2, 5], {"x": start}, **keys)
    assert result["cause"].tolist() == [0, 0, Cause.STRANDED, Cause.STRANDED]
    assert result["final_state"][:2, 0] == pytest.approx(start, rel=1e-6)
    assert "logit" in result.summary()


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("t_max", [500, -500])
def test_a_share_that_starts_at_its_limit_or_stays_there_for_good(precision, t_max):
    model = {"flow": ["(s + 2*sin(t))*x*(1 - x)"], "variables": ["x"], "parameters": {"s": 1}}
    sign = math.copysign(1, t_max)
    for s, x in ((sign, 0.5), (-sign, 1)):
        grid = {"axes": {"s": {"values": [s]}}, "fixed": {"x": x}}
        result = run(model, grid, t_max=t_max, precision=precision)
        assert result["final_state"][0, 0] == pytest.approx(1) and not result["cause"].any()


def test_matching_pennies():
    """The orbits are closed, and come as near to 1 as they start to 0."""
    model = {"flow": ["x*(1 - x)*(2*y - 1)", "y*(1 - y)*(1 - 2*x)"], "variables": ["x", "y"]}
    result = run(model, [[x, 0.5] for x in (1e-30, 1e-18, 1e-6)], t_max=5000)
    assert result["cause"].tolist() == [Cause.STRANDED, Cause.STRANDED, 0]
