"""Periodic orbits and their manifolds, against published values and against SciPy."""

import math
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backend_bases import KeyEvent
from scipy.integrate import solve_ivp

import gpumap
from gpumap import InputError
from gpumap.api.periodic import read_periods
from gpumap.cli.main import main
from tests.support import one_degree, run, seeds, shrunk

HENON = {"map": ["1 - 1.4*x^2 + y/u", "0.3*x*u"], "variables": ["x", "y"], "parameters": {"u": 1}}
LORENZ = {"flow": ["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"], "variables": ["x", "y", "z"]}


def find(model, grid, periods, **settings):
    return gpumap.periodic_orbits({"model": model}, periods, grid=grid, progress=False, **settings)


def test_henon_map_has_its_counts_in_any_units():
    unit = 1e7
    grid = {"axes": {"x": [-1.5, 1.5, 40], "y": [-0.45 * unit, 0.45 * unit, 16]}}
    found = find(HENON | {"parameters": {"u": unit}}, grid, range(1, 13))
    assert np.bincount(found["period"])[1:].tolist() == [2, 1, 0, 1, 0, 2, 4, 7, 6, 10, 14, 19]
    assert found["multipliers"].prod(axis=1) == pytest.approx((-0.3) ** found["period"], rel=1e-7)
    assert found["residual"].max() < 1e-13 and not found["stable"].any()
    assert "searches did not converge" in found.summary()


def test_an_orbit_too_unstable_for_one_shot():
    """Its error grows by 1e25 in one turn. The product of the multipliers tests the smallest."""
    found = find(HENON, {"axes": {"x": [-1, 1, 16]}, "fixed": {"y": 0}}, 140)
    assert len(found) > 1 and abs(found["multipliers"][:, 0]).min() > 1e18
    assert found["multipliers"].prod(axis=1).real / 0.3**140 == pytest.approx(1, rel=1e-6)
    x, y = np.moveaxis(found["points"], 2, 0)
    assert 1 - 1.4 * x**2 + y == pytest.approx(np.roll(x, -1, axis=1), abs=1e-12)


@pytest.mark.parametrize(
    ("turns", "period", "residue"), [(3, 5, 0.2420147), (8, 13, 0.2466082), (34, 55, 0.2509375)]
)
def test_greenes_residues(turns, period, residue):
    model = {"name": "standard-map", "parameters": {"K": 0.971635406}}
    found = find(model, {"axes": {"p": [3.5, 4.3, 400]}, "fixed": {"x": "pi"}}, period)
    is_it = found["stable"] & np.isclose(found["points"][..., 1].sum(axis=1), math.tau * turns)
    assert (2 - found["multipliers"][is_it].sum(axis=1)) / 4 == pytest.approx([residue], abs=1e-7)


@pytest.mark.slow
def test_lorenzs_shortest_orbits(backend):
    grid = {"axes": {"x": [-15, 15, 12], "y": [-20, 20, 12]}, "fixed": {"z": 27}}
    surface = {"at": "z = 27", "direction": -1} if backend == "cuda" else {"maxima": "z"}
    found = find(LORENZ, grid, [1, 2, 3], section=surface, backend=backend)
    times = np.array([1.5586522107162, 2.3059072639398, 2.3059072639398])
    assert found["time"] == pytest.approx(times, abs=1e-11) and found["period"].tolist() == [
        2,
        3,
        3,
    ]
    assert found["multipliers"][0, :2] == pytest.approx([4.712947, 1], abs=1e-6)
    assert found["multipliers"].prod(axis=1).real / np.exp(-41 / 3 * times) == pytest.approx(
        1, rel=1e-4
    )


