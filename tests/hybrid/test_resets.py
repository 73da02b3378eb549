"""Resets, against exact solutions, finite differences and independent exponents."""

import math
import tomllib

import numpy as np
import pytest

import gpumap
from gpumap import InputError
from gpumap.inputs import library
from gpumap.status import Cause, Status, Verdict
from tests.support import INTEGRATORS, assert_identical, on_each_backend, one_degree, run, seeds

ROTOR = one_degree(
    "p^2/2",
    periods={"q": "2*pi"},
    parameters={"K": 1.3, "T": 1},
    resets={"kick": {"every": "T", "set": {"p": "p + K*sin(q)"}}},
)
BALL = one_degree(
    "p^2/2 + g*q",
    parameters={"g": 1, "r": 0.8, "ground": 0},
    resets={"bounce": {"at": "q = ground", "direction": -1, "set": {"p": "-r*p"}}},
)


def model_of(preset):
    return tomllib.loads(library.preset_text(preset))["model"]


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_kicked_rotor_is_the_standard_map(integrator):
    """The flow drifts first, so it is the map that starts one drift later."""
    starts = np.array([[0.5, 0.2], [3, 0.1], [1, 5.0]])
    common = {"t_max": 20, "indicators": ["li"], "deviations": [[1, 0]]}
    settings = {"section": {"reset": "kick"}, "integrator": integrator, **common}
    flow = run(ROTOR, starts, **settings)
    mapped = {"map": ["q + p", "p + K*sin(q + p)"], "variables": ["q", "p"]}
    mapped |= {"periods": {"q": "2*pi"}, "parameters": {"K": 1.3}}
    exact = run(mapped, starts, section=True, **common)
    for name in ("section", "section_time", "final_state", "li"):
        assert flow[name] == pytest.approx(exact[name], abs=1e-9, nan_ok=True), name
    assert flow["kick_count"].tolist() == [20] * 3 and flow["energy_error"].max() < 1e-14

    run(ROTOR, starts, output="a.h5", keep_state=True, **settings | {"t_max": 7})
    assert_identical(gpumap.extend("a.h5", 20, progress=False), flow)
    # Kicks that fall between the samples, and a transient that ends on one.
    slower = ROTOR | {"parameters": {"K": 1.3 / 0.7, "T": 0.7}}
    late = run(slower, starts / [1, 0.7], **settings | {"t_max": 14, "transient": "3*0.7"})
    assert late["kick_count"].tolist() == [17] * 3
    assert late["section"][:, :17] * [1, 0.7] == pytest.approx(exact["section"][:, 3:20], abs=1e-8)


def test_kicked_rotor_has_the_standard_maps_exponent_and_verdicts():
    grid = {"axes": {"K": {"values": [0.3, 8]}, "q": [0.5, 2.5, 4]}, "fixed": {"p": 2}}
    keys = {"indicators": ["li"], "deviations": [[1, 0]], "section": {"reset": "kick"}}
    result = run(ROTOR, grid, t_max=2e4, integrator="dopri8", **keys)
    assert result["li"][1] == pytest.approx(math.log(4), abs=0.04)
    assert result["verdict"].tolist() == [[Verdict.REGULAR] * 4, [Verdict.CHAOTIC] * 4]


@on_each_backend(["taylor", "dopri8", "symplectic"])
def test_ball_bounces_and_comes_to_rest(backend, integrator):
    table = {"r": [0.8, 0.8, 0, 0.3, 1], "ground": [0, 5, 5, 0, 0], "p": [0.0] * 5}
    table["q"] = np.add(table["ground"], 0.5)
    outputs = {"fastest": {"max": "p"}, "lowest": {"min": "q - ground"}}
    keys = {"section": {"minima": "q", "keep": 200}, "outputs": outputs, "t_max": 20.5}
    result = run(BALL, {"states": table}, backend=backend, integrator=integrator, **keys)
    assert result["cause"].tolist() == [Cause.PILED_UP] * 4 + [0]
    assert result["t_end"] == pytest.approx([9, 9, 1, 1.3 / 0.7, 20.5], abs=1e-4)
    hops = 1 + np.cumsum(np.append(0, 2 * 0.8 ** np.arange(1, 20)))
    assert result["section_time"][0, :20] == pytest.approx(hops, abs=1e-9)
    assert result["bounce_count"][4] == 10 and result["period"][4] == 1
    assert (result["fastest"][4], result["lowest"][4]) == pytest.approx((1, 0), abs=1e-9)
    assert result["energy_error"].max() < 1e-10
    assert "4 cells failed where their resets pile up" in result.summary()


