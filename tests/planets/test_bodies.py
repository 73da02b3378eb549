"""The ways to give a body, its osculating angles and further forces, against REBOUND and SciPy."""

import math
import re
import tomllib

import astropy.units as u
import numpy as np
import pytest
import rebound
from scipy.integrate import solve_ivp

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.inputs import library
from gpumap.status import Status
from tests.support import ROOT, case, one_degree, run, seeds

STAR = {"name": "s", "m": 1.3}


def start_of(model, **settings):
    checked = resolve({"model": model}, {}, {"t_max": 99} | settings)
    cells = checked.grid.cells(np.arange(1))

    def value(name):
        inputs = {"state": cells.states, "parameter": cells.parameters}
        return evaluate_arrays([checked.system.names[name]], inputs, 1)[0, 0]

    return value


def about_star(value, name):
    return [value(f"h{key}_{name}") for key in ("x", "y", "z", "vx", "vy", "vz")]


def random_body(random, earlier):
    """Return its keys for gpumap and for REBOUND, which has no q."""
    body = {"m": random.choice([0, 10 ** random.uniform(-6, -1)])}
    if random.random() < 0.4:
        body["primary"] = str(random.choice([x["name"] for x in earlier if x["m"]]))
    if random.random() < 0.25:
        keys = random.choice(["y", "z", "vx", "vy", "vz"], 4, replace=False)
        return (body := body | {str(key): random.normal() for key in ("x", *keys)}), body
    e, q = random.choice([random.uniform(0, 0.95), random.uniform(1.05, 3)]), random.uniform(0.3, 4)
    body |= {"e": e, "inc": random.uniform(0, 3.1), "Omega": random.uniform(0, 6)}
    body[str(random.choice(["omega", "pomega"]))] = random.uniform(0, 6)
    body[str(random.choice(["T", "T", "M", "f"]))] = random.uniform(-1.5, 1.5)
    return body | ({"q": q} if random.random() < 0.6 else {"a": q / (1 - e)}), body | {
        "a": q / (1 - e)
    }


@pytest.mark.parametrize("seed", seeds(12, 200))
def test_bodies_and_their_elements_are_rebounds(seed):
    random, simulation, bodies = np.random.default_rng(seed), rebound.Simulation(), [STAR]
    simulation.G, simulation.t = 1.7, 2.5
    simulation.add(m=STAR["m"])
    for name in "bcd":
        ours, theirs = random_body(random, bodies)
        theirs, names = dict(theirs), [x["name"] for x in bodies]
        primary = simulation.particles[names.index(theirs.pop("primary", "s"))]
        if "x" in theirs:
            simulation.add(
                m=theirs.pop("m"),
                **{
                    x: theirs.get(x, 0) + getattr(primary, x)
                    for x in ("x", "y", "z", "vx", "vy", "vz")
                },
            )
        else:
            simulation.add(**theirs, **{"primary": primary} if "primary" in ours else {})
        bodies.append({"name": name, **ours})
    value = start_of({"bodies": bodies, "G": 1.7}, t_start=2.5)
    for number, body in enumerate(bodies[1:], 1):
        particle, name = simulation.particles[number], body["name"]
        assert about_star(value, name) == pytest.approx(
            [*particle.xyz, *particle.vxyz], rel=1e-12, abs=1e-12
        )
        primary = [x["name"] for x in bodies].index(body["primary"]) if "primary" in body else None
        orbit = particle.orbit(primary=None if primary is None else simulation.particles[primary])
        for key in ("Omega", "omega", "pomega", "M", "l"):
            assert math.sin((value(f"{key}_{name}") - getattr(orbit, key)) / 2) == pytest.approx(
                0, abs=1e-9
            ), key
        found = [value(f"{key}_{name}") for key in ("a", "e", "P", "q")]
        assert found == pytest.approx(
            [orbit.a, orbit.e, orbit.P, orbit.a * (1 - orbit.e)], rel=1e-10
        )


@pytest.mark.parametrize("inc", [0, math.pi])
def test_longitudes_of_flat_and_round_orbits(inc):
    value = start_of({"bodies": [STAR, {"name": "b", "a": 2, "l": 1.2, "inc": inc}]})
    assert value("l_b") == pytest.approx(1.2, abs=1e-14)
    value = start_of(
        {"bodies": [STAR, {"name": "b", "a": 2, "e": 0.2, "pomega": 4, "M": 1, "inc": inc}]}
    )
    assert [value("pomega_b"), value("M_b"), value("Omega_b")] == pytest.approx(
        [4, 1, 0], abs=1e-14
    )


@pytest.mark.parametrize("e", [1, 1 - 1e-13, 1 + 1e-13])
def test_a_parabola_follows_barkers_equation(e):
    value = start_of({"bodies": [STAR, {"name": "b", "q": 0.5, "e": e, "T": -7}]})
    tangent = value("hy_b") / (2 * 0.5)
    assert tangent + tangent**3 / 3 == pytest.approx(7 * math.sqrt(1.3 / (2 * 0.5**3)), rel=1e-11)
    assert value("hx_b") == pytest.approx(0.5 * (1 - tangent**2), rel=1e-11)


