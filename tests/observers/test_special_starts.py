"""The verdict on an axis, in a plane, at rest, in steady growth and between steep walls."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap.status import Verdict
from tests.support import case, run, seeds

QUIET = {"progress": False, "backend": "cpu"}


def of_case(name, **keys):
    return gpumap.run(case(f"verdicts/{name}"), **QUIET, **keys)


@pytest.mark.parametrize("indicators", ["li", "megno sali li", "li lyapunov"])
def test_unstable_axial_orbits(indicators):
    result = of_case("axial-orbit-called-regular", indicators=indicators)
    assert result["verdict"].tolist() == 8 * [0] + 12 * [1] and "warning" not in result.summary()
    assert result["li"][[8, 9, 19]] == pytest.approx([0.094, 0.226, 0.234], abs=0.003)


@pytest.mark.parametrize("offset", [1e-30, 1e-13, 1e-6])
def test_a_start_just_beside_an_unstable_axis_is_not_regular(offset):
    grid = {"axes": {"x": [0.45, 0.5, 2]}, "fixed": {"y": offset, "px": 0, "py": 0}}
    result = of_case("axial-orbit-called-regular", grid=grid, t_max=200, audit=False)
    assert (result["verdict"] != Verdict.REGULAR).all()


def test_predators_without_prey_only_die_out():
    """A prey could invade, so the vector grows. It saturates long before the last one is gone."""
    flow = ["x*(1 - x - y)", "y*(x - z - 0.4)", "z*(0.1*y - 0.008)"]
    result = run({"flow": flow, "variables": ["x", "y", "z"]}, [[0, 0.4, 9], [0, 0, 9]], t_max=2000)
    assert result["verdict"].tolist() == [0, 0]


def test_chaos_that_ends_in_a_trough_is_not_regular():
    """Liu and Chen's flow, whose y and z fall to 1e-30 between bursts. By SciPy its exponent is
    0.16 for some hundreds of units of time."""
    model = {"flow": ["0.4*x + y*z", "-12*y - x*z", "-5*z - x*y"], "variables": ["x", "y", "z"]}
    grid = {"axes": {"x": [1, 2, 64]}, "fixed": {"y": 1, "z": 0.5}}
    result = run(model, grid, t_max=200, indicators="li")
    assert (result["verdict"][result["li"] > 0.05] != Verdict.REGULAR).all()
    assert (result["verdict"] == Verdict.CHAOTIC).mean() > 0.7


def test_one_axial_orbit_agrees_with_itself():
    document = case("verdicts/axial-orbit-called-regular")
    one = gpumap.orbit(document, at={"x": 0.6}, indicators="megno lyapunov")
    assert one["megno"] > 30 and one["lyapunov"][0] == one["lyapunov"].max() > 0.2


@pytest.mark.parametrize("keys", [{}, {"indicators": None}])
def test_planar_orbits_that_are_unstable_out_of_the_plane(keys):
    verdicts = of_case("planar-orbit-called-regular", audit=False, **keys)["verdict"]
    assert (verdicts > Verdict.REGULAR).sum() == 17


@pytest.mark.parametrize("seed", seeds(2, 40))
def test_random_axial_orbits_against_floquet(seed):
    random = np.random.default_rng(seed)
    a, b = random.uniform([0.2, 0.5], [2, 6])
    length = 10.0 ** random.integers(-6, 7)
    potential = "x^2/2 + x^4/4 + (a + b*x^2)*(y/L)^2/2"
    model = {
        "hamiltonian": f"(px^2 + (py*L)^2)/2 + {potential}",
        "parameters": {"a": a, "b": b, "L": length},
    }
    model |= {"coordinates": ["x", "y"], "momenta": ["px", "py"]}
    starts = random.uniform(0.2, 2.5, 8)
    verdicts = run(model, [[x, 0, 0, 0] for x in starts], t_max=1000, indicators="megno")["verdict"]

    def field(_, y):
        return [y[1], -y[0] - y[0] ** 3, *y[4:], *(-(a + b * y[0] ** 2) * y[2:4])]

    def turns(_, y):
        return y[1]

    turns.direction = turns.terminal = 1
    for x, verdict in zip(starts, verdicts):
        half = solve_ivp(field, (0, 20), [x, 0, 1, 0, 0, 1], events=turns, rtol=1e-9, atol=1e-12)
        exponent = np.log(abs(np.linalg.eigvals(half.y[2:, -1].reshape(2, 2))).max()) / half.t[-1]
        assert verdict == (exponent > 1e-6) or 1e-6 < exponent < 0.015


@pytest.mark.parametrize(
    "name",
    ["rest-on-a-saddle-called-chaotic", "steady-growth-called-chaotic", "steep-walls-undecided"],
)
@pytest.mark.parametrize("keys", [{}, {"indicators": "li", "integrator": "dopri8"}])
def test_these_are_all_regular(name, keys):
    result = of_case(name, **keys)
    assert (result["verdict"] == Verdict.REGULAR).all() and "warning" not in result.summary()


@pytest.mark.parametrize("seed", seeds(2, 30))
def test_growth_neither_fakes_chaos_nor_hides_it(seed):
    """A quadrature grows beside Lorenz's flow, which is chaotic at r = 28 and not at 10."""
    random = np.random.default_rng(seed)
    flow = ["10*(y - x)", "x*(r - z) - y", "x*y - 8/3*z", "a*g*(1 + sin(x)/2)"]
    model = {"flow": flow, "variables": ["x", "y", "z", "a"]}
    model["parameters"] = {"r": 28, "g": random.uniform(0.1, 3)}
    fixed = {"x": random.uniform(1, 9), "y": 0, "z": 5, "a": 10 ** random.uniform(-6, 6)}
    keys = {"t_max": 100, "indicators": ["li", None][seed % 2]}
    result = run(model, {"axes": {"r": {"values": [10, 28]}}, "fixed": fixed}, **keys)
    assert result["verdict"][0] == Verdict.REGULAR != result["verdict"][1]


@pytest.mark.parametrize("name", ["single-map-false-chaos", "single-clock-crawls"])
def test_an_angle_that_outgrows_float32_gets_double_precision(name):
    result = of_case(name)
    assert result.attrs["precision"] == "double" and "model.periods" in result.summary()
    double = of_case(name, precision="double", tolerance=None if "map" in name else 1e-6)
    np.testing.assert_array_equal(result["final_state"], double["final_state"])


def test_an_angle_with_its_period_or_a_short_run_stays_single():
    document = case("verdicts/single-map-false-chaos")
    assert gpumap.run(document, t_max=500, **QUIET).attrs["precision"] == "single"
    document["model"]["periods"] = {"x": "2*pi"}
    result = gpumap.run(document, **QUIET)
    assert result.attrs["precision"] == "single" and (result["verdict"] == 0).all()
