"""Sections, against SciPy's events and against theory."""

import math
import tomllib
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap import InputError
from gpumap.inputs import library
from tests.support import (
    HENON_HEILES,
    INTEGRATORS,
    assert_identical,
    on_each_backend,
    one_degree,
    run,
    section,
    seeds,
    spring,
)

OSCILLATOR = spring(k=1)
ISLANDS = section(3, 2) | {"axes": {"y": [0.1, 0.3, 3], "py": [0, 0.02, 2]}}
EVERY_KIND = {
    f"y_{kind}": {kind: "y", "over": "section"}
    for kind in ("initial", "final", "min", "max", "mean", "integral")
}


def henon_heiles(t, state):
    x, y, px, py = state
    return [px, py, -x - 2 * x * y, -y - x * x + y * y]


def scipys(field, start, span, height, direction=1):
    height.direction = direction
    found = solve_ivp(field, span, start, "DOP853", events=height, rtol=3e-14, atol=1e-15)
    later = abs(found.t_events[0] - span[0]) > 1e-9
    return found.t_events[0][later], found.y_events[0][later]


@cache
def crossings_of_x(start, t_max):
    return scipys(henon_heiles, start, (0, t_max), lambda t, state: state[0])


def kept(result, cell=0):
    count = min(result["crossings"].ravel()[cell], len(result.axes["point"]))
    times = result["section_time"].reshape(-1, len(result.axes["point"]))[cell]
    points = result["section"].reshape(-1, *result["section"].shape[-2:])[cell]
    assert np.isnan(times[count:]).all() and np.isnan(points[count:]).all()
    return times[:count], points[:count]


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_crossings_are_scipys(integrator):
    settings = {"integrator": integrator, "t_max": 150, "tolerance": 1e-13, "outputs": EVERY_KIND}
    result = run(HENON_HEILES, ISLANDS, section={"at": "x = 0", "keep": 10}, **settings)
    assert "li" in result and "megno" not in result
    for cell, start in enumerate(result["initial_state"].reshape(-1, 4)):
        times, points = crossings_of_x(tuple(start), 150)
        assert result["crossings"].ravel()[cell] == len(times)
        assert kept(result, cell)[0] == pytest.approx(times[-10:], abs=1e-9)
        assert kept(result, cell)[1] == pytest.approx(points[-10:], abs=1e-9)
        y = points[:, 1]
        found = [result[kind].ravel()[cell] for kind in EVERY_KIND]
        assert found == pytest.approx([y[0], y[-1], y.min(), y.max(), y.mean(), y.sum()], abs=1e-9)

    # The kernel is the same for all that follows, as `keep` is no part of it.
    plain = run(HENON_HEILES, ISLANDS, section={"at": "x = 0"}, **settings)
    assert plain["section"].shape == (3, 2, 64, 4)
    assert np.array_equal(plain["final_state"], result["final_state"])
    short = settings | {"t_max": 70, "output": "a.h5", "keep_state": True}
    run(HENON_HEILES, ISLANDS, section={"at": "x = 0", "keep": 10}, **short)
    assert_identical(gpumap.extend("a.h5", 150, progress=False), result)


@on_each_backend(["taylor", "symplectic"])
def test_stop_after_ends_the_orbit_and_its_indicators_there(backend, integrator):
    settings = {"integrator": integrator, "backend": backend, "transient": 4}
    surface = {"at": "q = 0", "direction": 0, "stop_after": 5}
    result = run(spring(k=4), [[1, 0], [0, 0]], t_max=40, section=surface, **settings)
    times = math.pi / 4 + math.pi / 2 * np.arange(3, 8)
    assert kept(result)[0] == pytest.approx(times, abs=1e-10)
    assert result["t_end"] == pytest.approx([times[-1], 40], abs=1e-10)
    assert result["final_state"][0] == pytest.approx([0, 2], abs=1e-10)
    assert (result["status"] == 0).all()
    assert "1 orbit reached run.t_max before its crossing number 5" in result.summary()
    if backend == "cpu":
        whole = run(spring(k=4), [[1, 0]], t_max=times[-1], section=surface, **settings)
        assert result["li"][0] == pytest.approx(whole["li"][0], abs=1e-9)
        keys = {"section": surface, "output": "a.h5", "keep_state": True}
        run(spring(k=4), [[1, 0], [0, 0]], t_max=20, **keys, **settings)
        assert_identical(gpumap.extend("a.h5", 40, progress=False), result)


