"""Attractors and basins, against published values, theory and plain iteration."""

import math
import re

import numpy as np
import pytest
import xarray

import gpumap
from gpumap import InputError
from gpumap.status import Verdict
from tests.support import HENON_HEILES, assert_identical, run, section, shrunk, slow

CUBIC = {
    "map": ["a*x - x^3/u^2"],
    "variables": ["x"],
    "parameters": {"a": 2.59, "u": 1},
    "escape": "abs(x) > 9*u",
}
LORENZ = {
    "flow": ["10*(y - x)", "x*(r - z) - y", "x*y - 8/3*z"],
    "variables": ["x", "y", "z"],
    "parameters": {"r": 28},
}


def find(model, grid, **settings):
    return run(model, grid, attractors=True, **settings)


def test_duffings_five_attractors():
    document = shrunk("duffing-basins", 100)
    # Cells in the middles of equal boxes give the shares of the area.
    document["grid"]["axes"] = {"x": [-0.99, 0.99, 100], "v": [-0.4925, 0.9925, 100]}
    result = gpumap.run(document, progress=False, output="a.h5")
    table = result.attractors()
    assert table["share"] == pytest.approx([0.495, 0.256, 0.196, 0.028, 0.026], abs=0.01)
    assert table["period"].tolist() == [1, 3, 1, 2, 2] and set(table["kind"]) == {"cycle"}
    assert table["li"] == pytest.approx(-0.04, abs=1e-3)  # Half the damping, for a focus.
    assert (
        np.bincount(result["attractor"].ravel()).tolist() == (1e4 * table["share"]).round().tolist()
    )
    assert np.median(result["t_end"]) < 500 and (result["verdict"] == Verdict.REGULAR).all()
    assert "section" not in result and "attractors: 5" in result.summary()
    assert xarray.open_dataset("a.h5")["attractor"].dims == ("x", "v")
    ax = result.plot(path="a.png").axes[0]
    assert [len(x.get_xdata()) for x in ax.lines] == [1, 3, 1, 2, 2]
    assert ax.get_legend().get_texts()[1].get_text() == "1: period 3"


def test_lorenz_84_has_a_point_a_cycle_and_chaos():
    flow = ["-y^2 - z^2 - a*x + a*F", "x*y - y - b*x*z + G", "b*x*y + x*z - z"]
    model = {"flow": flow, "variables": list("xyz")}
    model["parameters"] = {"F": 6.886, "G": 1.347, "a": 0.255, "b": 4}
    states = np.random.default_rng(0).uniform(-3, 3, (2000, 3))
    result = find(model, states, t_max=1000)
    table = result.attractors()
    shares = dict(zip(table["kind"], table["share"]))
    assert shares == pytest.approx({"point": 0.645, "cycle": 0.178, "chaotic": 0.178}, abs=0.025)
    assert len(table["kind"]) == 3 and (result["attractor"] < 0).mean() < 0.005


def test_basin_entropy_and_uncertainty_exponent():
    model = {"map": ["th + 1.32*sin(2*th) - 0.9*sin(4*th) - x*sin(th)", "-0.3*cos(th)"]}
    model |= {"variables": ["th", "x"], "periods": {"th": "2*pi"}}
    result = find(model, {"axes": {"th": [0, "2*pi", 300], "x": [-0.5, 0.5, 300]}}, t_max=2000)
    assert result.basin_entropy(6) == pytest.approx((0.403, 0.603), abs=1e-3)
    assert 0.2 < result.uncertainty_exponent() < 0.3


def test_exit_basins_with_a_straight_border():
    model = {"map": ["2*x", "y"], "variables": ["x", "y"], "events": {"a": "x > 9", "b": "x < -9"}}
    result = run(model, {"axes": {"x": [-41.5, 57.5, 100], "y": [0, 1, 100]}}, t_max=9)
    mixed = -(0.4 * math.log(0.4) + 0.6 * math.log(0.6))
    assert result.basin_entropy() == pytest.approx((mixed / 20, mixed))
    assert result.uncertainty_exponent("event") == pytest.approx(1, abs=0.03)
    with pytest.raises(InputError, match="no attractors"):
        result.attractors()


