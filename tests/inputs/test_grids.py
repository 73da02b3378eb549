"""Definitions, Lagrangians, derived grids and outputs."""

import math
import tomllib

import numpy as np
import pytest
from matplotlib import pyplot

import gpumap
from gpumap.api.sources import resolve
from gpumap.inputs.runfile import read_run
from tests.support import assert_identical, one_degree, run, spring

KEPLER = {
    "hamiltonian": "(px^2 + py^2)/2 + point(GM, r)",
    "coordinates": ["x", "y"],
    "momenta": ["px", "py"],
    "parameters": {"GM": 1},
    "define": {
        "point(m, r)": "-m/r",
        "r": "sqrt(square)",
        "square": "x^2 + y^2",
        "year": "2*pi/sqrt(GM)",
    },
}
ELEMENTS = {
    "axes": {
        "a": {"first": 0.25, "last": 4, "count": 3, "scale": "log"},
        "e": {"values": [0.5, 0, 0.1]},
    },
    "fixed": {"py": "sqrt(GM*(1 + e)/r)", "x": "a*(1 - e)", "y": 0, "px": 0},
}


def test_plane_of_elements_with_outputs(backend):
    outputs = {
        "far": {"max": "r"},
        "near": {"min": "r"},
        "start": {"initial": "x"},
        "end": {"final": "t"},
    }
    outputs |= {"mean": {"mean": "1/r"}, "angle": {"integral": "(x*py - y*px)/square"}}
    settings = {"dt": "year/512", "outputs": outputs, "backend": backend, "indicators": []}
    result = run(KEPLER, ELEMENTS, t_max="8*year", **settings)
    a, e = np.meshgrid(result.axes["a"], result.axes["e"], indexing="ij")
    assert list(result.axes["a"]) == [0.25, 1, 4]
    assert result["far"] == pytest.approx(a * (1 + e)) and result["near"] == pytest.approx(
        a * (1 - e)
    )
    assert (result["start"] == a * (1 - e)).all() and result["end"] == pytest.approx(16 * math.pi)
    assert result["mean"] == pytest.approx(1 / a) and result["angle"] == pytest.approx(
        16 * math.pi / a**1.5, rel=1e-5
    )
    run(KEPLER, ELEMENTS, t_max="year", output="out.h5", keep_state=True, **settings)
    assert_identical(gpumap.extend("out.h5", "8*year", progress=False), result)


def test_plots_points_and_zooms_follow_the_axes():
    result = run(KEPLER, ELEMENTS, t_max=3, outputs={"far": {"max": "r"}})
    ax = result.plot("far").axes[0]
    assert ax.get_xscale() == "log" and ax.get_ylim()[0] < 0 < 0.5 < ax.get_ylim()[1]
    assert ax.format_coord(2.2, 0.06).startswith(
        "a = 4, e = 0.1: far = 3.6"
    ) and "(completed)" in ax.format_coord(1, 0)
    points = result.plot("megno", x="far", y="final_state[px]").axes[0].collections[0].get_offsets()
    assert (
        points == np.stack([result["far"].ravel(), result["final_state"][..., 2].ravel()], axis=1)
    ).all()
    assert gpumap.orbit(result, at={"e": 0.2}, indicators=[])["initial_state"][0] == 0.8
    explorer = gpumap.explore(result)
    explorer._zoom((1, 0), (9, 0.2))
    explorer.save("view.toml")
    explorer.close()
    assert resolve("view.toml", None, {}).grid.axes["a"] == pytest.approx([1, 3, 9])
    pyplot.close("all")


def test_outputs_of_maps_and_of_escaped_orbits(backend):
    outputs = {"sum": {"integral": "x"}, "mean": {"mean": "x"}, "turns": {"final": "unwrapped(x)"}}
    model = {"map": ["x + 3"], "variables": ["x"], "periods": {"x": 4}}
    result = run(model, [[0]], t_max=5, outputs=outputs, backend=backend)
    assert [result[x][0] for x in outputs] == [3 + 2 + 1 + 0 + 3, 9 / 5, 15]
    model = {"flow": ["1"], "variables": ["x"], "escape": "x > 2.5"}
    result = run(model, [[0]], t_max=5, outputs=outputs, backend=backend)
    assert [result[x][0] for x in outputs] == pytest.approx([2.5**2 / 2, 1.25, 2.5])


