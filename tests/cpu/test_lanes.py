"""Vector functions, bit-identity across lanes, and the narrower instruction sets."""

import os
import platform
import subprocess
import sys
from functools import cache

import gmpy2
import mpmath
import numpy as np
import pytest

from gpumap.cpu.compiler import compiled, printed
from gpumap.cpu.engine import CpuEngine
from gpumap.cpu.machine_code import Build, Kernel
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.trace.lanes import narrow
from gpumap.trace.memory import Slots
from gpumap.trace.operations import REAL, Array
from gpumap.trace.special import LANES
from gpumap.trace.vector_math import short_log
from tests.support import HENON_HEILES, INTEGRATORS, ROOT, assert_identical, run, section

RANDOM = np.random.default_rng(1)
ANY_SIZE = RANDOM.choice([-1, 1], 2000) * 10 ** RANDOM.uniform(-320, 308, 2000)
ANGLES = np.concatenate(
    [
        RANDOM.uniform(-7, 7, 2000),
        RANDOM.uniform(-2e6, 2e6, 1000),
        np.arange(3000) * np.pi / 2,
        ANY_SIZE,
    ]
)
POSITIVE = np.concatenate(
    [RANDOM.uniform(0.5, 2, 3000), 1 + RANDOM.normal(0, 1e-9, 99), abs(ANY_SIZE)]
)
MODERATE = RANDOM.choice([-1, 1], 4000) * np.append(
    RANDOM.uniform(0, 4, 2000), 10 ** RANDOM.uniform(-12, 2.8, 2000)
)
SPECIAL = np.array([0, 1, -1, 2, -2, 0.5, 3, np.inf, -np.inf, np.nan, 5e-324, 1e308, -1e308, 1e22])
FUNCTIONS = {
    **LANES.functions,
    "short_log": short_log,
    "root": lambda x: LANES.functions["pow"](x, LANES.number(0.575)),
}


@cache
def kernels_of(name, arity, precision):
    def body():
        slots = Slots(Array(arity, "record", label="x"))
        slots.set(FUNCTIONS[name](*map(narrow, slots.read())))

    code = printed(body, precision=precision)
    return [Kernel(compiled(code, build)) for build in Build]


def through(kernel, arguments):
    width, workspace, results = kernel.shape.width, kernel.shape.new_workspace(), []
    for start in range(0, len(arguments[0]), width):
        part = np.array([x[start : start + width] for x in arguments])
        workspace[: len(part), : part.shape[1]] = part
        kernel(workspace, np.zeros((1, 1)), np.zeros(1), 0)
        results.extend(workspace[0, : part.shape[1]])
    return np.array(results)


def on_lanes(name, *arguments, precision=REAL):
    """The function's values, on which both builds must agree."""
    quick, optimised = (through(x, arguments) for x in kernels_of(name, len(arguments), precision))
    np.testing.assert_array_equal(quick, optimised)
    np.testing.assert_array_equal(*(np.signbit(x[quick == 0]) for x in (quick, optimised)))
    return optimised


@pytest.mark.parametrize(
    ("name", "exact", "arguments"),
    [
        ("exp", gmpy2.exp, [np.append(RANDOM.uniform(-745, 709, 3000), RANDOM.normal(size=3000))]),
        ("log", gmpy2.log, [POSITIVE]),
        ("sin", gmpy2.sin, [ANGLES]),
        ("cos", gmpy2.cos, [ANGLES]),
        ("tan", gmpy2.tan, [ANGLES]),
        *(
            (x, getattr(gmpy2, x), [MODERATE])
            for x in ("expm1", "atan", "sinh", "cosh", "tanh", "sech")
        ),
        *(
            (x, getattr(gmpy2, x), [np.append(MODERATE, ANY_SIZE)])
            for x in ("asinh", "cbrt", "erf")
        ),
        *(
            (x, getattr(gmpy2, x), [np.tanh(MODERATE / 40)])
            for x in ("asin", "acos", "atanh", "log1p")
        ),
        ("acosh", gmpy2.acosh, [1 + POSITIVE]),
        ("atan2", gmpy2.atan2, [MODERATE, MODERATE[::-1]]),
        ("logistic", lambda x: 1 / (1 + gmpy2.exp(-x)), [MODERATE]),
        ("root", lambda x: x**0.575, [POSITIVE]),
        ("pow", pow, [RANDOM.uniform(0.5, 2, 4000), RANDOM.uniform(-120, 120, 4000)]),
        ("pow", pow, [10 ** RANDOM.uniform(-30, 30, 4000), RANDOM.uniform(-3, 3, 4000)]),
        ("pow", pow, [RANDOM.uniform(-9, 9, 999), RANDOM.integers(-9, 9, 999) * 1.0]),
    ],
)
def test_within_three_ulp(name, exact, arguments):
    with gmpy2.context(precision=120):
        expected = np.array([float(exact(*map(gmpy2.mpfr, point))) for point in zip(*arguments)])
    assert (abs(on_lanes(name, *arguments) - expected) <= 3 * np.spacing(abs(expected))).all()


def test_the_short_logarithm():
    normal = POSITIVE[POSITIVE > 3e-308]
    assert abs(on_lanes("short_log", normal) - np.log(normal)).max() < 4e-5
    assert on_lanes("short_log", [0.0, 1e-320]) == pytest.approx(-709, abs=1)


