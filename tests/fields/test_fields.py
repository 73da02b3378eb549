"""Fields from data: the spline, the motion in it, its events, and the sphere."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

import gpumap
from gpumap import InputError, Model
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.parser import parse
from gpumap.status import Status
from tests.support import assert_identical, one_degree, run, seeds, slow

XY = {"variables": ["x", "y"]}


def sampled(function, *axes, **keys):
    return {"values": function(*np.meshgrid(*axes, indexing="ij")), "axes": list(axes), **keys}


def value_and_slopes(entry, points):
    names = list("abcd"[: len(points)])
    system = Model(flow=names, variables=names, fields={"f": entry})._system
    node = parse(f"f({', '.join(names)})", system.names)
    nodes = [node, *gradient(node, system.state)]
    return evaluate_arrays(nodes, {"state": np.array(points)}, len(points[0]))


# Seed 3 draws a spline that is slow to compile.
@pytest.mark.parametrize("seed", [slow(x) if x == 3 or x >= 12 else x for x in range(200)])
def test_the_spline_is_scipys(seed):
    random = np.random.default_rng(seed)
    order, count = random.choice([3, 5]), seed % 4 + 1
    axes, periodic = [], [i for i in range(count) if random.random() < 0.3]
    for i in range(count):
        length = random.integers(8 if i in periodic else 2, 70 if count < 3 else 10)
        widths = random.uniform(0.7, 1.3, length) if random.random() < 0.5 else np.ones(length)
        axes.append((np.cumsum(widths) + random.uniform(-50, 50)) * 10.0 ** random.integers(-6, 7))
    values = random.normal(size=list(map(len, axes)))
    for i in periodic:
        np.moveaxis(values, i, 0)[-1] = np.moveaxis(values, i, 0)[0]
    points = [random.uniform(x[0], x[-1], 5) for x in axes]
    turned = [x + 3 * np.ptp(axes[i]) * (i in periodic) for i, x in enumerate(points)]
    shuffles = [random.permutation(len(x)) for x in axes]
    entry = {"values": values[np.ix_(*shuffles)], "axes": [x[y] for x, y in zip(axes, shuffles)]}
    found = value_and_slopes(entry | {"order": order, "periodic": periodic}, turned)

    def spline_along(i, data):
        ends = "periodic" if i in periodic else None
        return make_interp_spline(axes[i], data, min(order, len(axes[i]) - 1), bc_type=ends)

    outermost = spline_along(0, values)
    for along, row in enumerate(found, -1):
        for place, ours in zip(zip(*points), row):
            expected = outermost(place[0], int(along == 0))
            for i in range(1, count):
                expected = spline_along(i, expected)(place[i], int(i == along))
            scale = 1 if along < 0 else 1 / np.diff(axes[along]).mean()
            assert ours == pytest.approx(expected, abs=1e-9 * scale)


@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.parametrize("repeats", [False, True])
def test_a_period_is_found_with_or_without_a_repeated_end(offset, repeats):
    """With the offset, the first and the last value are equal although they are not one point."""
    axis = (np.arange(40 + repeats) + offset) * 7 / 40
    entry = sampled(lambda x: np.cos(2 * np.pi * x / 7), axis, periodic=[0], order=5)
    points = np.linspace(-20, 20, 50)
    found = value_and_slopes(entry, [points])[0]
    np.testing.assert_allclose(found, np.cos(2 * np.pi * points / 7), atol=1e-8)


def gyre(cells, order):
    def speeds(x, y, t):
        a = 0.25 * np.sin(0.2 * np.pi * t)
        f, slope = a * x * x + (1 - 2 * a) * x, 2 * a * x + 1 - 2 * a
        u = -np.sin(np.pi * f) * np.cos(np.pi * y)
        return 0.1 * np.pi * np.array([u, np.cos(np.pi * f) * np.sin(np.pi * y) * slope])

    axes = [np.linspace(0, end, n * cells + 1) for end, n in ((2, 2), (1, 1), (15, 3))]
    u, v = speeds(*np.meshgrid(*axes, indexing="ij"))
    fields = {x: {"values": y, "axes": axes, "order": order} for x, y in (("u", u), ("v", v))}
    return {"flow": ["u(x, y, t)", "v(x, y, t)"], **XY, "fields": fields}


GYRE_GRID = {"axes": {"x": [0, 2, 21], "y": [0, 1, 11]}}


@pytest.mark.parametrize("order", [3, slow(5)])
def test_the_sampled_double_gyre_converges_at_the_splines_order(order):
    exact = gpumap.run("double-gyre", grid=GYRE_GRID, tolerance=1e-13, progress=False)["ftle"]
    results = [run(gyre(n, order), GYRE_GRID, t_max=15, indicators=["ftle"]) for n in (12, 36)]
    assert all((x["status"] == Status.COMPLETED).all() for x in results), "also along the walls"
    coarse, fine = (np.median(abs(x["ftle"] - exact)) for x in results)
    assert coarse / fine > 3**order
    assert results[0].check()


def test_an_orbit_along_a_wall_does_not_chase_the_rounding_of_the_data():
    """Across a wall without slip, the speed and its slope are both zero but for rounding."""
    axes = [np.linspace(0, 1, 20)] * 2
    x, y = np.meshgrid(*axes, indexing="ij")
    fields = {"u": {"values": -(np.sin(x) ** 2) * (1 + y) + x**4, "axes": axes}}
    model = {"flow": ["u(x, y) - u(0, 0.5)", "0.01"], **XY, "fields": fields}
    grid = {"axes": {"y": [0, 0.5, 8]}, "fixed": {"x": 0}}
    assert (run(model, grid, t_max=15, step_limit=500)["status"] == Status.COMPLETED).all()
    walls = run(gyre(12, 3), GYRE_GRID, t_max=15, indicators=["ftle"], step_limit=2000, audit=True)
    assert "failed" not in walls.attrs["audit"], "no start is moved out of the data"
    assert (walls["status"] == Status.COMPLETED).all()


def ripples(random, x, y):
    """A random smooth function, with waves of 2 to 6 radians across a unit square."""
    waves = random.uniform(-6, 6, (2, 5))
    return sum(np.sin(a * x + b * y + a * b) for a, b in waves.T) / 5


@pytest.mark.parametrize("seed", seeds(2, 60))
def test_the_default_tolerance_adds_little_to_the_datas_own_error(seed):
    """Random currents in random units, against SciPy on the functions that were sampled."""
    length, time = 10.0 ** np.random.default_rng(seed).uniform(-4, 6, 2)
    origin, cells = length * (seed % 3) ** 5, 12 + seed * 17 % 90

    def speeds(x, y):
        random, own = np.random.default_rng(seed), ((x - origin) / length, y / length)
        return [ripples(random, *own) * length / time for _ in range(2)]

    line = np.linspace(-1, 1, cells) * length
    fields = {
        x: sampled(lambda *at, i=i: speeds(*at)[i], line + origin, line) for i, x in enumerate("uv")
    }
    states = np.random.default_rng(1).uniform(-0.3, 0.3, (8, 2)) * length + [origin, 0]
    model = {"flow": ["u(x, y)", "v(x, y)"], **XY, "fields": fields}
    usual, tight = (
        run(model, states, t_max=0.7 * time, indicators=["ftle"], **keys)["final_state"]
        for keys in ({}, {"tolerance": 1e-13})
    )
    keys = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13 * length}
    exact = [
        solve_ivp(lambda _, s: speeds(*s), (0, 0.7 * time), x, **keys).y[:, -1] for x in states
    ]
    assert abs(tight - exact).max() < 0.1 * (12 / cells) ** 4 * length
    assert abs(usual - tight).max() < abs(tight - exact).max()


def test_a_narrow_eddy_in_a_steady_stream_is_not_stepped_over():
    """y rises by the area under the bump, which a spline keeps."""
    line = np.arange(2000.0)
    model = {
        "flow": ["1", "f(x)"],
        **XY,
        "fields": {"f": sampled(lambda x: 1.0 * (x == 1234), line)},
    }
    states = [[x, 0] for x in np.linspace(0, 50, 16)]
    found = run(model, states, t_max=1900, dt=1900, indicators=[])
    np.testing.assert_allclose(found["final_state"][:, 1], 1, atol=1e-4)


def stream(**keys):
    """A stream to the east, with an island of one point at (30, 5) and a coast from x = 90."""
    axes = np.arange(100.0), np.arange(11.0)
    speed = sampled(
        lambda x, y: np.where(((x == 30) & (y == 5)) | (x >= 90), np.nan, 1 + y / 10), *axes
    )
    return {"flow": ["u(x, y)", "w"], **XY, "parameters": {"w": 0}, "fields": {"u": speed | keys}}


def test_orbits_end_at_missing_data_and_at_the_edge(backend):
    grid = {"states": {"x": [0, 0, 95, -1, 0], "y": [5, 2, 2, 2, 9], "w": [0, 0, 0, 0, 0.5]}}
    found = run(stream(), grid, t_max=200, dt=100, indicators=["ftle"], backend=backend)
    assert found["event"].tolist() == [1, 1, 1, 0, 0]
    np.testing.assert_allclose(found["t_end"], [29.5 / 1.5, 89.5 / 1.2, 0, 0, 2], rtol=1e-4)
    assert found["land"].tolist() == [0, 0, 1, 0, 0]
    assert "2 outside, 3 missing" in found.summary()


def test_land_is_drawn_as_land_also_where_a_number_stands_for_it():
    grid = {"axes": {"x": [80, 99, 20], "y": [0, 10, 6]}}
    found = run(stream(missing=0), grid, t_max=30, indicators=["ftle"])
    assert (found["status"] == Status.COMPLETED).all()
    np.testing.assert_array_equal(found["land"], found["initial_state"][..., 0] >= 90)
    assert "land" in [x.get_text() for x in found.plot("ftle").legends[0].get_texts()]


def test_a_field_in_an_output_is_never_extrapolated_and_a_branch_not_taken_ends_nothing():
    fields = {x: sampled(np.square, np.linspace(0, 1, 9)) for x in "fg"}
    model = {"flow": ["where(x < 1, 1 + 0*y + f(x) - x^2, 1)", "0"], **XY, "fields": fields}
    found = run(
        model, [[0, 0.5], [0, 1.5]], t_max=3, indicators=[], outputs={"g_end": {"final": "g(y)"}}
    )
    np.testing.assert_allclose(found["final_state"][:, 0], 3)
    np.testing.assert_allclose(found["g_end"], [0.25, np.nan])


def pendulum(order, cells):
    angles = np.arange(cells) * 2 * np.pi / cells
    table = sampled(lambda q: -np.cos(q), angles, periodic=[0], order=order)
    return one_degree("p^2/2 + V(q)", fields={"V": table}, periods={"q": "2*pi"})


@pytest.mark.parametrize(
    "keys",
    [{}, {"precision": "single"}, slow({"integrator": "symplectic", "tolerance": 1e-8}),
     slow({"integrator": "bulirsch-stoer"})],
    ids=str,
)  # fmt: skip
def test_both_back_ends_give_the_same_bits_and_the_data_goes_to_a_gpu_once(keys, stand_in):
    cupy, model = stand_in(devices=2), pendulum(5, 64)
    uneven = np.geomspace(1, 9, 30) - 5
    model["fields"]["T"] = sampled(lambda p: p**2 / 2, uneven)
    model["hamiltonian"] = "T(p) + V(q)"
    grid = {"axes": {"p": [0.3, 2.6, 40]}, "fixed": {"q": 0}}
    ours = run(model, grid, t_max=30, indicators=["megno"], **keys)
    plain = run(one_degree("p^2/2 - cos(q)", periods={"q": "2*pi"}), grid, t_max=30)
    assert np.median(abs(ours["megno"] - plain["megno"])) < 1e-3
    sizes, upload = [], cupy.empty
    cupy.empty = lambda size, kind: (sizes.append(size), upload(size, kind))[1]
    assert_identical(ours, gpumap.run(ours, backend="cuda", progress=False))
    assert 1 <= sizes.count(64 + 5) <= 2


@pytest.mark.parametrize(("order", "cells"), [(3, 24), slow(3, 300), slow(5, 24)])
def test_knots_do_not_make_regular_orbits_chaotic(order, cells):
    """One degree of freedom is integrable, whatever the spline."""
    grid = {"axes": {"p": [0.3, 1.9, 16]}, "fixed": {"q": 0}}
    found = run(pendulum(order, cells), grid, t_max=5000, indicators=["megno"])
    assert (found["verdict"] == 0).all() and found["megno"].max() < 2.05
    assert found["energy_error"].max() < 1e-5


def test_a_map_may_call_a_field():
    kick = sampled(np.sin, np.arange(200) * np.pi / 100, periodic=[0], order=5)
    ours, plain = (
        run(
            {"map": [f"x + y + {f}(x)/2", f"y + {f}(x)/2"], **XY, "fields": {"f": kick}},
            [[3, 0.2]],
            t_max=99,
        )
        for f in ("f", "sin")
    )
    np.testing.assert_allclose(ours["fli"], plain["fli"], rtol=1e-6)


def test_methods_that_need_series_refuse_a_field():
    with pytest.raises(InputError, match="knots of a field"):
        run(pendulum(3, 24), [[0, 1]], t_max=1, integrator="taylor")
    with pytest.raises(InputError, match="a field"):
        gpumap.orbit(Model(**pendulum(3, 24)), [0, 1], t_max=1, bits=100)


def on_sphere(east, north, **keys):
    return {"flow": [east, north], "variables": ["lon", "lat"], "sphere": 6.4e6, **keys}


def test_a_rigid_turn_of_the_sphere_stretches_nothing(backend):
    """It turns about an axis in the equator's plane, at 20 m/s."""
    angles = {"a": "lon*pi/180", "b": "lat*pi/180"}
    model = on_sphere("20*cos(a)*sin(b)", "-20*sin(a)", define=angles)
    states = np.array([[20.0, 35], [-40, 10], [50, -30]])
    keys = {"indicators": ["ftle", "fli", "ld"], "ld_power": 2, "backend": backend}
    found = run(model, states, t_max=5e5, **keys)
    np.testing.assert_allclose(found["ftle"] * 5e5, 0, atol=1e-9)
    np.testing.assert_allclose(found["fli"], 0, atol=1e-9)
    along_axis = np.prod(np.cos(np.radians(states)), axis=1)
    np.testing.assert_allclose(found["ld"], 400 * (1 - along_axis**2) * 5e5, rtol=1e-9)


def test_the_ftle_on_a_sphere_is_that_of_a_zonal_shear():
    """At one speed everywhere, neighbours to the north gain U t tan(lat) / R on each metre."""
    found = run(on_sphere("30", "0"), [[0, 20], [0, 70]], t_max=1e6, indicators=["ftle"])
    shear = 30e6 * np.tan(np.radians([20, 70])) / 6.4e6
    np.testing.assert_allclose(found["ftle"] * 1e6, np.arcsinh(shear / 2), rtol=1e-9)
