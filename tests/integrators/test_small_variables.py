"""A variable that becomes tiny keeps its digits, in any units."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap.status import Cause, Status
from tests.support import ADAPTIVE, case, on_each_backend, one_degree, run, seeds

QUIET = {"progress": False, "audit": False}


@on_each_backend(ADAPTIVE)
def test_a_prey_that_falls_to_1e_minus_40(backend, integrator):
    document = case("dynamics/small-variable-loses-its-digits")
    result = gpumap.run(document, integrator=integrator, backend=backend, **QUIET)
    assert np.diff(result["section_time"][0]) == pytest.approx(159.7102536, abs=2e-6)
    assert result["least"][0] == pytest.approx(7.4e-40, rel=0.01, abs=0)
    assert abs(result["li"][0]) < 1e-3


@pytest.mark.parametrize("integrator", ADAPTIVE)
def test_a_slow_passage(integrator):
    """With u = 1/r^2, u' = 2 - 2 mu u has no small number in its logarithm."""
    result = gpumap.run(case("dynamics/slow-passage-leaves-early"), integrator=integrator, **QUIET)

    def leaves(_, y):
        return y[0] - math.log(0.1)

    leaves.terminal = True
    exact = solve_ivp(
        lambda t, y: [-2 + 0.01 * t - math.exp(2 * y[0])],
        (0, 1000),
        [math.log(0.05)],
        "DOP853",
        events=leaves,
        rtol=1e-12,
        atol=1e-12,
        max_step=1,
    )
    assert result["t_end"][0] == pytest.approx(exact.t[-1], rel=1e-8)


@pytest.mark.parametrize("seed", seeds(3, 60))
def test_random_epidemics_in_random_units(seed):
    """Seasons drive the infected down by tens of powers of ten. The last cell has none."""
    random = np.random.default_rng(seed)
    beta, depth, births = random.uniform([20, 0.3, 0.01], [60, 1, 0.05])
    s, i, time = 10.0 ** random.integers(-9, 10, 3)
    flow = ["s/T*(m*(1 - S/s) - force*S/s*I/i)", "I/T*(force*S/s - 15)"]
    model = {"flow": flow, "variables": ["S", "I"], "define": {"force": "b*(1 + d*cos(t/T))"}}
    model["parameters"] = {"s": s, "i": i, "T": time, "m": births, "b": beta, "d": depth}
    first = 10 ** random.uniform(-30, -2)
    keys = {"integrator": ADAPTIVE[seed % 3], "t_max": 20 * time, "indicators": "none"}
    result = run(model, [[0.9 * s, first * i], [0.9 * s, 0]], **keys)

    def logarithmic(t, y):
        force = beta * (1 + depth * math.cos(t))
        return [births * (1 - y[0]) - force * y[0] * math.exp(y[1]), force * y[0] - 15]

    keys = {"rtol": 1e-13, "atol": 1e-13, "max_step": 0.05}
    exact = solve_ivp(logarithmic, (0, 20), [0.9, math.log(first)], "DOP853", **keys).y[:, -1]
    assert math.log(result["final_state"][0, 1] / i) == pytest.approx(exact[1], abs=1e-6)
    assert result["final_state"][1, 1] == 0 and not result["cause"].any()


@pytest.mark.parametrize("integrator", ADAPTIVE)
def test_a_variable_that_underflows_is_named_only_if_it_would_grow(integrator):
    model = {"flow": ["x*(g*t - 40)"], "variables": ["x"], "parameters": {"g": 1}}
    grid = {"axes": {"g": {"values": [0, 1, 2]}}, "fixed": {"x": 1}}
    result = run(model, grid, t_max=45, indicators="none", integrator=integrator)
    assert result["cause"].tolist() == [0, Cause.UNDERFLOW, 0] and "logarithm" in result.summary()
    assert result["final_state"][2, 0] == pytest.approx(math.exp(225), rel=1e-8)


@pytest.mark.parametrize("integrator", ADAPTIVE[:2])
@pytest.mark.parametrize("power", [1, 1.5, 12])
def test_a_force_that_sets_in_after_a_deep_decay(integrator, power):
    model = {"flow": [f"-x + max(t - 300, 0)^{power}"], "variables": ["x"]}
    result = run(model, [[1], [0]], t_max=301, indicators="none", integrator=integrator)
    keys = {"rtol": 1e-12, "atol": 1e-16}
    exact = solve_ivp(lambda t, y: -y + t**power, (0, 1), [0], "DOP853", **keys).y[0, -1]
    assert result["final_state"][:, 0] == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("integrator", ADAPTIVE)
def test_a_start_at_the_size_of_rounding(integrator):
    """0.1 + 0.2 - 0.3 is zero but for rounding, and so is the force there."""
    model = {"flow": ["v", "1 - exp(x) - 0.1*v"], "variables": ["x", "v"]}
    result = run(
        model,
        [[1.7e-18, 0], [0.1 + 0.2 - 0.3, 0], [3e-13, 0]],
        t_max=50,
        integrator=integrator,
        step_limit=2000,
    )
    assert (result["status"] == Status.COMPLETED).all() and not result["cause"].any()
    assert abs(result["final_state"]).max() < 1e-13


@pytest.mark.parametrize("integrator", ADAPTIVE)
@pytest.mark.parametrize(
    ("force", "cause"),
    [
        ("x^3", Cause.OVERFLOW),
        ("exp(x)", Cause.OVERFLOW),
        ("-1/x^2", Cause.SINGULARITY),
        ("1/(2 - x)^2", Cause.SINGULARITY),
    ],
)
def test_running_off_to_infinity_is_told_from_a_collision(integrator, force, cause):
    model = {"flow": ["v", force], "variables": ["x", "v"]}
    result = run(model, [[1, 0]], t_max=50, indicators="none", integrator=integrator)
    assert (result["status"][0], result["cause"][0]) == (Status.FAILED, cause)


@pytest.mark.parametrize("integrator", ADAPTIVE)
@pytest.mark.parametrize("links", [1, 2, 4, 9])
def test_rounding_noise_that_drives_a_chain_costs_few_steps(integrator, links):
    """The force is zero in theory. Its rounding is all that moves the chain."""
    names = [f"x{i}" for i in range(links)]
    chain = [f"{driver} - {x}" for driver, x in zip(["sin(a)^2 + cos(a)^2 - 1", *names], names)]
    model = {"flow": ["b", "-a", *chain], "variables": ["a", "b", *names]}
    starts = [[1, 0, *links * [x]] for x in (0, 1)]
    keys = {"t_max": 200, "indicators": "none", "step_limit": 10_000}
    result = run(model, starts, integrator=integrator, **keys)
    assert not result["cause"].any() and abs(result["final_state"][:, 2:]).max() < 1e-13


def test_an_energy_at_the_size_of_rounding_has_no_relative_error():
    model = one_degree("p^2/2 + 0.7*(1 - cos(q)) + q^2/10")
    assert run(model, [[2e-16, 0]], t_max=100)["energy_error"][0] < 1e-15
