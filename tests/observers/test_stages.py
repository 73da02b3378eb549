"""A run's start time, direction and transient, and how orbits go on once they have saturated."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from tests.support import (
    HENON_HEILES,
    INTEGRATORS,
    assert_identical,
    case,
    on_each_backend,
    one_degree,
    run,
    section,
)


@on_each_backend(INTEGRATORS)
def test_start_time_backward_time_and_transient(backend, integrator):
    model = one_degree("p^2/2 - cos(q)*(1 + sin(t)/2)")
    settings = {"indicators": ["li"], "deviations": "canonical", "record_every": 2}
    settings |= {
        "integrator": integrator,
        "backend": backend,
        "step": 0.02 if integrator == "symplectic" else None,
    }

    def field(t, y):
        return [
            y[1],
            -math.sin(y[0]) * (1 + math.sin(t) / 2),
            y[3],
            -math.cos(y[0]) * (1 + math.sin(t) / 2) * y[2],
        ]

    for sign in (1, -1)[backend == "cuda" :]:
        times = 1.3 + sign * np.array([0, 2.5, 8])
        result = run(model, [[1, 0.2]], t_start=1.3, t_max=times[2], transient=2.5, **settings)
        y = [1, 0.2]
        for span in (times[:2], times[1:]):
            y = solve_ivp(field, span, [*y[:2], 1, 0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        assert result["final_state"][0] == pytest.approx(y[:2], abs=1e-9)
        assert result["li"][0] == pytest.approx(math.log(np.hypot(*y[2:])) / 5.5, abs=1e-9)
        assert result.axes["time"] == pytest.approx(times[1] + sign * np.array([2, 4, 5.5]))
        assert result["t_end"][0] == times[2]


def test_energy_is_that_of_the_start_time():
    grid = {"axes": {"q": [0, 1, 2]}, "energy": 9, "solve": "p"}
    result = run(one_degree("p^2/2 + t*q"), grid, t_start=7, t_max=8, indicators=[])
    assert result["initial_state"][1] == pytest.approx([1, 2])


def test_transients(backend):
    common = {"backend": backend, "progress": False}
    fractal = case("lyapunov-fractal-half")
    assert "vector vanished" in gpumap.run(fractal, **common).summary()
    result = gpumap.run(fractal, transient=1, indicators=["li"], **common)
    assert result.chaotic().sum() == 5 and result["li"][2, 2] == pytest.approx(0.425, abs=0.02)
    lorenz = case("no-transient")
    lorenz["grid"]["axes"]["r"] = [22.5, 23, 2]
    result = gpumap.run(lorenz, transient=19000, indicators=["li"], **common)
    assert (
        result["li"] == pytest.approx([-0.070, -0.054], abs=0.002) and not result["verdict"].any()
    )


def test_without_early_exit_losses_are_whole(backend):
    source, common = (
        case("aperture-saturation-hides-losses"),
        {"backend": backend, "progress": False},
    )
    early = gpumap.run(source, early_exit=True, **common)
    assert "set early_exit = false" in early.summary()
    whole, alone = (gpumap.run(source, **common, **x) for x in ({}, {"indicators": []}))
    assert 148 <= (whole["status"] == 3).sum() <= 162 and "warning" not in whole.summary()
    assert (whole["t_end"] == alone["t_end"]).all()
    kept = whole["status"] == 0
    np.testing.assert_array_equal(whole["megno_t_sat"][kept], early["megno_t_sat"][kept])


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_all_stages_extend_and_pause_without_a_trace(integrator, monkeypatch):
    settings = {"integrator": integrator, "t_start": 5, "transient": 10.5, "early_exit": False}
    settings |= {"saturation": {"ofli": 1.5, "megno": 1.7, "gali4": 1e-3}, "record_every": 20}
    settings["outputs"] = {"top": {"max": "y"}, "middle": {"mean": "x^2"}}
    straight = run(HENON_HEILES, section(4, 3), t_max=-205.5, **settings)
    assert (
        np.isfinite(straight["megno_t_sat"]).any() and np.isfinite(straight["ofli_history"]).all()
    )
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
    run(HENON_HEILES, section(4, 3), t_max=-105.5, output="out.h5", keep_state=True, **settings)
    assert_identical(gpumap.extend("out.h5", -205.5, progress=False), straight)


def test_strides_of_a_map_extend_without_a_trace():
    model = {
        "map": ["1 - a*x^2 + y", "0.3*x"],
        "variables": ["x", "y"],
        "parameters": {"a": 1},
        "escape": "x^2 > 99",
    }
    grid, settings = (
        {"axes": {"a": [0.2, 1.6, 30]}, "fixed": {"x": 0.1, "y": 0}},
        {"indicators": ["li"], "transient": 7},
    )
    straight = run(model, grid, t_max=3000, **settings)
    run(model, grid, t_max=1001, output="out.h5", keep_state=True, **settings)
    assert_identical(gpumap.extend("out.h5", 3000, progress=False), straight)
    single = run(model, grid, t_max=3000, transient=7, indicators=["li", "megno"], saturation=False)
    assert (single["t_end"] == straight["t_end"]).all() and {0, 3} == set(single["status"])
    np.testing.assert_allclose(straight["li"], single["li"], atol=1e-13)
