"""Inputs that break tools of this kind. Each expected value comes from theory."""

import math
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap.cli.main import main
from tests.support import (
    ADAPTIVE,
    HENON_HEILES,
    INTEGRATORS,
    finish,
    on_each_backend,
    one_degree,
    run,
    spring,
    start_cli,
)

LINEAR_MAP = {"map": ["a*x"], "variables": ["x"]}


def test_long_chaotic_run_does_not_overflow(backend):
    cat = {"map": ["2*x + y", "x + y"], "variables": ["x", "y"], "periods": {"x": 1, "y": 1}}
    indicators = ["li", "megno", "fli", "lyapunov", "gali2"]
    result = run(
        cat, [[0.1, 0.2]], t_max=1e4, saturation=False, indicators=indicators, backend=backend
    )
    rate = math.log((3 + math.sqrt(5)) / 2)
    assert result["li"][0] == pytest.approx(rate, abs=1e-3)
    assert result["lyapunov"][0] == pytest.approx([rate, -rate], abs=1e-3)
    assert result["megno"][0] == pytest.approx(rate * 1e4 / 2, rel=1e-3)
    assert result["fli"][0] == pytest.approx(rate * 1e4 / math.log(10), rel=1e-3)
    assert ((result["final_state"] >= 0) & (result["final_state"] < 1)).all()


@on_each_backend(["auto", "symplectic"])
def test_long_regular_run_does_not_drift(backend, integrator):
    settings = {"indicators": ["li", "megno"], "backend": backend, "integrator": integrator}
    result = run(spring(g=1), [[1, 0]], t_max=1e6, **settings)
    assert result["megno"][0] == pytest.approx(2, abs=0.01)


def test_last_iteration_of_a_map_counts(backend):
    model = LINEAR_MAP | {"parameters": {"a": 1.001}}
    result = run(model, [[1]], t_max=7, indicators=["li"], backend=backend)
    assert result["li"][0] == pytest.approx(math.log(1.001), rel=1e-12)
    assert result["final_state"][0, 0] == pytest.approx(1.001**7, rel=1e-14)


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
        pendulum = solve_ivp(
            lambda _, y: [y[1], -math.sin(y[0])], (0, 20), [2, 0], "DOP853", rtol=1e-13, atol=1e-13
        )
        model = spring(m=mass, l=length, g=mass * (length / time) ** 2)
        for dt in (time, 20 * time):
            result = follow(model, [[2 * length, 0]], t_max=20 * time, dt=dt)
            in_natural_units = result["final_state"][0] / [length, mass * length / time]
            assert in_natural_units == pytest.approx(pendulum.y[:, -1], abs=1e-8)
            assert result["energy_error"][0] < 1e-9

    def test_escape(self, follow, integrator):
        def outside(_, y):
            return y[0] - 10

        outside.terminal = True
        start = [0, math.sqrt(0.4)]
        exact = solve_ivp(
            lambda _, y: [y[1], y[0] ** 2 - y[0]],
            (0, 99),
            start,
            events=outside,
            rtol=1e-12,
            atol=1e-13,
        ).t_events[0][0]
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


def test_kernel_cache_is_never_stale(backend):
    for factor in (2, 3, 2):
        model = {"map": [f"{factor}*x"], "variables": ["x"]}
        result = run(model, [[1]], t_max=5, indicators=["li"], backend=backend)
        assert result["li"][0] == pytest.approx(math.log(factor))


def test_kernel_cache_that_is_shared_damaged_or_unwritable(tmp_path):
    text = '[model]\nmap = ["2*x"]\nvariables = ["x"]\n[grid]\nstates = [[1]]\n[run]\nt_max = 5\n'
    (tmp_path / "run.toml").write_text(text + 'indicators = ["li"]\nbackend = "cpu"')

    def check(folder, *outputs):
        words = ("run", "run.toml", "--no-plot", "-o")
        processes = [start_cli(*words, x, env={"GPUMAP_CACHE": str(folder)}) for x in outputs]
        assert [finish(process)[0] for process in processes] == [0] * len(outputs)
        assert [gpumap.load(x)["li"][0] for x in outputs] == pytest.approx(
            [math.log(2)] * len(outputs)
        )

    check(tmp_path / "cache", "a.h5", "b.h5")
    (kernel,) = (tmp_path / "cache").glob("*.quick")
    whole = kernel.read_bytes()
    kernel.write_bytes(whole[:-100])
    check(tmp_path / "cache", "c.h5")
    assert kernel.read_bytes() == whole
    shutil.rmtree(tmp_path / "cache")
    check(tmp_path / "run.toml" / "cache", "d.h5")  # Unwritable even for root.


@on_each_backend(["auto"])
def test_section_direction(backend, integrator):
    def crossings(state, **keys):
        source = {"model": spring(k=1)}
        return gpumap.orbit(
            source, state, section="q = 0", t_max=13, indicators=[], backend=backend, **keys
        )

    upward = crossings([1, 0])
    assert upward.section_times == pytest.approx([1.5 * math.pi, 3.5 * math.pi], abs=1e-11)
    assert upward.section[0] == pytest.approx([0, 1], abs=1e-11)
    assert crossings([0, 1]).section_times == pytest.approx([2 * math.pi, 4 * math.pi], abs=1e-11)
    assert crossings([1, 0], direction=-1).section_times[0] == pytest.approx(math.pi / 2, abs=1e-11)


def _fails(message):
    def function(*_, **__):
        raise RuntimeError(message)

    return function


@pytest.mark.parametrize("problem", ["not installed", "no driver", "no NVRTC"])
def test_cupy_is_unusable(problem, stand_in, monkeypatch, capsys):
    cupy = stand_in()
    if problem == "not installed":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif problem == "no driver":
        cupy.cuda.runtime = SimpleNamespace(getDeviceCount=_fails(problem))
    else:
        cupy.RawModule = _fails(problem)
    words = ["run", "henon-heiles", "--shape", "2x2", "--t-max", "1", "--no-plot"]
    assert main([*words, "--backend", "cuda"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert problem in line and "NVIDIA driver" in line
    assert main(words) == 0
    line = capsys.readouterr().err.splitlines()[0]
    assert problem in line and "using the CPU" in line
    assert gpumap.load("henon-heiles.h5").attrs["backend"] == "cpu"
