"""Steps see what they pass: narrow features, events and jumps. Values are from theory or SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import gpumap
from gpumap.status import Cause
from tests.support import ADAPTIVE, INTEGRATORS, case, on_each_backend, one_degree, run, seeds

PLANE = {"coordinates": ["x", "y"], "momenta": ["px", "py"]}


@on_each_backend(ADAPTIVE)
def test_pulse(backend, integrator):
    for width, dt in [(0.1, 1), (0.05, 7), (1e-5, 7)]:
        source = case("taylor-skips-pulse")
        source["model"]["parameters"]["w"] = width
        result = gpumap.run(source, dt=dt, integrator=integrator, backend=backend, progress=False)
        exact = np.exp(-7) + np.exp(result.axes["c"] - 7 + width**2 / 4)
        assert result["final_state"][:, 0] == pytest.approx(exact, rel=1e-9)


BUMPS = {
    "tanh(400*(x - 3)) - tanh(400*(x - 3.05))": 0.1,
    "1/(1 + exp(-900*(x - 3))) - 1/(1 + exp(-900*(x - 3.1)))": 0.1,
    "1/cosh(1000*(x - 3))^2": 0.002,
    "exp(-((x - 3)/0.01)^8)": 0.02 * math.gamma(9 / 8),
    "1/(1 + ((x - 3)/0.001)^8)": 0.002 * (math.pi / 8) / math.sin(math.pi / 8),
    "erf(300*(x - 3)) + erfc(300*(x - 3.02)) - 1": 0.04,
    "exp(5000*(cos(x/9 - 2) - 1))": 9
    * quad(lambda x: math.exp(5000 * (math.cos(x) - 1)), -0.2, 0.2)[0],
    "sin(x/16)^2000": 16 * math.pi * (math.comb(2000, 1000) / 2**2000),
    "heaviside(x - 3)*(x < 3.001)": 0.001,
    "where(abs(x - 3) < 0.01, sqrt(1 + x - x), 0) + max(0, 0.01 - abs(x - 7))": 0.0201,
}


@pytest.mark.parametrize("integrator", ADAPTIVE)
def test_bumps_met_from_far_away_in_one_long_interval(integrator):
    for formula, area in BUMPS.items():
        model = {"flow": ["1", formula], "variables": ["x", "u"]}
        result = run(model, [[0, 1]], t_max=50, dt=50, indicators=[], integrator=integrator)
        assert result["final_state"][0, 1] - 1 == pytest.approx(area, abs=1e-9), formula


@on_each_backend(INTEGRATORS)
def test_hill_and_wall_turn_a_particle_back(backend, integrator):
    for potential in ("exp(-(q/0.01)^2)", "(0.001/q)^12")[: 1 + (backend == "cpu")]:
        model = one_degree(f"p^2/2 + {potential}")
        settings = {"indicators": [], "integrator": integrator, "backend": backend}
        result = run(model, [[-30.3, 1]], t_max=60, dt=20, tolerance=1e-10, **settings)
        if result["status"][0] == 4:  # No fixed step need be short enough.
            assert integrator == "symplectic" and "no fixed step" in result.summary()
        else:
            assert result["final_state"][0] == pytest.approx([-29.7, -1], abs=0.02)


def test_fixed_step_that_is_too_long_for_a_pulse_warns():
    model = one_degree("p^2/2 + q*exp(-((t - 3.3)/0.01)^2)")
    result = run(model, [[0, 0]], t_max=9, integrator="symplectic", step=0.5, indicators=[])
    assert "too quick for run.step" in result.summary()


@on_each_backend(ADAPTIVE)
def test_steep_tanh(backend, integrator):
    settings = {"integrator": integrator, "backend": backend, "progress": False}
    result = gpumap.run(case("taylor-steps-over-tanh"), t_max=20, **settings)
    assert result["final_state"][0] == pytest.approx([-0.8210, 0.6511, -0.0203], abs=1e-4)
    result = gpumap.run(case("taylor-steps-over-tanh"), **settings)
    assert result["lyapunov"][0] == pytest.approx([0.17, 0, -0.67], abs=0.012)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_max_step_bounds_every_step(integrator):
    """At a loose tolerance, only short steps can be this accurate."""
    settings = {
        "t_max": 30,
        "dt": 30,
        "tolerance": 1e-3,
        "integrator": integrator,
        "indicators": [],
    }
    errors = [
        abs(
            run(one_degree("(p^2 + q^2)/2"), [[1, 0]], max_step=h, **settings)["final_state"][0, 0]
            - math.cos(30)
        )
        for h in (None, 0.02)
    ]
    assert errors[0] > 1e-9 and errors[1] < 1e-12


@on_each_backend(INTEGRATORS)
def test_graze_within_one_step(backend, integrator):
    model = PLANE | {"hamiltonian": "(px^2 + py^2)/2"}
    model["events"] = {
        "far": "x > 9",
        "disc": "(x - 3)^2 + y^2 < 0.01",
        "box": "5 < x < 5.001 and y > 0.2",
        "holes": "abs(abs(x - 7) - 0.5) + abs(y + 0.2) < 1e-4",
    }
    heights = [0, 0.0999999, 0.1000001, 0.3, -0.2]
    states = [[0, y, 1, 0] for y in heights]
    result = run(
        model, states, t_max=20, dt=20, indicators=[], integrator=integrator, backend=backend
    )
    assert list(result["event"]) == [1, 1, 0, 2, 3]
    expected = [2.9, 3 - math.sqrt(0.01 - heights[1] ** 2), 9, 5, 6.4999]
    assert result["t_end"] == pytest.approx(expected, abs=1e-8)
    assert result["final_state"][:, 0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_graze_of_an_oscillation_and_of_time(integrator):
    model = one_degree(
        "(p^2 + q^2)/2", events={"tip": "q^4 > 1", "flash": "sin(40*t) > 0.9999 and t > 5"}
    )
    states = [[0, 1 + 1e-8], [0, 1 - 1e-8]]
    result = run(model, states, t_max=9, dt=9, indicators=[], integrator=integrator)
    flash = (math.asin(0.9999) + 64 * math.pi) / 40
    assert list(result["event"]) == [0, 1]
    assert result["t_end"] == pytest.approx([math.asin(1 / (1 + 1e-8)), flash], abs=1e-6)


def test_events_are_named_in_the_file_and_the_summary(backend):
    model = {"map": ["1.5*x"], "variables": ["x"], "events": {"left": "x < -3"}, "escape": "x > 3"}
    result = run(model, [[-1], [0], [1], [9]], t_max=9, backend=backend, output="out.h5")
    assert list(result["event"]) == [0, -1, 1, 1] and list(result["t_end"]) == [3, 9, 3, 0]
    assert "events: 1 left, 2 escape" in result.summary()
    assert result.to_xarray()["event"].attrs["flag_meanings"] == "left escape"


@on_each_backend(ADAPTIVE)
def test_relay_gets_its_saltation(backend, integrator):
    settings = {"integrator": integrator, "backend": backend, "progress": False}
    result = gpumap.run(case("relay-flow-no-warning"), **settings)
    assert result["lyapunov"][0] == pytest.approx([0.16, 0, -0.66], abs=0.012)
    assert abs(result["lyapunov"][0, 1]) < 2e-3 and "warning" not in result.summary()
    result = gpumap.run(case("relay-flow-no-warning"), t_max=20, **settings)
    assert result["final_state"][0, 0] == pytest.approx(-0.719, abs=1e-3)


JUMPING = [
    one_degree("p^2/2 + abs(q)"),
    one_degree("p^2/2 + max(q, -2*q, 3*q - 0.5)"),
    one_degree("p^2/2 + where(q > 0, q^4.5, -q)"),
    one_degree("p^2/2 + (q - pi)^2/9", periods={"q": "2*pi"}),
    {"flow": ["v", "-x - 0.02*sign(v) + floor(mod(2*t, 3))/9"], "variables": ["x", "v"]},
    {"flow": ["v", "-x + ceil(3*x)/9 + atan2(v, x)/9"], "variables": ["x", "v"]},
]


@pytest.mark.parametrize("number", seeds(1, len(JUMPING)))
def test_vectors_across_jumps_equal_finite_differences(number):
    model = JUMPING[number]
    start, nudge = np.array([0.7, 2.1]), 1e-6
    states = [start, start + np.array([nudge, 0]), start - np.array([nudge, 0])]
    settings = {"deviations": "canonical", "indicators": ["li", "rli"], "dt": 1}
    ends = []
    for integrator in INTEGRATORS:
        try:
            result = run(model, states, t_max=12.3, integrator=integrator, **settings)
        except gpumap.InputError as error:
            assert integrator in ("taylor", "symplectic") and "run.integrator" in str(error)
            continue
        final = result["final_state"]
        growth = np.linalg.norm(final[1] - final[2]) / (2 * nudge)
        assert math.exp(12.3 * result["li"][0]) == pytest.approx(growth, rel=1e-4), integrator
        assert result["rli"][0] < 1e-7
        back = run(model, [final[0]], t_start=12.3, t_max=0, integrator=integrator, **settings)
        assert back["final_state"][0] == pytest.approx(start, abs=1e-7), integrator
        ends.append(final[0])
    assert np.ptp(ends, axis=0).max() < 1e-8


def test_sliding_fails_with_that_cause(backend):
    """Dry friction takes 0.6 from the swing in each half period, and holds it within 0.3."""
    model = {"flow": ["v", "-x - 0.3*sign(v)"], "variables": ["x", "v"]}
    result = run(model, [[1, 0], [0.1, 0], [9, 0]], t_max=20, backend=backend)
    assert list(result["cause"]) == [Cause.SLIDING, Cause.SLIDING, Cause.NONE]
    assert result["t_end"] == pytest.approx([2 * math.pi, 0, 20], abs=1e-8)
    assert "2 cells failed as they slide" in result.summary()


def test_ever_faster_switching_ends_as_sliding():
    model = {"flow": ["v", "-sign(x) - 0.5*sign(v)"], "variables": ["x", "v"]}
    assert run(model, [[1, 0], [0, 1]], t_max=50)["cause"].tolist() == [Cause.SLIDING] * 2


def test_step_in_the_potential_is_no_silent_jump():
    result = run(one_degree("p^2/2 + heaviside(q)"), [[-1, 1], [-1, -1]], t_max=5)
    assert list(result["cause"]) == [Cause.ENERGY_JUMP, Cause.NONE]


def test_failures_are_counted_by_cause():
    mathieu = gpumap.run(case("mathieu-unstable-cells-fail"), progress=False)
    assert "36 cells failed by overflow" in mathieu.summary() and not mathieu.chaotic().any()
    source = case("neuron-removable-singularity")
    assert "2 cells failed at the start" in gpumap.run(source, progress=False).summary()
    flow = source["model"]["flow"]
    flow[1] = flow[1].replace("0.1*(v + 40)/(1 - exp(-(v + 40)/10))", "1/exprel(-(v + 40)/10)")
    flow[3] = flow[3].replace("0.01*(v + 55)/(1 - exp(-(v + 55)/10))", "0.1/exprel(-(v + 55)/10)")
    assert not gpumap.run(source, progress=False)["status"].any()
    model = {
        "flow": ["-1", "sqrt(x)*a + (1 - a)*y^2"],
        "variables": ["x", "y"],
        "parameters": {"a": 0},
    }
    result = run(
        model, {"axes": {"a": [0, 1, 2]}, "fixed": {"x": 2, "y": 1}}, t_max=5, indicators=[]
    )
    assert list(result["cause"]) == [Cause.SINGULARITY, Cause.LEFT_DOMAIN]


@on_each_backend(["auto"])
def test_conditions_on_angles(backend, integrator):
    source = case("periods-break-escape")
    assert "unwrapped(a1)" in gpumap.run(source, progress=False, backend=backend).summary()
    source["model"]["escape"] = "abs(unwrapped(a1)) > pi or abs(unwrapped(a2)) > pi"
    result = gpumap.run(source, progress=False, backend=backend)
    assert not result["status"].any() and "warning" not in result.summary()


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_turns_are_counted(integrator):
    """A tilted washboard: the force is periodic, and the energy is not."""
    model = one_degree("p^2/2 - cos(q) - q/2", periods={"q": "2*pi"}, escape="unwrapped(q) > 100")
    result = run(model, [[-1, 3]], t_max=99, indicators=[], integrator=integrator)

    def beyond(_, y):
        return y[0] - 100

    exact = solve_ivp(
        lambda _, y: [y[1], 0.5 - math.sin(y[0])],
        (0, 99),
        [-1, 3],
        "DOP853",
        events=beyond,
        rtol=1e-13,
        atol=1e-13,
    )
    assert result["t_end"][0] == pytest.approx(exact.t_events[0][0], abs=1e-8)
    assert result["energy_error"][0] < 1e-9 and "warning" not in result.summary()


def test_sections_on_angles_and_on_mod(capsys):
    def count(name, section, **keys):
        return len(gpumap.orbit(case(name), section=section, indicators=[], **keys).section)

    for section in ("q1 = q2", "q1 = 0", "0 = q1", "mod(q1 - q2, 2*pi) = 0"):
        assert count("angle-section-loses-points", section) == 84
    assert count("angle-section-loses-points", "q1 = 0", direction=-1) == 0
    assert "has no point" in capsys.readouterr().err
    strobe = gpumap.orbit(case("strobe-section-empty"), section="mod(t, 2*pi) = 0", indicators=[])
    assert strobe.section_times == pytest.approx(math.tau * np.arange(1, 160), abs=1e-10)
    assert count("strobe-section-empty", "mod(t, 0.01) = 0.003", t_max=10) == 1000


def test_section_finds_grazes():
    source = {"model": one_degree("(p^2 + q^2)/2")}
    found = gpumap.orbit(source, [0, 1], section="q = 0.999999", t_max=30, indicators=[])
    assert found.section_times == pytest.approx(
        math.asin(0.999999) + math.tau * np.arange(5), abs=1e-8
    )