def test_degrees_and_quantities():
    units = {"length": "au", "time": "day", "mass": "Msun", "angle": "deg"}
    body = {"name": "b", "m": 1 * u.M_jup, "P": 1 * u.yr, "inc": 0.5 * u.rad, "Omega": 200}
    value = start_of({"bodies": [STAR, body], "units": units})
    found = [value(x) for x in ("P_b", "inc_b", "Omega_b", "m_b")]
    assert found == pytest.approx([365.25, 0.5, math.radians(200), 9.5459e-4], rel=1e-5)
    for wrong, message in (
        ({"inc": "30*deg"}, "degrees already"),
        ({"P": 3 * u.au}, "wrong kind of unit"),
    ):
        with pytest.raises(InputError, match=message):
            gpumap.Model(bodies=[STAR, body | wrong], units=units)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"a": 1, "q": 1}, "give one of a, P, q"),
        ({"a": 1, "x": 1}, "either elements or a Cartesian state"),
        ({"a": 1, "primary": "b"}, "no earlier body"),
        ({"a": 1, "acceleration": [0, 0]}, "three formulas"),
    ],
)
def test_refusals(body, message):
    with pytest.raises(InputError, match=message):
        gpumap.Model(bodies=[STAR, {"name": "b", **body}])


@pytest.mark.slow
def test_gj876_librates_by_30_degrees():
    """With REBOUND's IAS15, read every two days, the angle lies between -30.088 and 28.225."""
    angle = "l_c - 3*l_b + 2*l_d"
    outputs = {"amplitude": {"libration": angle}, "farthest": {"min": f"cos({angle})"}}
    result = gpumap.run(case("gj876"), outputs=outputs, progress=False)
    assert math.degrees(result["amplitude"][0]) == pytest.approx(29.157, abs=0.01)
    assert math.degrees(math.acos(result["farthest"][0])) == pytest.approx(30.088, abs=0.01)


@pytest.mark.parametrize("integrator", ["taylor", "symplectic"])
def test_libration_of_a_pendulum_across_the_seam(integrator):
    model = one_degree("p^2/2 - cos(q)", periods={"q": "2*pi"})
    speeds = np.array([1e-3, 0.5, 1.5, 1.98, 2.1])
    outputs = {f"of_{x}": {"libration": "q", "over": x} for x in ("orbit", "samples", "section")}
    keys = {
        "outputs": outputs,
        "section": {"every": 0.37},
        "integrator": integrator,
        "indicators": [],
    }
    result = run(model, np.c_[0 * speeds, speeds], t_max=2000, dt=1, **keys)
    exact = 2 * np.arcsin((speeds / 2).clip(max=1))
    assert result["of_orbit"] == pytest.approx(exact, abs=1e-8 if integrator == "taylor" else 2e-5)
    assert result["of_samples"] == pytest.approx(exact, abs=1e-4) and result[
        "of_section"
    ] == pytest.approx(exact, abs=1e-4)


def test_the_moon_gets_a_method_that_suits_it():
    bodies = [{"name": "sun", "m": 1}, {"name": "earth", "m": "Mearth", "a": 1}]
    bodies.append(
        {"name": "moon", "m": "0.0123*Mearth", "primary": "earth", "a": "384400*km", "inc": 5.1}
    )
    model = {
        "bodies": bodies,
        "units": {"length": "au", "time": "yr", "mass": "Msun", "angle": "deg"},
    }
    result = run(
        model, {}, t_max=5, outputs={"node": {"final": "Omega_moon"}, "far": {"max": "a_moon/km"}}
    )
    simulation = rebound.Simulation()
    simulation.G = 4 * math.pi**2 * 0.99996223
    earth = 3.986004e14 / 1.3271244e20
    simulation.add(m=1)
    simulation.add(m=earth, a=1)
    simulation.add(
        m=0.0123 * earth,
        a=384400 / 149597870.7,
        inc=math.radians(5.1),
        primary=simulation.particles[1],
    )
    simulation.integrate(5)
    node = simulation.particles[2].orbit(primary=simulation.particles[1]).Omega % math.tau
    assert result.attrs["integrator"] == "dopri8" and result["status"][0] == Status.COMPLETED
    assert result["node"][0] == pytest.approx(node, abs=1e-5) and 3.8e5 < result["far"][0] < 4e5
    assert "warning" not in result.summary()


@pytest.mark.parametrize("primary", ["A", "B"])
@pytest.mark.slow
def test_stability_limits_in_a_binary(primary):
    """The limit is the largest orbit within which the planet lasts from every starting
    longitude."""
    model = tomllib.loads(library.preset_text("binary"))["model"]
    model["bodies"][2] |= {"primary": primary, "l": "phase"}
    model["parameters"]["phase"] = 0
    for e, limit in ((0, 0.274), (0.6, 0.089)):
        axes = {"a": [limit - 0.04, limit + 0.04, 17], "phase": [0, "7*pi/4", 8]}
        result = run(
            model,
            {"axes": axes, "fixed": {"e": e}},
            t_max="3000*pi",
            indicators=[],
            tolerance=1e-10,
        )
        lasts = (result["status"] == Status.COMPLETED).all(axis=1)
        assert result.axes["a"][lasts.argmin() - 1] == pytest.approx(limit, abs=0.02)