TANGLED = {
    "flow": ["v", "-x - 0.1*v + m + cos(1.3*t) + 0.3*sign(x)", "0"],
    "variables": ["x", "v", "m"],
    "resets": {
        "wall": {
            "at": "x = 0.8 + 0.1*sin(t)",
            "set": {"v": "0.19*cos(t) - 0.9*v", "m": "m/2 + sin(t)*v/5"},
        },
        "turn": {"minima": "x", "where": "x < 0", "set": {"x": "0.9*x", "v": "0.1 - x/5"}},
        "kick": {"every": 2.3, "set": {"v": "v + m*x/3"}},
    },
}


@pytest.mark.parametrize("integrator", ["dopri8", "taylor"])
def test_vectors_equal_finite_differences(integrator):
    """A moving wall, a reset at an extreme, a clock, and a jump of the field between them."""
    start, direction = np.array([-0.3, 0.9, 0.1]), np.array([2, -1, 2]) / 3
    states = start + np.outer([0, -1e-6, 1e-6], direction)
    keys = {"t_max": 25, "indicators": ["li", "rli"], "deviations": [direction]}
    result = run(TANGLED, states, integrator=integrator, **keys)
    assert min(result[f"{x}_count"][0] for x in TANGLED["resets"]) >= 3
    spread = np.linalg.norm(result["final_state"][2] - result["final_state"][1]) / 2e-6
    assert math.exp(25 * result["li"][0]) == pytest.approx(spread, rel=1e-4)
    assert result["rli"][0] < 1e-7


def test_izhikevich_has_the_exponent_with_saltation():
    grid = {"axes": {"u": [-115, -110, 8]}, "fixed": {"v": -56}}
    outputs = {"top": {"max": "v"}}
    result = run(
        model_of("izhikevich"), grid, transient=500, t_max=3e4, section="v = 30", outputs=outputs
    )
    assert result["li"].mean() == pytest.approx(0.099, abs=0.002)
    assert (result["verdict"] == Verdict.CHAOTIC).all() and result["top"] == pytest.approx(30)
    assert np.array_equal(result["crossings"], result["spike_count"])


def test_stadium_has_its_exponent_and_keeps_its_ball():
    grid = {"axes": {"side": [0, 2, 2], "angle": [0.1, 1.5, 16]}}
    grid["fixed"] = {"x": 0.1, "y": 0.3, "vx": "cos(angle)", "vy": "sin(angle)"}
    result = run(model_of("stadium"), grid, t_max=1e4, indicators=["li"])
    assert result["li"][1].mean() == pytest.approx(0.430, abs=0.005)
    assert result["verdict"].tolist() == [[Verdict.REGULAR] * 16, [Verdict.CHAOTIC] * 16]
    assert (abs(result["final_state"][..., :2]) <= [2, 1]).all()
    # The mean free path is pi times the area over the perimeter.
    path = math.pi * (math.pi + 4) / (2 * math.pi + 4)
    assert 1e4 / result["wall_count"][1].mean() == pytest.approx(path, rel=0.01)


