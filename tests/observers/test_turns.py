"""Angles whose turns a formula wraps away, and angles that swing about zero. Values are from
theory."""

import math

import numpy as np
import pytest

import gpumap
from gpumap.status import Cause
from tests.support import (
    INTEGRATORS,
    assert_identical,
    case,
    on_each_backend,
    one_degree,
    run,
    seeds,
)

QUIET = {"backend": "cpu", "progress": False}
KEPLER = {
    "hamiltonian": "(px^2 + py^2)/2 - 1/sqrt(x^2 + y^2)",
    "coordinates": ["x", "y"],
    "momenta": ["px", "py"],
    "define": {"turns": "unwrapped(atan2(y, x))/(2*pi)"},
}


def test_field_lines_have_their_safety_factor():
    """The last, unfinished turn is not gone through evenly."""
    result = gpumap.run(case("dynamics/unwrapped-formula"), **QUIET)
    r = np.linspace(0.05, 0.9, 18)
    assert result["q"] == pytest.approx((1 + 2.5 * r**2) / np.sqrt(1 - r**2 / 9), rel=1e-3)
    assert "warning" not in result.summary()


@on_each_backend(INTEGRATORS)
def test_an_angle_from_atan2_counts_in_outputs_events_and_sections(backend, integrator):
    """Each ellipse starts at its pericentre, on the cut of atan2."""
    e = np.array([0, 0.5, 0.9])
    starts = np.transpose([e - 1, 0 * e, 0 * e, -np.sqrt((1 + e) / (1 - e))])
    model = KEPLER | {"events": {"done": "turns > 6.5"}}
    outputs = {f"{x}_n": {x: "turns"} for x in ("initial", "final", "max", "mean")}
    keys = {"outputs": outputs, "section": "turns = 3.5", "transient": "2*pi", "t_max": 99}
    result = run(model, starts, backend=backend, integrator=integrator, **keys)
    for name, turns in {"initial": 1.5, "final": 6.5, "max": 6.5, "mean": 4}.items():
        assert result[f"{name}_n"] == pytest.approx(turns, abs=1e-6)
    assert result["t_end"] == pytest.approx(12 * math.pi)
    assert result["section_time"][:, 0] == pytest.approx(6 * math.pi)


@pytest.mark.parametrize("seed", seeds(2, 30))
def test_thin_ellipses_lose_no_turn(seed):
    """They start on the axes too, turn either way, and may be as thin as 1e-9."""
    random = np.random.default_rng(seed)
    angle = random.choice([0, 0.5, 1, -0.5, *random.uniform(-1, 1, 4)], 32) * math.pi
    width = random.choice([-1, 1], 32) * 10 ** random.uniform(-9, 0, 32)
    x, y = np.cos(angle).round(15), np.sin(angle).round(15)
    model = KEPLER | {"hamiltonian": "(px^2 + py^2 + x^2 + y^2)/2"}
    formulas = {"a": "turns", "b": "unwrapped(mod(3*atan2(y, x), 2*pi))/(6*pi)"}
    outputs = {f"{x}_{y}": {y: z} for x, z in formulas.items() for y in ("initial", "final")}
    sense = (-1) ** seed
    keys = {"t_max": sense * 14 * math.pi, "integrator": INTEGRATORS[(2 + seed) % 4]}
    result = run(model, np.transpose([x, y, -width * y, width * x]), outputs=outputs, **keys)
    for name in formulas:
        turns = result[f"{name}_final"] - result[f"{name}_initial"]
        assert turns == pytest.approx(7 * sense * np.sign(width), abs=1e-6)


def test_counted_turns_extend_to_the_same_bits():
    keys = {"outputs": {"n": {"final": "turns"}}, "dt": 1}
    run(KEPLER, [[1, 0, 0, 0.7]], t_max=9, output="a.h5", keep_state=True, **keys)
    straight = run(KEPLER, [[1, 0, 0, 0.7]], t_max=30, **keys)
    assert_identical(gpumap.extend("a.h5", 30, progress=False), straight)


def test_a_planets_mean_longitude_is_followed():
    bodies = [{"name": "s", "m": 1}, {"name": "b", "a": 1, "e": 0.3}]
    outputs = {x: {"final": f"unwrapped({x}_b)/t"} for x in "lM"}
    result = run({"bodies": bodies}, {}, t_max=100, outputs=outputs, indicators=[])
    assert (result["l"][0], result["M"][0]) == pytest.approx((1, 1), abs=1e-9)


def test_the_circle_map_with_mod_has_its_winding_number(backend):
    document = case("dynamics/unwrapped-through-mod")
    for _ in range(2):
        result = gpumap.run(document, backend=backend, progress=False)
        assert result["W"][:, 0] == pytest.approx(np.linspace(0, 1, 11) + 0.1 / 2000)
        assert "warning" not in result.summary()
        document["model"].pop("periods", None)


def turning(formula, output="unwrapped(x)/t"):
    model = {"variables": ["x"], "map": [formula], "periods": {"x": 1}}
    return run(model, [[0]], t_max=100, outputs={"W": {"final": output}}, section="x = 0.55")


