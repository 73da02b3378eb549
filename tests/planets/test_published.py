"""Elements as fits publish them, against REBOUND and a Kepler solver of the tests' own."""

import astropy.units as u
import numpy as np
import pytest
import rebound
from scipy.optimize import brentq

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.results.advice import early_warnings
from harness.rebound_systems import STAR, jacobi_state, simulation
from tests.support import case, run, seeds

DAYS = {"length": "au", "time": "day", "mass": "Msun", "angle": "deg"}
JULIAN = 2457257.5


def checked(model, grid=None, **settings):
    return resolve({"model": model, "grid": grid or {}}, None, {"t_max": 1} | settings)


def start(model, t_start=0):
    """The state and the masses."""
    found = checked(model, t_start=t_start, t_max=t_start + 1)
    cells = found.grid.cells(np.arange(1))
    return cells.states[:, 0], found.system.planets.orbits.masses(cells.parameters)[:, 0]


def warnings_of(model, grid=None, **settings):
    return "\n".join(early_warnings(checked(model, grid, **settings), np.inf))


def on_kepler_orbit(r, v, mu, time):
    """Gauss's functions, with the eccentric anomaly from SciPy's root finder."""
    r0 = np.linalg.norm(r)
    a = 1 / (2 / r0 - v @ v / mu)
    n = np.sqrt(mu / a**3)
    c, s = 1 - r0 / a, r @ v / (n * a**2)
    mean = n * time
    x = brentq(
        lambda x: x - c * np.sin(x) + s * (1 - np.cos(x)) - mean, mean - 3, mean + 3, xtol=1e-15
    )
    there = (1 - a / r0 * (1 - np.cos(x))) * r + (time - (x - np.sin(x)) / n) * v
    size = np.linalg.norm(there)
    return there, -(a**2) * n * np.sin(x) / (r0 * size) * r + (1 - a / size * (1 - np.cos(x))) * v


def random_fit(random, period):
    e = random.choice([0, 1e-9, random.uniform(0, 0.9)], p=[0.1, 0.1, 0.8])
    omega = random.choice(
        [0, np.pi / 2, -np.pi / 2, random.uniform(-np.pi, np.pi)], p=[0.1] * 3 + [0.7]
    )
    return {
        "P": period,
        "ecosw": e * np.cos(omega),
        "esinw": e * np.sin(omega),
        "inc": random.choice([np.pi / 2, random.uniform(0.1, 3)]),
        "Omega": random.uniform(0, 6),
        "T_transit": random.uniform(-3, 3) * period,
    }


@pytest.mark.parametrize("kind", ["jacobi", "heliocentric"])
@pytest.mark.parametrize("seed", seeds(6, 60))
def test_random_fits_are_rebounds_systems(seed, kind):
    random = np.random.default_rng(seed)
    fits = [random_fit(random, 5 * 3**i) for i in range(3)]
    masses = 10 ** random.uniform(-6, -1.5, 3)
    bodies = [x | {"msini": m * np.sin(x["inc"])} for x, m in zip(fits, masses)]
    theirs = []
    for fit, mass in zip(fits, masses):
        e, omega = np.hypot(fit["ecosw"], fit["esinw"]), np.arctan2(fit["esinw"], fit["ecosw"])
        anomaly = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan((np.pi / 2 - omega) / 2))
        mean = anomaly - e * np.sin(anomaly) - 2 * np.pi * fit["T_transit"] / fit["P"]
        plain = {key: fit[key] for key in ("P", "inc", "Omega")}
        theirs.append(plain | {"m": mass, "e": e, "omega": omega, "M": mean})
    expected = jacobi_state(simulation([STAR, *theirs], heliocentric=kind == "heliocentric"))
    state, found = start({"bodies": [STAR, *bodies], "elements": kind})
    assert found[1:] == pytest.approx(masses, rel=1e-13)
    assert state == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("size", ["P", "a", "q"])
@pytest.mark.parametrize("seed", seeds(5, 60))
def test_the_star_moves_by_k_and_the_planet_transits_on_time(seed, size):
    random = np.random.default_rng(seed)
    fit = random_fit(random, 7.0) | {"Omega": 0}
    fit[size] = fit.pop("P")
    speed = 10 ** random.uniform(-6, 0.5)  # The fastest stars circle a far heavier companion.
    model = {"bodies": [STAR, fit | {"K": "K"}], "parameters": {"K": speed}}
    state, (_, mass) = start(model)
    r, v, mu = state[:3], state[3:], 1 + mass
    there, _ = on_kepler_orbit(r, v, mu, fit["T_transit"])
    assert abs(there[0]) < 1e-9 * there[2]  # The observer is along z, and the node along x.
    # The radial velocity is K (cos(omega + f) + e cos(omega)), and omega + f is the angle from x.
    there, velocity = on_kepler_orbit(r, v, mu, 1.234)
    wobble = mass / mu * velocity[2]
    expected = speed * (there[0] / np.linalg.norm(there) + fit["ecosw"])
    assert wobble == pytest.approx(expected, abs=1e-10 * speed)


