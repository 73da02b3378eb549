"""Outputs over the continuous motion, against SciPy, Kepler's laws and galpy."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar

import gpumap
from gpumap.status import Cause
from tests import random_planets
from tests.support import (
    HENON_HEILES,
    INTEGRATORS,
    assert_identical,
    case,
    densely,
    run,
    section,
    seeds,
    slow,
    spring,
)

CORE = {
    "hamiltonian": "(px^2 + py^2)/2 - 1/sqrt(x^2 + y^2 + 0.01) + 0.02*x^2",
    "coordinates": ["x", "y"],
    "momenta": ["px", "py"],
}
STARTS = [(1, 0, 0, speed) for speed in (0.3, 0.6, 1.1)]
# Each has its formula, the same in NumPy, and what vanishes at its corners.
OUTPUTS = {
    "pericentre": ("min", "sqrt(x^2 + y^2)", lambda s, t: np.hypot(s[0], s[1]), None),
    "height": ("max", "abs(y)", lambda s, t: abs(s[1]), None),
    "momentum": ("min", "py", lambda s, t: s[3], None),
    "wave": ("max", "x*cos(7*t)", lambda s, t: s[0] * np.cos(7 * t), None),
    "corner": ("min", "abs(x) + abs(y)", lambda s, t: abs(s[0]) + abs(s[1]), None),
    "spike": (
        "max",
        "exp(-((x - 0.2)/0.001)^2)*(2 + t/30)",
        lambda s, t: np.exp(-(((s[0] - 0.2) / 0.001) ** 2)) * (2 + t / 30),
        None,
    ),
    "potential": ("mean", "1/sqrt(x^2 + y^2)", lambda s, t: 1 / np.hypot(s[0], s[1]), None),
    "dwell": ("mean", "(x > 0.3)", lambda s, t: 1.0 * (s[0] > 0.3), lambda s: s[0] - 0.3),
    "cusp": ("integral", "sqrt(abs(px))", lambda s, t: abs(s[2]) ** 0.5, lambda s: s[2]),
}


def core_field(t, state):
    x, y, px, py = state
    cube = (x * x + y * y + 0.01) ** 1.5
    return [px, py, -x / cube - 0.04 * x, -y / cube]


def least(function, times, values):
    """Refines the ten lowest dips of the function's values on a fine grid."""
    dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])) + 1
    reach = abs(times[1] - times[0])
    refined = (
        minimize_scalar(
            lambda x, t=times[i]: function(t + x), bounds=(-reach, reach), options={"xatol": 1e-13}
        ).fun
        for i in sorted(dips, key=values.__getitem__)[:10]
    )
    return min([values.min(), *refined])


@cache
def exact(start, t_max):
    path = solve_ivp(
        core_field, (0, t_max), start, "DOP853", rtol=1e-13, atol=1e-14, dense_output=True
    ).sol
    times, found = np.linspace(0, t_max, 100_001), {}
    states = densely(path, times)
    for name, (kind, _, formula, border) in OUTPUTS.items():
        if kind in ("min", "max"):
            sign = 1 if kind == "min" else -1
            values = sign * formula(states, times)
            found[name] = sign * least(
                lambda t, s=sign, f=formula: s * f(path(t), t), times, values
            )
            continue
        edges = list(times[::5000])
        for i in np.flatnonzero(np.diff(border(states) > 0)) if border else ():
            edges.append(brentq(lambda t, b=border: b(path(t)), *times[i : i + 2], xtol=1e-14))
        edges.sort()
        parts = (quad(lambda t, f=formula: f(path(t), t), *x) for x in pairwise(edges))
        found[name] = sum(part[0] for part in parts) / (abs(t_max) if kind == "mean" else 1)
    return found


@pytest.mark.parametrize(
    ("backend", "integrator", "t_max"),
    [*(("cpu", x, 20) for x in INTEGRATORS), ("cpu", "taylor", -20), slow("cuda", "dopri8", -20)],
    indirect=["backend"],
)
def test_extremes_and_integrals_are_scipys(backend, integrator, t_max):
    outputs = {name: {kind: text, "over": "orbit"} for name, (kind, text, *_) in OUTPUTS.items()}
    settings = {"integrator": integrator, "backend": backend, "indicators": [], "dt": 20}
    settings["tolerance"], accuracy = (1e-7, 1e-3) if integrator == "symplectic" else (1e-12, 1e-6)
    result = run(CORE, STARTS, t_max=t_max, outputs=outputs, **settings)
    for name in outputs:
        expected = [exact(start, t_max)[name] for start in STARTS]
        np.testing.assert_allclose(result[name], expected, rtol=accuracy, err_msg=name)
    assert not result["cause"].any()