def test_special_functions_within_2e_15():
    x = np.append(RANDOM.uniform(-30, 26, 300), 10 ** RANDOM.uniform(-9, 0, 50))
    cases = [("erfc", mpmath.erfc, x)]
    for n in (0, 1, 2, 9):
        FUNCTIONS[f"exprel{n}"] = lambda x, n=n: LANES.functions["exprel"](x, LANES.number(n))
        cases.append((f"exprel{n}", lambda x, n=n: mpmath.hyp1f1(n + 1, n + 2, x) / (n + 1), x))
    for a in (0.1, 1, 2.5):
        FUNCTIONS[f"gammainc{a}"] = lambda x, a=a: LANES.functions["gammainc"](
            LANES.number(a), x, None
        )
        cases.append(
            (f"gammainc{a}", lambda x, a=a: mpmath.gammainc(a, 0, x, regularized=True), 2 * abs(x))
        )
    for name, exact, points in cases:
        with mpmath.workdps(30):
            expected = [float(exact(point)) for point in points]
        np.testing.assert_allclose(on_lanes(name, points), expected, rtol=2e-15, err_msg=name)


@pytest.mark.parametrize("name", sorted({*graph.SMOOTH_FUNCTIONS} - {"exprel", "gammainc"}))
def test_functions_equal_numpys_at_special_arguments(name):
    arguments = [x.ravel() for x in np.meshgrid(*[SPECIAL] * (1 + (name == "atan2")))]
    node = graph.Node(name, [graph.symbol("state", i) for i in range(len(arguments))])
    (expected,) = evaluate_arrays([node], {"state": arguments}, len(arguments[0]))
    np.testing.assert_allclose(on_lanes(name, *arguments), expected, rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos", "tan", "root", "pow", "mod"])
def test_special_arguments(name):
    arguments = [x.ravel() for x in np.meshgrid(*[SPECIAL] * (1 + (name in ("pow", "mod"))))]
    function = {"root": lambda x: np.power(x, 0.575), "pow": np.power}.get(name) or getattr(
        np, name
    )
    with np.errstate(all="ignore"):
        expected = function(*arguments)
    found = on_lanes(name, *arguments)
    if name == "mod":  # Python's remainder can round up to the divisor; ours stays below it.
        keep = np.isfinite(arguments[1]) & (expected != arguments[1])
        found, expected = found[keep], expected[keep]
    np.testing.assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_bits_do_not_depend_on_threads_tiles_or_neighbours(integrator, monkeypatch):
    indicators = ["ofli", "megno", "gali3", "sali"] + ["rli", "sd"] * (integrator == "taylor")
    settings = {
        "t_max": 400,
        "indicators": indicators,
        "integrator": integrator,
        "ssn_range": [-1, 1],
    }
    settings["saturation"] = {"ofli": 3, "megno": 2.5, "gali3": 1e-5, "sali": 0.1}
    states = run(HENON_HEILES, section(7, 5), **settings)["initial_state"].reshape(-1, 4)
    states = np.array([*states, [0, 0, 0, 0.7], [0, 0, 0, 0], [0, 0.9, 0.3, 0], [1e200, 0, 0, 0]])
    together = run(HENON_HEILES, states, threads=1, **settings)
    assert len(set(together["t_end"])) > 2
    monkeypatch.setattr(
        "gpumap.cpu.engine.Pace.update", lambda pace, _: setattr(pace, "budget", 97)
    )
    for size in (1, 11):
        monkeypatch.setattr(CpuEngine, "tile_size", lambda *_, size=size: size)
        assert_identical(together, run(HENON_HEILES, states, threads=3, **settings))
    order = np.random.default_rng(0).permutation(len(states))
    shuffled = run(HENON_HEILES, states[order], **settings)
    for field in together.fields:
        np.testing.assert_array_equal(shuffled[field], together[field][order], err_msg=field)


def test_bits_of_a_model_with_functions_do_not_depend_on_tiles(monkeypatch):
    grid = {"axes": {"x": [0, 3e6, 9], "K": [0.5, 3, 5]}, "fixed": {"p": 0.3}}
    whole = run({"name": "standard-map"}, grid, t_max=300)
    monkeypatch.setattr(CpuEngine, "tile_size", lambda *_: 1)
    assert_identical(whole, run({"name": "standard-map"}, grid, t_max=300))


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 instruction sets")
@pytest.mark.parametrize(
    ("cpu", "features", "width"),
    [("haswell", "+avx,+avx2,+fma", 4), ("generic", "", 2)],
)
def test_narrower_lanes(cpu, features, width):
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    script = (
        "import sys, pytest; from gpumap.cpu.compiler import native_target; "
        f"assert native_target().width == {width}; sys.exit(pytest.main(sys.argv[1:]))"
    )
    chosen = "(test_flows or test_maps or test_portrait_sample) and cpu or _ulp or _special"
    tests = [
        "tests/product/test_reference.py",
        "tests/cpu/test_lanes.py",
        "-k",
        chosen,
        "-p",
        "no:cacheprovider",
    ]
    done = subprocess.run(
        [sys.executable, "-c", script, *tests],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