@pytest.mark.parametrize("seed", seeds(2, 30))
def test_boxes_in_random_units_leak_no_ball(seed):
    """The first ball runs into the corners, and the second starts on a wall."""
    random = np.random.default_rng(seed)
    size, speed = 10 ** random.uniform(-9, 9, 2)
    walls = {
        f"{axis}{number}": {
            "at": f"{axis} = {place}",
            "direction": side,
            "set": {f"v{axis}": f"-v{axis}"},
        }
        for axis in "xy"
        for number, (place, side) in enumerate((("0", -1), ("L", 1)))
    }
    model = {"flow": ["vx", "vy", "0", "0"], "variables": ["x", "y", "vx", "vy"], "resets": walls}
    starts = np.vstack([[0.5, 0.5, 1, 1], [0, 0.2, 1, 0.3], random.uniform(0.05, 0.95, (14, 4))])
    keys = {"t_max": 100.2 * size / speed, "integrator": ["taylor", "dopri8"][seed % 2]}
    result = run(model | {"parameters": {"L": size}}, starts * np.repeat([size, speed], 2), **keys)
    unfolded = starts[:, :2] + 100.2 * starts[:, 2:]
    assert result["final_state"][:, :2] / size == pytest.approx(1 - abs(unfolded % 2 - 1), abs=1e-8)
    assert (result["x0_count"] + result["x1_count"] == unfolded[:, 0] // 1).all()
    assert not (result["verdict"] == Verdict.CHAOTIC).any() and (result["megno"] < 3).all()


def test_a_reset_may_change_the_mode_or_land_in_an_event():
    thermostat = {
        "flow": ["where(on > 0, 2, 0) - x", "0"],
        "variables": ["x", "on"],
        "resets": {
            "hot": {"at": "x = 1.5", "set": {"on": -1}},
            "cold": {"at": "x = 0.5", "direction": -1, "set": {"on": "2*on^2"}},
        },
        "events": {"thrice": "on > 1.5 and t > 6"},
    }
    result = run(thermostat, [[0.5, 1]], t_max=9, section={"reset": "hot"})
    assert result["section_time"][0, :3] == pytest.approx(math.log(3) * np.array([1, 3, 5]))
    assert result["status"][0] == Status.ESCAPED
    assert result["t_end"][0] == pytest.approx(6 * math.log(3), abs=1e-9)


def test_single_precision_and_check():
    grid = {"axes": {"d": {"values": [-16, -11]}, "u": [-115, -110, 8]}, "fixed": {"v": -56}}
    keys = {"transient": 300, "t_max": 3000, "section": {"reset": "spike"}}
    result = run(model_of("izhikevich"), grid, precision="single", **keys)
    assert result["li"][0].mean() == pytest.approx(0.099, abs=0.006)
    assert result["period"].tolist() == [[0] * 8, [1] * 8]
    outcome = result.check()
    assert outcome and "section, section_time, crossings, period, spike_count" in outcome.report


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"t_max": -1}, "cannot run backward"),
        ({"resets": {"a": {"at": "q"}}}, {}, "model.resets.a: set: missing"),
        ({"resets": {"a": {"set": {}}}}, {}, "give exactly one of at, maxima, minima, every"),
        ({"resets": {"a": {"at": "q", "set": {"g": 1}}}}, {}, "unknown key 'g'"),
        ({"resets": {"a b": {"at": "q", "set": {}}}}, {}, "is no name"),
    ],
)
def test_refusals(changes, settings, message):
    with pytest.raises(InputError, match=message):
        run(BALL | changes, [[1, 0]], **{"t_max": 1} | settings)


def test_maps_and_exact_drifts_have_no_resets():
    with pytest.raises(InputError, match="a map has none"):
        gpumap.Model("standard-map", resets={"a": {"every": 1, "set": {}}})
    bodies = [{"name": "s", "m": 1}, {"name": "b", "a": 1}]
    model = {"bodies": bodies, "resets": {"burn": {"every": "2*pi", "set": {"vy_b": "1.1*vy_b"}}}}
    with pytest.raises(InputError, match="wisdom-holman cannot stop at resets"):
        run(model, {}, t_max=7, integrator="wisdom-holman")
    result = run(model, {}, t_max=7, outputs={"e": {"final": "e_b"}}, indicators=[])
    assert result["e"][0] == pytest.approx(0.21, abs=1e-9)


def test_a_ball_that_chatters_on_a_moving_table_comes_to_rest_by_each_method():
    bounce = {"at": "y = 0.45*sin(t)", "direction": -1, "set": {"v": "0.81*cos(t) - 0.8*v"}}
    model = {"variables": ["y", "v"], "flow": ["v", "-1"], "resets": {"bounce": bounce}}
    ends = [run(model, [[6, 0]], t_max=60, integrator=x)["t_end"][0] for x in ("taylor", "dopri8")]
    assert ends[0] == pytest.approx(ends[1], abs=1e-4) and 26 < ends[0] < 27
