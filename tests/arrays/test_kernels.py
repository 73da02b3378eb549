"""Chains and networks in the kernels, whose loops must give what the formulas do written out."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap.formula.evaluate import evaluate_arrays
from harness.array_models import fpu_chain, kuramoto, lorenz96, random_network
from tests.support import assert_identical, on_each_backend, run, seeds, slow

QUIET = {"progress": False, "audit": False, "shape": 2}


def assert_alike(make, size, names, rel=1e-8, **settings):
    arrays, written = (gpumap.run(make(size, x), **QUIET | settings) for x in (False, True))
    assert not arrays["status"].any()
    for name in ("final_state", *names):
        assert arrays[name] == pytest.approx(written[name], rel=rel, abs=rel), name


@on_each_backend(["dopri8"])
def test_lorenz_96_is_scipys(backend, integrator):
    result = gpumap.run(lorenz96(27), t_max=1, backend=backend, integrator=integrator, **QUIET)

    def rate(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 10

    exact = solve_ivp(rate, (0, 1), result["initial_state"][1], "DOP853", rtol=1e-13, atol=1e-13)
    assert result["final_state"][1] == pytest.approx(exact.y[:, -1], abs=1e-8)


@pytest.mark.parametrize(
    "settings",
    [
        {"indicators": ["lyapunov", "gali3", "rli"]},
        slow({"indicators": ["ofli", "sali", "ld", "ssn"], "t_max": -0.3}),
        slow({"integrator": "taylor"}),
        slow({"integrator": "bulirsch-stoer"}),
        slow({"integrator": "rosenbrock", "tolerance": 1e-10}),
        slow({"sampling": "dense", "integrator": "dopri8", "dt": 0.001}),
        slow({"precision": "single"}),
    ],
    ids=str,
)
def test_loops_give_what_the_written_formulas_do(settings):
    names = [x for x in settings.get("indicators", ["megno"]) if x not in ("rli", "ssn")]
    rel = 1e-3 if "precision" in settings else 1e-7
    assert_alike(lorenz96, 25, names, rel, **{"t_max": 0.5} | settings)


@pytest.mark.parametrize("integrator", ["symplectic", slow("dopri8"), slow("taylor")])
def test_a_chain_is_the_same_written_out(integrator):
    assert_alike(fpu_chain, 13, ["megno"], integrator=integrator)


@pytest.mark.parametrize("backend", [slow("cuda")], indirect=True)
@pytest.mark.parametrize("integrator", ["dopri8", "symplectic"])
def test_both_back_ends_give_the_same_bits(backend, integrator):
    settings = QUIET | {"integrator": integrator, "indicators": ["megno", "gali2"]}
    assert_identical(*(gpumap.run(fpu_chain(13), backend=x, **settings) for x in (backend, "cpu")))


@pytest.mark.parametrize(("size", "degree"), [(30, 5), slow(128, 6), slow(128, 128)])
def test_a_network_is_scipys(size, degree):
    matrix = random_network(size, degree, seed=1)
    result = gpumap.run(
        kuramoto(matrix), t_max=2, indicators="ftle" if size < 99 else "li", **QUIET
    )

    def rate(_, y):
        gaps = y[:size] - y[:size, None]
        slopes = 0.1 * matrix * np.cos(gaps)
        vectors = (slopes - np.diag(slopes.sum(axis=1))) @ y[size:].reshape(size, size)
        angles = np.linspace(-1, 1, size) + 0.1 * (matrix * np.sin(gaps)).sum(axis=1)
        return np.r_[angles, vectors.ravel()]

    start = np.r_[2.4 * np.arange(size), np.eye(size).ravel()]
    end = solve_ivp(rate, (0, 2), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert np.exp(1j * result["final_state"][1]) == pytest.approx(np.exp(1j * end[:size]), abs=1e-8)
    if "ftle" in result:
        largest = np.linalg.norm(end[size:].reshape(size, size), 2)
        assert result["ftle"][1] == pytest.approx(np.log(largest) / 2, rel=1e-8)


@pytest.mark.parametrize("seed", seeds(2, 25))
def test_random_lattices_are_iterated_as_in_numpy(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(24, 40))
    pieces = ["x[i+{n}]", "w[i]", "sum(j, A[i, j]*x[j])", "t/9", "i/N", "sum(j, x[j]^2)/N", "k"]
    shapes = [
        "({}) + {}",
        "({})*{}",
        "sin({})*{}",
        "abs({})^1.5 - {}",
        "max({}, {})",
        "tanh({})/(2 + ({})^2)",
    ]
    shapes += ["where({} > 0.1, 0.3, {})"]
    formula = "x[i]"
    for _ in range(6):
        piece = random.choice(pieces).format(n=random.integers(-3, 4))
        formula = random.choice(shapes).format(formula, piece)
    parameters = {"w": random.normal(size=size), "A": random_network(size, 4, seed), "k": 0.7}
    table = {"sizes": {"N": size}, "variables": ["x[N]"], "map": [f"sin({formula})"]}
    table |= {"parameters": parameters} | ({"ends": {"x": 0.2}} if seed % 2 else {})
    state = random.normal(size=(size, 3))
    result = run(table, state.T, t_max=2)
    system = gpumap.Model(**table)._system
    for time in (0.0, 1.0):
        inputs = {
            "state": state,
            "parameter": np.array([*system.parameters.values()]),
            "time": [time],
        }
        state = evaluate_arrays(system.right_sides, inputs, 3)
    assert result["final_state"] == pytest.approx(state.T, abs=1e-10)


@pytest.mark.slow
def test_lorenz_96_has_13_positive_exponents():
    grid = {"axes": {"n": {"count": 8}}, "fixed": {"x": "8 + normal(0, 1)"}}
    result = run(
        lorenz96(40)["model"], grid, t_max=1050, transient=50, indicators="lyapunov", tolerance=1e-8
    )
    exponents = np.sort(result["lyapunov"].mean(axis=0))[::-1]
    assert exponents[12] > 0.015 > abs(exponents[13]) and exponents[14] < -0.015
    assert exponents[0] == pytest.approx(1.7, abs=0.05)
    assert result["kaplan_yorke"].mean() == pytest.approx(27.1, abs=0.15)


def test_gali_on_a_chains_torus_follows_skokoss_laws():
    """On a torus of N dimensions GALI_k is constant up to k = N, and then falls as t^-2(k - N)."""
    names = [f"gali{k}" for k in range(2, 9)]
    start = [[0.2, -0.1, 0.25, 0.15, 0, 0.1, -0.2, 0]]
    settings = {"saturation": False, "integrator": "symplectic", "tolerance": 1e-9}
    result = run(
        fpu_chain(4)["model"], start, t_max=2e6, record_every=2000, indicators=names, **settings
    )
    late = result.axes["time"] >= 1e5
    times = np.log(result.axes["time"][late])
    slopes = [np.polyfit(times, np.log(result[f"{x}_history"][0, late]), 1)[0] for x in names]
    assert slopes == pytest.approx([0, 0, 0, -2, -4, -6, -8], abs=0.15)