@pytest.mark.parametrize("formula", ["x + 0.3 - floor(x + 0.3)", "mod(x + 0.8, 1) - 0.5"])
def test_other_ways_to_wrap_a_map_keep_its_turns_and_its_crossings(formula):
    result = turning(formula)
    assert (result["W"][0], result["crossings"][0]) == pytest.approx((0.3, 30))


def test_turns_that_cannot_be_followed_are_warned_of():
    assert "unwrapped(x) misses any turns" in turning("where(x > 0.7, x - 0.7, x + 0.3)").summary()
    assert "through atan;" in turning("x + 0.3", "unwrapped(atan(1/x))").summary()


PENDULUM = one_degree("p^2/2 - cos(q)", periods={"q": "2*pi"})


def extent(angle):
    return {"least": {"min": angle}, "most": {"max": angle}, "middle": {"mean": angle}}


@pytest.mark.parametrize("seed", seeds(2, 16))
def test_a_pendulum_has_its_amplitude_and_a_rotor_its_whole_circle(seed):
    random = np.random.default_rng(seed)
    amplitudes = np.array([0, 1e-6, 3, *random.uniform(0, 3, 13)])
    q = amplitudes * random.choice([-1, 0, 1, 0.3], 16)
    p = 2 * np.sqrt(np.sin(amplitudes / 2) ** 2 - np.sin(q / 2) ** 2)
    starts = [*np.transpose([q + math.tau * random.integers(0, 2, 16), p]), [0, 3]]
    keys = {"t_max": (-1) ** seed * 2000, "integrator": INTEGRATORS[(2 + seed) % 4]}
    result = run(PENDULUM, starts, outputs=extent("q"), indicators=[], **keys)
    assert result["most"] == pytest.approx([*amplitudes, math.tau], abs=1e-5)
    assert result["least"] == pytest.approx([*-amplitudes, 0], abs=1e-5)
    assert result["middle"] == pytest.approx([*0 * amplitudes, math.pi], abs=0.02)
    assert not result["cause"].any()


def test_a_swing_through_both_seams_is_warned_of_and_an_own_mod_is_kept():
    shifted = one_degree("p^2/2 - cos(q - 1.5)", periods={"q": "2*pi"})
    outputs = {"top": {"max": "q"}, "own": {"max": "mod(q, 2*pi)"}}
    result = run(shifted, [[-0.1, 0], [-1, 0]], t_max=30, outputs=outputs, dt=0.01)
    assert result["cause"].tolist() == [Cause.NONE, Cause.WRAPPED_OUTPUT]
    assert result["top"][0] == pytest.approx(3.1, abs=1e-4) and result["own"].min() > 6.27
    assert "write unwrapped(angle)" in result.summary()


def test_a_maps_angle_swings_too():
    model = {"name": "standard-map", "parameters": {"K": -1}}
    result = run(model, [[1e-4, 0]], t_max=60, outputs=extent("x"))
    assert [result[x][0] for x in extent("x")] == pytest.approx([-1e-4, 1e-4, 0], abs=1e-9)


@pytest.mark.parametrize("integrator", ["taylor", "dopri8"])
def test_a_pendulum_that_comes_to_rest_on_its_seam_is_in_no_doubt(integrator):
    """The integral of sin(q) is the momentum's fall, less the friction times the way."""
    model = {"flow": ["p", "-sin(q) - 0.3*p"], "variables": ["q", "p"], "periods": {"q": "2*pi"}}
    result = run(
        model, [[1e-3, 0], [-1e-3, 0]], t_max=1e3, outputs=extent("q"), integrator=integrator
    )
    assert result["middle"] == pytest.approx([3e-7, -3e-7], rel=1e-4)
    assert not result["cause"].any()


@on_each_backend(["taylor", "dopri8"])
def test_a_spiral_keeps_its_angle_over_the_whole_range_of_numbers(backend, integrator):
    """The radii end at 1e174, 1e-174 and below the range."""
    model = {"variables": ["x", "y"], "flow": ["-a*x - 3*y", "3*x - a*y"], "parameters": {"a": 1}}
    grid = {"axes": {"a": {"values": [-1, 1, 2]}}, "fixed": {"x": 1, "y": 0}}
    keys = {"outputs": {"angle": {"final": "unwrapped(atan2(y, x))"}}, "step_limit": 100_000}
    result = run(model, grid, t_max=400, backend=backend, integrator=integrator, **keys)
    assert result["angle"][:2] == pytest.approx(1200, abs=1e-6)
    assert result["cause"].tolist() == [0, 0, Cause.LOST_ANGLE]
    assert "lost the angle" in result.summary()


@pytest.mark.parametrize(
    ("kicked", "periods", "warns"),
    [
        ("p + 6.5*sin(x)", ["x", "p"], True),
        ("mod(p + 6.5*sin(x), 2*pi)", ["x"], True),
        ("p + 6.5*sin(x)", ["x"], False),
    ],
)
def test_an_angle_that_adds_up_a_wrapped_momentum_is_warned_of(kicked, periods, warns):
    model = {"variables": ["x", "p"], "map": [f"x + {kicked}", kicked]}
    model["periods"] = dict.fromkeys(periods, "2*pi")
    result = run(model, [[1.83, 0]], t_max=10, outputs={"far": {"final": "unwrapped(x)"}})
    assert ("adds up p as it is wrapped" in result.summary()) == warns
