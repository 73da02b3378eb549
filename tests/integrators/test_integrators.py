"""Orders of convergence, every function in every method, and the symplectic step's control."""

import math
from decimal import Decimal
from functools import cache
from itertools import pairwise

import mpmath
import numpy as np
import pytest
import sympy
from scipy import special
from scipy.integrate import solve_ivp

import gpumap
from gpumap.advancing.engines import make_engine
from gpumap.advancing.stages import integrate
from gpumap.api.sources import resolve
from gpumap.jobs.job import Job
from gpumap.jobs.records import new_records
from gpumap.numerics.record import Controls
from tests.support import ADAPTIVE, HENON_HEILES, on_each_backend, one_degree, run, section, spring


def single_step_error(step, /, **settings):
    """The error of one forced step of the pendulum, against mpmath's solution."""
    source = {"model": spring(g=1), "grid": {"states": [[1, 0.5]]}}
    checked = resolve(
        source, None, {"t_max": step, "dt": step, "indicators": ["li", "megno"], **settings}
    )
    job, cells = Job.of(checked), checked.grid.cells(np.arange(1))
    records = new_records(job, cells)
    job.layout.on_host(records).step[:] = step
    job.layout.on_host(records).amplitude[:] = 1
    # A tolerance that accepts the step, at the order chosen for the real one.
    job = job.overriding({Controls.tolerance: 1})
    integrate(make_engine(job), job, cells, records)
    with mpmath.workdps(25):
        exact = mpmath.odefun(lambda _, y: [y[1], -mpmath.sin(y[0])], 0, [1, 0.5])(step)
    return np.linalg.norm(job.layout.on_host(records).last_state[:, 0] - np.array(exact, float))


@on_each_backend([*ADAPTIVE, "symplectic"])
def test_order_of_convergence(backend, integrator):
    order, steps, settings = {
        "dopri8": (8, (0.25, 0.5), {}),
        "bulirsch-stoer": (8, (0.1, 0.2), {"tolerance": 1e-6}),
        "taylor": (8, (0.05, 0.1), {"tolerance": 1e-3}),
        "symplectic": (6, (0.1, 0.2), {"step": 1}),
    }[integrator]
    short, long = (
        single_step_error(h, backend=backend, integrator=integrator, **settings) for h in steps
    )
    assert math.log2(long / short) == pytest.approx(order + 1, abs=0.5)


EVERY_FUNCTION = [
    "sin(y) - tan(x/3) + exp(-x^2)*cos(t) + log(2 + y^2)/3 + asin(x/5) - acos(z/6)/pi",
    "atan(x) - sinh(y/2) + atan2(z, 3 + x)*cosh(x/4) - tanh(z)/a",
    "sqrt(4 + x*y) - (3 + z)^0.7 + (3 + x)^(y/4) - (2 + y^2)^-a + 2^(z/4) - 1/(3 + x) - z",
]


@pytest.fixture(scope="module")
def by_scipy():
    names = sympy.symbols("x y z")
    field = sympy.Matrix([sympy.sympify(text).subs("a", 1.5) for text in EVERY_FUNCTION])
    vector = sympy.Matrix(sympy.symbols("w:3"))
    rates = sympy.lambdify(["t", [*names, *vector]], [*field, *field.jacobian(names) * vector])
    end = solve_ivp(rates, (0, 3), [0.3, -0.2, 0.5, 1, 0, 0], "DOP853", rtol=1e-13, atol=1e-14).y[
        :, -1
    ]
    return end[:3], math.log(np.linalg.norm(end[3:])) / 3


SMOOTH = {"flow": EVERY_FUNCTION, "variables": ["x", "y", "z"], "parameters": {"a": 1.5}}