@pytest.mark.parametrize("e", [1, 1.7])
def test_an_open_orbit_transits_on_time(e):
    body = {"q": 1, "e": e, "omega": 0.4, "inc": np.pi / 2, "T_transit": 2.5}
    state, _ = start({"bodies": [STAR, body]})
    sim = rebound.Simulation()
    sim.add(m=1)
    sim.add(**dict(zip(["x", "y", "z", "vx", "vy", "vz"], state)))
    sim.integrate(2.5)
    assert abs(sim.particles[1].x) < 1e-12 < sim.particles[1].z


def test_jupiter_moves_the_sun_by_12_metres_a_second():
    for speed in ("12.47*metre/s", 12.47 * u.m / u.s):
        bodies = [STAR, {"K": speed, "P": 4332.59, "e": 0.0489}]
        assert start({"units": DAYS, "bodies": bodies})[1][1] == pytest.approx(9.546e-4, rel=1e-3)


@pytest.mark.parametrize("integrator", ["wisdom-holman", "dopri8"])
def test_a_julian_date_costs_no_digits(integrator):
    def result(epoch):
        bodies = [STAR, {"m": 1e-3, "P": 3.5, "e": 0.1, "T_transit": epoch + 0.25}]
        bodies += [{"name": "c", "m": 1e-4, "P": 9.1, "e": 0.05, "T": epoch - 1.5}]
        times = {"t_start": epoch, "t_max": epoch + 300}
        outputs = {"widest": {"max": "c.e"}, "mean": {"mean": "c.a"}}
        return run(
            {"units": DAYS, "bodies": bodies}, {}, integrator=integrator, outputs=outputs, **times
        )

    early, late = result(0), result(JULIAN)
    for name in ("initial_state", "final_state", "megno", "widest", "mean"):
        assert late[name] == pytest.approx(early[name], rel=1e-12, abs=1e-15), name


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"m": 1, "K": 1}, r"body 1 \(b\): give one of m, msini, K, and not m and K"),
        ({"e": 0.1, "esinw": 0.1}, r"\(b\): ecosw and esinw stand in place"),
        ({"M": 0, "T_transit": 0}, "not M and T_transit"),
        ({"msini": 1e-3, "inc": 0}, "b: msini gives no mass"),
        ({"msini": 1e-3, "inc": "pi"}, "b: msini gives no mass"),
        ({"K": -0.1}, "b has K = -0.1, which is negative"),
        ({"ecosw": 0.8, "esinw": 0.8}, "b has a = 1 and e = 1.13"),
        ({"e": -0.1}, "b has e = -0.1, which is negative"),
        ({"a": -1, "e": 1.1, "omega": -1.5, "T_transit": 0}, "anomaly that such an open orbit"),
    ],
)
def test_contradictions_name_the_body(body, message):
    with pytest.raises(InputError, match=message):
        run({"bodies": [STAR, {"name": "b", "a": 1} | body]}, {}, t_max=1)


def two_planets(b=(), c=(), **keys):
    inner = {"name": "b", "m": 1e-4, "P": 10} | dict(b)
    outer = {"name": "c", "m": 1e-4, "P": 25} | dict(c)
    return {
        "units": DAYS,
        "bodies": [STAR, inner, outer],
        "parameters": {"u": 0.1, "v": 0.2},
    } | keys


@pytest.mark.parametrize(
    ("model", "grid", "settings", "message"),
    [
        (
            two_planets({"e": "u"}),
            {"states": {"u": [0.1, 1.2, 0]}},
            {},
            "in row 2, is forbidden: b has P = 10 and e = 1.2",
        ),
        (
            two_planets({"e": "u"}),
            {"axes": {"u": [-0.1, 0.3, 5]}},
            {},
            "1 cell, as at u = -0.1, is forbidden: b has e",
        ),
        (two_planets({"inc": 200}), {}, {}, "inc of b outside 0 to 180 degrees"),
        (two_planets({"R": -1}), {}, {}, "negative R of b"),
        (two_planets({"omega": "mod(atan2(u, v) + 1, 7)"}), {}, {}, "omega of b may be in radians"),
        (
            two_planets({"inc": "w"}, define={"w": "acos(0.1)"}),
            {},
            {},
            "inc of b may be in radians",
        ),
        (
            two_planets(c={"l": "u"}),
            {"axes": {"v": [0, 1, 2]}, "fixed": {"u": "asin(v)"}},
            {},
            "l of c may be",
        ),
        (
            two_planets(c={"M": "u"}),
            {"axes": {"u": [0, "2*pi", 9]}},
            {},
            "M of c may be in radians",
        ),
        (two_planets({"m": "1e-4/sin(u)", "inc": "u"}), {}, {}, "u is in degrees, but sin"),
        (two_planets({"T_transit": JULIAN}), {}, {}, "set run.t_start to the fit's epoch"),
        (
            two_planets({"T": JULIAN}),
            {},
            {"t_start": 7257, "t_max": 9000},
            "T of b lies 245,000 periods",
        ),
        (two_planets(), {}, {"t_start": JULIAN, "t_max": "100*yr"}, "goes backward"),
        (
            two_planets({"P": "u"}),
            {"axes": {"u": [10, 50, 9]}},
            {},
            "c lies inside b in 56% of the cells",
        ),
        (
            two_planets({"inc": 90}, {"inc": 89}),
            {},
            {"outputs": {"x": {"final": "l_b - l_c"}}},
            "tilted by over 30",
        ),
        (two_planets(parameters={"a_b": 1}, events={"x": "a_b > 2"}), {}, {}, "write b.a"),
    ],
)
def test_doubtful_input_is_warned_of(model, grid, settings, message):
    assert message in warnings_of(model, grid, **settings)


