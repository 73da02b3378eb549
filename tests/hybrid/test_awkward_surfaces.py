"""Surfaces that are wrapped, flat, shared or closed, and orbits that come to rest on one. Values
are from theory and from SciPy."""

import math

import numpy as np
import pytest

import gpumap
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.parser import parse
from gpumap.formula.zeros import with_simple_zeros
from gpumap.status import Cause, Status
from tests.support import ADAPTIVE, INTEGRATORS, case, on_each_backend, one_degree, run, seeds, slow

QUIET = {"backend": "cpu", "progress": False}


def test_sinais_billiard_on_a_torus_has_its_hits_and_its_exponent():
    result = gpumap.run(case("dynamics/reset-on-wrapped-angles"), **QUIET)
    radii = np.array([0.01, 0.05, 0.2, 0.4])
    hits = 5000 * 2 * radii / (1 - math.pi * radii**2)
    assert result["hit_count"].mean(axis=1) == pytest.approx(hits, rel=0.08)
    assert result["li"][3].mean() == pytest.approx(2.74, abs=0.03)
    assert not result["cause"].any()


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_resets_see_wrapped_angles(integrator):
    resets = {
        "ring": {"at": "(q - 1)^2 = 0.25", "direction": 0, "set": {}},
        "near": {"when": "abs(q - 1) < 0.5", "set": {}},
        "top": {"maxima": "-(q - 1)^2", "set": {}},
    }
    model = one_degree("p^2/2", periods={"q": 2}, resets=resets)
    result = run(model, [[0.1, 1], [4.1, -1]], t_max=40, integrator=integrator)
    assert [result[f"{x}_count"].tolist() for x in resets] == [[40, 40], [20, 20], [20, 20]]
    assert "reads q wrapped" not in result.summary()  # The condition keeps clear of the seam.


def test_a_surface_that_is_open_at_a_seam_gives_a_cause():
    resets = {"ring": {"at": "q^2 = 0.25", "direction": -1, "set": {}}}
    model = one_degree("p^2/2", periods={"q": 2}, resets=resets)
    result = run(model, [[1, 1], [1, -1]], t_max=10)
    assert result["cause"].tolist() == [Cause.PASSED_SURFACE, Cause.NONE]


def test_a_surface_that_counts_one_angle_reads_another_wrapped():
    surface = {"at": "y = (x - 0.5)^2", "direction": 0}
    model = {"variables": ["x", "y"], "flow": ["1", "0"], "periods": {"x": 1, "y": 1}}
    model["resets"] = {"line": surface | {"set": {}}}
    result = run(model, [[0, 0.04]], t_max=20, section=surface)
    assert result["line_count"][0] == result["crossings"][0] == 40


@pytest.mark.parametrize("integrator", ADAPTIVE)
def test_a_section_on_a_resets_surface_counts_each_crossing_once(integrator):
    document = case("dynamics/crossing-counted-twice")
    result = gpumap.run(document, integrator=integrator, **QUIET)
    assert result["crossings"].sum() == 109
    assert np.array_equal(result["crossings"], result["sym_count"])


@pytest.mark.parametrize("seed", seeds(1, 20))
def test_sections_and_resets_agree_from_starts_of_any_size(seed):
    random = np.random.default_rng(seed)
    surface = [{"at": "x = y"}, {"minima": "x*y"}, {"at": "x + 0.3*y = 0", "direction": 0}][
        seed % 3
    ]
    model = {"variables": ["x", "y"], "flow": ["y", "2*(1 - x^2)*y - x"]}
    model["resets"] = {"mark": surface | {"set": {}}}
    starts = random.normal(size=(32, 2)) * 10 ** random.uniform(-30, 0, (32, 1))
    result = run(model, starts, t_max=150, section=surface, integrator=ADAPTIVE[-seed % 2 * 2])
    assert np.array_equal(result["crossings"], result["mark_count"])


BOUNCES = math.sqrt(4 / 9.8) * np.arange(1, 94, 2)


@on_each_backend(ADAPTIVE)
def test_a_ball_bounces_on_a_flat_surface(backend, integrator):
    keys = {"backend": backend, "integrator": integrator, "section": {"reset": "hit"}}
    result = gpumap.run(case("dynamics/flat-surface-stalls"), progress=False, **keys)
    assert result["hit_count"][0] == 47
    assert result["section_time"][0, :47] == pytest.approx(BOUNCES, abs=1e-10)