@on_each_backend(ADAPTIVE)
def test_every_smooth_function(backend, integrator, by_scipy):
    settings = {"t_max": 3, "indicators": ["li"], "deviations": "canonical"}
    result = run(SMOOTH, [[0.3, -0.2, 0.5]], backend=backend, integrator=integrator, **settings)
    assert result["final_state"][0] == pytest.approx(by_scipy[0], abs=1e-10)
    assert result["li"][0] == pytest.approx(by_scipy[1], abs=1e-10)


def test_every_smooth_function_at_high_precision(by_scipy):
    coarse, fine = (
        gpumap.orbit(
            {"model": SMOOTH}, [0.3, -0.2, 0.5], t_max=3, indicators=[], bits=bits
        ).precise_state
        for bits in (90, 130)
    )
    assert list(map(float, fine)) == pytest.approx(by_scipy[0], abs=1e-11)
    assert max(abs(a - b) for a, b in zip(coarse, fine)) < Decimal("1e-24")


NEWER_FUNCTIONS = [
    "erf(y) - erfc(x)/2 + asinh(x*y) + acosh(2 + y^2)/9 - atanh(x/9)",
    "expm1(-x)/3 + log1p(y^2)/4 - cbrt(3 + x) + sech(y) + exprel(x) - "
    "gammainc(a, 2 + x) + gammainc(0.6, 1 + y^2)",
]