def recipes():
    """The manual's own."""
    text = (ROOT / "docs/forces.md").read_text(encoding="utf-8")
    return {
        x: tomllib.loads(code)
        for code, x in re.findall(r"```toml\n(# (\w+)\.toml\n.*?)```", text, re.DOTALL)
    }


def force(name, r, v, mu, m, k):
    """The papers' formulas, in vectors."""
    distance = np.linalg.norm(r)
    unit = r / distance
    if name == "migration":
        return -v / k["t_m"] - 2 * (v @ unit) * unit / k["t_e"]
    if name == "drag":
        gas = (1 - k["eta"]) * math.sqrt(mu / distance) * np.cross([0, 0, 1], unit)
        return -(v - gas) / k["t_stop"]
    if name == "relativity":
        return (
            mu
            / (k["light"] ** 2 * distance**2)
            * ((4 * mu / distance - v @ v) * unit + 4 * (unit @ v) * v)
        )
    strength = 3 * k["k2"] * mu / m * k["radius"] ** 5 / distance**7
    across = v - (v @ unit) * unit - np.cross([0, 0, k["spin"]], r)
    return -strength * (
        (1 + 3 * k["lag"] * (v @ unit) / distance) * unit + k["lag"] * across / distance
    )


@pytest.mark.parametrize("name", ["migration", "tides", "drag", "relativity"])
def test_recipes_are_scipys_and_their_tangents_finite_differences(name):
    document = recipes()[name]
    model, t_max = document["model"], 30.0
    m = model["bodies"][1].get("m", 0)
    start = resolve(document, {}, {}).grid.cells(np.arange(1)).states[:, 0]
    direction = np.cos(np.arange(6.0))
    direction /= np.linalg.norm(direction)
    keys = {"t_max": t_max, "indicators": ["li"], "scales": {"x_b": 1}, "deviations": [direction]}
    result = run(model, start + np.outer([0, -1e-6, 1e-6], direction), **keys)

    def field(t, y, share):
        extra = force(name, y[:3], y[3:], 1 + m, m, model["parameters"])
        return [*y[3:], *(share * extra - (1 + m) * y[:3] / np.linalg.norm(y[:3]) ** 3)]

    exact, without = (
        solve_ivp(field, (0, t_max), start, "DOP853", args=[x], rtol=1e-13, atol=1e-14).y[:, -1]
        for x in (1, 0)
    )
    assert (
        result["final_state"][0] == pytest.approx(exact, abs=1e-8)
        and abs(exact - without).max() > 1e-3
    )
    spread = np.linalg.norm(result["final_state"][2] - result["final_state"][1]) / 2e-6
    assert math.exp(t_max * result["li"][0]) == pytest.approx(spread, rel=1e-5)
    assert "energy_error" not in result


def test_many_bodies_need_no_jacobian(backend):
    """Their tangent comes from formulas of its own. Wisdom-Holman has another."""
    bodies = [
        STAR,
        *({"name": f"p{i}", "m": 1e-4, "a": 1.6**i, "e": 0.05, "M": i} for i in range(4)),
    ]
    model = {"bodies": bodies, "events": {}}
    ours = run(model, {}, t_max=60, indicators=["li"], integrator="dopri8", backend=backend)
    theirs = run(model, {}, t_max=60, indicators=["li"])
    assert ours["li"] == pytest.approx(theirs["li"], abs=1e-9)
    assert ours["final_state"] == pytest.approx(theirs["final_state"], abs=1e-8)


def test_recipes_have_the_secular_effects_of_theory():
    def final(name, formula):
        outputs = {"it": {"final": formula}}
        source = recipes()[name]
        source["model"]["bodies"][1] |= {"e": 0.2 * (name == "relativity")}
        settings = {"t_max": "200*pi", "outputs": outputs, "indicators": [], "progress": False}
        return gpumap.run(source, **settings)["it"][0]

    time = 200 * math.pi
    assert final("migration", "log(a_b)") == pytest.approx(-2 * time / 1e4, rel=1e-3)
    assert final("relativity", "pomega_b") == pytest.approx(600 * math.pi / 9600, rel=0.02)


def test_a_planet_of_the_first_star_is_ejected_though_its_jacobi_orbit_was_never_bound():
    model = tomllib.loads(library.preset_text("binary"))["model"]
    grid = {"axes": {"a": [0.275, 0.285, 3]}, "fixed": {"e": 0.65}}
    result = run(model, grid, t_max=1885, indicators=[], tolerance=1e-9)
    assert (result["status"] == Status.ESCAPED).all() and "3 ejection" in result.summary()
