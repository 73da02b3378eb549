"""Events are found within a step, on angles too, and are named. Values are from theory."""

import math

import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap.status import Cause
from tests.support import INTEGRATORS, case, on_each_backend, one_degree, run

PLANE = {"coordinates": ["x", "y"], "momenta": ["px", "py"]}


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


def test_failures_are_counted_by_cause():
    mathieu = gpumap.run(case("mathieu-unstable-cells-fail"), progress=False)
    assert "36 cells failed by overflow" in mathieu.summary() and not mathieu.chaotic().any()
    sinc = run({"flow": ["sin(x)/x"], "variables": ["x"]}, [[0], [1]], t_max=1)
    assert "1 cell failed at the start" in sinc.summary()
    model = {
        "flow": ["-1", "sqrt(x)*a + (1 - a)*y^2"],
        "variables": ["x", "y"],
        "parameters": {"a": 0},
    }
    result = run(
        model, {"axes": {"a": [0, 1, 2]}, "fixed": {"x": 2, "y": 1}}, t_max=5, indicators=[]
    )
    assert list(result["cause"]) == [Cause.OVERFLOW, Cause.LEFT_DOMAIN]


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

    beyond.terminal = True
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