@pytest.mark.parametrize("integrator", ["taylor", "dopri8", "symplectic"])
def test_grazes_give_both_crossings_and_misses_none(integrator):
    depths = np.array([1e-2, 1e-4, 1e-6, 1e-8, -1e-8, -1e-4])
    starts = np.c_[0 * depths, 1 + depths]
    surface = {"at": "q = 1", "direction": 0}
    result = run(OSCILLATOR, starts, t_max=100, section=surface, integrator=integrator)
    assert result["crossings"].tolist() == [32, 32, 32, 32, 0, 0]
    for cell, depth in enumerate(depths[:4]):
        first = math.asin(1 / (1 + depth))
        exact = np.add.outer(math.tau * np.arange(16), [first, math.pi - first]).ravel()
        assert kept(result, cell)[0] == pytest.approx(exact, abs=1e-10 / math.sqrt(depth))


def test_an_event_just_before_a_crossing_leaves_the_older_points():
    model = OSCILLATOR | {"parameters": OSCILLATOR["parameters"] | {"end": 0}, "escape": "t > end"}
    ends = 70 * math.tau + np.array([-1e-4, 1e-4])
    grid = {"axes": {"end": {"values": list(ends)}}, "fixed": {"q": 0, "p": 1}}
    result = run(model, grid, t_max=500, section="q = 0", integrator="symplectic", step=0.1)
    assert result["crossings"].tolist() == [69, 70] and result["period"].tolist() == [-1, -1]
    assert kept(result)[0] == pytest.approx(math.tau * np.arange(6, 70))


def test_extremes_conditions_and_backward_time():
    def times(t_max, **surface):
        return kept(run(OSCILLATOR, [[1, 0]], t_max=t_max, section=surface, indicators=[]))[0]

    assert times(13, maxima="q") == pytest.approx([math.tau, 2 * math.tau], abs=1e-11)
    assert times(-13, maxima="q") == pytest.approx([-math.tau, -2 * math.tau], abs=1e-11)
    assert times(-7, at="q = 0") == pytest.approx([-math.pi / 2], abs=1e-11)
    assert times(7, at="0 = q") == pytest.approx([math.pi / 2], abs=1e-11)
    assert times(7, minima="abs(q)", where="p > 0") == pytest.approx([1.5 * math.pi], abs=1e-7)
    # The angle falls, and its jump from -pi to pi is no crossing.
    assert times(7, at="atan2(p, q)", direction=0) == pytest.approx([math.tau], abs=1e-11)


@pytest.mark.parametrize("integrator", ["taylor", "dopri8"])
def test_strobe_counts_from_the_start_and_keeps_the_last_tick(integrator):
    model = {
        "flow": ["-x + cos(w*t)"],
        "variables": ["x"],
        "parameters": {"w": 1},
    }
    grid = {"axes": {"w": {"values": [1, 3, 0]}}, "fixed": {"x": 0}}
    times = {"t_start": 1, "transient": "20*pi", "t_max": "1 + 60*pi"}
    result = run(model, grid, section=True, integrator=integrator, **times)
    assert tomllib.loads(result.attrs["run"])["run"]["section"] == {"strobe": True}
    assert result["crossings"].tolist() == [20, 60, 0] and result["period"].tolist() == [1, 1, -1]
    assert kept(result)[0] == pytest.approx(1 + math.tau * np.arange(11, 31), abs=1e-12)
    assert kept(result)[1] == pytest.approx((math.cos(1) + math.sin(1)) / 2, abs=1e-10)


def test_angles_cross_in_every_turn_however_fast(backend):
    rotor = one_degree("p^2/2", periods={"q": "2*pi"})
    surface = {"at": "q = 1", "direction": 0, "keep": 3}
    result = run(rotor, [[0, 300], [1, -2]], t_max=10, dt=1, section=surface, backend=backend)
    assert result["crossings"].tolist() == [478, 3]
    assert kept(result)[0] == pytest.approx((1 + math.tau * np.arange(475, 478)) / 300, abs=1e-12)
    assert kept(result, 1)[1] == pytest.approx(np.array([[1, -2]] * 3), abs=1e-12)


def test_an_orbit_at_rest_makes_no_crossings_of_its_errors():
    model = {"flow": ["y", "1 - x - y"], "variables": ["x", "y"]}
    for integrator in ("taylor", "dopri8"):
        result = run(
            model, [[3, 0], [1, 0]], t_max=2000, section={"maxima": "x"}, integrator=integrator
        )
        assert 4 < result["crossings"][0] < 9 and result["crossings"][1] == 0
        assert kept(result)[0][:3] == pytest.approx(
            math.tau / 0.75**0.5 * np.arange(1, 4), abs=1e-6
        )