def test_a_velocity_without_its_unit_is_warned_of():
    model = {"units": DAYS, "bodies": [STAR, {"name": "b", "K": 55.9, "P": 4.23}]}
    assert 'K = "55.9*metre/s"' in warnings_of(model)


@pytest.mark.parametrize("seed", range(40))
def test_sound_fits_get_no_warning(seed):
    random = np.random.default_rng(seed)
    periods = 10 ** random.uniform(0, 2) * np.cumprod(random.uniform(1.2, 4, random.integers(1, 5)))
    bodies = [STAR]
    for period in periods:
        fit = random_fit(random, period)
        fit |= {"inc": np.degrees(fit["inc"]), "Omega": random.choice([0, 90, "atan2(1, 2)/deg"])}
        fit |= {"T_transit": JULIAN + fit["T_transit"], "K": f"{random.uniform(0, 500)}*metre/s"}
        bodies.append(fit)
    assert not warnings_of({"units": DAYS, "bodies": bodies}, t_start=JULIAN, t_max=JULIAN + 1e4)


def test_radians_in_a_key_of_degrees():
    document = case("sky/radians-in-a-key-of-degrees")
    assert "pomega of b may be in radians" in warnings_of(document["model"])
    document["model"]["bodies"][1]["pomega"] = "atan2(h, k)/deg"
    result = gpumap.run(document, t_max=10, progress=False)
    assert result["wb"] == pytest.approx(162.58, abs=0.001) and "warning" not in result.summary()


def test_a_dotted_name_is_the_bodys_whatever_the_user_has_called_so():
    document = case("sky/parameter-hides-element")
    hidden = gpumap.run(document, t_max=100, progress=False)
    assert hidden["eb_max"] == 0.1684 and "write b.e, c.l" in hidden.summary()
    outputs = {"e": {"max": "b.e"}, "theta": {"libration": "2*b.l - 3*c.l + b.pomega"}}
    outputs |= {"m": {"final": "star.m + 0*c.hvx*c.x"}}
    result = gpumap.run(document, outputs=outputs, progress=False)
    assert result["e"] == pytest.approx(0.2433, abs=1e-4) and result["m"] == 0.82
    assert np.degrees(result["theta"]) == pytest.approx(85.0, abs=0.05)
    assert "warning" not in result.summary()
    with pytest.raises(InputError, match=r"b\.ecc"):
        gpumap.run(document, outputs={"e": {"max": "b.ecc"}})


def test_planets_listed_by_letter():
    document = case("sky/planets-listed-by-letter")
    assert "c lies inside b" in warnings_of(document["model"])
    document["model"]["sort"] = True
    result = gpumap.run(document, indicators="none", output="a.h5", progress=False)
    assert np.degrees(result["laplace"]) == pytest.approx(28.3, abs=0.05)
    assert "warning" not in result.summary()
    # Other parameters must not reorder the bodies of a stored run.
    again = resolve(gpumap.load("a.h5"), {"states": {"P": [10.0]}}, {})
    assert again.system.variables[:9:3] == ("x_c", "x_b", "x_e")


def test_sorting_keeps_moons_behind_their_planet_and_visitors_last():
    bodies = [STAR, {"name": "visitor", "m": 1, "q": 0.1, "e": 2, "T": 99}]
    bodies += [{"name": "far", "m": 1e-3, "a": 5}, {"name": "near", "m": 1e-3, "P": 6.3}]
    bodies += [{"name": "moon", "primary": "near", "a": 0.01}]
    names = gpumap.Model(bodies=bodies, sort=True).variables[:12:3]
    assert names == ("x_near", "x_moon", "x_far", "x_visitor")


def test_the_plan_shows_the_elements_as_they_were_understood():
    bodies = [STAR, {"name": "b", "msini": 1e-3, "inc": 30, "P": 9, "ecosw": 0.3, "esinw": -0.4}]
    text = gpumap.plan({"model": {"units": DAYS, "bodies": bodies}}, t_max=10).text
    assert "b, about star: m = 0.002 Msun, a = 0.0847" in text
    assert "P = 9 day, e = 0.5, inc = 30 deg, Omega = 0 deg, omega = 306.8698976 deg" in text
