"""Stability where the multipliers have lost most of their digits."""

import numpy as np
import pytest

import gpumap
from gpumap.inputs.runfile import read_run
from gpumap.periodic import search
from gpumap.periodic.newton import Cycles
from tests.support import ADAPTIVE, case, slow


@pytest.mark.parametrize("integrator", [ADAPTIVE[0], *map(slow, ADAPTIVE[1:])])
def test_halo_orbits_that_graze_the_moon_are_stable(integrator):
    source = case("dynamics/halo-called-unstable")
    found = gpumap.periodic_orbits(source, 1, integrator=integrator, progress=False)
    assert len(found) >= 2 and found["stable"].all()
    if integrator == "dopri8":
        assert found["decided"].all() and "warning" not in found.summary()
        assert abs(found["multipliers"]) == pytest.approx(1, abs=1e-12)


def test_the_same_orbits_as_a_plain_flow_are_undecided():
    source = case("dynamics/halo-called-unstable")
    known = gpumap.periodic_orbits(source, 1, progress=False)
    model = source["model"]
    pull = "((1 - mu)/r1^3 + mu/r2^3)"
    forces = ["py - (1 - mu)*(x + mu)/r1^3 - mu*(x - 1 + mu)/r2^3", f"-px - y*{pull}", f"-z*{pull}"]
    model["flow"] = ["px + y", "py - x", "pz", *forces]
    model["variables"] = model.pop("coordinates") + model.pop("momenta")
    del model["hamiltonian"]
    # Newton's method cannot hold the energy of a plain flow, so the orbits are given.
    run = search.prepared(read_run(source))
    cycles = Cycles(known["points"], known["parameters"], None)
    table = search._table(search.return_map_of(run), [cycles], [1], False)
    found = gpumap.PeriodicOrbits(search.Found(run, table | {"seeds": np.array([[1, 3, 3]])}))
    assert len(found) == 3 and found["stable"].all() and not found["decided"].all()
    assert "cannot tell the stability" in found.summary()


def test_weak_instabilities_are_still_told():
    """With a period of 1, x'' = k x has the multipliers exp(+-sqrt(k))."""
    random = np.random.default_rng(0)
    rates = 10 ** random.uniform(-4.5, 0.4, 200)
    k = np.sort(rates**2 * random.choice([-1, 1], 200))
    model = {"hamiltonian": "p^2/2 - k*q^2/2 + q^4*cos(2*pi*t)", "parameters": {"k": 1}}
    model |= {"coordinates": ["q"], "momenta": ["p"]}
    grid = {"axes": {"k": {"values": k}}, "fixed": {"q": 0, "p": 0}}
    source = {"model": model, "grid": grid, "run": {"t_max": 9, "section": True}}
    found = gpumap.periodic_orbits(source, 1, progress=False)
    assert found["decided"].all() and (found["stable"] == (k < 0)).all()
