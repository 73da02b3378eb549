"""The method for stiff flows, and when "auto" takes it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import gpumap
from gpumap.status import Status, Verdict
from harness.run_files import OREGONATOR, VAN_DER_POL, oregonator, van_der_pol
from tests.support import assert_identical, run, seeds

ROBERTSON = {
    "variables": ["a", "b", "c"],
    "flow": ["-0.04*a + 1e4*b*c", "0.04*a - 1e4*b*c - 3e7*b^2", "3e7*b^2"],
}


def method_of(result):
    return result.choices["integrator"].value


def radau(right_sides, start, t_max, **options):
    with np.errstate(over="ignore"):  # Its differences grow along a component that drives none.
        return solve_ivp(right_sides, (0, t_max), start, "Radau", rtol=1e-9, atol=1e-13, **options)


def test_the_oregonator_has_radaus_orbit_and_liouvilles_sum_of_exponents():
    def with_trace(time, state):
        a, b, *_ = state
        trace = 77.27 * (1 - 2 * 8.375e-6 * a - b) - (1 + a) / 77.27 - 0.161
        return [*oregonator(time, state[:3]), trace]

    *end, volume = radau(with_trace, [1, 2, 3, 0], 60).y[:, -1]
    result = run(OREGONATOR, [[1, 2, 3]], t_max=60, indicators=["lyapunov"])
    assert method_of(result) == "rosenbrock"
    assert result["final_state"][0] == pytest.approx(end, rel=1e-6)
    assert result["lyapunov"].sum() == pytest.approx(volume / 60, rel=1e-6)


def test_van_der_pol_has_radaus_orbit_and_events(backend):
    def crossing(_, state):
        return state[0] + 1.5

    crossing.terminal = True
    expected = radau(van_der_pol, [2, 0], 1000, events=crossing)
    model = VAN_DER_POL | {"events": {"jumped": "x < -1.5"}}
    result = run(model, [[2, 0]], t_max=1000, backend=backend, indicators=["li"])
    assert method_of(result) == "rosenbrock" and result["status"][0] == Status.ESCAPED
    assert result["t_end"][0] == pytest.approx(expected.t[-1], rel=1e-8)
    assert result["final_state"][0] == pytest.approx(expected.y[:, -1], rel=1e-6)


def test_the_default_samples_are_few_and_miss_no_peak():
    """The vector along the orbit grows with the speed, which SciPy gives at its own steps."""
    orbit = radau(van_der_pol, [2, -2 / 3000], 1000)
    speeds = np.hypot(*van_der_pol(0, orbit.y))
    keys = {"indicators": ["fli"], "deviations": [[1, 0], [0, 1]], "t_max": 1000}
    result = run(VAN_DER_POL, [[2, -2 / 3000]], **keys)
    assert result.choices["dt"].value == 1
    assert result["fli"][0] == pytest.approx(np.log10(speeds.max() / (2 / 3000)), abs=0.01)


def test_all_indicators_are_those_of_an_explicit_method_with_fine_samples():
    """FLI peaks within the jumps, which fall between the stiff method's samples."""
    model = VAN_DER_POL | {"parameters": {"mu": 30}}
    keys = {
        "t_max": 120,
        "indicators": ["lyapunov", "fli", "gali2"],
        "saturation": {"gali2": 1e-300},
    }
    stiff = run(model, [[2, 0], [0.5, 1]], integrator="rosenbrock", dt=1, fli_over="steps", **keys)
    plain = run(model, [[2, 0], [0.5, 1]], integrator="dopri8", dt=0.001, **keys)
    np.testing.assert_allclose(stiff["lyapunov"], plain["lyapunov"], rtol=1e-7)
    np.testing.assert_allclose(stiff["fli"], plain["fli"], atol=1e-3)
    np.testing.assert_allclose(stiff["gali2_t_sat"], plain["gali2_t_sat"], atol=1)


@pytest.mark.parametrize("seed", seeds(1, 12))
def test_a_random_stiff_linear_flow_has_its_exponential_and_its_eigenvalues(seed):
    """Five variables take the stages in loops."""
    random = np.random.default_rng(seed)
    rates = -np.array([0.05, 0.4, 1.5, 4, 1e5]) * random.uniform(0.9, 1.1, 5)
    basis = np.eye(5) + 0.3 * random.normal(size=(5, 5))
    matrix = basis @ np.diag(rates) @ np.linalg.inv(basis)
    names = list("abcde")
    entries = {f"m{i}{j}": matrix[i, j] for i in range(5) for j in range(5)}
    flow = [" + ".join(f"m{i}{j}*{x}" for j, x in enumerate(names)) for i in range(5)]
    model = {"variables": names, "flow": flow, "parameters": entries}
    start = random.normal(size=5) * (random.random(5) < 0.8) + np.eye(5)[0]
    keys = {"integrator": "rosenbrock", "indicators": ["lyapunov"], "tolerance": 1e-9, "dt": 1}
    early, late = (run(model, [start.tolist()], t_max=x, **keys) for x in (50, 100))
    np.testing.assert_allclose(early["final_state"][0], expm(50 * matrix) @ start, atol=1e-6)
    exponents = (100 * late["lyapunov"] - 50 * early["lyapunov"])[0] / 50
    np.testing.assert_allclose(exponents, rates, rtol=1e-5)