def test_mirror_images_get_two_labels_in_any_units_threads_and_tiles(backend):
    def labels(unit, **settings):
        model = CUBIC | {"parameters": {"a": 2.59, "u": unit}}
        return find(model, {"axes": {"x": [-1.5 * unit, 1.2 * unit, 300]}}, t_max=500, **settings)

    result = labels(1, backend=backend)
    assert result.attractors()["kind"].tolist() == ["chaotic"] * 2
    assert (result["attractor"] == (result.axes["x"] > 0)).all()
    assert_identical(labels(1, threads=1), result)
    assert (labels(1e-9)["attractor"] == result["attractor"]).all()


@pytest.mark.parametrize("seed", [15, 20, 33, *map(slow, sorted({*range(200)} - {15, 20, 33}))])
def test_one_torus_gets_one_label_and_two_get_two(seed):
    """Circles of the radii 1 and 3, off the origin and in random units, with a random winding.

    With the first three seeds it is close to a fraction, which leaves holes between the points.
    """
    random = np.random.default_rng(seed)
    scale = 10 ** random.uniform(-6, 6)
    model = {
        "map": ["c + u*R*cos(angle)", "R*sin(angle)"],
        "variables": ["x", "y"],
        "define": {
            "r": "sqrt(((x - c)/u)^2 + y^2)",
            "R": "r - k*tanh((r - 1)*(r - 2)*(r - 3))",
            "angle": "atan2(y, (x - c)/u) + w + 0.05*y",
        },
        "parameters": {
            "u": scale,
            "c": 5 * scale,
            "k": random.uniform(0.05, 0.4),
            "w": random.uniform(0.5, 3),
        },
    }
    radii = np.append(random.uniform(0.3, 1.9, 60), random.uniform(2.1, 4, 40))
    angles = random.uniform(0, 7, 100)
    result = find(
        model, np.c_[scale * (5 + radii * np.cos(angles)), radii * np.sin(angles)], t_max=1000
    )
    table, labels = result.attractors(), result["attractor"]
    if set(table["kind"]) == {"torus"}:  # Otherwise the winding has locked.
        assert (labels == (radii > 2)).all()
    assert "chaotic" not in table["kind"] and not set(labels[:60]) & set(labels[60:])


def test_a_chaotic_transient_is_not_settled_and_the_summary_says_how_long():
    """Below r = 24.06 every orbit ends at one of two points, after a long time."""
    grid = {"axes": {"x": [-15, 15, 10], "y": [-15, 15, 10]}, "fixed": {"z": 20}}
    model = LORENZ | {"parameters": {"r": 22.5}}
    short = find(model, grid, t_max=100, output="a.h5", keep_state=True)
    assert set(short.attractors()["kind"]) <= {"point"} and (short["attractor"] == -2).mean() > 0.5
    (advice,) = re.findall(r"cells are not settled.*; try t_max = (.*)", short.summary())
    longer = gpumap.extend("a.h5", float(advice), progress=False)
    assert (longer["attractor"] >= 0).mean() > 0.9 and float(advice) < 3e3
    corner = math.sqrt(8 / 3 * 21.5)
    assert abs(longer.attractors()["state"]) == pytest.approx(
        np.array([[corner, corner, 21.5]] * 2)
    )
    assert_identical(longer, find(model, grid, t_max=float(advice)))


def test_parameters_are_grouped_apart_and_agree_with_plain_iteration():
    rates = np.sort(np.random.default_rng(0).uniform(0.3, 2.95, 150))
    grid = {"axes": {"a": {"values": rates}, "x": [-0.5, 0.4, 20]}}
    result = find(CUBIC, grid, t_max=2000)
    table, labels = result.attractors(), result["attractor"]
    assert (labels >= 0).mean() > 0.96 and (table["a"][labels] == rates[:, None])[labels >= 0].all()
    x, growth = np.full(150, 0.3), 0
    for n in range(20_000):
        x, growth = rates * x - x**3, growth + np.log(abs(rates - 3 * x**2)) * (n >= 10_000)
    for rate, own, exponent in zip(rates, labels, growth / 1e4):
        if (own >= 0).all() and not 2.598 < rate < 2.6:
            kinds = set(table["kind"][own])
            assert kinds == {"chaotic"} if exponent > 0 else kinds <= {"point", "cycle"}
            assert table["li"][own] == pytest.approx(exponent, abs=0.03)
            # The two signs keep apart from the pitchfork at 1 until they merge at 1.5 sqrt(3).
            assert len(set(own)) == (2 if 1 < rate < 2.598 else 1) or rate > 2.6
    _, shares = result.plot(path="a.png").axes[:2]
    assert (shares.get_xlabel(), shares.get_ylabel()) == ("a", "share of the cells")
    with pytest.raises(InputError, match="differ along a"):
        result.basin_entropy()
    assert result.basin_entropy(4, at={"a": 2})[1] == pytest.approx(
        -0.75 * math.log(0.75) + 0.25 * math.log(4)
    )


