"""A map with a sequence, against a loop in NumPy."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import gpumap
from gpumap import InputError
from tests.support import assert_identical, run, slow

RING = {
    "variables": ["x", "p"],
    "define": {"kicked": "p + S*k2*x^2"},
    "map": ["x*cos(phase) + kicked*sin(phase)", "kicked*cos(phase) - x*sin(phase)"],
    "parameters": {"S": 1},
    "events": {"lost": "abs(x) > aperture"},
}
STARTS = [[x, 0] for x in np.linspace(0.01, 0.9, 12)]


def elements(count):
    random = np.random.default_rng(count)
    phase = random.uniform(0.5, 1.5, count)
    return {
        "phase": phase * 2 * np.pi * (0.31 + count // 20) / phase.sum(),
        "k2": random.normal(0, count**-0.5, count) * (random.random(count) < 0.5),
        "aperture": random.uniform(0.7, 2, count),
    }


def tracked(table, turns):
    """Returns the last states, turns and rows, and the derivatives."""
    x, p = np.array(STARTS).T
    ends, rows = np.full(len(x), turns), np.full(len(x), -1)
    dx, dp = np.eye(2)[:, :, None] + 0 * x
    for turn in range(turns):
        for row, (phase, k2, aperture) in enumerate(zip(*table.values())):
            cos, sin, goes = np.cos(phase), np.sin(phase), rows < 0
            kicked, d_kicked = p + k2 * x**2, dp + 2 * k2 * x * dx
            x, p = np.where(goes, [x * cos + kicked * sin, kicked * cos - x * sin], [x, p])
            dx, dp = np.where(
                goes, [dx * cos + d_kicked * sin, d_kicked * cos - dx * sin], [dx, dp]
            )
            is_lost = goes & (abs(x) > aperture)
            ends[is_lost], rows[is_lost] = turn + 1, row
    return np.c_[x, p], ends, rows, np.array([dx, dp]).transpose(2, 0, 1)


@pytest.mark.parametrize(("count", "turns"), [(1, 50), (37, 20), (5000, 3)])
@pytest.mark.parametrize("backend", ["cpu", slow("cuda")], indirect=True)
def test_a_ring_is_tracked_as_in_numpy(count, turns, backend):
    table = elements(count)
    result = run(
        RING | {"sequence": table},
        STARTS,
        t_max=turns,
        indicators=["ftle", "gali2"],
        backend=backend,
    )
    states, ends, rows, derivatives = tracked(table, turns)
    assert (result["row"] == rows).all() and (result["t_end"] == ends).all()
    assert ((result["event"] == 0) == (rows >= 0)).all() and (count == 1 or (rows > 0).any())
    assert result["final_state"] == pytest.approx(states, abs=1e-10)
    largest = np.linalg.norm(derivatives[rows < 0], 2, axis=(1, 2))
    assert result["ftle"][rows < 0] == pytest.approx(np.log(largest) / turns, abs=1e-9)


def test_the_vectors_outlast_a_long_chaotic_sequence():
    cat = {
        "variables": ["x", "y"],
        "map": ["(1 + k)*x + y", "k*x + y"],
        "periods": {"x": 1, "y": 1},
    }
    result = run(
        cat | {"sequence": {"k": [1] * 2000}}, [[0.1, 0.2]], t_max=20, indicators="lyapunov"
    )
    exponent = 2000 * np.log((3 + 5**0.5) / 2)
    assert result["lyapunov"][0] == pytest.approx([exponent, -exponent], rel=1e-4)


def test_every_feature_sees_the_whole_turn():
    """Two rows are the same as their formulas one within the other."""
    table = {"phase": [0.7, 1.1], "k2": [1.0, -0.4], "aperture": [9, 9]}
    define = {
        "X(x, p, a, k)": "x*cos(a) + (p + k*x^2)*sin(a)",
        "P(x, p, a, k)": "(p + k*x^2)*cos(a) - x*sin(a)",
    }
    nested = [f"{x}(X(x, p, 0.7, 1), P(x, p, 0.7, 1), 1.1, -0.4)" for x in "XP"]
    models = RING | {"sequence": table}, {"variables": ["x", "p"], "define": define, "map": nested}
    settings = {"indicators": ["megno", "ld", "frequency", "rli"], "section": {"maxima": "x"}}
    settings |= {"outputs": {"top": {"max": "x"}}, "t_max": 300}
    rows, whole = (run(x, STARTS[:3], **settings) for x in models)
    for name in ("megno", "ld", "frequency", "crossings", "top", "verdict"):
        assert rows[name] == pytest.approx(whole[name], rel=1e-7), name
    grid = {"axes": {"x": [-0.3, 0.3, 3], "p": [-0.3, 0.3, 3]}}
    found = [gpumap.periodic_orbits({"model": x, "grid": grid}, periods=1) for x in models]
    assert found[0]["multipliers"] == pytest.approx(found[1]["multipliers"])


def test_a_spreadsheets_table_is_stored_whole():
    table = elements(37)
    frame = pandas.DataFrame({"name": [f"Q{i}" for i in range(37)], **table})
    frame.to_csv("ring.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    settings = {"t_max": 20, "keep_state": True, "audit": True}
    run(RING | {"sequence": {"file": "ring.csv"}}, STARTS, output="a.h5", **settings)
    Path("ring.csv").unlink()
    longer = gpumap.extend("a.h5", 40, progress=False)
    assert_identical(longer, run(RING | {"sequence": frame}, STARTS, t_max=40))
    assert longer.check(12) and "warning" not in longer.summary()
    longer.plot("row", path="row.png")
    gpumap.orbit("a.h5").plot(path="orbit.png")


def test_an_orbit_that_overflows_fails_in_its_row():
    model = {"variables": ["x"], "map": ["k*x^2"], "sequence": {"k": [1] * 30}}
    result = run(model, [[10.0], [1.0]], t_max=2, indicators="none")
    assert result["status"].tolist() == [4, 0] and result["row"].tolist() == [8, -1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sequence": {"phase": [1], "k2": [1]}}, "has no column 'aperture'"),
        ({"sequence": elements(3) | {"S": [1, 2, 3]}}, "'S' is a column and one of the model's"),
        ({"sequence": elements(3) | {"k2": [1, 2]}}, "differ in length"),
        ({"sequence": elements(3) | {"k2": [1, np.nan, 2]}}, "row 2"),
        ({"sequence": [1, 2]}, "expected a file, or columns"),
        (
            {"sequence": {"k2": [1, 0], "aperture": [1, 1]}, "map": ["x/k2", "p"]},
            "not finite in row 1",
        ),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        gpumap.Model(**RING | keys)