@cache
def end_by_scipy(start):
    names = vars(np) | vars(special) | {"sech": lambda x: 1 / np.cosh(x), "a": 7.5}
    names |= {x: getattr(math, x) for x in ("asinh", "acosh", "atanh")}
    rates = [compile(text.replace("^", "**"), "rate", "eval") for text in NEWER_FUNCTIONS]

    def field(_, state):
        return [eval(rate, names, dict(zip("xy", state))) for rate in rates]

    return solve_ivp(field, (0, 2), [start, 0.4], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@on_each_backend(ADAPTIVE)
def test_every_newer_function(backend, integrator):
    model = {"flow": list(NEWER_FUNCTIONS), "variables": ["x", "y"], "parameters": {"a": 7.5}}
    settings = {
        "t_max": 2,
        "indicators": ["li"],
        "deviations": "canonical",
        "integrator": integrator,
    }
    result = run(model, [[0, 0.4]], backend=backend, **settings)
    assert result["final_state"][0] == pytest.approx(end_by_scipy(0), abs=1e-10)
    growth = np.linalg.norm(end_by_scipy(1e-5) - end_by_scipy(-1e-5)) / 2e-5
    assert result["li"][0] == pytest.approx(math.log(growth) / 2, abs=1e-7)
    if (backend, integrator) == ("cpu", "taylor"):
        precise = gpumap.orbit(
            {"model": model}, [0, 0.4], t_max=2, indicators=[], bits=70
        ).precise_state
        assert list(map(float, precise)) == pytest.approx(end_by_scipy(0), abs=1e-11)


def test_256_bits_against_the_elliptic_sine():
    """q'' = -q^3 from (0, 0.1) is a multiple of sn(u t | -1), and three orders in four vanish."""
    model = {"model": one_degree("p^2/2 + q^4/4")}
    found = gpumap.orbit(model, [0, 0.1], t_max=10, indicators=[], bits=256)
    with mpmath.workdps(90):
        size = mpmath.root(mpmath.mpf("0.02"), 4)
        exact = size * mpmath.ellipfun("sn", 10 * size / mpmath.sqrt(2), m=-1).real
        assert abs(mpmath.mpf(str(found.precise_state[0])) - exact) < mpmath.mpf("1e-74")
    assert found["final_state"][0] == pytest.approx(float(exact), abs=1e-11)


@on_each_backend(["auto"])
def test_hamiltonian_that_is_not_separable(backend, integrator):
    """H = J^2 with J = (q^2 + p^2)/2 turns the plane at the rate 2J."""
    result = run(
        one_degree("(q^2 + p^2)^2/4"), [[1.5, 0]], t_max=7, backend=backend, deviations="gradient"
    )
    angle = 2.25 * 7
    assert result["final_state"][0] == pytest.approx(
        [1.5 * math.cos(angle), -1.5 * math.sin(angle)]
    )
    assert result["ofli"][0] == pytest.approx(0, abs=1e-8)


def test_symplectic_tolerance_bounds_the_energy_error(backend):
    """Kepler orbits from the apocentre: the closer the approach, the shorter the step."""
    kepler = {"coordinates": ["x", "y"], "momenta": ["u", "v"]}
    kepler["hamiltonian"] = "(u^2 + v^2)/2 - 1/sqrt(x^2 + y^2)"
    grid = {"axes": {"v": [0.15, 1, 12]}, "fixed": {"x": 1, "y": 0, "u": 0}}
    common = {"t_max": 20, "indicators": ["li"], "backend": backend}
    result = run(kepler, grid, integrator="symplectic", tolerance=1e-10, **common)
    assert not result["status"].any() and result["energy_error"].max() <= 1e-10
    exact = run(kepler, grid, integrator="dopri8", tolerance=1e-13, **common)
    assert result["final_state"] == pytest.approx(exact["final_state"], abs=1e-5)
    assert "warning" not in result.summary()
    fixed = run(kepler, grid, integrator="symplectic", step=0.1, **common)
    assert "cannot be trusted; lower run.step" in fixed.summary()


def test_symplectic_with_time_and_any_kinetic_energy(backend):
    model = one_degree("sqrt(1 + p^2) + q^2/2*(1 + sin(t)/3)")
    common = {"t_max": 10, "indicators": ["li"], "backend": backend}
    split = run(model, [[1, 0]], integrator="symplectic", step=0.02, **common)
    exact = run(model, [[1, 0]], integrator="dopri8", **common | {"backend": "cpu"})
    assert split["final_state"] == pytest.approx(exact["final_state"], abs=1e-9)
    assert split["li"] == pytest.approx(exact["li"], abs=1e-9)
    assert "energy_error" not in split


def test_loose_tolerance_is_reported():
    result = run(HENON_HEILES, section(2, 2), t_max=1e4, dt=10, integrator="dopri8", tolerance=1e-4)
    assert "cannot be trusted; lower run.tolerance" in result.summary()


def test_energy_error_is_absolute_at_zero_energy():
    result = run(spring(g=1), [[math.pi / 2, 0]], t_max=100, indicators=["li", "megno"])
    assert 0 < result["energy_error"][0] < 1e-10


def test_angles_of_a_flow_are_wrapped(backend):
    rotor = one_degree("p^2/2", periods={"q": "2*pi"})
    found = gpumap.orbit(
        {"model": rotor}, [1, -2], t_max=10, indicators=[], backend=backend, direction=-1
    )
    assert found["final_state"] == pytest.approx([(1 - 20) % math.tau, -2])
    assert found.section_times == pytest.approx(0.5 + math.pi * np.arange(4))
    assert not len(gpumap.orbit({"model": rotor}, [1, -2], t_max=10, indicators=[]).section)


def test_chain_of_ten_degrees():
    q = ["0", *(f"q{i}" for i in range(10)), "0"]
    springs = (f"({b} - {a})^2/2 + 1.5*({b} - {a})^4/4" for a, b in pairwise(q))
    model = {"coordinates": q[1:-1], "momenta": [f"p{i}" for i in range(10)]}
    model["hamiltonian"] = " + ".join([*(f"p{i}^2/2" for i in range(10)), *springs])
    one_displaced = [[1] + [0] * 19]
    first, second = (
        run(model, one_displaced, t_max=50, indicators=["sali", "gali4"], integrator=name)
        for name in ("auto", "symplectic")
    )
    assert first["energy_error"][0] < 1e-10
    for field in ("final_state", "sali", "gali4"):
        assert first[field] == pytest.approx(second[field], rel=1e-5, abs=1e-7)
