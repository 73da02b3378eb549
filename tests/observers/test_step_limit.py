"""No orbit holds a run up, and one that is cut short keeps its values."""

import math

import numpy as np
import pytest

import gpumap
from gpumap.errors import InputError
from gpumap.status import Cause, Status
from tests.support import INTEGRATORS, case, on_each_backend, run, seeds, spring

LOGISTIC = {"map": ["3.9*x*(1 - x)"], "variables": ["x"]}


def is_cut(result):
    return ((result["status"] == Status.FAILED) & (result["cause"] == Cause.STEP_LIMIT)).tolist()


def test_a_runaway_orbit_ends_and_its_neighbour_completes():
    result = gpumap.run(case("dynamics/runaway-orbit-never-ends"), progress=False, audit=False)
    assert is_cut(result) == [False, True] and "step_limit" in result.summary()
    # The exponents of Lu's flow add up to its divergence.
    assert result["lyapunov"].sum(axis=1) == pytest.approx(-36 + 20 - 3 + 1.3, rel=1e-6)


@on_each_backend(INTEGRATORS)
def test_a_given_limit_keeps_the_values_so_far(backend, integrator):
    grid = {"axes": {"k": {"values": [1, 2500]}}, "fixed": {"q": 1, "p": 0}}
    keys = {"t_max": 100, "dt": 1, "indicators": "li", "integrator": integrator, "backend": backend}
    result = run(
        spring(),
        grid,
        step_limit=1500,
        outputs={"area": {"integral": "q^2", "over": "orbit"}},
        **keys,
    )
    assert is_cut(result) == [False, True] and result["verdict"][1] == -1
    time = result["t_end"][1]
    assert result["final_state"][1, 0] == pytest.approx(math.cos(50 * time), abs=1e-6)
    assert result["area"][1] == pytest.approx(time / 2 + math.sin(100 * time) / 200, rel=1e-4)
    assert abs(result["li"][1] * time) < math.log(100)


@pytest.mark.parametrize(("limit", "transient"), [(90, 0), (99, 20), (100, 0)])
def test_a_map_counts_iterations(limit, transient):
    keys = {"indicators": "li", "transient": transient}
    result = run(LOGISTIC, [[0.3]], t_max=100, step_limit=limit, **keys)
    short = run(LOGISTIC, [[0.3]], t_max=limit, **keys)
    assert is_cut(result) == [limit < 100]
    for name in ("t_end", "final_state", "li"):
        np.testing.assert_array_equal(result[name], short[name])


@pytest.mark.parametrize("model", [LOGISTIC, {"flow": ["cos(50*t)"], "variables": ["x"]}])
def test_a_limit_within_the_transient_leaves_no_values(model):
    result = run(model, [[0.3]], t_max=100, transient=60, step_limit=20, indicators="li")
    assert is_cut(result) == [True] and np.isnan(result["li"][0]) and result["t_end"][0] < 60


def test_an_extension_leaves_such_an_orbit_as_it_is():
    keys = {"step_limit": 300, "indicators": "li", "dt": 1}
    short = run(spring(k=2500), [[1, 0]], t_max=50, keep_state=True, **keys)
    longer = gpumap.extend(short, 100, progress=False)
    assert is_cut(longer) == [True] and longer["t_end"] == short["t_end"]


def test_steady_steps_that_would_take_days():
    model = {"flow": ["-1e9*(x - cos(t))"], "variables": ["x"]}
    keys = {"t_max": 1e4, "dt": 1, "indicators": "none"}
    assert is_cut(run(model, [[1]], integrator="taylor", **keys)) == [True]
    assert run(model, [[1]], **keys)["final_state"][0, 0] == pytest.approx(np.cos(1e4), abs=1e-8)


@pytest.mark.parametrize("seed", seeds(1, 12))
def test_auto_lets_chirps_and_plunges_finish(seed):
    """Each needs over a million steps, which shrink all the way."""
    random = np.random.default_rng(seed)
    frequency, t_max = [
        ("t", 3000),
        ("t^2", 240),
        ("exp(t)", 15.3),
        ("(1 - t/1e6)^-0.375", 999999),
    ][seed % 4]
    model = {"flow": [f"k*{frequency}*y", f"-k*{frequency}*x"], "variables": ["x", "y"]}
    model["parameters"] = {"k": random.uniform(0.5, 1)}
    result = run(model, [[1, 0]], t_max=t_max, dt=t_max / 100, indicators="none")
    assert result["status"][0] == Status.COMPLETED


@pytest.mark.parametrize("value", [0, -3, 2.5, "many"])
def test_a_bad_limit_is_refused(value):
    with pytest.raises(InputError, match="step_limit"):
        run(LOGISTIC, [[0.3]], t_max=10, step_limit=value)
