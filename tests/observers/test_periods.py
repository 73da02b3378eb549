"""The period of a section, on maps whose attractors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumap
from gpumap.observers.section.period import periods_of
from tests.support import ADAPTIVE, case, on_each_backend, run, slow

LOGISTIC = {
    "map": ["r*(x - shift)*(1 - (x - shift)/size) + shift"],
    "variables": ["x"],
    "parameters": {"r": 3, "size": 1, "shift": 0},
}


def true_periods(rates):
    """By plain iteration, far longer than the runs. 0 stands for none up to 32."""
    x = np.full(len(rates), 0.3)
    for _ in range(100_000):
        x = rates * x * (1 - x)
    found, y = np.zeros(len(rates), int), x
    for period in range(1, 33):
        y = rates * y * (1 - y)
        found[(found == 0) & (abs(x - y) < 1e-9)] = period
    return found


@pytest.mark.slow
def test_logistic_maps_get_their_attractors_period_or_none():
    random = np.random.default_rng(0)
    doublings = np.array([3, 1 + 6**0.5, 3.544090359552])
    beside = np.add.outer(doublings, np.outer([-1, 1], np.geomspace(1e-4, 3e-2, 100)).ravel())
    rates = np.concatenate([random.uniform(0.5, 4, 2400), beside.ravel()])
    truth, size = true_periods(rates), 10 ** random.uniform(-9, 9, len(rates))
    table = {"r": rates, "size": size, "shift": size * random.uniform(-3, 3, len(rates))}
    table["x"] = table["shift"] + 0.3 * size
    for t_max, least_share in ((200, 0.75), (2000, 0.8), (20_000, 0.9)):
        found = run(LOGISTIC, {"states": table}, t_max=t_max, section=True)["period"]
        assert (found[found > 0] == truth[found > 0]).all(), rates[(found > 0) & (found != truth)]
        assert (found[truth > 0] > 0).mean() > least_share


def test_a_tiny_torus_has_no_period():
    turn = ["1 + cos(a)*(x - 1) - sin(a)*y", "sin(a)*(x - 1) + cos(a)*y"]
    model = {"map": turn, "variables": ["x", "y"], "parameters": {"a": 1}}
    grid = {"axes": {"a": {"values": [2.4, "2*pi*2/7"]}, "x": {"values": [2, 1.00001]}}}
    result = run(model, grid | {"fixed": {"y": 0}}, t_max=500, section=True)
    assert result["period"].tolist() == [[0, 0], [7, 7]]


@given(st.integers(1, 20), st.integers(0, 2**32), st.floats(0, 0.7))
def test_a_converging_cycle_has_its_least_period(period, seed, multiplier):
    random, n = np.random.default_rng(seed), np.arange(64)
    cycle = np.c_[random.permutation(period) / period, random.uniform(0, 1, period)]
    points = cycle[n % period] + 1e-6 * ((-multiplier) ** (n // period))[:, None]
    found = periods_of(points[None], np.array([64]), np.full((1, 2), np.inf), 1e-12)
    assert found[0] == period or (found[0] == 0 and multiplier ** (24 // period) > 0.4)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_points_have_none(count):
    points = np.where(np.arange(64) < 64 - count, np.nan, 1.0)[None, :, None]
    assert periods_of(points, np.array([count]), np.full((1, 1), np.inf), 1e-12)[0] == 0


@on_each_backend(ADAPTIVE)
def test_a_spiral_into_a_steady_state_has_no_period(backend, integrator):
    source = case("dynamics/steady-state-gets-period-one")
    result = gpumap.run(source, backend=backend, integrator=integrator, progress=False)
    assert (result["period"] == (result.axes["B"] > 2)).all()


@pytest.mark.parametrize("tolerance", [1e-12, slow(1e-9), slow(1e-6)])
@pytest.mark.parametrize("t_max", [500, slow(5000)])
def test_only_the_cycles_of_a_hopf_bifurcation_have_a_period(t_max, tolerance):
    """Its cycle has the radius sqrt(m). The ellipses, units and starts are random."""
    random = np.random.default_rng(0)
    count = 1500
    model = {"flow": ["a*(g*X - Y)", "b*(g*Y + X)"], "variables": ["x", "y"]}
    model["define"] = {"X": "x/a - c", "Y": "y/b - d", "g": "m - X^2 - Y^2"}
    table = {x: 10 ** random.uniform(-2, 2, count) for x in "ab"}
    table |= {x: random.choice([0, 1, 3], count) for x in "cd"}
    table["m"] = random.choice([-1, 1], count) * 10 ** random.uniform(-3, 0, count)
    model["parameters"] = dict.fromkeys(table, 1)
    radii = 10 ** random.uniform(-8, 0, count)
    table |= {"x": table["a"] * (table["c"] + radii), "y": table["b"] * table["d"]}
    keys = {"t_max": t_max, "tolerance": tolerance, "section": {"maxima": "x"}, "indicators": []}
    periods = run(model, {"states": table}, **keys)["period"]
    assert not periods[table["m"] < 0].any()
    has_arrived = (table["m"] * t_max > 60) & (radii > 1e3 * tolerance)
    assert (periods[has_arrived] == 1).all()


def test_a_heteroclinic_cycle_and_an_oscillation_that_ends_have_none():
    rates = [
        "x*(1 - x - 0.9*y - 1.11*z)",
        "y*(1 - y - 0.9*z - 1.11*x)",
        "z*(1 - z - 0.9*x - 1.11*y)",
    ]
    model = {"flow": rates, "variables": ["x", "y", "z"]}
    keys = {"section": {"at": "x = 0.5"}, "indicators": []}
    assert run(model, [[0.5, 0.3, 0.1]], t_max=30_000, **keys)["period"] == 0
    model = {"flow": ["k*y", "-k*x", "0"], "variables": ["x", "y", "z"]}
    model["define"] = {"k": "where(t < 200, 1, 0)"}
    assert run(model, [[1, 0, 0]], t_max=199, **keys)["period"] == 1
    assert run(model, [[1, 0, 0]], t_max=300, **keys)["period"] == 0