def test_maps(backend):
    model, start = {"name": "standard-map", "parameters": {"K": 0.5}}, [2.0, 0.3]
    orbit, (x, p) = [start], start
    for _ in range(301):
        p += 0.5 * math.sin(x)
        orbit.append([(x := x + p) % math.tau, p])
    orbit, n = np.array(orbit), np.arange(101, 301)
    momenta = orbit[:, 1]
    cases = [
        (True, n),
        ({"every": 7, "where": "p > 0"}, n[(n % 7 == 0) & (momenta[n] > 0)]),
        ({"at": "p = 0.1", "direction": -1}, n[(momenta[n - 1] > 0.1) & (momenta[n] <= 0.1)]),
        ({"maxima": "p"}, n[(momenta[n] > momenta[n - 1]) & (momenta[n] > momenta[n + 1])]),
    ]
    for surface, times in cases[:: 1 if backend == "cpu" else 3]:
        result = run(model, [start], transient=100, t_max=300, section=surface, backend=backend)
        assert result["crossings"][0] == len(times)
        assert kept(result)[0].tolist() == times[-64:].tolist()
        assert kept(result)[1] == pytest.approx(orbit[times[-64:]], abs=1e-10)


def test_planets_pass_their_pericentres():
    """A drift is exact, so one step holds many orbits."""
    model = {"bodies": [{"name": "s", "m": 1}, {"name": "b", "a": 1, "e": 0.6, "M": 1}]}
    surface = {"minima": "x_b^2 + y_b^2"}
    result = run(model, {}, t_max=200, dt=50, section=surface, indicators=[])
    assert result.attrs["integrator"] == "wisdom-holman" and result["period"][0] == 1
    assert kept(result)[0] == pytest.approx(math.tau * np.arange(1, 32) - 1, abs=1e-9)


def test_saturation_ends_no_orbit_with_a_section():
    settings = {"t_max": 3000, "indicators": ["megno"], "section": True, "dt": 1}
    result = run(HENON_HEILES, section(2, 2) | {"energy": 0.16}, **settings)
    assert np.isfinite(result["megno_t_sat"]).any() and (result["t_end"] == 3000).all()
    assert (np.diff(result["section_time"]) > 3).all() and (result["section_time"] > 2400).all()
    assert abs(result["section"][..., 0]).max() < 1e-13


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_rosslers_periods_in_any_units(unit):
    model = tomllib.loads(library.preset_text("rossler"))["model"]
    model["flow"] = ["(-y - z)*u", "x/u + a*y", "b + z*(x/u - c)"]
    model["parameters"]["u"] = unit
    grid = {"axes": {"c": {"values": [2.5, 3.5, 4, 5.7]}}, "fixed": {"x": unit, "y": 1, "z": 0}}
    result = run(model, grid, transient=500, t_max=2000, section={"maxima": "x", "keep": 2})
    assert result["period"].tolist() == [1, 2, 4, 0]
    assert "periods: 1 (25.00%), 2 (25.00%), 4 (25.00%), none (25.00%)" in result.summary()


@pytest.mark.parametrize("seed", seeds(2, 40))
def test_random_flows_and_surfaces_are_scipys(seed):
    """Three tones in random units, and a curved surface that they often graze."""
    random = np.random.default_rng(seed)
    size, pace = 10 ** random.uniform(-8, 8, 2)
    names = dict(zip("abc", random.uniform(0.5, 3, 3) * pace)) | {
        "s": size,
        "h": random.uniform(0, 2),
    }
    flow = ["a*y", "-a*x", "b*w", "-b*z"]
    model = {"flow": flow, "variables": list("xyzw"), "parameters": names}
    start = np.array([size, 0, 0.3 * size, size])
    surface = {"at": "x*z/s^2 + cos(c*t) = h", "direction": 0, "keep": 2000}
    integrator = ["taylor", "dopri8"][seed % 2]
    result = run(model, [start], t_max=300 / pace, section=surface, integrator=integrator)

    def height(t):
        a, b, c = (names[x] * t for x in "abc")
        return np.cos(a) * (0.3 * np.cos(b) + np.sin(b)) + np.cos(c) - names["h"]

    fine = np.linspace(0, 300 / pace, 1_000_001)
    expected = fine[np.flatnonzero(np.diff(np.sign(height(fine))))]
    assert kept(result)[0] * pace == pytest.approx(expected * pace, abs=4e-4)
    assert abs(height(kept(result)[0])).max(initial=0) < 1e-9