def test_energy_may_be_a_formula_and_impossible_values_forbid():
    grid = {
        "axes": {"A": np.array([-1, 1, 4, 9])},
        "fixed": {"q": 0, "k": "sqrt(A)"},
        "energy": "2*k^2",
        "solve": "p",
    }
    result = run(spring(), grid, t_max=1, indicators=[])
    assert list(result["status"]) == [2, 0, 0, 0] and list(result["initial_state"][1:, 1]) == [
        2,
        4,
        6,
    ]
    assert read_run(tomllib.loads(result.attrs["run"])).text == result.attrs["run"]


@pytest.mark.parametrize(
    ("model", "grid", "message"),
    [
        ({"define": {"a": "b", "b": "a + q"}}, {}, "that is a circle"),
        ({"define": {"q": "1"}}, {}, "declared twice"),
        ({"define": {"f(a, a)": "a"}}, {}, "an argument twice"),
        ({"define": {"f(a)": "a", "h": "f(1, 2)"}}, {}, "model.define: h: f takes 1"),
        (
            {
                "define": {"f0(a)": "sin(a) + a"}
                | {f"f{i + 1}(a)": f"f{i}(f{i}(a))" for i in range(40)}
            },
            {},
            "operations",
        ),
        ({}, {"fixed": {"p": "w", "w": "p"}}, "that is a circle"),
        ({}, {"axes": {"qq": [0, 1, 2]}}, "no formula of grid.fixed uses; did you mean 'q'"),
        ({}, {"axes": {"q": np.linspace(0, 1.5, 3)}}, "ambiguous"),
        (
            {},
            {"axes": {"q": {"first": 0, "last": 1, "count": 2, "scale": "log"}}},
            "one side of zero",
        ),
        ({}, {"fixed": {"k": "p"}, "solve": "p", "energy": 1}, "needs 'p'"),
    ],
)
def test_refusals(model, grid, message):
    with pytest.raises(gpumap.InputError, match=message):
        run(spring() | model, {"axes": {"q": [0, 1, 2]}, "fixed": {"p": 0}} | grid, t_max=1)


def test_users_names_hide_new_functions():
    model = one_degree(
        "p^2/2 + sign*erf(q) + np.sign(2)", parameters={"sign": 3}, define={"erf(z)": "z^2"}
    )
    assert gpumap.Model(**model).energy([2, 0]) == 13


def test_lagrangian_equals_its_hamiltonian(backend):
    """A charge in a magnetic field, on a turning cone, in polar coordinates."""
    lagrangian = {
        "lagrangian": "vr^2 + r^2*w^2/2 + B*r^2*w - r*(1 + sin(t)/9)",
        "velocities": ["vr", "w"],
    }
    hamiltonian = {
        "hamiltonian": "pr^2/4 + (L - B*r^2)^2/(2*r^2) + r*(1 + sin(t)/9)",
        "momenta": ["pr", "L"],
    }
    common, settings = (
        {"coordinates": ["r", "a"], "parameters": {"B": 0.3}},
        {"t_max": 9, "indicators": ["li"]},
    )
    by_l = run(lagrangian | common, [[1, 0, 0.2, 0.5]], backend=backend, **settings)["final_state"][
        0
    ]
    r, a, pr, moment = run(hamiltonian | common, [[1, 0, 0.4, 0.8]], **settings)["final_state"][0]
    assert by_l == pytest.approx([r, a, pr / 2, moment / r**2 - 0.3], abs=1e-9)


def test_lagrangian_has_an_energy_to_solve_for():
    model = {"lagrangian": "(2 + q^2)*v^2 + v - q^2", "coordinates": ["q"], "velocities": ["v"]}
    result = run(
        model, {"axes": {"q": [0, 1, 2]}, "energy": 4, "solve": "v", "direction": -1}, t_max=50
    )
    assert result["initial_state"][:, 1] == pytest.approx([-math.sqrt(2), -1])
    assert result["energy_error"].max() < 1e-10 and not result["verdict"].any()
    with pytest.raises(gpumap.InputError, match="at most quadratic"):
        run(model | {"lagrangian": "-sqrt(1 - v^2)"}, [[0, 0]], t_max=1)


@pytest.mark.parametrize(
    "first", [{"values": [3, 1, 2]}, {"first": 1, "last": 9, "count": 3, "scale": "log"}]
)
def test_axes_of_mixed_kinds_keep_their_order(first):
    result = run({"name": "standard-map"}, {"axes": {"x": first, "p": [0, 1, 3]}}, t_max=5)
    assert list(result.axes)[:2] == ["x", "p"]
    np.testing.assert_array_equal(result["initial_state"][:, 0, 0], result.axes["x"])
    assert result.check()
