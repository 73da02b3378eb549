"""Models and starts that break tools of this kind. Each expected value comes from theory."""

import math
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from tests.support import (
    ADAPTIVE,
    HENON_HEILES,
    INTEGRATORS,
    on_each_backend,
    one_degree,
    run,
    spring,
)


@cache
def end_of_pendulum():
    return solve_ivp(
        lambda _, y: [y[1], -math.sin(y[0])], (0, 20), [2, 0], "DOP853", rtol=1e-13, atol=1e-13
    ).y[:, -1]


@cache
def time_of_escape(start):
    def outside(_, y):
        return y[0] - 10

    outside.terminal = True
    return solve_ivp(
        lambda _, y: [y[1], y[0] ** 2 - y[0]],
        (0, 99),
        start,
        events=outside,
        rtol=1e-12,
        atol=1e-13,
    ).t_events[0][0]


@on_each_backend(INTEGRATORS)
class TestEveryIntegrator:
    @pytest.fixture
    def follow(self, backend, integrator):
        def follow(model, states, **settings):
            settings = {"indicators": ["li", "megno"], **settings}
            return run(model, states, backend=backend, integrator=integrator, **settings)

        return follow

    @pytest.mark.parametrize(("t_max", "dt"), [(10.5, 1), (0.3, 0.1), (0.25, 1), (50, 1e3)])
    def test_last_partial_interval(self, follow, t_max, dt):
        result = follow(spring(k=1), [[1, 0]], t_max=t_max, dt=dt)
        assert result["t_end"][0] == t_max
        assert result["final_state"][0] == pytest.approx(
            [math.cos(t_max), -math.sin(t_max)], abs=1e-9
        )

    @pytest.mark.parametrize("dt", [1, 1000])
    def test_orbit_at_rest(self, follow, dt):
        result = follow(spring(k=-1), [[0, 0]], t_max=1000, dt=dt, deviations="canonical")
        assert result["li"][0] == pytest.approx(1 - math.log(2) / 2000, abs=1e-9)

    @pytest.mark.parametrize(
        ("mass", "length", "time"),
        [(2e30, 1.5e11, 3e7), (9e-31, 5e-11, 2e-17), (1e41, 3e19, 3e16), (1, 1e-9, 1)],
    )
    def test_own_units(self, follow, mass, length, time):
        model = spring(m=mass, l=length, g=mass * (length / time) ** 2)
        for dt in (time, 20 * time):
            result = follow(model, [[2 * length, 0]], t_max=20 * time, dt=dt)
            in_natural_units = result["final_state"][0] / [length, mass * length / time]
            assert in_natural_units == pytest.approx(end_of_pendulum(), abs=1e-8)
            assert result["energy_error"][0] < 1e-9

    def test_escape(self, follow, integrator):
        start = (0, math.sqrt(0.4))
        exact = time_of_escape(start)
        states = [[0, 0, 0, start[1]], [0, 0, 0.1, 0.1], [20, 0, 0, 0]]
        result, accuracy = follow(HENON_HEILES, states, t_max=100, indicators=None), 1e-8
        assert list(result["status"]) == [3, 0, 3]
        if integrator == "symplectic":  # No step keeps the energy of so fast an orbit to 1e-12.
            result = follow(HENON_HEILES, states, t_max=100, indicators=None, step=0.005)
        assert result["t_end"] == pytest.approx([exact, 100, 0], abs=accuracy)
        assert list(np.isnan(result["megno"])) == [True, False, True]

    def test_collision(self, follow):
        kepler = {"coordinates": ["x", "y"], "momenta": ["u", "v"]}
        kepler["hamiltonian"] = "(u^2 + v^2)/2 - 1/sqrt(x^2 + y^2)"
        states = [[1, 0, 0, 0], [1, 0, 0, 1], [0, 0, 0, 1]]
        result = follow(kepler, states, t_max=10, indicators=["li"])
        assert list(result["status"]) == [4, 0, 4]
        assert result["t_end"] == pytest.approx([math.pi / math.sqrt(8), 10, 0], abs=2e-3)
        assert result["final_state"][1, :2] == pytest.approx([math.cos(10), math.sin(10)], abs=1e-9)
        assert list(np.isnan(result["li"])) == [True, False, True]


@on_each_backend(ADAPTIVE)
def test_volume_is_not_conserved(backend, integrator):
    duffing = {"flow": ["v", "x - x^3 - 0.2*v + 0.3*cos(t)"], "variables": ["x", "v"]}
    settings = {"indicators": ["lyapunov", "gali2"], "backend": backend, "integrator": integrator}
    for dt in (1, 250):
        result = run(duffing, [[0.1, 0], [0, 0]], t_max=500, dt=dt, saturation=False, **settings)
        assert result["lyapunov"].sum(axis=1) == pytest.approx([-0.2, -0.2], abs=1e-9)


@pytest.mark.parametrize("direction", [1, -1])
def test_energy_root_in_a_rotating_frame(backend, direction):
    grid = {"axes": {"y": [-0.4, 0.4, 41]}, "fixed": {"x": 0, "py": 0}, "energy": -0.7}
    grid |= {"solve": "px", "direction": direction}
    result = run({"name": "barred-galaxy"}, grid, t_max=1e-3, indicators=[], backend=backend)
    _, y, px, _ = result["initial_state"].T
    assert (direction * (px + y) > 0).all() and (direction * px < 0).any()
    assert (direction * result["final_state"][:, 0] > 0).all()
    energies = [gpumap.Model("barred-galaxy").energy(x) for x in result["initial_state"]]
    assert energies == pytest.approx([-0.7] * 41, abs=1e-14)


def test_names_that_libraries_reserve(backend):
    model = {"hamiltonian": "I^2/2 + E*cos(lambda)", "coordinates": ["lambda"], "momenta": ["I"]}
    model["parameters"] = {"E": 1}
    assert gpumap.Model(**model).energy([0, 2]) == 3
    angle, action = run(model, [[0, 2]], t_max=5, indicators=[], backend=backend)["final_state"][0]
    assert action**2 / 2 + math.cos(angle) == pytest.approx(3, abs=1e-10)


def test_functions_with_corners(backend):
    tripling = {"map": ["mod(3*x, 1)"], "variables": ["x"]}
    settings = {"indicators": ["li"], "backend": backend}
    assert run(tripling, [[0.1]], t_max=100, **settings)["li"][0] == pytest.approx(math.log(3))
    assert run(tripling, [[-1 / 12]], t_max=1, **settings)["final_state"][0, 0] == 0.75
    tent = {"map": ["1 - 2*abs(x)"], "variables": ["x"]}
    assert run(tent, [[0.5]], t_max=100, **settings)["li"][0] == pytest.approx(math.log(2))


def test_flow_with_a_corner_gets_another_method(backend):
    wedge = one_degree("p^2/2 + abs(q)")
    result = run(wedge, [[0.5, 0]], t_max=8.5, indicators=[], backend=backend)
    assert result.attrs["integrator"] == "dopri8"
    assert result["final_state"][0] == pytest.approx([0.375, -0.5], abs=1e-7)
    with pytest.raises(gpumap.InputError, match="abs has a corner"):
        run(one_degree("p^2/2 + abs(q)^1.5"), [[0.5, 0]], t_max=1, integrator="taylor")


def test_series_is_not_trusted_through_a_root():
    result = run(one_degree("p^2/2 + sqrt(q^2)"), [[0.5, 0]], t_max=8.5, indicators=[])
    assert result["final_state"][0] == pytest.approx([0.375, -0.5], abs=1e-7)