@pytest.mark.parametrize("integrator", ["dopri8", slow("taylor"), slow("symplectic")])
@pytest.mark.parametrize(
    ("formula", "error"),
    [
        ("sin(q^3/9)", 1e-9),
        ("q^3 + 3*q^2 + 3*q + 1 - (q + 1)^2 - q*(q + 1) - q^2", 3e-5),
        slow("q - sin(q)", 1e-7),
        slow("sign(q)*q^2", 1e-12),
    ],
)
def test_flat_surfaces_are_found_as_well_as_their_rounding_allows(integrator, formula, error):
    """Each bounce adds its error to those before it."""
    surface = {"at": formula, "direction": -1}
    ball = one_degree("p^2/2 + 9.8*q", resets={"hit": surface | {"set": {"p": "-p"}}})
    result = run(ball, [[2, 0]], t_max=60, integrator=integrator, section={"reset": "hit"})
    assert result["section_time"][0, :47] == pytest.approx(BOUNCES, abs=10 * error)
    keys = {"integrator": integrator, "section": surface | {"direction": 0}}
    for sense in (1, -1):
        swing = run(one_degree("(p^2 + q^2)/2"), [[1, 0]], t_max=30 * sense, **keys)
        times = sense * math.pi * np.arange(0.5, 10)
        assert swing["crossings"][0] == 10
        assert swing["section_time"][0, :10] == pytest.approx(times, abs=max(error, 1e-9))


@pytest.mark.parametrize(
    "text",
    [
        *("y^3", "-2*(y - x)^5", "y*abs(y)*x", "y^3 + x*y^5", "tanh(y^3)", "sign(y)*y^2"),
        *("y^3 - c", "c^3 - y^3", "x^5 - y^5", "c*y^3*x^2", "y*abs(y)^0.5", "cbrt(y)"),
    ],
)
def test_a_formula_with_simple_zeros_keeps_its_sign(text):
    names = {"x": graph.symbol("state", 0), "y": graph.symbol("state", 1)}
    node = parse(text, names | {"c": graph.symbol("parameter", 0)})
    numbers = np.random.default_rng(0).normal(size=(3, 500))
    simple = with_simple_zeros(node)
    values = evaluate_arrays([node, simple], {"state": numbers, "parameter": numbers[2:]}, 500)
    assert simple != node and np.array_equal(*np.sign(values))


@pytest.mark.parametrize("integrator", ADAPTIVE)
def test_a_dead_stop_rests(integrator):
    result = gpumap.run(case("dynamics/dead-stop-stalls"), integrator=integrator, **QUIET)
    assert (result["status"] == Status.COMPLETED).all() and (result["hit_count"] == 1).all()
    assert not result["final_state"].any()


@pytest.mark.parametrize("seed", seeds(2, 24))
def test_oscillators_die_away_at_their_walls(seed):
    """They pass through rounding, and at a wall at zero through the subnormal numbers."""
    random = np.random.default_rng(seed)
    hit = {"at": "3*q = 3*wall", "direction": -1, "set": {"p": "-r*p"}}
    model = one_degree("p^2/2 + (q - wall)^2/2", parameters={"wall": 0, "r": 0})
    table = {"wall": random.choice([0, 0, 0.3, -7], 16), "r": random.choice([0, 1e-9, 0.01], 16)}
    table |= {"q": table["wall"] + random.uniform(0.1, 2, 16), "p": random.choice([0, 1], 16)}
    keys = {"t_max": 600, "integrator": INTEGRATORS[-seed % 4], "dt": 1}
    result = run(model | {"resets": {"hit": hit}}, {"states": table}, **keys)
    assert (result["status"] == Status.COMPLETED).all()
    assert result["final_state"][:, 0] == pytest.approx(table["wall"], abs=1e-12)


@on_each_backend(ADAPTIVE)
def test_a_gap_of_zero_is_crossed(backend, integrator):
    keys = {"backend": backend, "integrator": integrator, "progress": False}
    result = gpumap.run(case("verdicts/zero-gap-slides"), **keys)
    assert result["final_state"][0] == pytest.approx([-1.15186917, 1.08889731], abs=1e-8)
    assert not result["cause"].any()


@pytest.mark.parametrize("integrator", ["dopri8", "symplectic", slow("taylor")])
@pytest.mark.parametrize(
    ("potential", "closed"),
    [
        ("max(abs(q - 0.3) - gap, 0)^2/2", "(q - 0.3)^2/2"),
        ("max(abs(q) - gap, 0)", "abs(q)"),
    ],
)
def test_a_gap_that_closes_gives_the_model_without_it(integrator, potential, closed):
    table = {"gap": [0, 1e-15, 1e-13, 0], "q": [1, 1, 1, 0], "p": [0, 0, 0, 1]}
    starts = np.transpose([table["q"], table["p"]])
    model = one_degree(f"p^2/2 + {potential}", parameters={"gap": 0})
    for t_max in (30, -30):
        keys = {"t_max": t_max, "integrator": integrator, "indicators": ["li"]}
        keys["deviations"] = "canonical"
        result = run(model, {"states": table}, **keys)
        exact = run(one_degree(f"p^2/2 + {closed}"), starts, **keys)
        assert (result["cause"] == Cause.NONE).all()
        assert result["final_state"] == pytest.approx(exact["final_state"], abs=1e-8)
        assert result["li"] == pytest.approx(exact["li"], abs=1e-6)