def test_samples_are_right_where_a_stiff_component_allows_any_step():
    model = {"variables": ["y"], "flow": ["-1e6*(y - sin(t))"]}
    outputs = {"top": {"max": "y"}, "area": {"integral": "y"}}
    result = run(model, [[0]], t_max=100, indicators="none", outputs=outputs)
    assert method_of(result) == "rosenbrock"
    exact = (1e12 * np.sin(100) - 1e6 * np.cos(100)) / (1e12 + 1)
    assert result["final_state"][0, 0] == pytest.approx(exact, abs=1e-10)
    assert result["top"][0] == pytest.approx(1, abs=1e-9)
    assert result["area"][0] == pytest.approx(1 - np.cos(100) - 1e-6 * np.sin(100), abs=1e-8)


def test_a_flow_that_is_stiff_only_later_is_found_and_extends_with_the_same_bits(tmp_path):
    def right_sides(_, state):
        a, b, c = state
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    whole = run(ROBERTSON, [[1, 0, 0]], t_max=4000, dt=1, audit=True)
    assert method_of(whole) == "rosenbrock" and "warning" not in whole.summary()
    assert whole["verdict"][0] == Verdict.REGULAR
    assert whole["final_state"][0] == pytest.approx(
        radau(right_sides, [1, 0, 0], 4000).y[:, -1], rel=1e-6
    )
    run(ROBERTSON, [[1, 0, 0]], t_max=1000, dt=1, output=tmp_path / "a.h5", keep_state=True)
    assert_identical(gpumap.extend(tmp_path / "a.h5", 4000, progress=False), whole)


def test_a_first_fast_decay_does_not_set_dt():
    model = {"flow": ["-1e6*(x - z)", "-z + 1e3*exp(-((t - 500)/1e-3)^2)"], "variables": ["x", "z"]}
    result = run(model, [[1, 0]], t_max=1000, outputs={"area": {"integral": "x"}})
    assert result.choices["dt"].value >= 0.1 and "warning" not in result.summary()
    assert result["area"][0] == pytest.approx(np.sqrt(np.pi) + 1e-6, rel=1e-8)


def test_a_long_rest_keeps_its_exponent_in_few_steps():
    model = {"flow": ["1 - x", "-1e4*(y - x)"], "variables": ["x", "y"]}
    keys = {"integrator": "rosenbrock", "indicators": ["lyapunov"], "step_limit": 150_000}
    result = run(model, [[0, 0]], t_max=2e4, **keys)
    assert result["status"][0] == Status.COMPLETED
    assert result["lyapunov"][0] == pytest.approx([-1, -1e4], rel=1e-4)


def test_a_force_may_set_in_with_a_broken_power():
    model = {"flow": ["-x + max(t - 3, 0)^1.5"], "variables": ["x"]}
    result = run(model, [[0]], t_max=4, indicators="none", integrator="rosenbrock")
    exact = radau(lambda t, y: -y + t**1.5, [0], 1).y[0, -1]
    assert result["final_state"][0, 0] == pytest.approx(exact, rel=1e-7)


def test_an_explicit_method_on_stiff_cells_is_warned_of():
    grid = {"axes": {"mu": [1, 1000, 4]}, "fixed": {"x": 2, "y": 0}}
    result = run(VAN_DER_POL, grid, t_max=200, dt=1, integrator="dopri8", indicators="none")
    assert (
        'ended stiff, where the steps of this integrator crawl; try integrator = "rosenbrock"'
        in result.summary()
    )


@pytest.mark.parametrize(
    "flow",
    [
        ["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"],
        ["10*(y - x)", "x*(10 - z) - y", "x*y - 8/3*z"],
        ["-x*y", "x*y - 0.3*y", "0.3*y"],
    ],
    ids=["chaos", "a sink", "an epidemic"],
)
def test_a_flow_that_is_not_stiff_keeps_its_method(flow):
    model = {"variables": ["x", "y", "z"], "flow": flow}
    plan = gpumap.plan(
        {"model": model, "grid": {"states": [[1, 0.01, 0], [0, 0, 0]]}}, t_max=1e4, backend="cpu"
    )
    assert "rosenbrock" not in str(plan)


def test_single_precision_is_refused():
    with pytest.raises(gpumap.InputError, match="more digits than float32"):
        run(VAN_DER_POL, [[2, 0]], t_max=1, integrator="rosenbrock", precision="single")
