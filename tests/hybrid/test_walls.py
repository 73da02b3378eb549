"""Orbits that come to rest on a reset's border, start within its condition, or reach it in a spike.
Values are from theory, mpmath and SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gpumap.status import Cause
from tests.support import on_each_backend, run

METHODS = ["taylor", "dopri8"]
TRIGGERS = {"at": {"at": "y = a*sin(t)", "direction": -1}, "when": {"when": "y <= a*sin(t)"}}
GAP = {"gap": {"min": "y - a*sin(t)"}}


def table(trigger, speed="(1 + e)*a*cos(t) - e*v"):
    return {
        "variables": ["y", "v"],
        "flow": ["v", "-1"],
        "parameters": {"a": 1, "e": 0.5},
        "resets": {"bounce": TRIGGERS[trigger] | {"set": {"v": speed}}},
    }


def balls(**fixed):
    axes = {"e": {"values": [0, 1e-3, 0.1, 0.3, 0.4]}, "a": [0.5, 4, 50]}
    return {"axes": axes, "fixed": fixed}


@pytest.mark.parametrize("trigger", TRIGGERS)
@on_each_backend(METHODS)
def test_no_ball_chatters_through_a_moving_table(backend, integrator, trigger):
    """The times are those of the first hit and of the last, for a = 9/14, from mpmath."""
    keys = {"t_max": 200, "dt": 1, "outputs": GAP, "backend": backend, "integrator": integrator}
    result = run(table(trigger), balls(y=6, v=0), **keys)
    assert (result["cause"] == Cause.PILED_UP).all()
    assert result["t_end"][[0, 3], 2] == pytest.approx([3.534428, 5.268753], abs=1e-5)


@pytest.mark.parametrize(
    ("trigger", "start", "height"), [("when", 0, 0), ("when", 2.9, 0), ("at", 2.9, 1e-13)]
)
def test_a_ball_that_starts_riding_the_table_piles_up_at_once(trigger, start, height):
    grid = balls(y=f"a*sin({start}) + {height}", v=f"a*cos({start})")
    result = run(table(trigger), grid, t_start=start, t_max=200, dt=1, step_limit=10_000)
    assert (result["cause"] == Cause.PILED_UP).all()
    assert result["t_end"] == pytest.approx(start, abs=1e-4)


def test_a_ball_that_at_misses_from_the_start_has_that_cause_before_any_other():
    result = run(table("at"), balls(y=0, v="a"), t_max=200, dt=1, outputs=GAP)
    assert np.isin(result["cause"], [Cause.PILED_UP, Cause.PASSED_SURFACE]).all()


def test_a_rounded_constant_opens_no_wall():
    model = table("at", "0.835714*cos(t) - 0.3*v") | {"parameters": {"a": 9 / 14}}
    result = run(model, [[6, 0]], t_max=50)
    assert result["cause"][0] == Cause.PILED_UP
    assert result["t_end"][0] == pytest.approx(5.268753, abs=1e-4)


@pytest.mark.parametrize(
    ("border", "cause"),
    [
        ({"at": "y = c*x", "direction": -1}, Cause.PASSED_SURFACE),
        ({"when": "y <= c*x"}, Cause.STILL_HOLDS),
    ],
)
def test_a_body_glides_along_its_wall_until_a_force_sets_in(border, cause):
    model = {
        "variables": ["x", "y", "u", "v"],
        "flow": ["u", "v", "0", "where(t > 50, -1, 0)"],
        "parameters": {"c": 1},
        "define": {"n": "(v - c*u)/(1 + c^2)"},
        "resets": {"hit": border | {"set": {"u": "u + c*n", "v": "v - n"}}},
    }
    grid = {"axes": {"c": [0.1, 2, 14]}, "fixed": {"x": 0, "y": 1, "u": 0.7, "v": -0.4}}
    free = run(model, grid, t_max=40)
    slopes = free.axes["c"]
    assert free["final_state"][:, 2] == pytest.approx((0.7 - 0.4 * slopes) / (1 + slopes**2))
    assert (free["hit_count"] == 1).all() and not free["cause"].any()
    assert set(run(model, grid, t_max=60)["cause"]) == {cause, Cause.PILED_UP}


def test_a_ball_that_stays_beneath_its_floor_has_a_cause():
    """Only the first is thrown high enough to get out."""
    model = {"variables": ["y", "v"], "flow": ["v", "-1"]}
    model["resets"] = {"bounce": {"when": "y <= 0", "set": {"v": "-0.99*v"}}}
    result = run(model, [[-0.1, x] for x in (-1, -0.3, 0, 1)], t_max=20)
    assert result["cause"].tolist() == [Cause.NONE, *[Cause.STILL_HOLDS] * 3]


def test_a_clamp_that_the_flow_goes_through_has_a_cause():
    """The second orbit stays above 0."""
    model = {"variables": ["v"], "flow": ["sin(t)"]}
    model["resets"] = {"clamp": {"when": "v <= 0", "set": {"v": "0"}}}
    result = run(model, [[0.5], [2]], t_start=2, t_max=20)
    assert result["cause"].tolist() == [Cause.STILL_HOLDS, Cause.NONE]
    assert "clamp into the flow" in result.summary()


def test_a_latch_may_hold_to_the_end():
    model = {"variables": ["x", "on"], "flow": ["23 + 5*on - x", "0"]}
    model["resets"] = {"off": {"when": "x >= 22", "set": {"on": "0"}}}
    result = run(model, [[25, 1], [20, 1]], t_max=40)
    assert result["final_state"][:, 0] == pytest.approx(23) and not result["cause"].any()


def test_galperins_billiard_counts_the_digits_of_pi():
    hit = {"v": "((1 - M)*v + 2*M*W)/(1 + M)", "W": "((M - 1)*W + 2*v)/(1 + M)"}
    model = {
        "variables": ["x", "X", "v", "W"],
        "flow": ["v", "W", "0", "0"],
        "parameters": {"M": 1e8},
        "resets": {
            "wall": {"when": "x <= 0", "set": {"v": "-v"}},
            "hit": {"when": "x >= X", "set": hit},
        },
    }
    result = run(model, [[1, 2, 0, -1]], t_max=1000, dt=1, indicators=[])
    assert result["wall_count"][0] + result["hit_count"][0] == 31415 and not result["cause"][0]


def exponential_neuron(t_max):
    """Return its spikes and its last state. Within a spike, v is the independent variable."""

    def flow(_, state):
        v, w = state
        current = -30 * (v + 70.6) + 60 * math.exp(min(v + 50.4, 200) / 2) - w + 800
        return np.array([current / 281, (4 * (v + 70.6) - w) / 40])

    def in_spike(v, others):
        rates = flow(0, [v, others[1]])
        return np.array([1, rates[1]]) / rates[0]

    def takes_off(_, state):
        return state[0] + 35

    takes_off.terminal = True
    keys = {"rtol": 1e-11, "atol": 1e-11, "method": "DOP853"}
    time, state, count = 0, [-70.6, 0], 0
    while (rise := solve_ivp(flow, (time, t_max), state, events=takes_off, **keys)).status:
        time, w = solve_ivp(in_spike, (-35, 20), [rise.t[-1], rise.y[1, -1]], **keys).y[:, -1]
        state, count = [-48.5, w + 80], count + 1
    return count, rise.y[:, -1]


@pytest.mark.parametrize("key", ["at", "when"])
@on_each_backend(METHODS)
def test_a_spike_is_reset_within_the_last_digit_of_the_time(backend, integrator, key):
    trigger = {key: "v = top" if key == "at" else "v >= top"}
    model = {
        "variables": ["v", "w"],
        "flow": [
            "(-30*(v + 70.6) + 60*exp((v + 50.4)/2) - w + 800)/281",
            "(4*(v + 70.6) - w)/40",
        ],
        "parameters": {"top": 0},
        "resets": {"spike": trigger | {"set": {"v": "-48.5", "w": "w + 80"}}},
    }
    grid = {"axes": {"top": {"values": [0, 10, 15, 20, 40]}}, "fixed": {"v": -70.6, "w": 0}}
    keys = {"t_max": 200, "indicators": ["li"], "backend": backend, "integrator": integrator}
    result = run(model, grid, **keys)
    count, last = exponential_neuron(200)
    assert (result["spike_count"] == count).all() and not result["cause"].any()
    assert result["final_state"] == pytest.approx(np.tile(last, (5, 1)), rel=1e-6)
    assert result["li"] == pytest.approx(result["li"][0], abs=1e-6)


@pytest.mark.parametrize(
    ("condition", "warns"),
    [("(x - 0.3)^2 + (y - 0.5)^2 <= 0.01", False), ("x^2 + y^2 <= 0.01", True), ("x >= 1", True)],
)
def test_only_a_condition_that_meets_the_seam_or_never_changes_is_warned_of(condition, warns):
    model = {"variables": ["x", "y", "n"], "flow": ["1", "0.7", "0"], "periods": {"x": 1, "y": 1}}
    model["resets"] = {"count": {"when": condition, "set": {"n": "n + 1"}}}
    assert ("reads x wrapped" in run(model, [[0.2, 0.2, 0]], t_max=5).summary()) == warns
