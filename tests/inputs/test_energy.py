"""The root of the energy, against SciPy and against roots that are planted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from gpumap.inputs.runfile import read_run
from harness.run_files import one_degree
from tests.support import case


def starts(run):
    return run.grid.cells(np.arange(np.prod(run.grid.shape))).states


def roots(hamiltonian, energy, direction=1, **columns):
    model = one_degree(hamiltonian, parameters=dict.fromkeys([*columns, "E"], 1))
    table = {"q": 0 * np.array(energy), "E": energy} | columns
    grid = {"states": table, "energy": "E", "solve": "p", "direction": direction}
    return starts(read_run({"model": model, "grid": grid, "run": {"t_max": 1}}))[1]


def test_roots_beside_the_end_of_the_domain():
    run = read_run(case("verdicts/root-near-the-edge-forbidden"))
    _, _, found, momenta = starts(run)
    for root, g in zip(found, momenta):
        wanted = brentq(
            lambda x, g=g: -1 / (2 * x**2) - g + 0.001 * np.sqrt(1 - g**2 / x**2) + 1.5, g, 2
        )
        assert root == pytest.approx(wanted, abs=1e-11)
    stored = run.with_rules(replace(run.settings.rules, tests_labels=False))
    assert np.isnan(starts(stored.with_settings(t_max=400))[2]).sum() == 13


def test_a_pole_is_no_root():
    found = starts(read_run(case("verdicts/pole-taken-as-root")))[1]
    assert found == pytest.approx([0.69876776, 0.83250669, 0.94619133], abs=1e-8)


@pytest.mark.parametrize(
    ("hamiltonian", "energy", "direction", "wanted"),
    [
        ("abs(p)", [2, 0, -1], 1, [2, 0, np.nan]),
        ("abs(p - 1)", [2, 0.5], -1, [-1, 0.5]),
        ("p^2/2 + where(p > 1, 1, 0)", [0.125, 1, 3], 1, [0.5, np.nan, 2]),
        ("floor(p) + p", [0.5, 1.5, 2.5], 1, [0.5, np.nan, 1.5]),
        ("mod(p, 1)", [0.25, 2], 1, [0.25, np.nan]),
        ("mod(p, 1)", [0.25], -1, [np.nan]),
        ("tan(p)", [1e6, 1], 1, [np.arctan(1e6), np.pi / 4]),
        ("tan(p)", [1], -1, [np.nan]),
        ("1/(p - 1)", [1e9], -1, [1 + 1e-9]),
        ("1/(p - 1)", [1], 1, [np.nan]),
        ("log(p - 3)", [-20], 1, [3 + np.exp(-20)]),
        ("asin(1000*(p - 5))", [1], 1, [5 + np.sin(1) / 1000]),
        ("sqrt(1 + p^2)", [0.5, 3], -1, [np.nan, -(8**0.5)]),
        ("cos(p)", [0.5, 2], 1, [-np.pi / 3, np.nan]),
        ("p^3", [0], 1, [0]),
    ],
)
def test_roots_that_are_known(hamiltonian, energy, direction, wanted):
    found = roots(hamiltonian, energy, direction)
    assert found == pytest.approx(wanted, rel=1e-13, abs=1e-30, nan_ok=True)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("sqrt(1 - u^2) + k*u", lambda u, k: np.sqrt(1 - u**2) + k * u),
        ("log(1 + u) + k*sqrt(1 - u)", lambda u, k: np.log(1 + u) + k * np.sqrt(1 - u)),
        ("acos(u) + k/u", lambda u, k: np.arccos(u) + k / u),
        ("u^3 + k*u + 0.001*atanh(u)", lambda u, k: u**3 + k * u + 0.001 * np.arctanh(u)),
    ],
)
@np.errstate(invalid="ignore")
def test_planted_roots_in_narrow_domains_of_any_size(formula, function, direction):
    """Each formula exists for -1 < u < 1. No root may be further from zero than the planted one."""
    random = np.random.default_rng(0)
    count = 1000
    centre = 10 ** random.uniform(-12, 12, count) * random.choice([-1, 1], count)
    width = abs(centre) * 10 ** random.uniform(-4, 1, count)
    k = random.uniform(-1, 1, count)
    edges = random.choice([-1, 1], count) * (1 - 10 ** random.uniform(-7, -1, count))
    u = np.where(random.random(count) < 0.5, edges, random.uniform(-1, 1, count))
    energy = function(u, k)
    hamiltonian = formula.replace("u", "((p - c)/w)")
    found = roots(hamiltonian, energy, direction, c=centre, w=width, k=k)
    fits = direction * (function(u + 1e-8, k) - function(u - 1e-8, k)) > 0
    assert (abs(found) <= abs(centre + width * u) + 1e-7 * width)[fits].all()
    own = (found - centre) / width
    below, above = (direction * (function(own + x, k) - energy) for x in (-1e-9, 1e-9))
    assert not ((below > 0) | (above < 0)).any()