def test_halo_orbit_from_a_rough_seed_at_its_energy():
    pulls = "(1 - mu)/sqrt((x + mu)^2 + y^2 + z^2) + mu/sqrt((x - 1 + mu)^2 + y^2 + z^2)"
    model = gpumap.Model(
        lagrangian=f"((vx - y)^2 + (vy + x)^2 + vz^2)/2 + {pulls}",
        coordinates=["x", "y", "z"],
        velocities=["vx", "vy", "vz"],
        parameters={"mu": 0.01215058560962404},
    )
    exact = [1.0134037728554581, 0, -0.1753622728109184, 0, -0.083688427472776439, 0]
    grid = {"axes": {"x": [1.012, 1.015, 3]}, "energy": model.energy(exact), "solve": "vy"}
    grid |= {"fixed": {"y": 0, "z": -0.175, "vx": 0.001, "vz": 0}, "direction": -1}
    found = find(model, grid, 1)
    assert found["time"] == pytest.approx([1.3960732332950263], abs=1e-10)
    assert found["state"][0] == pytest.approx(exact, abs=1e-10)
    assert found["multipliers"][0, 0] * found["multipliers"][0, -1] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("seed", seeds(1, 20))
def test_forced_pendulums_orbits_close_in_scipy(seed):
    random = np.random.default_rng(seed)
    damping, force, pace = random.uniform([0.05, 0.5, 0.5], [0.4, 1.5, 1.2])
    model = {
        "flow": ["v", "-d*v - sin(q) + f*cos(w*t)"],
        "variables": ["q", "v"],
        "periods": {"q": "2*pi"},
    }
    model["parameters"] = {"d": damping, "f": force, "w": pace}
    found = find(model, {"axes": {"q": [0, 6, 7], "v": [-2, 2, 5]}}, "1-2", t_start=1)
    assert len(found) and found["time"] == pytest.approx(found["period"] * math.tau / pace)

    def field(t, y):
        return [y[1], -damping * y[1] - math.sin(y[0]) + force * math.cos(pace * t)]

    for points, period in zip(found["points"], found["period"]):
        end = solve_ivp(
            field, (1, 1 + math.tau / pace), points[0], "DOP853", rtol=1e-13, atol=1e-13
        ).y[:, -1]
        gap = end - points[1 % period]
        assert [math.sin(gap[0] / 2), gap[1]] == pytest.approx([0, 0], abs=1e-7)


def test_a_neuron_after_its_reset():
    model = {"flow": ["1.5 - v - w", "-w/4"], "variables": ["v", "w"]}
    model["resets"] = {"spike": {"at": "v = 1", "set": {"v": 0, "w": "w + 0.3"}}}
    found = find(model, {"axes": {"w": [0.1, 0.9, 5]}, "fixed": {"v": 0}}, [1, 2])
    ((v, w),), (wait,) = found["state"], found["time"]
    assert abs(v) < 1e-12 and w == pytest.approx(0.3 / (1 - math.exp(-wait / 4)), abs=1e-10)
    reached = 1.5 * (1 - math.exp(-wait)) - w * (math.exp(-wait / 4) - math.exp(-wait)) / 0.75
    assert reached == pytest.approx(1, abs=1e-10) and found["stable"].all()
    slopes = run(model, [[0, w + 1e-6], [0, w - 1e-6]], t_max=9, section={"reset": "spike"})[
        "section"
    ]
    assert found["multipliers"][0] == pytest.approx(
        [1, (slopes[0, 0, 1] - slopes[1, 0, 1]) / 2e-6], abs=1e-5
    )


def test_an_oscillator_has_one_orbit_for_each_energy():
    found = find(one_degree("p^2/2 + q^4/4"), {"axes": {"p": [1, 4, 2]}, "fixed": {"q": 0}}, [1, 2])
    assert found["energy"].tolist() == [8, 0.5] and found["stable"].all()
    assert found["time"] == pytest.approx(7.416298709205487 / np.array([32, 2]) ** 0.25)


def curves(ax, label):
    lines = [x.get_xydata() for x in ax.lines if x.get_label() == f"_{label} manifold"]
    points = np.concatenate(lines)
    return points[np.isfinite(points).all(axis=1)]


