"""Angles in the invariable plane, against REBOUND's rotation into it."""

import numpy as np
import pytest
import rebound

import gpumap
from harness.rebound_systems import STAR, simulation
from tests.support import case, run, seeds

ANGLES = ("inc", "Omega", "omega", "pomega", "l")


def levelled(sim):
    sim.rotate(rebound.Rotation.to_new_axes(newz=sim.angular_momentum()))
    return sim


@pytest.mark.parametrize("seed", seeds(2, 30))
def test_angles_are_rebounds(seed):
    random = np.random.default_rng(seed)
    given = {
        f"{key}{i}": random.uniform(0, 3, 8) for i in range(2) for key in ("inc", "Omega", "omega")
    }
    planets = [{"name": f"p{i}", "m": 1e-3, "a": 1 + 2 * i, "e": 0.2, "M": i} for i in range(2)]
    keys = ("inc", "Omega", "omega")
    bodies = [x | {key: f"{key}{i}" for key in keys} for i, x in enumerate(planets)]
    model = {
        "bodies": [STAR, *bodies],
        "parameters": dict.fromkeys(given, 1),
        "plane": "invariable",
    }
    outputs = {f"end_{key}": {"final": f"p1.{key}"} for key in ANGLES}
    result = run(model, {"states": given}, t_max=3, outputs=outputs, indicators="none")
    for row in range(8):
        own = [x | {key: given[f"{key}{i}"][row] for key in keys} for i, x in enumerate(planets)]
        sim = levelled(simulation([STAR, *own]))
        sim.integrate(3)
        for key in ANGLES:
            gap = result[f"end_{key}"][row] - getattr(sim.particles[2], key)
            assert abs(np.angle(np.exp(1j * gap))) < 1e-8, key


def rebounds_libration(inc, node):
    jupiter = 9.5459e-4
    b = {"m": 0.1872 * jupiter, "a": 0.6813, "e": 0.1684, "omega": 162.58, "M": -56.82}
    c = {"m": 0.6579 * jupiter, "a": 0.8972, "e": 0.0974, "omega": 7.41, "M": 262.11, "Omega": node}
    bodies = [x | {"inc": inc} for x in (b, c)]
    for body in bodies:
        body |= {x: np.radians(body[x]) for x in body.keys() & {"omega", "M", "inc", "Omega"}}
    sim = levelled(simulation([{"m": 0.82}, *bodies], gravity=0.01720209895**2))
    angles = []
    for time in np.linspace(0, 500 * 365.25, 10_000):
        sim.integrate(time)
        inner, outer = sim.orbits()
        angles.append(2 * inner.l - 3 * outer.l + inner.pomega)
    return np.degrees(np.ptp(np.unwrap(angles))) / 2


def test_an_edge_on_resonance_librates():
    document = case("sky/edge-on-libration")
    result = gpumap.run(document, progress=False)
    theta = np.degrees(result["theta"])
    assert theta[:, 0] == pytest.approx(85.0, abs=0.05) and "warning" not in result.summary()
    # Away from 90 degrees, another node is also another longitude, and so another amplitude.
    assert theta[1:5, 1] == pytest.approx(85.0, abs=0.1)
    assert theta[0, 1] == pytest.approx(rebounds_libration(60, 1), abs=0.1)
    document["model"]["plane"] = "reference"
    assert gpumap.run(document, progress=False)["theta"][4, 1] == np.pi


def librations(formula, tilt, third=(), **keys):
    bodies = [{"name": "b", "m": 1e-3, "a": 1, "e": 0.2, "inc": tilt, "omega": 1}]
    bodies += [{"name": "c", "m": 1e-3, "a": 2.3, "e": 0.2, "inc": tilt + 0.02, "omega": 1}, *third]
    model = {"bodies": [STAR, *bodies], **keys}
    settings = {"t_max": 2000, "indicators": "none", "outputs": {"x": {"libration": formula}}}
    return [run(x, {}, **settings)["x"][0] for x in (model, model | {"plane": "reference"})]


@pytest.mark.parametrize(
    ("formula", "tilt", "keys"),
    [
        ("pomega_b - pomega_c", 0.4, {}),
        ("pomega_b - pomega_c", 2.8, {}),
        ("omega_b - omega_c", 1.57, {}),
        ("pomega_b - pomega_c", 1.2, {"potential": "1e-6*m_b*z_b^2"}),
    ],
)
def test_angles_that_were_right_keep_the_reference_plane(formula, tilt, keys):
    by_default, in_reference = librations(formula, tilt, **keys)
    assert by_default == pytest.approx(in_reference, rel=1e-12)


def test_relativity_and_definitions_do_not_keep_it():
    keys = {"potential": "-1e-8*m_b/distance(star, b)^2", "define": {"gap": "b.pomega - c.pomega"}}
    by_default, in_reference = librations("gap", 1.56, **keys)
    level, _ = librations("gap", 0, plane="invariable", **keys)
    assert by_default == pytest.approx(level, abs=1e-6)
    assert abs(by_default - in_reference) > 1e-3