def test_saddles_and_frictionless_models_have_no_attractors():
    well = {"flow": ["v", "x - x^3 - d*v"], "variables": ["x", "v"], "parameters": {"d": 0.5}}
    result = find(well, [[0, 0], [1, 0], [0.5, 0], [-0.5, 0]], t_max=300)
    assert result["attractor"].tolist() == [-2, 0, 0, 1]
    assert "1 cell is not settled, as it sits on a point" in result.summary()
    assert result.check()
    free = find(HENON_HEILES, section(3, 2), t_max=300)
    assert (free["attractor"] == -2).all() and "keeps the volume" in free.summary()
    assert len(free.attractors()["share"]) == 0 and free.plot(path="a.png")


def test_a_neuron_that_rests_or_spikes_with_the_users_section():
    model = {"flow": ["v^2 - 1"], "variables": ["v"]}
    model["resets"] = {"spike": {"at": "v = 10", "set": {"v": 2}}}
    keys = {"t_max": 200, "transient": 20, "section": {"reset": "spike"}}
    result = find(model, {"axes": {"v": [-3, 4.1, 12]}}, **keys)
    assert result.attractors()["kind"].tolist() == ["point", "cycle"]
    assert (result["attractor"] == (result.axes["v"] > 1)).all() and result["t_end"].max() < 50
    assert (result["period"] == (result.axes["v"] > 1)).all()
    assert (
        find(model, {"axes": {"v": [-3, 4.1, 12]}}, early_exit=False, **keys)["t_end"] == 200
    ).all()


def test_check_notices_wrong_labels(monkeypatch):
    result = find(
        CUBIC | {"parameters": {"a": 2.2, "u": 1}}, {"axes": {"x": [-1, 1.2, 100]}}, t_max=500
    )
    assert result.check() and "attractor" in result.check().report
    read = result._store.read_cells
    monkeypatch.setattr(result._store, "read_cells", lambda x, y: read(x, y) * (x != "attractor"))
    assert (
        "cells whose twins share their attractor" in str(outcome := result.check()) and not outcome
    )


def test_kaplan_yorke():
    grid = {"axes": {"r": {"values": [10, 28, 350]}}, "fixed": {"x": 1, "y": 1, "z": 20}}
    result = run(LORENZ, grid, transient=100, t_max=2000, indicators=["lyapunov"])
    assert result["kaplan_yorke"] == pytest.approx([0, 2.062, 1], abs=2e-3)
    assert "Lyapunov exponents, the median of each: " in result.summary()


def test_the_lifetime_of_a_leaking_set_is_that_of_plain_iteration():
    """The Henon attractor meets the border of its basin at a = 1.427."""
    model = {"map": ["1 - 1.428*x^2 + y", "0.3*x"], "variables": ["x", "y"], "escape": "abs(x) > 9"}
    result = find(model, {"axes": {"x": [-0.5, 0.5, 20], "y": [-0.1, 0.1, 20]}}, t_max=100)
    (x, y), survived = np.random.default_rng(0).uniform(-0.1, 0.1, (2, 2000)), 0
    while len(x):
        x, y, survived = 1 - 1.428 * x**2 + y, 0.3 * x, survived + len(x)
        x, y = x[abs(x) < 9], y[abs(x) < 9]
    (lifetime,) = re.findall(r"chaotic transient that lasts about (.*);", result.summary())
    assert 0.5 < float(lifetime) / (survived / 2000) < 2 and (result["attractor"] < 0).all()