def test_manifolds_of_a_map_lead_to_the_saddle_and_the_command_line_draws_them(capsys):
    grid = ["standard-map-manifolds", "--shape", "9x9", "-q"]
    assert main(["run", *grid, "-o", "a.h5", "--no-plot"]) == 0
    assert main(["periodic", *grid, "--periods", "1-2", "-o", "b.npz"]) == 0
    assert main(["plot", "a.h5", "--field", "fli", "--orbits", "b.npz"]) == 0
    assert main(["info", "b.npz"]) == 0 and main(["check", "b.npz"]) == 2
    assert "of period 2" in capsys.readouterr().out
    found = gpumap.periodic_orbits(
        "standard-map-manifolds", 1, grid={"states": [[0.1, 0.1]]}, progress=False
    )
    found.save("c.npz")
    again = gpumap.load("c.npz")
    assert all(np.array_equal(found[x], again[x]) for x in found.fields) and len(again) == 1
    ax = gpumap.load("a.h5").plot("fli", orbits=again, manifolds=True, path="a.png").axes[0]
    for label in ("stable", "unstable"):
        (x, p), nearest = curves(ax, label).T, np.inf
        assert np.ptp(x) > 6
        for _ in range(30):
            if label == "stable":
                x, p = x + p + 1.2 * np.sin(x), p + 1.2 * np.sin(x)
            else:
                x, p = x - p, p - 1.2 * np.sin(x - p)
            nearest = np.minimum(nearest, np.hypot(2 * np.sin(x / 2), p))
        assert np.quantile(nearest, 0.99) < 0.03


def test_manifolds_of_a_flow_are_its_separatrix():
    model = {"flow": ["v", "x - x^3 + f*cos(2*t)"], "variables": ["x", "v"], "parameters": {"f": 0}}
    grid = {"axes": {"x": [-1.6, 1.6, 4], "v": [-1, 1, 3]}}
    found = find(model, {"states": [[0.01, 0.02]]}, 1)
    assert found["multipliers"][0] == pytest.approx(np.exp([math.pi, -math.pi]))
    result = run(model, grid, t_max=1, indicators=[])
    ax = result.plot("t_end", orbits=found, manifolds=True, path="a.png").axes[0]
    for label in ("stable", "unstable"):
        x, v = curves(ax, label).T
        assert abs(v**2 / 2 - x**2 / 2 + x**4 / 4).max() < 1e-4 and np.ptp(x) > 2.82


def test_explorer_finds_the_nearest_orbit():
    explorer = gpumap.explore(gpumap.run(shrunk("standard-map-manifolds", 21), progress=False))
    explorer._pick((0.3, -0.3))
    canvas = explorer.figure.canvas
    canvas.callbacks.process("key_press_event", KeyEvent("key_press_event", canvas, "n"))
    deadline = time.monotonic() + 200
    while not (explorer._periodic and explorer._orbit):
        assert time.monotonic() < deadline, explorer._status.get_text()
        time.sleep(0.02)
        explorer._collect()
    found = explorer._periodic.arrays
    gaps = np.hypot(np.sin(found["points"][0, :, 0] - 0.314), found["points"][0, :, 1] + 0.314)
    assert np.nanmin(gaps) < 0.45 and any(
        "orbit" in x.get_label() for x in explorer._portrait.lines
    )
    explorer.close()


@given(st.sets(st.integers(1, 1000), min_size=1, max_size=8), st.integers(1, 50), st.integers(0, 9))
def test_periods_as_text(singles, first, more):
    text = ", ".join(map(str, singles)) + f" {first} - {first + more}"
    assert read_periods(text) == sorted(singles | set(range(first, first + more + 1)))


@pytest.mark.parametrize(
    ("model", "periods", "settings", "message"),
    [
        (HENON, 0, {}, "periods: expected a whole number"),
        (HENON, "3-1", {}, "give at least one"),
        (HENON | {"map": ["x + t", "y"]}, 1, {}, "depends on t"),
        ({"flow": ["y", "t - x"], "variables": ["x", "y"]}, 1, {}, "no single period"),
        (
            {"flow": ["y", "cos(t) - x"], "variables": ["x", "y"]},
            1,
            {"section": "x"},
            "needs a strobe",
        ),
    ],
)
def test_refusals(model, periods, settings, message):
    with pytest.raises(InputError, match=message):
        find(model, {"states": [[1, 0]]}, periods, **settings)


def test_nothing_found_is_an_empty_answer():
    found = find({"map": ["x + 1"], "variables": ["x"]}, {"axes": {"x": [0, 1, 5]}}, 1)
    assert len(found) == 0 and found["multipliers"].shape == (0, 1)
    assert "5 of the 5 searches did not converge" in found.summary()