def test_names_yield_to_the_users():
    model = spring(k=1) | {
        "hamiltonian": "p^2/2 + q^2/2*(2*pi/period)^2",
        "parameters": {"period": 1},
    }
    outputs = {"section": {"final": "q"}}
    axes = {"axes": {"period": [1, 2, 2], "point": [1, 2, 2]}, "fixed": {"q": "point", "p": 0}}
    result = run(model, axes, t_max=9.1, section={"maxima": "q"}, outputs=outputs, output="a.h5")
    assert result["period_"].tolist() == [[1, 1]] * 2 and result["crossings"][:, 0].tolist() == [
        9,
        4,
    ]
    assert result.to_xarray()["section_"].dims == ("period", "point", "point_", "component")
    assert gpumap.load("a.h5").plot(path="a.png").axes[0].get_xlabel() == "period"
    table = {"states": {"q": [1], "p": [0], "period": [2]}}
    result = run(model, table, t_max=9.1, section={"maxima": "q"}, outputs=outputs)
    assert (result["period"][0], result["period_"][0]) == (2, 1)


def test_a_section_that_is_never_crossed_is_warned_of(capsys):
    result = run(OSCILLATOR, [[0, 0.5]], t_max=9, section={"at": "q = 1", "direction": 0})
    assert "warning: no orbit crosses the section (q = 1)" in capsys.readouterr().err
    assert result.plot("section", path="a.png").axes[0].texts[0].get_text() == "no crossings"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"section": {"at": "q", "every": 1}}, "give exactly one of"),
        ({"section": {"at": "q > 0"}}, "run.section: at"),
        ({"section": {"at": "k = 1"}}, "must depend on the state"),
        ({"section": {"maxima": "q", "direction": 1}}, "only `at` has one"),
        ({"section": {"every": "q"}}, "parameters only"),
        ({"section": {"every": -1}}, "above zero"),
        ({"section": {"reset": "kick"}}, "no reset 'kick'"),
        ({"section": {"strobe": True}}, "no single period"),
        ({"section": {"at": "q", "kep": 1}}, "did you mean 'keep'"),
        ({"section": True}, "lies in no one surface"),
        ({"section": {"at": "q", "keep": 10**9}}, r"24\.0 GB of memory.*lower keep"),
        ({"section": {"at": "q", "keep": 10**7}}, r"needs 240\.4 TB.*lower keep"),
        ({"section": {"at": "q", "stop_after": 2}, "indicators": ["dig"]}, "remove stop_after"),
        ({"outputs": {"a": {"max": "q", "over": "section"}}}, "needs run.section"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        run(OSCILLATOR, {"axes": {"q": [0, 1, 1000], "p": [0, 1, 1000]}}, t_max=9, **settings)


def test_one_orbit_keeps_every_crossing_of_a_long_section():
    found = gpumap.orbit(
        {"model": OSCILLATOR}, [1, 0], section="q = 0", t_max=4e5, dt=100, indicators=[]
    )
    assert len(found.section) == 63662 and "period: 1" in found.summary()
    assert found.section_times[[0, -1]] == pytest.approx(math.tau * np.array([0.75, 63661.75]))


def test_pictures_lead_with_the_section():
    model = {"map": ["r*x*(1 - x) + 0*b"], "variables": ["x"], "parameters": {"r": 3, "b": 0}}
    line = {"axes": {"r": [2.8, 4, 600]}, "fixed": {"x": 0.3}}
    result = run(model, line, transient=500, t_max=800, section={"keep": 100})
    first, second = result.plot(path="a.png").axes[:2]
    assert (first.get_xlabel(), first.get_ylabel(), second.get_ylabel()) == ("r", "x", "period")
    (image,) = first.images
    left, right, bottom, top = image.get_extent()
    inked = np.flatnonzero(image.get_array()[:, 0].min(axis=1) < 1) + 0.5
    assert bottom + inked / image.get_array().shape[0] * (top - bottom) == pytest.approx(
        [1 - 1 / 2.8], abs=5e-3
    )
    assert (left, right) == pytest.approx((2.8, 4), abs=2e-3)
    dots = result.plot("section", x="t", y="x", at={"r": 3.2}, path="a.png").axes[0]
    assert len(np.concatenate([x.get_xdata() for x in dots.lines])) == 100

    plane = {"axes": {"r": [2.8, 3.55, 30], "b": [0, 1, 3]}, "fixed": {"x": 0.3}}
    first = run(model, plane, transient=500, t_max=800, section=True).plot(path="a.png").axes[0]
    labels = [x.get_text() for x in first.get_legend().get_texts()]
    assert labels[:4] == ["period 1", "period 2", "period 4", "period 8"]