@pytest.mark.parametrize("integrator", ["dopri8", "taylor"])
def test_each_narrow_peak_that_is_a_little_higher_is_found(integrator):
    """x = sin(t + phase) passes 0 every pi, and the last peak is the highest by a thousandth."""
    random = np.random.default_rng(0)
    phase, width = random.uniform(0, 3, 200), 10 ** random.uniform(-3, -1.3, 200)
    model = {"flow": ["v", "-x"], "variables": ["x", "v"], "parameters": {"w": 1}}
    shapes = ["exp(-(x/w)^2)", "sech(x/w)^2", "1/(1 + (x/w)^2)", "1/(1 + (x/w)^2)^6"]
    outputs = {f"peak{i}": {"max": f"(1 + t/3000)*{x}"} for i, x in enumerate(shapes)}
    grid = {"states": {"x": np.sin(phase), "v": np.cos(phase), "w": width}}
    result = run(model, grid, t_max="4*pi", indicators=[], outputs=outputs, integrator=integrator)
    for name in outputs:
        np.testing.assert_allclose(result[name], 1 + (4 * np.pi - phase) / 3000, rtol=1e-8)


@pytest.mark.parametrize("settings", [{}, {"step": 25, "dt": 50}])
def test_kepler_orbits_whatever_the_step(settings, backend):
    e = np.array([0, 0.01, 0.5, 0.97])
    bodies = [{"name": "s", "m": 1}, {"name": "b", "a": 1, "e": "e", "M": 2}]
    outputs = {
        "near": {"min": "distance(s, b)"},
        "far": {"max": "distance(s, b)"},
        "fastest": {"max": "vx_b^2 + vy_b^2"},
        "mean": {"mean": "distance(s, b)"},
        "e_max": {"max": "e_b"},
    }
    result = run(
        {"bodies": bodies, "parameters": {"e": 0}},
        {"states": {"e": e}},
        t_max="16*pi",
        indicators=[],
        outputs={name: way | {"over": "orbit"} for name, way in outputs.items()},
        backend=backend,
        **settings,
    )
    expected = [1 - e, 1 + e, (1 + e) / (1 - e), 1 + e * e / 2, e]
    np.testing.assert_allclose([result[x] for x in outputs], expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("seed", seeds(2, 12))
def test_elements_under_long_wisdom_holman_steps_are_rebounds(seed):
    """The eccentricities are so small that their extremes come from the short-period terms."""
    sample = random_planets.draw(8 * seed)._replace(t_max=60)
    outputs = {"e_max": {"max": "e_c"}, "e_min": {"min": "e_b"}, "near": {"min": "distance(b, c)"}}
    result = gpumap.run(random_planets.source(sample), outputs=outputs, tolerance=1e-9)
    sim, seen = random_planets.simulation(sample), []
    for time in np.linspace(0, 60, 6001):
        sim.integrate(time)
        seen.append([sim.particles[2].e, sim.particles[1].e, sim.particles[1] ** sim.particles[2]])
    expected = [np.max(seen, axis=0)[0], *np.min(seen, axis=0)[1:]]
    assert result.attrs["integrator"] == "wisdom-holman" and not result["integrator"]
    np.testing.assert_allclose([result[x][0] for x in outputs], expected, rtol=1e-3)


def summit(rows):
    """Each row's maximum, with a parabola through every local one."""
    left, middle, right = rows[:, :-2], rows[:, 1:-1], rows[:, 2:]
    is_top = (middle > left) & (middle > right)
    gain = (right - left) ** 2 / np.where(is_top, 8 * (2 * middle - left - right), np.inf)
    return np.maximum(rows.max(axis=1), (middle + gain).max(axis=1))


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_random_stars_have_galpys_pericentre_apocentre_and_height(seed):
    from galpy.orbit import Orbit
    from galpy.potential import MWPotential2014

    random = np.random.default_rng(seed)
    radii = 10 ** random.uniform(0.3, 1.5, 6)
    rows = [[r, *random.normal(0, [100, 150, r / 2, 100]), 0] for r in radii]  # R vR vT z vz phi
    states = [[r, 0, z, vr, vt, vz] for r, vr, vt, z, vz, _ in rows]
    outputs = {"rperi": {"min": "r"}, "rap": {"max": "r"}, "zmax": {"max": "abs(z)"}}
    result = run({"name": "milky-way"}, states, t_max=1, indicators=[], outputs=outputs)
    theirs = Orbit(np.array(rows) / [8, 220, 220, 8, 220, 1])
    theirs.integrate(np.linspace(0, 220 / 8, 200_001), MWPotential2014, method="dop853_c")
    r, z = theirs.r(theirs.t) ** 2, theirs.z(theirs.t) ** 2
    for name, squares in zip(outputs, (-r, r, z)):
        np.testing.assert_allclose(result[name], 8 * abs(summit(squares)) ** 0.5, rtol=1e-6)
        np.testing.assert_allclose(result[name], 8 * getattr(theirs, name)(), rtol=1e-3)


@pytest.mark.slow
def test_samples_that_miss_a_pericentre_are_warned_of(capsys):
    source = case("pericentre-missed-between-samples")
    source["run"]["indicators"] = []
    true = gpumap.run(source, progress=False)
    assert true["r_peri"][0] == pytest.approx(1.8491, abs=1e-4) and "warning" not in true.summary()
    assert "dt = 0.2\n" in true.attrs["run"]
    missed = gpumap.run(source, dt=1, progress=False)
    assert (
        missed["r_peri"][0] == pytest.approx(500**0.5) and missed["cause"] == Cause.MISSED_EXTREME
    )
    assert 'add over = "orbit"' in capsys.readouterr().err and not missed.check()
    assert "warning" not in gpumap.run(source, dt=1e-4, progress=False).summary()
    source["run"]["outputs"]["r_peri"]["over"] = "samples"
    meant = gpumap.run(source, dt=1, progress=False)
    assert meant["r_peri"] == missed["r_peri"] and not meant["cause"]


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_scans_leave_the_orbit_alone_and_extend_without_a_trace(integrator, monkeypatch):
    outputs = {"top": {"max": "y"}, "middle": {"mean": "x^2"}, "drift": {"max": "abs(H - 0.118)"}}
    model = HENON_HEILES | {"define": {"H": "(px^2 + py^2 + x^2 + y^2)/2 + x^2*y - y^3/3"}}
    settings = {"integrator": integrator, "transient": 3, "indicators": []}
    plain = run(model, section(4, 3), t_max=200, **settings)
    straight = run(model, section(4, 3), t_max=200, outputs=outputs, **settings)
    np.testing.assert_array_equal(plain["final_state"], straight["final_state"])
    # The error of the dense output must not pass for one of the orbit.
    assert straight["drift"].max() < 3 * 0.118 * plain["energy_error"].max()
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
    run(model, section(4, 3), t_max=77, outputs=outputs, output="a.h5", keep_state=True, **settings)
    assert_identical(gpumap.extend("a.h5", 200, progress=False), straight)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_outputs_end_with_the_orbit_and_follow_its_jumps(integrator):
    """A ball in a V, which an event stops on its way up the other side."""
    model = spring(k=0) | {"hamiltonian": "p^2/2 + abs(q)", "escape": "q < -0.375"}
    outputs = {"fastest": {"min": "p"}, "lowest": {"min": "q"}, "sum": {"integral": "p"}}
    result = run(model, [[0.5, 0]], t_max=9, indicators=[], outputs=outputs, integrator=integrator)
    assert [result[x][0] for x in outputs] == pytest.approx([-1, -0.375, -0.875], abs=1e-8)


def test_wrapped_angles():
    model = {"flow": ["2"], "variables": ["a"], "periods": {"a": "2*pi"}}
    outputs = {"top": {"max": "a"}, "mean": {"mean": "a"}, "far": {"max": "unwrapped(a)"}}
    result = run(model, [[1]], t_max="3*pi", indicators=[], outputs=outputs)
    assert [result[x][0] for x in outputs] == pytest.approx([2 * np.pi, np.pi, 1 + 6 * np.pi])


def test_an_escaped_orbit_keeps_its_descriptor(backend):
    result = gpumap.run(case("ld-lost-on-escape"), backend=backend, progress=False)
    assert result["by_hand"] == pytest.approx([16.943, 13.746, 7.308], abs=5e-4)
    assert result["ld"] == pytest.approx(result["by_hand"], rel=1e-4)
    model = {"map": ["2*x"], "variables": ["x"], "escape": "x > 5"}
    assert run(model, [[1]], t_max=9, indicators=["ld"], ld_power=1)["ld"] == 1 + 2 + 4


def test_bad_outputs_are_refused():
    with pytest.raises(gpumap.InputError, match=r"top: over: unknown value 'orbits'; did you mean"):
        run(spring(k=1), [[1, 0]], t_max=1, outputs={"top": {"max": "q", "over": "orbits"}})
    with pytest.raises(gpumap.InputError, match="give one way"):
        run(spring(k=1), [[1, 0]], t_max=1, outputs={"top": {"over": "orbit"}})
