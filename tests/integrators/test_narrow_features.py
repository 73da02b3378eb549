"""No step passes over a narrow pulse, hill or wall. Values are from theory or SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import gpumap
from tests.support import ADAPTIVE, INTEGRATORS, case, on_each_backend, one_degree, run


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
