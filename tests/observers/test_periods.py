"""The period of a section, on maps whose attractors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpumap.observers.section.period import periods_of
from tests.support import run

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
